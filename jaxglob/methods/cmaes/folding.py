"""A smooth map of all space onto the box, so that the strategy itself needs no bounds.

Space is mirrored a margin beyond each bound, and the two margins around a bound are bent into a parabola whose
vertex is on it. A minimum on a bound thus becomes an ordinary smooth one.
"""

from jaxglob.backend import Array
from jaxglob.problem.space import Space

MARGIN = 0.02


def fold(space: Space, point: Array) -> Array:
    xp = space.xp
    margin = MARGIN * space.scale
    low, high = space.lower - margin, space.upper + margin
    period = xp.where(xp.isfinite(2 * (high - low)), 2 * (high - low), 0)
    point = point - period * xp.round((point - xp.clip(point, low, high)) / xp.where(period > 0, period, 1))
    point = 2 * xp.clip(point, low, high) - point
    point = xp.where(point < space.lower + margin, space.lower + (point - low) ** 2 / (4 * margin), point)
    return xp.where(point > space.upper - margin, space.upper - (point - high) ** 2 / (4 * margin), point)


def unfold(space: Space, x: Array) -> Array:
    """A point that folds to `x`."""
    xp = space.xp
    margin = MARGIN * space.scale
    above, below = xp.clip(x - space.lower, 0, margin), xp.clip(space.upper - x, 0, margin)
    x = xp.where(above < margin, space.lower - margin + 2 * xp.sqrt(margin * above), x)
    return xp.where(below < margin, space.upper + margin - 2 * xp.sqrt(margin * below), x)
