"""The engine's record of a run: counts, the best point and the history, all in the user's units."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.backend import Array, if_needed, put, select, take
from jaxglob.engine.archive import are_same
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point, best_row, is_better
from jaxglob.engine.rounding import TIE, displaces_fit
from jaxglob.engine.rows import Rows, spans_at
from jaxglob.engine.shaving import Shaving, charge, violations_of
from jaxglob.engine.trend import FAR, MANY, VARIED, Trend, distance_beyond
from jaxglob.model.model import Outputs

# A new row opens each time nfev has grown by an eighth, so this many cover any int32 budget.
HISTORY_ROWS = 176
TIE_A_LENGTH = 4
"""Empirical. Ties widen by so many roundings for each length between two points."""


class Ledger(NamedTuple):
    nfev: Array
    njev: Array
    steps: Array
    """The batches so far."""
    earlier_nit: Array
    """The iterations of an earlier search, from whose findings this one began."""
    x: Array
    value: Array
    maxcv: Array
    aux: Any
    history_nfev: Array
    history_value: Array
    history_row: Array
    """The row that improvements overwrite, until nfev passes `history_closes`."""
    history_closes: Array
    trend: Trend
    hints: Any
    """What the best point tells of the size of the variables."""
    fresh_value: Array
    """From a second call at the best point, or NaN. Nothing is chosen by it, so it holds no luck."""
    is_repeatable: Array
    """Whether such a call has given the very same value."""
    spans: Any = None
    """For a fit by differences, what the best point tells of the longest useful step."""
    shaving: Any = None
    """Under constraints, what the best point is charged for its use of the tolerance."""

    @classmethod
    def open(cls, task: Task, aux: Any) -> "Ledger":
        xp, space, zero = task.xp, task.space, np.int32(0)
        infinity = space.dtype.type(np.inf)
        ledger = cls(
            nfev=zero,
            njev=zero,
            steps=zero,
            earlier_nit=zero,
            x=space.from_unit(xp.zeros_like(space.lower)) if space.x0 is None else space.x0,
            value=infinity,
            maxcv=infinity if task.constrained else space.dtype.type(0),
            aux=None,
            history_nfev=xp.zeros(HISTORY_ROWS, np.int32),
            history_value=xp.full(HISTORY_ROWS, infinity),
            history_row=np.int32(-1),
            history_closes=zero,
            trend=Trend.open(space),
            hints=space.hints,
            fresh_value=space.dtype.type(np.nan),
            is_repeatable=np.False_,
            spans=xp.full(space.size, infinity) if task.least_squares and task.gradient_cost > 1 else None,
            shaving=Shaving.none(task) if task.constrained else None,
        )
        return jax.tree.map(lambda leaf: xp.asarray(leaf)[()], ledger)._replace(aux=aux)

    def record(
        self, task: Task, rows: Rows, outputs: Outputs, maxcv: Array, target: Array, prices: Any = None
    ) -> "Ledger":
        """Count a batch, whose bad and idle rows have infinite values, and keep its best point.

        `prices` are those of `shaving`, for each queried point, if it came with derivatives.
        """
        xp, values = task.xp, outputs.value
        if task.constrained:
            # Constraints that are NaN rank just above a bad value.
            violations = violation(task, values, xp.minimum(maxcv, xp.finfo(maxcv.dtype).max))
            row, value, shaving = self._challenger(task, rows, outputs, violations, target, prices)
            improved = is_better(value, violations[row], self.value, self.violation(task))
            feasible = violations[row] == 0
        else:
            row = values.argmin()
            value, shaving = values[row], None
            improved, feasible = value < self.value, np.True_

        ledger = self._replace(nfev=self.nfev + rows.live.sum(dtype=np.int32), steps=self.steps + 1)
        ledger = if_needed(
            self.trend.repeats != VARIED, lambda: ledger._seen(rows, values, maxcv, row), ledger
        )
        x, curvature = rows.take(row[None])[0], take(outputs.curvature, row // rows.per_point)
        if task.space.x0 is not None:
            may_tie = feasible & (self.violation(task) == 0) & ~(values[row] <= target)
            improved = if_needed(may_tie, lambda: self._yields_to(task, x, value, curvature), improved)

        def moved() -> Ledger:
            found = ledger._replace(x=x, value=values[row], maxcv=maxcv[row], aux=take(outputs.aux, row))
            found = found._replace(fresh_value=np.nan)
            found = found._replace(shaving=shaving)
            if self.spans is not None and curvature is not None:
                found = found._replace(spans=spans_at(x, found.value, curvature))
            distance, value = distance_beyond(task.space, x), xp.where(feasible, found.value, np.inf)
            found = found._replace(trend=found.trend.moved_to(task.space, distance, value))
            return if_needed(feasible, found._noted, found)

        ledger = if_needed(improved, moved, ledger)
        hints = if_needed(task.space.takes_hints(), lambda: ledger._hints(task), self.hints, reads=x)
        return ledger._replace(hints=hints)

    def without_best(self) -> "Ledger":
        """So that the next point takes its place."""
        return self._replace(value=self.value + np.inf)

    def repeated(self, rows: Rows, outputs: Outputs) -> "Ledger":
        """Count a second call at the best point, in NumPy. If it has failed, the first stands."""
        if not rows.live[0]:
            return self
        ledger, value = self._replace(nfev=self.nfev + 1, steps=self.steps + 1), outputs.value[0]
        if not np.isfinite(value):
            return ledger._replace(fresh_value=self.value)
        return ledger._replace(fresh_value=value, is_repeatable=value == self.value, aux=take(outputs.aux, 0))

    @property
    def wants_repeat(self) -> Array:
        return (self.value < np.inf) & np.isnan(self.fresh_value) & ~self.is_repeatable

    def violation(self, task: Task) -> Array:
        return violation(task, self.value, self.maxcv)

    def best(self, task: Task) -> Point:
        due = 0 if self.shaving is None else charge(self.shaving.violations, self.shaving.prices)
        return Point(self.x, self.value + due, self.violation(task))

    def _challenger(
        self, task: Task, rows: Rows, outputs: Outputs, violations: Array, target: Array, prices: Any
    ) -> tuple[Array, Array, Shaving]:
        """The best row under constraints, its value with its charge less that of the best point, and its account."""
        xp, values, old = task.xp, outputs.value, self.shaving
        excess = violations_of(task, outputs.constraints)
        prices = old.prices[None] if prices is None else prices
        prices = xp.repeat(prices, len(values) // len(prices), axis=0)
        is_start = (xp.arange(len(values)) < task.space.start_count) & (self.nfev == 0) & (violations == 0)
        ceiling = xp.minimum(old.ceiling, xp.where(is_start, values, np.inf).min())
        is_charged = (violations == 0) & ~(values <= target)
        charged = values + xp.where(is_charged, xp.where(values > ceiling, np.inf, charge(excess, prices)), 0)
        row = best_row(charged, violations)
        # The best point may have come without derivatives, so its neighbour's prices are the better ones.
        is_near = are_same(task.space, rows.take(row[None])[0], self.x)
        value = charged[row] - charge(old.violations, xp.where(is_near, prices[row], old.prices))
        return row, value, Shaving(excess[row], prices[row], ceiling)

    def _seen(self, rows: Rows, values: Array, maxcv: Array, row: Array) -> "Ledger":
        """With whether the batch has shown any value but the first."""
        is_finite, is_first = values < np.inf, self.value == np.inf
        first_value, first_maxcv = select(is_first, (values[row], maxcv[row]), (self.value, self.maxcv))
        # Difference points are too near to count as further points.
        repeats = rows.at_points(is_finite).sum() - (is_first & is_finite.any())
        others = is_finite & ((values != first_value) | (maxcv != first_maxcv))
        return self._replace(trend=self.trend.saw(others, repeats * (repeats > 0)))

    def _yields_to(self, task: Task, x: Array, value: Array, curvature: Any) -> Array:
        """Whether that point is better. The minimum found from x0 keeps a tie with its mirror image.

        Of the copies of a minimum that an angle without bounds has, the one nearest to the start region is best.
        """
        xp, space = task.xp, task.space
        if task.least_squares:
            return displaces_fit(space, x, value, curvature, self.x, self.value)
        gain, rounding = self.value - value, space.eps * abs(self.value)

        def by_place() -> Array:
            # A point that lies far out is itself rounded more coarsely.
            lengths = xp.minimum(space.length(x), space.length(self.x))
            apart = xp.minimum((abs(x - self.x) / lengths).max(), FAR)
            is_tie = abs(gain) <= (TIE + TIE_A_LENGTH * apart) * rounding
            is_nearer = distance_beyond(space, x) < self.trend.distance
            return select(is_tie & ~are_same(space, x, self.x), is_nearer, gain > 0)

        return if_needed(abs(gain) <= (TIE + TIE_A_LENGTH * FAR) * rounding, by_place, gain > 0, reads=x)

    def _hints(self, task: Task) -> Any:
        is_valued = self.value < np.inf
        # Until there is a value, a guess of the best point stands only if it is the user's.
        best = task.xp.where(is_valued | (task.space.x0 is not None), self.x, np.inf)
        return task.space.given(best, self.trend.is_flat | (~is_valued & (self.nfev >= MANY))).hints

    def _noted(self) -> "Ledger":
        opens = self.nfev > self.history_closes
        row = self.history_row + opens
        return self._replace(
            history_nfev=put(self.history_nfev, row, self.nfev),
            history_value=put(self.history_value, row, self.value).clip(min=self.value),
            history_row=row,
            history_closes=select(opens, self.nfev + self.nfev // 8, self.history_closes),
        )


def violation(task: Task, value: Array, maxcv: Array) -> Array:
    """What points are ranked by first: zero within the tolerance, and infinite for a bad value."""
    return task.xp.where(value < np.inf, task.xp.where(maxcv <= task.tolerance, 0, maxcv), np.inf)
