"""How far rounding blurs a sum of squares."""

from typing import Any

from jaxglob.backend import Array, diagonal, dot, matvec, namespace
from jaxglob.engine.archive import are_same
from jaxglob.problem.space import Space

TIE = 64
"""Values that differ by less than this many times their rounding are equal."""
SAME_POINT = 0.03
"""Points are one if the step between them changes the value by less than about this share of its rounding."""
EXACT = 1e4
"""Residuals within this many roundings of the model's smallest term are those of an exact fit."""


def rounding_of_squares(x: Array, value: Array, stiffness: Array) -> Array:
    """The change of the sum of squares `value` that may be rounding alone, given the diagonal of 2 J'J.

    A residual is a small difference of large terms, so its error follows their size, which J x estimates.
    """
    xp = namespace(x)
    eps = float(xp.finfo(x.dtype).eps)
    blur = eps * xp.sqrt(dot(stiffness * x, x))
    return eps * xp.abs(value) + xp.where(blur < xp.inf, blur * (xp.sqrt(xp.abs(value)) + blur), 0) / 8


def displaces_fit(
    space: Space, x: Array, value: Array, curvature: Any, best_x: Array, best_value: Array
) -> Array:
    """Whether `x` is a better fit than `best_x`. Of two minima that only rounding tells apart, as when the terms
    of a model change places, the better is the one nearer to x0. `curvature` is 2 J'J at `x`, or None."""
    assert space.x0 is not None
    xp = space.xp
    stiffness = xp.zeros_like(x) if curvature is None else diagonal(curvature)
    gap = xp.abs(value - xp.where(value < xp.inf, best_value, 0))
    size = xp.maximum(xp.abs(x), xp.abs(best_x))
    terms = stiffness * size * size
    least_term = xp.where(terms > 0, terms, terms.max()).min()
    # On a steep slope near a pole the estimate of the rounding means nothing, so it may be only a share of the
    # value. Exact fits are the exception, since their values are rounding alone.
    most = xp.maximum(value, best_value) / 16 + (EXACT * space.eps) ** 2 * xp.where(
        least_term < xp.inf, least_term, 0
    )
    rounding = xp.minimum(TIE * rounding_of_squares(size, value, stiffness), most)
    is_twin = (gap < rounding) & ~are_same(space, x, best_x)
    length = space.length(space.x0)
    further = ((x - space.x0) / length) ** 2 - ((best_x - space.x0) / length) ** 2
    # It must be nearer by the effect on the model too. The alias of a period is near only as a share of the range.
    is_nearer = (xp.sum(further) < 0) & ~(xp.sum(stiffness * length * length * further) > 0)
    is_lower = value < best_value
    if curvature is not None:
        # Keeping the luckiest rounding of one and the same point would bias the estimate of the noise.
        step = x - best_x
        is_same_point = dot(step, matvec(curvature, step)) < SAME_POINT * rounding / TIE
        is_lower &= ~((gap < rounding) & is_same_point)
    return xp.where(is_twin, is_nearer, is_lower)
