"""The points from which the initialisation searches."""

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.problem.space import Space


def draw_starts(space: Space, key: jax.Array, count: int, failed_rounds: jax.Array | int) -> jax.Array:
    """The user's, and then even draws as in the paper, except in a box that is far too wide for those."""
    numbers = failed_rounds * count + jnp.arange(count, dtype=jnp.int32)
    unit = random.low_discrepancy(key, numbers, space.size, space.dtype)
    x = jnp.where(space.generous[None], space.spread(unit, numbers), space.from_unit(unit))
    return space.with_starts(x, numbers)
