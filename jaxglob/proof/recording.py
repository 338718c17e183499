"""Arrays whose arithmetic is written to a tape."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglob.proof import elementary
from jaxglob.proof.intervals import Interval, outward
from jaxglob.proof.tape import Kind, Node, Tape, enclose, with_true_signs

MOST_NODES, MOST_ELEMENTS = 5000, 2**25


class Recorder:
    """Each element of each node has an address, and a move of data is an array of addresses."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.nodes = [Node(Kind.VARIABLES, (), None, lower.shape)]
        self.ranges = [Interval.between(lower[:, None], upper[:, None]).with_signed_zeros()]
        """Over the whole box."""
        self.values: dict[int, np.ndarray] = {}
        """Of the constants that are known exactly."""
        self._starts = [0, lower.size]
        self._moved: dict[int, np.ndarray] = {}
        self._known: dict[Any, int] = {}
        self.variables = Term(self, 0, lower.shape)

    def constant(self, value: Any) -> "Term":
        shape, value = np.shape(value), _without_repeats(np.array(value, float))
        column = value[..., None]
        limits = Interval.between(column, column)
        if (limits.lo == limits.hi).all():
            limits.hi = limits.lo  # Products with it then take half the work.
        limits.may_be_nan = np.isnan(column)
        number = self._add(Node(Kind.CONSTANT, (), limits, value.shape), value.tobytes())
        self.values[number] = value
        return Term(self, number, shape)

    def between(self, lo: float, hi: float, may_be_nan: bool = False) -> "Term":
        """A number that is known only to lie between these, each of which may have been rounded."""
        limits = outward(np.array([lo]), np.array([hi]))
        limits.may_be_nan = np.bool_(may_be_nan)
        return Term(self, self._add(Node(Kind.CONSTANT, (), limits, ()), (lo, hi, may_be_nan)), ())

    def record(self, kind: Kind, *operands: Any, parameter: Any = None) -> "Term":
        """An operation on each element."""
        terms = [each if isinstance(each, Term) else self.constant(each) for each in operands]
        numbers = tuple(term.number for term in terms)
        stored = np.broadcast_shapes(*(self.nodes[number].shape for number in numbers))
        number = self._add(Node(kind, numbers, parameter, stored), parameter)
        return Term(self, number, np.broadcast_shapes(*(term.shape for term in terms)))

    def addresses(self, term: "Term") -> np.ndarray:
        start, end = self._starts[term.number : term.number + 2]
        own = np.arange(start, end).reshape(self.nodes[term.number].shape)
        return np.broadcast_to(self._moved.get(term.number, own), term.shape)

    def at(self, addresses: np.ndarray, keep_repeats: bool = False) -> "Term":
        """The array of the elements at these addresses. An axis that only repeats is left to broadcasting."""
        shape = addresses.shape
        addresses = addresses if keep_repeats else _without_repeats(addresses)
        owners = np.searchsorted(self._starts, addresses, side="right") - 1
        sources, places = np.unique(owners, return_inverse=True)
        numbers, starts = tuple(sources.tolist()), np.array(self._starts)
        sizes = starts[sources + 1] - starts[sources]
        index = np.asarray(
            addresses - starts[owners] + (np.cumsum(sizes) - sizes)[places.reshape(owners.shape)]
        )
        if not keep_repeats and all(number in self.values for number in numbers):
            values = np.concatenate([[], *(self.values[number].ravel() for number in numbers)])
            return self.constant(np.broadcast_to(values[index], shape))
        is_whole_node = len(numbers) == 1 and self.nodes[numbers[0]].shape == index.shape
        if is_whole_node and (index.ravel() == np.arange(index.size)).all():
            return Term(self, numbers[0], shape)
        number = self._add(Node(Kind.TAKE, numbers, index, index.shape), index.tobytes())
        self._moved[number] = addresses
        return Term(self, number, shape)

    def tape(self, output: "Term") -> Tape:
        return Tape(self.nodes, self.at(self.addresses(output).ravel(), keep_repeats=True).number)

    def _add(self, node: Node, detail: Any) -> int:
        key = (node.kind, node.operands, node.shape, detail)
        if key not in self._known:
            end = self._starts[-1] + math.prod(node.shape)
            if len(self.nodes) >= MOST_NODES or end > MOST_ELEMENTS:
                raise NotImplementedError(
                    f"a program of over {MOST_NODES:,} operations or {MOST_ELEMENTS:,} intermediate numbers"
                )
            self._known[key] = len(self.nodes)
            self.ranges.append(with_true_signs(node, enclose(node, [self.ranges[k] for k in node.operands])))
            self.nodes.append(node)
            self._starts.append(end)
        return self._known[key]


