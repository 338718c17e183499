"""Points from the unit cube, on scales that change from turn to turn."""

import jax
import jax.numpy as jnp

from jaxglob.problem.space import Space

DECADE = 8
"""Empirical. In a positive range whose ends differ by this factor, small values are as plausible as large ones."""


def spread(space: Space, unit: jax.Array, turns: jax.Array, is_draw: jax.Array | bool) -> jax.Array:
    """As `Space.spread`, and each variable still rises with its entry of `unit`.

    Without bounds, every third turn looks 2 to 1024 times beyond the start region, since a guess is often wrong by a
    factor. A sweep, which pays for each basin, looks up to 8 times beyond. For a random draw, every fourth turn is
    logarithmic in a positive range, where a narrow width would be rare.
    """
    is_open = ~jnp.isfinite(space.upper - space.lower)[None] & (turns % 3 == 2)[:, None]
    factors = (2 << turns // 3 % jnp.where(is_draw, jnp.int32(10), 3)).astype(space.dtype)[:, None]
    lower, upper = space.start_lower[None], space.start_upper[None]
    is_positive = is_draw & (turns % 4 == 2)[:, None] & (lower > 0) & (upper > DECADE * lower)
    ratio = jnp.where(is_positive, upper / jnp.where(is_positive, lower, 1), 2)
    logarithmic = jnp.expm1(unit * jnp.log(ratio)) / (ratio - 1)
    return space.spread(
        jnp.where(is_open, 0.5 + (unit - 0.5) * factors, jnp.where(is_positive, logarithmic, unit)), turns
    )
