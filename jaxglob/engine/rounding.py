"""How far rounding blurs a sum of squares."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxglob.engine.archive import are_same
from jaxglob.engine.arrays import dot
from jaxglob.problem.space import Space

TIE = 64
"""Values that differ by less than this many times their rounding are equal."""
SAME_POINT = 0.03
"""Points are one if the step between them changes the value by less than about this share of its rounding."""
EXACT = 1e4
"""Residuals within this many roundings of the model's smallest term are those of an exact fit."""


def rounding_of_squares(x: jax.Array, value: jax.Array, diagonal: jax.Array) -> jax.Array:
    """The change of the sum of squares `value` that may be rounding alone, given the diagonal of 2 J'J.

    A residual is a small difference of large terms, so its error follows their size, which J x estimates.
    """
    eps = float(jnp.finfo(x.dtype).eps)
    blur = eps * jnp.sqrt(jnp.sum(diagonal * x * x, axis=-1))
    return eps * jnp.abs(value) + jnp.where(blur < jnp.inf, blur * (jnp.sqrt(jnp.abs(value)) + blur), 0) / 8


def displaces_fit(
    space: Space, x: jax.Array, value: jax.Array, curvature: Any, best_x: jax.Array, best_value: jax.Array
) -> jax.Array:
    """Whether `x` is a better fit than `best_x`. Of two minima that only rounding tells apart, as when the terms
    of a model change places, the better is the one nearer to x0. `curvature` is 2 J'J at `x`, or None."""
    assert space.x0 is not None
    diagonal = jnp.zeros_like(x) if curvature is None else diagonal_of(curvature)
    gap = jnp.abs(value - jnp.where(value < jnp.inf, best_value, 0))
    size = jnp.maximum(jnp.abs(x), jnp.abs(best_x))
    terms = diagonal * size * size
    least_term = jnp.where(terms > 0, terms, terms.max()).min()
    # On a steep slope near a pole the estimate of the rounding means nothing, so it may be only a share of the
    # value. Exact fits are the exception, since their values are rounding alone.
    most = jnp.maximum(value, best_value) / 16 + (EXACT * space.eps) ** 2 * jnp.where(
        least_term < jnp.inf, least_term, 0
    )
    rounding = jnp.minimum(TIE * rounding_of_squares(size, value, diagonal), most)
    is_twin = (gap < rounding) & ~are_same(space, x, best_x)
    length = space.length(space.x0)
    further = ((x - space.x0) / length) ** 2 - ((best_x - space.x0) / length) ** 2
    # It must be nearer by the effect on the model too. The alias of a period is near only as a share of the range.
    is_nearer = (jnp.sum(further) < 0) & ~(jnp.sum(diagonal * length * length * further) > 0)
    is_lower = value < best_value
    if curvature is not None:
        # Keeping the luckiest rounding of one and the same point would bias the estimate of the noise.
        step = x - best_x
        is_same_point = dot(step, dot(curvature, step)) < SAME_POINT * rounding / TIE
        is_lower &= ~((gap < rounding) & is_same_point)
    return jnp.where(is_twin, is_nearer, is_lower)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """Without the gather of `jnp.diagonal`."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=1)
