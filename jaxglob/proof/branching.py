"""Branch and bound: the boxes that are still open, and one round of work on them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.proof.intervals import TINY, Interval
from jaxglob.proof.survivors import bound_boxes
from jaxglob.proof.tape import Tape

BOX_BYTES, WORK_BYTES = 2**28, 2**28
"""The most memory for the open boxes, and for the arrays of one batch."""
SMALLEST_SPLIT = 1e3 * TINY
"""Ranges cannot tell smaller numbers from zero."""

# These are empirical.
ELEMENTS, FEWEST_BOXES, MOST_BOXES = 24_000, 48, 2048
"""Of one array, so that a batch stays in the cache, and the limits on the boxes in a batch."""
OFF_CENTRE = 0.4937
"""Where a range is split: not in the middle, at which a symmetric problem may have its minimum."""
FEW_BOXES, GUESSES = 64, 16
"""How many boxes are worth bounding at the least, and how many points of a batch are tried."""


class Boxes(NamedTuple):
    """The last axis runs over the boxes."""

    lo: np.ndarray
    hi: np.ndarray
    bound: np.ndarray

    def take(self, places: np.ndarray) -> "Boxes":
        return Boxes(*(array.take(places, axis=-1) for array in self))


class Tree:
    """Every point of the box whose value is below `cut` lies in one of the `open` boxes, or in one that is `stuck`."""

    def __init__(self, tape: Tape, lower: np.ndarray, upper: np.ndarray, is_integer: np.ndarray) -> None:
        self._tape, self._is_integer, self._span = tape, is_integer[:, None], (upper - lower)[:, None]
        self.open = Boxes(lower[:, None] + 0.0, upper[:, None] + 0.0, np.zeros(1))
        self.stuck = self.open.take(np.zeros(0, int))
        """The lowest of the boxes that are too small to split."""
        self.cut, self.count = math.inf, 0
        self.splits = np.zeros(len(lower))
        """A fading count of the splits of each variable."""
        affordable = WORK_BYTES // (8 * (len(lower) * (len(lower) + 5) // 2 + 16) * sum(tape.sizes))
        self._batch = max(
            1, min(affordable, int(np.clip(ELEMENTS // max(tape.sizes), FEWEST_BOXES, MOST_BOXES)))
        )

    @property
    def lower_bound(self) -> float:
        return float(
            min(self.cut, self.open.bound.min(initial=math.inf), self.stuck.bound.min(initial=math.inf))
        )

    @property
    def has_work(self) -> bool:
        return bool((self.open.bound < self.cut).any())

    @property
    def is_full(self) -> bool:
        # A round holds the boxes about three times over.
        return 3 * sum(array.nbytes for array in self.open) > BOX_BYTES

    def advance(self, offer: Callable[[np.ndarray], None], is_over: Callable[[], bool]) -> None:
        """Work on the boxes with the lowest bounds. `offer` gets promising points as columns, and may lower the cut.

        The boxes are replaced in one assignment at the end, so Ctrl-C at any moment leaves a true lower bound.
        """
        boxes = self.open.take(np.flatnonzero(self.open.bound < self.cut))
        count = min(len(boxes.bound), self._batch * max(1, len(boxes.bound) // (6 * self._batch)))
        order = np.argpartition(boxes.bound, count - 1)
        parts, done = [], 0
        while done < count and not (done and is_over()):
            parts += self._children(boxes.take(order[done : min(done + self._batch, count)]), offer)
            done = min(done + self._batch, count)
        self.open = _joined([boxes.take(order[done:]), *parts])

    def _children(self, boxes: Boxes, offer: Callable[[np.ndarray], None]) -> list[Boxes]:
        survivors = bound_boxes(self._tape, Interval(boxes.lo, boxes.hi), self.cut)
        self.count += len(boxes.bound)
        if survivors is None:
            return []
        guesses = survivors.guess[:, np.argsort(survivors.promise)[:GUESSES]]
        offer(np.where(self._is_integer, np.rint(guesses), guesses) + 0.0)
        parents = boxes.take(survivors.places)
        lo = np.where(self._is_integer, np.ceil(survivors.lo) + 0.0, survivors.lo)
        hi = np.where(self._is_integer, np.floor(survivors.hi) + 0.0, survivors.hi)
        boxes = Boxes(lo, hi, np.maximum(survivors.bound, parents.bound))

        is_left, can_split = (lo <= hi).all(axis=0), _is_divisible(boxes).any(axis=0)
        # A box that has shrunk much where it would be split is bounded again first.
        has_shrunk = (hi - lo) < 0.3 * (parents.hi - parents.lo)
        chosen = self._variable_to_split(boxes, survivors.blame), np.arange(lo.shape[1])
        is_retried = is_left & np.where(can_split, has_shrunk[chosen], has_shrunk.any(axis=0))
        if len(stuck := np.flatnonzero(is_left & ~is_retried & ~can_split)):
            candidates = _joined([self.stuck, boxes.take(stuck)])
            self.stuck = candidates.take(np.argsort(candidates.bound)[:1])
        split = np.flatnonzero(is_left & ~is_retried & can_split)
        return [
            boxes.take(np.flatnonzero(is_retried)),
            self._pieces(boxes.take(split), survivors.blame[:, split]),
        ]

    def _variable_to_split(self, boxes: Boxes, blame: np.ndarray) -> np.ndarray:
        """One that has long been passed over gains a little."""
        width, size = boxes.hi - boxes.lo, np.maximum(-boxes.lo, boxes.hi)
        neglect = np.maximum(width / self._span, 0.01 * width / (size + TINY)) ** 0.1
        return np.where(_is_divisible(boxes), (blame + 1e-200) * neglect, -1).argmax(axis=0)

    def _pieces(self, boxes: Boxes, blame: np.ndarray) -> Boxes:
        """A few boxes cost as much to bound as one, so while there are few, each is split again."""
        self.splits *= 0.9
        while True:
            variable = self._variable_to_split(boxes, blame)
            self.splits += np.bincount(variable, minlength=len(blame))
            blame[variable, np.arange(len(variable))] /= 3
            boxes, blame = _joined(self._halves(boxes, variable)), np.tile(blame, 2)
            is_few = max(len(boxes.bound), len(self.open.bound)) <= min(self._batch // 4, FEW_BOXES)
            if not (is_few and len(variable) and _is_divisible(boxes).any(axis=0).all()):
                return boxes

    def _halves(self, boxes: Boxes, variable: np.ndarray) -> tuple[Boxes, Boxes]:
        chosen = variable, np.arange(len(variable))
        lo, hi = boxes.lo[chosen], boxes.hi[chosen]
        place, is_integer = _place_to_split(lo, hi, self._span[variable, 0]), self._is_integer[variable, 0]
        # Two neighbouring floats are parted like two whole numbers, so that a jump between them is resolved.
        are_neighbours = np.nextafter(lo, np.inf) >= hi
        place = np.where((lo < place) & (place < hi), place, np.nextafter(lo, np.inf))
        end = np.where(are_neighbours, lo, np.where(place == 0, -0.0, place))
        start = np.where(are_neighbours, hi, place) + 0.0
        left_hi, right_lo = boxes.hi.copy(), boxes.lo.copy()
        left_hi[chosen] = np.where(is_integer, np.floor(end) + 0.0, end)
        right_lo[chosen] = np.where(is_integer, np.maximum(np.floor(end) + 1, np.ceil(start)), start)
        return boxes._replace(hi=left_hi), boxes._replace(lo=right_lo)


def _is_divisible(boxes: Boxes) -> np.ndarray:
    return (boxes.lo < boxes.hi) & (np.maximum(-boxes.lo, boxes.hi) > SMALLEST_SPLIT)


def _joined(parts: Sequence[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def _place_to_split(lo: np.ndarray, hi: np.ndarray, span: np.ndarray) -> np.ndarray:
    """At zero if that is well inside, by decades if the range has many, and ever closer to an end that is zero."""
    ends = Interval(lo, hi)
    near, far, even = ends.smallest, ends.largest, (1 - OFF_CENTRE) * lo + OFF_CENTRE * hi
    towards_zero = far * np.clip(np.sqrt(far / span), 1e-30, OFF_CENTRE)
    by_decades = np.sign(lo + hi) * np.where(near > TINY, np.sqrt(near) * np.sqrt(far), towards_zero)
    across_zero = np.where(np.minimum(-lo, hi) > 0.2 * far, 0.0, even)
    return np.where((lo < 0) & (hi > 0), across_zero, np.where(far > 30 * near, by_decades, even))
