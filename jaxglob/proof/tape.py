"""A program as a list of a few kinds of operation, and the ranges of its values over boxes."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglob.proof.elementary import RECIPROCAL
from jaxglob.proof.intervals import Interval, where


class Kind(enum.Enum):
    VARIABLES = enum.auto()
    CONSTANT = enum.auto()
    """The parameter is its `Interval`."""
    TAKE = enum.auto()
    """The parameter indexes the flattened operands, laid end to end. It does all that only moves data."""
    NEGATIVE = enum.auto()
    ADD = enum.auto()
    MULTIPLY = enum.auto()
    MAXIMUM = enum.auto()
    FUNCTION = enum.auto()
    """The parameter is a `Function`."""
    LESS = enum.auto()
    """It gives 0 or 1. The parameter says whether a tie gives 1."""
    SELECT = enum.auto()
    """Of a condition, the value if it holds, and the value otherwise."""
    SIGN_OF_POWER = enum.auto()
    """Of a and b: a^b / |a|^b."""
    WITHIN = enum.auto()
    """Of a and b: a, which is known to be no larger in size than b."""


class Node(NamedTuple):
    kind: Kind
    operands: tuple[int, ...]
    parameter: Any
    shape: tuple[int, ...]


class Tape:
    """The nodes that `output` needs, by their numbers. Node 0 is the vector of variables."""

    def __init__(self, nodes: Sequence[Node], output: int) -> None:
        self.nodes, self.output = nodes, output
        self.order = sorted(self._sources({output}) - {0})
        self.last_use = {operand: number for number in self.order for operand in nodes[number].operands}
        comparisons = {number for number in self.order if nodes[number].kind is Kind.LESS}
        self._compared = self._sources(comparisons)
        self._divisors = self._sources({number for number in self.order if _may_divide(nodes[number])})
        self.variables = self._find_variables()
        """For each node, the variables on which it depends."""

    @property
    def sizes(self) -> list[int]:
        return [math.prod(self.nodes[number].shape) for number in (0, *self.order)]

    def ranges(self, box: Interval) -> dict[int, Interval]:
        ranges = {0: self.range_of(0, [box])}
        for number in self.order:
            ranges[number] = self.range_of(number, [ranges[each] for each in self.nodes[number].operands])
        return ranges

    def range_of(self, number: int, operands: Sequence[Interval]) -> Interval:
        node = self.nodes[number]
        value = enclose(node, operands)
        if number in self._compared:
            value = Interval(value.lo, value.hi, _may_be_nan(node, operands))
        return with_true_signs(node, value) if number in self._divisors else value

    def take(self, node: Node, arrays: Sequence[Any]) -> np.ndarray:
        return take(node.parameter, arrays, [self.nodes[operand].shape for operand in node.operands])

    def _sources(self, numbers: set[int]) -> set[int]:
        found = set(numbers)
        for number in range(max(numbers, default=0), 0, -1):
            if number in found:
                found.update(self.nodes[number].operands)
        return found

    def _find_variables(self) -> dict[int, list[int]]:
        (count,) = self.nodes[0].shape
        masks: dict[int, Any] = {0: np.eye(count, dtype=bool)}
        for number in self.order:
            node = self.nodes[number]
            operands = [masks[operand] for operand in node.operands]
            if node.kind is Kind.TAKE:
                masks[number] = self.take(node, operands)
            else:
                masks[number] = sum(operands, np.zeros(count, bool))
        return {
            number: np.flatnonzero(mask.reshape(-1, count).any(axis=0)).tolist()
            for number, mask in masks.items()
        }


def take(index: np.ndarray, arrays: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    batch = max(np.shape(array)[-1] if np.ndim(array) else 1 for array in arrays)
    rows = [
        np.broadcast_to(array, (*shape, batch)).reshape(-1, batch)
        for array, shape in zip(arrays, shapes, strict=True)
    ]
    return (rows[0] if len(rows) == 1 else np.concatenate(rows)).take(index, axis=0)


def enclose(node: Node, operands: Sequence[Interval]) -> Interval:
    """The range of a node. That of the variables is given as their operand."""
    match node.kind, operands:
        case Kind.VARIABLES, [box]:
            return Interval.between(box.lo, box.hi)
        case Kind.CONSTANT, _:
            return node.parameter
        case Kind.TAKE, _:
            shapes = [operand.lo.shape[:-1] for operand in operands]
            lo = take(node.parameter, [operand.lo for operand in operands], shapes)
            return Interval(lo, take(node.parameter, [operand.hi for operand in operands], shapes))
        case Kind.NEGATIVE, [x]:
            return -x
        case Kind.ADD, [a, b]:
            return a + b
        case Kind.MULTIPLY, [a, b]:
            return a * b
        case Kind.MAXIMUM, [a, b]:
            return Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi))
        case Kind.FUNCTION, [x]:
            return node.parameter.enclose(x)
        case Kind.LESS, [a, b]:
            is_less = np.less_equal if node.parameter else np.less
            is_sure = is_less(a.hi, b.lo) & ~a.may_be_nan & ~b.may_be_nan
            return Interval(is_sure.astype(float), is_less(a.lo, b.hi).astype(float))
        case Kind.SELECT, [condition, a, b]:
            return where(condition.lo > 0.5, a, where(condition.hi < 0.5, b, a.hull(b)))
        case Kind.SIGN_OF_POWER, [base, exponent]:
            return _sign_of_power(base, exponent)
        case Kind.WITHIN, [x, limit]:
            size = limit.largest
            return Interval(np.clip(x.lo, -size, size), np.clip(x.hi, -size, size))
    raise AssertionError(node)


def with_true_signs(node: Node, value: Interval) -> Interval:
    """The range of a divisor, in which an end at 0 stands only for the zero on the inner side.

    Products and moves keep that property, since the sign of a product follows from those of its factors.
    """
    keeps_signs = node.kind in (Kind.TAKE, Kind.NEGATIVE, Kind.MULTIPLY) or node.parameter is RECIPROCAL
    return value if keeps_signs else value.with_signed_zeros()


def _may_divide(node: Node) -> bool:
    return node.parameter is RECIPROCAL or node.kind is Kind.SIGN_OF_POWER


def _sign_of_power(base: Interval, exponent: Interval) -> Interval:
    """A negative base has a power only where the exponent is whole."""
    first, last = np.ceil(exponent.lo), np.floor(exponent.hi)
    is_odd = (first == last) & (first % 2 == 1)
    may_be_negative = (base.lo < 0) & (is_odd | (first < last))
    return Interval(np.where(may_be_negative, -1.0, 1.0), np.where(is_odd & (base.hi < 0), -1.0, 1.0))


def _may_be_nan(node: Node, operands: Sequence[Interval]) -> Any:
    """A comparison with NaN is false, whatever the range says."""
    match node.kind, operands:
        case Kind.VARIABLES | Kind.LESS, _:
            return np.False_
        case Kind.CONSTANT, _:
            return node.parameter.may_be_nan
        case Kind.TAKE, _:
            flags, shapes = [each.may_be_nan for each in operands], [each.lo.shape[:-1] for each in operands]
            return take(node.parameter, flags, shapes)
        case Kind.NEGATIVE | Kind.WITHIN, [x, *_]:
            return x.may_be_nan
        case Kind.FUNCTION, [x]:
            return x.may_be_nan | node.parameter.may_fail(x)
        case Kind.MAXIMUM, [a, b]:
            return a.may_be_nan | b.may_be_nan
        case Kind.ADD, [a, b]:
            may_cancel = ((a.hi == np.inf) & (b.lo == -np.inf)) | ((a.lo == -np.inf) & (b.hi == np.inf))
            return a.may_be_nan | b.may_be_nan | may_cancel
        case Kind.MULTIPLY, [a, b]:
            return a.may_be_nan | b.may_be_nan | (a.holds(0) & b.is_unbounded) | (b.holds(0) & a.is_unbounded)
        case Kind.SELECT, [condition, a, b]:
            return (a.may_be_nan & (condition.hi > 0.5)) | (b.may_be_nan & (condition.lo < 0.5))
        case Kind.SIGN_OF_POWER, [base, exponent]:
            is_whole = (exponent.lo == exponent.hi) & (exponent.lo % 1 == 0)
            return (base.lo < 0) & ~is_whole
    raise AssertionError(node)
