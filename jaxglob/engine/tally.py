"""How many independent searches ended where: the evidence for the best minimum."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, on_rows, when
from jaxglob.engine.archive import CAPACITY, Archive
from jaxglob.problem.space import Space

# Empirical. A search that was interrupted still counts for a minimum if it came
NEAR = 0.02  # within this share of each variable's length,
NEARLY_LEVEL = 0.01  # and within this share of that minimum's height above the best.
AGREEMENT = 1e-6
"""Searches agree if their values differ by less than this share of the way down from the starts."""
FEWEST_AGREEING, MORE_IF_RARE = 3, 3
CONFIRMING = 0.25  # The share of the searches that a method wants before it stops, which confirms a result.


class Tally(NamedTuple):
    searches: Array
    hits: Array
    """For each row of the method's archive of minima, the searches that ended there."""
    agreeing: Array
    """Those that ended at the best value, in any place. Like terms that change places give the same value."""
    floor: Array
    """A value below this is a new best, for which the counts do not speak."""
    is_derived: Array
    """Whether that value was reached by moving on from earlier ends. All such moves together are one more search."""

    @classmethod
    def empty(cls, space: Space) -> "Tally":
        xp, zero = space.xp, np.int32(0)
        return cls(zero, xp.zeros(CAPACITY, np.int32), zero, xp.asarray(xp.inf, space.dtype), np.False_)

    def following(self, is_replaced: Array, best: Array, level: Array) -> "Tally":
        """Once some rows of the archive hold other minima, and the best value is `best`, give or take `level`."""
        xp, is_new = namespace(self.hits), best < self.floor
        return self._replace(
            hits=xp.where(is_replaced, 0, self.hits),
            agreeing=xp.where(is_new, 0, self.agreeing),
            floor=xp.where(is_new, best - level, self.floor),
        )

    def counting(
        self, space: Space, minima: Archive, x: Array, values: Array, best: Array, level: Array
    ) -> "Tally":
        """With the searches that ended at the rows of `x`. An infinite value marks a row that does not count."""
        xp, is_counted = space.xp, values < np.inf
        best = xp.where(best < xp.inf, best, 0)
        heights, agree = minima.value - best, values <= best + level

        def credited(_: Array, x: Array, values: Array, agree: Array) -> Array:
            """For each search, a mask of the row that it counts for."""
            is_level = abs(values[:, None] - minima.value) <= level + NEARLY_LEVEL * heights
            is_level &= minima.value < xp.inf
            rows = minima.nearest(space, x, is_level)
            is_near = (abs(space.offset(minima.x[rows], x)) < NEAR * space.length(x)).all(axis=1)
            return is_level & (xp.arange(CAPACITY) == rows[:, None]) & (agree | is_near)[:, None]

        def hits() -> Array:
            nowhere = xp.zeros((len(x), CAPACITY), bool)
            return self.hits + on_rows(is_counted, credited, nowhere, x, values, agree).sum(axis=0)

        return self._replace(
            searches=self.searches + is_counted.sum(),
            hits=when(is_counted.any(), hits, self.hits),
            agreeing=self.agreeing + agree.sum(),
        )

    @property
    def agrees(self) -> Array:
        """Whether enough searches have reached the best value.

        A better minimum that is as easy to find stays unseen with a chance of one in 2^k, after k have. Where most
        searches miss, many minima are about as easy to find, so k must be larger.
        """
        more = (MORE_IF_RARE * self.missed**4 + 0.5).astype(np.int32)
        return self.agreeing + self.is_derived.astype(np.int32) >= FEWEST_AGREEING + more

    @property
    def is_unanimous(self) -> Array:
        return (self.agreeing == self.searches) & (self.searches > 1)

    @property
    def missed(self) -> Array:
        """The share of the searches that ended above the best value."""
        return 1 - self.agreeing / namespace(self.hits).maximum(self.searches, 1)

    def has_tried(self, least: Array | float, doubt: Array | float) -> Array:
        """Whether there have been `least` (1 + `doubt` m) searches, where m is the share that missed.

        Where searches end in many places, a better minimum may have a small basin, and more must be tried.
        """
        return self.searches >= least * (1 + doubt * self.missed)


def depth_of(value: Array, lowest_start: Array) -> Array:
    """How far `value` lies below the starts: the only scale that the function's values have."""
    xp = namespace(value)
    return xp.where((lowest_start < xp.inf) & (value < lowest_start), lowest_start - value, 0)


def level_of(space: Space, best: Array, lowest_start: Array) -> Array:
    """How far a value may lie above the `best`, and still agree with it."""
    size = abs(space.xp.where(best < np.inf, best, 0))
    return max(AGREEMENT, 100 * space.eps) * depth_of(best, lowest_start) + 100 * space.eps * size


def counted_values(values: Array, violations: Array) -> Array:
    """A search that ends infeasible has ended, and has missed."""
    xp = namespace(values)
    return xp.where((violations > 0) & (values < xp.inf), xp.finfo(values.dtype).max, values)
