"""Signs that a search has no answer to give: its values never change, or its best point runs off."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.engine.arrays import total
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
    repeats: jax.Array
    """At how many more points the first finite value has come up, or VARIED once another has."""
    distance: jax.Array
    """Of the best point from the start region, in its widths, and in directions that have no bound."""
    escapes: jax.Array
    """Rises when a new best point is further away, falls when it is nearer, and is zero once it stays put."""
    has_overflowed: jax.Array
    """Whether the best value or point is near the end of the dtype's range, so that going on is of no use."""

    @classmethod
    def open(cls, space: Space) -> "Trend":
        return cls(jnp.int32(0), jnp.zeros((), space.dtype), jnp.int32(0), jnp.bool_(False))

    def saw(self, others: jax.Array, repeats: jax.Array) -> "Trend":
        """After a batch, given which of its rows had another finite value, and how many the same."""
        varied = (self.repeats == VARIED) | (total(others) > 0)
        return self._replace(repeats=jnp.where(varied, VARIED, self.repeats + repeats))

    def moved_to(self, space: Space, distance: jax.Array, value: jax.Array) -> "Trend":
        """With a new best point at this distance, whose value is infinite if it is infeasible."""
        largest = float(jnp.finfo(space.dtype).max)
        change = lax.select(distance > self.distance, np.int32(1), np.int32(-RETREAT))
        is_moving = jnp.abs(distance - self.distance) > space.eps**0.5 * distance
        escapes = lax.clamp(np.int32(0), self.escapes + change, np.int32(3 * MANY)) * is_moving.astype(
            np.int32
        )
        is_loose = (distance > 0) | (space.magnitudes is not None and space.magnitudes.distant.any())
        is_gone = (escapes >= MANY) & (distance > largest**0.4) & (value < jnp.inf)
        return Trend(self.repeats, distance, escapes, is_gone | (is_loose & (value < -1e-6 * largest)))

    @property
    def is_flat(self) -> jax.Array:
        return self.repeats >= MANY

    def was_running_off(self, is_cut_short: jax.Array) -> jax.Array:
        return (
            (self.escapes >= MANY)
            & (self.distance > FAR)
            & (~is_cut_short | (self.distance > FAR_IF_CUT_SHORT))
        )


def distance_beyond(space: Space, x: jax.Array) -> jax.Array:
    """From the start region, in its widths, and in directions that have no bound."""
    is_open = jnp.abs(lax.select(x > space.start_upper, space.upper, space.lower)) == jnp.inf
    beyond = jnp.abs(x - lax.clamp(space.start_lower, x, space.start_upper)) / space.scale
    return jnp.minimum(jnp.where(is_open, beyond, 0).max(), float(jnp.finfo(space.dtype).max))
