"""The Metropolis walk over minima, from which every move sets out."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, select, take
from jaxglob.engine.ranking import Point, best_row

# Empirical. Both are in units of the usual rise.
TEMPERATURE, LEAST_GAIN = 0.1, 1e-4


class Walker(NamedTuple):
    point: Point
    rise: Array = 0.0
    """A running median of how much higher the minima that its moves reach are."""
    lowest: Array = np.inf
    age: Array = 0
    stalled: Array = 0
    """The lowest value of this walk, and the moves before and since it was reached."""
    is_independent: Array = False
    """Whether this walk owes nothing to the best minimum."""

    def anew(self, point: Point, is_independent: Array) -> "Walker":
        """Another walk, at the temperature that this one has learnt."""
        return Walker(point, self.rise, point.value, 0, 0, is_independent)

    def allowing(self, rises: Array, unit: Array) -> Array:
        """Metropolis's test, with `unit` drawn from (0, 1)."""
        return rises < -TEMPERATURE * self.rise * namespace(unit).log(unit)

    def after(self, ends: Point, fell_back: Array, unit: Array) -> "Walker":
        """With the moves that ended at the known ones of these points. It goes to the lowest that passes."""
        xp, has_ended = namespace(unit), ends.value < np.inf
        is_comparable = ~fell_back & (ends.violation == 0) & (self.point.violation == 0)
        rises = xp.where(is_comparable, ends.value - self.point.value, 0)
        passed = ends.only(ends.beats(self.point) | (is_comparable & self.allowing(rises, unit)))
        found = take(passed, best_row(passed.value, passed.violation))
        votes = xp.where(rises > 0, xp.sign(rises - self.rise), 0)
        median = self.rise * 1.1 ** (votes.sum() / xp.sqrt(xp.maximum(abs(votes).sum(), 1)))
        is_lower = (found.violation == 0) & (found.value < self.lowest - LEAST_GAIN * self.rise)
        stalled = self.stalled + has_ended.sum()
        return self._replace(
            point=select(found.value < np.inf, found, self.point),
            rise=select(self.rise > 0, median, xp.where(rises > 0, rises, 0).max()),
            lowest=select(is_lower, found.value, self.lowest),
            age=self.age + is_lower * stalled,
            stalled=~is_lower * stalled,
        )
