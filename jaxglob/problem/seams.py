"""Telling from values whether a function joins smoothly where a variable's two bounds meet, as it does for an angle.

Several variables can be tested at once. No point lies outside the bounds. Values come as rows of a matrix, with a
column for the objective and for each constraint.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxglob.backend import Array, namespace
from jaxglob.problem.space import Space

ROWS = 8
"""The most points in either part of the test."""

# Empirical.
LONGEST_STEP = 0.015
GAP = 2e-3  # As a share of the rise over one step. It lets pi have seven digits.
ROUNDINGS, CLEAR = 64, 4


def may_be_periodic(space: Space) -> Array:
    return space.continuous & space.xp.isfinite(space.upper - space.lower) & ~space.generous


def is_on_bound(space: Space, x: Array) -> Array:
    """Which entries lie on a bound that could be a seam."""
    distance = space.xp.minimum(x - space.lower, space.upper - x)
    return (distance <= space.eps**0.5 * space.length(x)) & may_be_periodic(space)


@np.errstate(all="ignore")
def is_periodic(
    space: Space, x: np.ndarray, group: np.ndarray, values_at: Callable[[np.ndarray], Any]
) -> bool:
    """The whole test, for a caller that evaluates by itself. `values_at` gives one row."""

    def evaluated(points: np.ndarray) -> np.ndarray:
        return np.array([values_at(point) for point in points], space.dtype)

    points, is_needed = corners(space, x, group, 1)
    if not ends_agree(evaluated(points[is_needed]), is_needed[is_needed]):
        return False
    return bool(is_smooth(evaluated(crossing(space, x, group, 1))))


def corners(space: Space, x: Array, group: Array, weights: Array) -> tuple[Array, Array]:
    """The first part, which most variables fail: its points, and which of them are needed.

    The group is one step above its lower bounds, on them, and on its upper bounds. Further rows part its members by
    the bits of their ranks, since a function of their differences is the same in those corners.
    """
    xp, bits = space.xp, 2 ** np.arange(ROWS - 3)
    mixed = xp.where((group.cumsum() // bits[:, None]) % 2 == 0, space.lower, space.upper)
    alike = xp.stack([space.lower + _steps(space, weights), space.lower, space.upper])
    is_needed = xp.concatenate([xp.ones(3, bool), bits < group.sum()])
    return xp.where(group, xp.concatenate([alike, mixed]), x), is_needed


def ends_agree(values: Array, is_needed: Array) -> Array:
    """For the values at the `corners`."""
    xp = namespace(values)
    rise, gaps = abs(values[0] - values[1]), xp.where(is_needed[:, None], abs(values - values[1]), 0)[2:]
    return xp.isfinite(rise).all() & (gaps <= GAP * rise + _rounding(values[:2])).all()


def crossing(space: Space, x: Array, group: Array, weights: Array) -> Array:
    """The second part: points on a line up to the upper bounds, and on from the lower ones."""
    moves = np.arange(ROWS // 2, dtype=space.dtype)[:, None] * _steps(space, weights)
    return space.xp.where(group, space.xp.concatenate([space.upper - moves[::-1], space.lower + moves]), x)


def is_smooth(values: Array) -> Array:
    """For the values along the `crossing`. A function that is flat at both ends shows nothing, and does not pass.

    With h the step, a jump in one of the first three derivatives makes the fifth differences at least about h times
    the first ones. For a smooth function the ratio is of the order of h^4.
    """
    xp, rounding = namespace(values), _rounding(values)
    rises = xp.concatenate([xp.diff(side, axis=0) for side in xp.split(values, 2)])
    rise, fifth = abs(rises).max(axis=0), abs(xp.diff(rises, 4, axis=0)).max(axis=0)
    is_joined = xp.isfinite(rise) & (fifth <= _share(values.dtype) * rise / 2 + rounding)
    return is_joined.all() & (rise > CLEAR * rounding).any()


def _steps(space: Space, weights: Array) -> Array:
    return _share(space.dtype) * weights * (space.upper - space.lower)


def _share(dtype: np.dtype) -> float:
    """Of a variable's range, that makes one step."""
    return min(float(np.finfo(dtype).eps) ** 0.2, LONGEST_STEP)


def _rounding(values: Array) -> Array:
    return ROUNDINGS * float(np.finfo(values.dtype).eps) * abs(values).max(axis=0)
