"""The start region, where the limits that were given are missing or too far away."""

import numpy as np

from jaxglob.backend import Array, namespace
from jaxglob.problem.magnitudes import ENDLESS, HUGE, REACH, Magnitudes

LOG_REACH = 1e3
"""Without limits, starts on a logarithmic scale are drawn within this factor of x0."""


def start_region(
    lower: Array,
    upper: Array,
    anchors: Array,
    integer: np.ndarray | None,
    logarithmic: np.ndarray | None,
) -> tuple[Array, Array, Magnitudes, Array]:
    """Finite limits around the starts; the magnitudes; and the first start's reach.

    The starts are the rows of `anchors`, which are NaN if there are none.
    """
    xp = namespace(lower)
    is_anchored = ~xp.isnan(anchors[0])
    if logarithmic is not None:
        least, most = _decades(lower, upper, anchors)
        lower, upper = xp.where(logarithmic, least, lower), xp.where(logarithmic, most, upper)

    def cut(chosen: Array, centres: Array, reaches: Array) -> tuple[Array, Array]:
        return (
            xp.where(chosen, xp.maximum(lower, (centres - reaches).min(axis=0)), lower),
            xp.where(chosen, xp.minimum(upper, (centres + reaches).max(axis=0)), upper),
        )

    boxed = xp.isfinite(lower) & xp.isfinite(upper)
    largest = xp.finfo(lower.dtype).max
    limit = xp.where(xp.isfinite(lower), lower, upper)
    centres = xp.where(is_anchored[None], anchors, limit[None])
    centres = xp.where(xp.isfinite(centres), centres, 0)
    reaches = REACH * xp.where(centres == 0, 1, xp.abs(centres))
    # A lone limit far beyond zero, as in (-1e10, None), is as generous as two.
    is_given = boxed | (~is_anchored & (lower < 0) & (upper > 0) & (xp.abs(centres[0]) >= HUGE))
    lower, upper = cut(~boxed, centres, reaches)
    lower, upper = xp.maximum(lower, -largest), xp.minimum(upper, largest)

    is_linear = is_given if logarithmic is None else is_given & ~logarithmic
    magnitudes = Magnitudes.of(lower, upper, is_linear, xp.where(is_anchored, centres[0], 0), integer)
    is_guide = is_anchored[None] & (lower[None] < centres) & (centres < upper[None]) & (centres != 0)
    lower, upper = cut(
        magnitudes.distant,
        xp.where(is_guide, centres, xp.clip(xp.zeros_like(lower), lower, upper)[None]),
        xp.where(is_guide, reaches, REACH * magnitudes.size[None]),
    )
    # The width must be a number too.
    shrink = xp.where(xp.isfinite(upper - lower), 1, xp.full_like(lower, 0.25))
    return shrink * lower, shrink * upper, magnitudes, reaches[0]


def _decades(lower: Array, upper: Array, anchors: Array) -> tuple[Array, Array]:
    """The start region on a logarithmic scale, where 0 is as far away as infinity."""
    xp = namespace(lower)
    finfo = np.finfo(lower.dtype)
    has_lower = lower > finfo.tiny
    is_anchored = ~xp.isnan(anchors[0])
    least = anchors.min(axis=0)
    most = anchors.max(axis=0)
    has_upper = xp.where(is_anchored, upper / ENDLESS < most, upper < ENDLESS * xp.maximum(lower, 1))
    guess = xp.where(has_lower, LOG_REACH * lower, xp.where(has_upper, upper / LOG_REACH, 1))
    least, most = xp.where(is_anchored, least, guess), xp.where(is_anchored, most, guess)
    return (
        xp.where(has_lower, lower, xp.maximum(least / LOG_REACH, lower)),
        xp.where(has_upper, upper, xp.minimum(most * LOG_REACH, xp.minimum(upper, finfo.max))),
    )
