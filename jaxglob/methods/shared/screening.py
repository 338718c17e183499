"""Candidates for starts, on scales that change from turn to turn, and the choice among them."""

import jax
import jax.numpy as jnp

from jaxglob.engine.ranking import Point, best_row
from jaxglob.problem.space import Space

DECADE = 8
"""Empirical. In a positive range whose ends differ by this factor, small values are as plausible as large ones."""
DOUBLINGS = 10


def spread(space: Space, unit: jax.Array, turns: jax.Array, is_draw: jax.Array | bool) -> jax.Array:
    """As `Space.spread`, and each variable still rises with its entry of `unit`.

    A sweep, which pays for each basin, is widened by at most 8. For a random draw, every fourth turn is logarithmic
    in a positive range, where a narrow width would be rare.
    """
    lower, upper = space.start_lower[None], space.start_upper[None]
    is_positive = is_draw & (turns % 4 == 2)[:, None] & (lower > 0) & (upper > DECADE * lower)
    ratio = jnp.where(is_positive, upper / jnp.where(is_positive, lower, 1), 2)
    scaled = jnp.where(is_positive, jnp.expm1(unit * jnp.log(ratio)) / (ratio - 1), unit)
    is_open, wide = widened(space, unit, turns, turns // 3 % jnp.where(is_draw, jnp.int32(DOUBLINGS), 3))
    return space.spread(jnp.where(is_open, wide, scaled), turns)


def widened(
    space: Space, unit: jax.Array, turns: jax.Array, doublings: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Which entries look beyond the start region, and `unit` widened by 2 to the power of 1 + `doublings` for them.

    Variables that lack a bound do so at every third turn, since a guess is often wrong by a factor.
    """
    is_open = ~jnp.isfinite(space.upper - space.lower)[None] & (turns % 3 == 2)[:, None]
    return is_open, 0.5 + (unit - 0.5) * (2 << doublings).astype(space.dtype)[:, None]


def best_of_each_lane(candidates: Point, scores: jax.Array) -> tuple[Point, jax.Array]:
    """The first axis is the lanes, and the second their candidates. The lowest score wins among the most feasible."""

    def best(candidates: Point, scores: jax.Array) -> tuple[Point, jax.Array]:
        row = best_row(scores, candidates.violation)
        return jax.tree.map(lambda leaf: leaf[row], (candidates, scores))

    return jax.vmap(best)(candidates, scores)
