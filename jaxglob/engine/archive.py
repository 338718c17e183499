"""A fixed buffer of the best distinct minima."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.ranking import first_row, lowest_row
from jaxglob.problem.space import Space

CAPACITY = 32


class Archive(NamedTuple):
    """Rows are in no order, and the empty ones have an infinite value."""

    x: jax.Array
    value: jax.Array

    @classmethod
    def empty(cls, space: Space, capacity: int = CAPACITY) -> "Archive":
        return cls(jnp.zeros((capacity, space.size), space.dtype), jnp.full(capacity, jnp.inf, space.dtype))

    def distances(self, space: Space, x: jax.Array) -> jax.Array:
        """The largest scaled difference between `x` and each row, infinite for empty rows."""
        distances = (jnp.abs(self.x - x[None]) / space.scale[None]).max(axis=1)
        return jnp.where(self.value < jnp.inf, distances, jnp.inf)

    def add(self, space: Space, x: jax.Array, value: jax.Array) -> "Archive":
        """Put a minimum in place of its twin, or else of the worst row, if it is lower than that.

        An infinite value therefore adds nothing.
        """
        distances = self.distances(space, x)
        nearest = distances.min()
        row = first_row(
            jnp.where(nearest < same_point(space), distances == nearest, self.value == self.value.max())
        )
        replaced = (jnp.arange(len(self.value), dtype=jnp.int32) == row) & (value < self.value)
        return Archive(jnp.where(replaced[:, None], x[None], self.x), jnp.where(replaced, value, self.value))

    def without(self, space: Space, x: jax.Array) -> "Archive":
        return self._replace(
            value=jnp.where(self.distances(space, x) < same_point(space), jnp.inf, self.value)
        )

    def add_all(self, space: Space, x: jax.Array, values: jax.Array) -> "Archive":
        """Add each row of a batch whose value is finite."""
        if len(values) == 1:
            return self.add(space, x[0], values[0])

        def add_lowest(carry: tuple[Archive, jax.Array]) -> tuple[Archive, jax.Array]:
            archive, waiting = carry
            row = lowest_row(waiting)
            return archive.add(space, x[row], waiting[row]), waiting.at[row].set(jnp.inf)

        return jax.lax.while_loop(lambda carry: carry[1].min() < jnp.inf, add_lowest, (self, values))[0]


def same_point(space: Space) -> float:
    """The scaled distance below which two minima are one."""
    return max(1e-3, 10 * space.eps**0.5)
