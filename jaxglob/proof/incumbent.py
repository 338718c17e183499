"""The best point so far, and the level below which a proof must look for a better one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglob.proof.intervals import Interval, sum_of_squares
from jaxglob.proof.tape import Kind, Tape

DIGITS_OF_AN_EXACT_FIT, ROUNDINGS_OF_AN_EXACT_FIT = 11, 16
"""Residuals count as zero only if they are this far below the data, and within this many times their own rounding."""
SMALLEST_VALUE = 1e-250
"""Below it a sum of squares has underflowed, for the purposes of a proof."""
WIDEST_GAP = 0.1
"""A doubt that is larger than this comes from a jump or a pole, and not from rounding."""

Fit = Callable[[Any], tuple[np.ndarray, float]]
"""From a start, a local minimum and its value. From None, the outcome of a global search."""


class Best(NamedTuple):
    point: np.ndarray
    fun: float
    """As JAX computes it."""
    is_exact: bool
    gap: float
    """The one asked for, or a wider one if that is all that the digits of `fun` allow."""

    @classmethod
    def at(cls, tape: Tape, point: np.ndarray, is_free: np.ndarray, fun: float, gap: float) -> "Best":
        x = point[is_free, None]
        if fun < SMALLEST_VALUE or math.sqrt(fun) <= _rounding_of_zero(tape, x):
            return cls(point, fun, True, gap)
        least = float(sum_of_squares(tape.ranges(Interval(x, x))[tape.output]).lo[0])
        doubt = 4 * abs(fun - least) / fun
        # Where JAX's value is below the tape's, the two differ, and the tape's bound is trusted only that far.
        return cls(point, fun, False, max(gap, doubt) if doubt < WIDEST_GAP or fun < least else gap)

    @property
    def cut(self) -> float:
        return 0.0 if self.is_exact else self.fun * max(1 - self.gap, 0.0)


class Incumbent:
    def __init__(
        self,
        tape: Tape,
        fit: Fit,
        lower: np.ndarray,
        upper: np.ndarray,
        gap: float,
    ) -> None:
        self._tape, self._fit, self._gap = tape, fit, gap
        self._lower, self._upper, self._is_free = lower, upper, lower < upper
        self.best: Best | None = None
        self._worth_polishing = math.inf

    def search(self, start: np.ndarray | None) -> None:
        point, fun = self._fit(start)
        if not fun < (math.inf if self.best is None else self.best.fun):
            return
        self.best = Best.at(self._tape, point, self._is_free, fun, self._gap)
        self._worth_polishing = min(self._worth_polishing, fun * (1 - self.best.gap / 2))
        # A descent only creeps towards a minimum at the origin.
        is_near_zero = (np.abs(point) < 1e-6 * (self._upper - self._lower)) & (point != 0)
        if (is_near_zero := is_near_zero & (self._lower <= 0) & (self._upper >= 0)).any():
            self.offer(np.where(is_near_zero, 0.0, point)[self._is_free, None])

    def offer(self, points: np.ndarray) -> None:
        """Polish the lowest of these columns of free variables, if it is surely better than the best."""
        values = sum_of_squares(self._tape.ranges(Interval(points, points))[self._tape.output]).hi
        if values.min() < self._worth_polishing:
            # JAX may fail where exact arithmetic does not. The same point must not be tried for ever.
            self._worth_polishing = values.min() * (1 - self._gap / 2)
            start = self._lower.copy()
            start[self._is_free] = points[:, values.argmin()]
            self.search(start)


def _rounding_of_zero(tape: Tape, x: np.ndarray) -> float:
    """The largest length of the residuals at x that counts as zero.

    Their rounding alone will not do, for it is as large as the data at a jump, or where terms cancel.
    """
    step = np.spacing(np.abs(x))
    ranges = tape.ranges(Interval(x - step, x + step))
    residuals = ranges[tape.output]
    rounding = ROUNDINGS_OF_AN_EXACT_FIT * np.linalg.norm(residuals.hi - residuals.lo) / 2
    data = np.linalg.norm(np.broadcast_to(_data(tape, ranges), residuals.lo.shape))
    return float(np.minimum(rounding, 10.0**-DIGITS_OF_AN_EXACT_FIT * data))


def _data(tape: Tape, ranges: dict[int, Interval]) -> np.ndarray:
    """The constant term of each residual, such as -y / sigma in (model - y) / sigma."""
    terms: dict[int, Any] = {0: 0.0}
    for number in tape.order:
        node = tape.nodes[number]
        operands = [terms[operand] for operand in node.operands]
        if not tape.variables[number]:
            terms[number] = ranges[number].lo
        elif node.kind is Kind.TAKE:
            terms[number] = tape.take(node, operands)
        elif node.kind is Kind.MULTIPLY and not all(tape.variables[operand] for operand in node.operands):
            terms[number] = operands[0] * operands[1]
        elif node.kind is Kind.NEGATIVE:
            terms[number] = -operands[0]
        else:
            terms[number] = sum(operands) if node.kind is Kind.ADD else 0.0
    return np.nan_to_num(terms[tape.output], posinf=0, neginf=0)
