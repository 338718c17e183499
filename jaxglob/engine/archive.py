"""A fixed buffer of the best distinct minima."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.engine.arrays import lowest_row, total
from jaxglob.engine.large import LONG, with_row
from jaxglob.problem.space import Space
from jaxglob.xla.switch import default_platform

CAPACITY = 32


class Archive(NamedTuple):
    """Rows are in no order, and the empty ones have an infinite value."""

    x: jax.Array
    value: jax.Array

    @classmethod
    def empty(cls, space: Space) -> "Archive":
        return cls(jnp.zeros((CAPACITY, space.size), space.dtype), jnp.full(CAPACITY, jnp.inf, space.dtype))

    def add(self, space: Space, x: jax.Array, value: jax.Array) -> "Archive":
        """Put a minimum in place of its twin, or else of the worst row, if it is lower than that.

        An infinite value therefore adds nothing.
        """
        return self._with(space, x, value)[0]

    def add_all(self, space: Space, x: jax.Array, values: jax.Array) -> "Archive":
        """Add each row of a batch whose value is finite."""
        return self.add_tracking(space, x, values)[0]

    def add_tracking(self, space: Space, x: jax.Array, values: jax.Array) -> tuple["Archive", jax.Array]:
        """As `add_all`, and which rows now hold another minimum. Comparing to find out would need a copy."""
        if len(values) == 1:
            return self._with(space, x[0], values[0])

        def add_lowest(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            archive, are_new, waiting = carry
            row = lowest_row(waiting)
            archive, is_new = archive._with(space, x[row], waiting[row])
            return archive, are_new | is_new, waiting.at[row].set(jnp.inf)

        first = self, jnp.zeros(CAPACITY, bool), values
        return lax.while_loop(lambda carry: carry[2].min() < jnp.inf, add_lowest, first)[:2]

    def _with(self, space: Space, x: jax.Array, value: jax.Array) -> tuple["Archive", jax.Array]:
        ranks = -jnp.minimum(self.value, jnp.finfo(space.dtype).max)
        is_twin = are_same(space, self.x, x) & (self.value < jnp.inf)
        row = lowest_row(jnp.where(is_twin, -jnp.inf, ranks))
        replaced = (jnp.arange(CAPACITY, dtype=jnp.int32) == row) & (value < self.value)
        if default_platform() != "cpu":
            # Otherwise the kernel that writes the rows searches them too, and needs a copy of them.
            replaced, is_twin = lax.optimization_barrier((replaced, is_twin))
        if space.size < LONG:
            points = jnp.where(replaced[:, None], x[None], self.x)
        else:
            points = with_row(self.x, row, x, replaced.any())
        return Archive(points, jnp.where(replaced, value, self.value)), replaced & ~is_twin

    def led_by(
        self, space: Space, x: jax.Array, value: jax.Array, hits: jax.Array
    ) -> tuple["Archive", jax.Array, jax.Array]:
        """This point and then the other minima in order, how many rows that fills, and `hits` in that order.

        A selection sort costs nothing for the empty rows, and compiles to little.
        """

        def place(row: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            ordered, counts, waiting = carry
            source = lowest_row(waiting)
            put = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            ordered = Archive(put(ordered.x, self.x[source]), put(ordered.value, waiting[source]))
            return ordered, put(counts, hits[source]), jnp.where(rows == source, jnp.inf, waiting)

        rows = jnp.arange(CAPACITY, dtype=jnp.int32)
        first = Archive(jnp.tile(x, (CAPACITY, 1)), jnp.where(rows == 0, value, jnp.inf))
        is_first = are_same(space, self.x, x)
        waiting = jnp.where(is_first, jnp.inf, self.value)
        counts = jnp.where(rows == 0, total(jnp.where(is_first, hits, 0)), 0)
        filled = jnp.minimum(1 + total(waiting < jnp.inf), CAPACITY)
        ordered, counts, _ = lax.fori_loop(jnp.int32(1), filled, place, (first, counts, waiting))
        return ordered, filled - (value == jnp.inf).astype(jnp.int32), counts


def are_same(space: Space, points: jax.Array, x: jax.Array) -> jax.Array:
    """For each point, whether it is so near to `x` in every variable that two minima there are one."""
    with jax.numpy_rank_promotion("allow"):
        return (jnp.abs(points - x) < max(1e-3, 10 * space.eps**0.5) * space.length(x)).all(axis=-1)