def _without_repeats(array: np.ndarray) -> np.ndarray:
    """The smallest array that broadcasts to this one, bit for bit."""
    for axis in range(array.ndim if array.size else 0):
        first = array.take([0], axis)
        if np.broadcast_to(first, array.shape).tobytes() == array.tobytes():
            array = first
    while array.shape[:1] == (1,):
        array = array.reshape(array.shape[1:])
    return array


@dataclass(frozen=True, eq=False)
class Term:
    """A real array, or a boolean one as 0 and 1. Its node broadcasts to `shape`."""

    recorder: Recorder
    number: int
    shape: tuple[int, ...]

    @property
    def value(self) -> np.ndarray | None:
        """If it is an exact constant."""
        value = self.recorder.values.get(self.number)
        return None if value is None else np.broadcast_to(value, self.shape)

    @property
    def range(self) -> Interval:
        return self.recorder.ranges[self.number]

    def apply(self, function: elementary.Function) -> "Term":
        return self.recorder.record(Kind.FUNCTION, self, parameter=function)

    def moved(self, move: Callable[..., Any], *others: "Term") -> "Term":
        """What `move` makes of this array and the others, if it only picks and arranges their elements."""
        return self.recorder.at(np.asarray(move(*map(self.recorder.addresses, (self, *others)))))

    def __getitem__(self, index: Any) -> "Term":
        return self.moved(lambda array: array[index])

    def __neg__(self) -> "Term":
        if self.value is not None:
            return self.recorder.constant(-self.value)
        return self.recorder.record(Kind.NEGATIVE, self)

    def __abs__(self) -> "Term":
        return self.apply(elementary.ABSOLUTE)

    def __add__(self, other: Any) -> "Term":
        return self.recorder.record(Kind.ADD, self, other)

    def __sub__(self, other: Any) -> "Term":
        return self + -other

    def __mul__(self, other: Any) -> "Term":
        if isinstance(other, Term) and other.number == self.number and other.shape == self.shape:
            return self**2
        return self.recorder.record(Kind.MULTIPLY, self, other)

    def __truediv__(self, other: "Term") -> "Term":
        return self * other**-1

    def __pow__(self, exponent: int) -> "Term":
        if exponent == 0:
            return self.recorder.constant(np.ones(self.shape))
        result = self if abs(exponent) == 1 else self.apply(elementary.power(abs(exponent)))
        return result if exponent > 0 else result.apply(elementary.RECIPROCAL)

    def __lt__(self, other: Any) -> "Term":
        return self.recorder.record(Kind.LESS, self, other, parameter=False)

    def __le__(self, other: Any) -> "Term":
        return self.recorder.record(Kind.LESS, self, other, parameter=True)

    def __gt__(self, other: Any) -> "Term":
        return self.recorder.record(Kind.LESS, other, self, parameter=False)

    def __ge__(self, other: Any) -> "Term":
        return self.recorder.record(Kind.LESS, other, self, parameter=True)

    def __invert__(self) -> "Term":
        return self < 0.5

    def maximum(self, other: Any) -> "Term":
        return self.recorder.record(Kind.MAXIMUM, self, other)

    def minimum(self, other: Any) -> "Term":
        return -(-self).maximum(-other)

    def choose(self, if_true: Any, if_false: Any) -> "Term":
        return self.recorder.record(Kind.SELECT, self, if_true, if_false)


def joined(terms: Sequence[Term], join: Callable[..., Any] = np.concatenate) -> Term:
    return terms[0].moved(lambda *arrays: join(arrays), *terms[1:])
