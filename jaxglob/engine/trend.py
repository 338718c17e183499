"""Signs that a search has no answer to give: its values never change, or its best point runs off."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, if_needed, select
from jaxglob.problem.space import Space

VARIED = -1

# Empirical.
MANY = 10
"""So many equal values, bad values or outward moves are no chance."""
RETREAT = 3
"""How many outward moves an inward one cancels. Near a minimum they are equally frequent."""
FAR, FAR_IF_CUT_SHORT = 1e3, 1e12
"""In widths of the start region. A search that is cut short may have been on its way to a minimum."""


class Trend(NamedTuple):
    repeats: Array
    """At how many more points the first finite value has come up, or VARIED once another has."""
    distance: Array
    """Of the best point from the start region, in its widths, and in directions that have no bound."""
    escapes: Array
    """Rises when a new best point is further away, falls when it is nearer, and is zero once it stays put."""
    has_overflowed: Array
    """Whether the best value or point is near the end of the dtype's range, so that going on is of no use."""

    @classmethod
    def open(cls, space: Space) -> "Trend":
        return cls(np.int32(0), space.dtype.type(0), np.int32(0), np.False_)

    def saw(self, others: Array, repeats: Array) -> "Trend":
        """After a batch, given which of its rows had another finite value, and how many the same."""
        return self._replace(repeats=select(others.any(), np.int32(VARIED), self.repeats + repeats))

    def moved_to(self, space: Space, distance: Array, value: Array) -> "Trend":
        """With a new best point at this distance, whose value is infinite if it is infeasible."""
        xp = space.xp
        largest = float(np.finfo(space.dtype).max)
        change = xp.where(distance > self.distance, 1, -RETREAT)
        is_moving = xp.abs(distance - self.distance) > space.eps**0.5 * distance
        escapes = xp.minimum(xp.maximum(self.escapes + change, 0), 3 * MANY) * is_moving
        is_loose = (distance > 0) | (space.magnitudes is not None and space.magnitudes.distant.any())
        is_gone = (escapes >= MANY) & (distance > largest**0.4) & (value < xp.inf)
        return Trend(self.repeats, distance, escapes, is_gone | (is_loose & (value < -1e-6 * largest)))

    @property
    def is_flat(self) -> Array:
        return self.repeats >= MANY

    def was_running_off(self, is_cut_short: Array) -> Array:
        return (
            (self.escapes >= MANY)
            & (self.distance > FAR)
            & (~is_cut_short | (self.distance > FAR_IF_CUT_SHORT))
        )


def distance_beyond(space: Space, x: Array) -> Array:
    """From the start region, in its widths, and in directions that have no bound."""
    xp = space.xp

    def measure() -> Array:
        is_open = xp.abs(xp.where(x > space.start_upper, space.upper, space.lower)) == xp.inf
        beyond = xp.maximum(xp.maximum(space.start_lower - x, x - space.start_upper), 0) / space.scale
        return xp.minimum(xp.where(is_open, beyond, 0).max(), float(xp.finfo(space.dtype).max))

    return if_needed(space.is_open, measure, xp.zeros((), space.dtype), reads=x)
