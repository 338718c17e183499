"""The simplex gradient, from values that are already paid for.

The unit vertices a_j sum to zero, and sum_j a_j a_j^T is a multiple of the identity. So if f rises by r_j
from the centre to vertex j, sum_j r_j a_j is a multiple of the gradient of a linear f.
"""

import numpy as np

from jaxglob.backend import Array, namespace
from jaxglob.methods.hics.simplex import Simplex
from jaxglob.problem.space import Space

MOST_PROBES = 16


def probe_lengths(space: Space) -> np.ndarray:
    """Powers of two on both sides of 1, in radii. They never outnumber the vertices."""
    count = min(MOST_PROBES, space.size + 1)
    return (2.0 ** (np.arange(count) - count // 2)).astype(space.dtype)


def linear_rises(heights: Array, centre_height: Array, spans: Array) -> Array:
    """The rises to the vertices, less the mean curvature's share. `spans` are the steps' squared lengths.

    Bounds and rounding shorten some steps, which would otherwise look downhill in any convex valley.
    """
    xp = namespace(heights)
    heights = xp.append(heights, centre_height)
    is_good = heights < np.inf
    # A bad point counts as the highest good one.
    highest = xp.where(is_good.any(), xp.where(is_good, heights, -np.inf).max(), 0)
    heights = xp.minimum(heights, highest)
    rises = heights[:-1] - heights[-1]
    return rises - spans * _divide(rises.sum(), spans.sum())


def downhill(space: Space, x: Array, simplex: Simplex, rises: Array) -> Array:
    """The unit vector against the simplex gradient, along any bounds that `x` is on; or else zero."""
    xp = space.xp
    direction = -simplex.combine(_divide(rises, abs(rises).max()))
    direction = xp.where(xp.where(direction < 0, x > space.lower, x < space.upper), direction, 0)
    return _divide(direction, xp.sqrt(xp.sum(direction**2)))


def _divide(amount: Array, size: Array) -> Array:
    """Zero where `size` vanished or overflowed."""
    xp = namespace(size)
    usable = (size > 0) & (size < np.inf)
    return xp.where(usable, amount / xp.where(usable, size, 1), 0)
