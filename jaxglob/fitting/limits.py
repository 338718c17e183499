"""Finding the variables to which a likelihood sets no limit, as in a separated logistic regression.

The search stops where the function has become level, and the Hessian there gives an error that means nothing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from jaxglob.backend import repeat
from jaxglob.fitting.assessing import Solution
from jaxglob.fitting.covariance import constant, product, reciprocal

DISTANCES = np.array([3, 10, 30, 1000])
"""Along a ray, in standard errors. The ray ends at the first of these that the data reject."""
REJECTED = 1.92
"""The rise of a negative log-likelihood that ends a 95% interval."""
ENDLESS = 25
"""A variable has no limit if a ray takes it so many errors away."""


def without_limit(
    values_at: Callable[[Any], Any], solution: Solution, directions: Any, equality: np.ndarray, xp: ModuleType
) -> Any:
    """A mask of the variables. `values_at(points)` gives a row with the value and the constraints for each.

    The rays are those on which each variable moves alone and the others follow, and the one that scales all of x.
    """
    x, lower, upper, directions = (constant(each, xp) for each in (*solution[:3], directions))
    errors = xp.linalg.norm(directions, axis=1)
    inverses = reciprocal(errors, xp)
    followed = inverses[:, None] * product(directions, directions.T, xp)
    scaled = xp.where(errors > 0, x, 0) * reciprocal(xp.max(xp.abs(x) * inverses), xp)
    rays = xp.concatenate([followed, -followed, scaled[None]])
    level = values_at(x[None])[0, 0]

    def further(turn: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        reached, is_open = ends
        points = xp.clip(x[None] + xp.asarray(DISTANCES, x.dtype)[turn] * rays, lower[None], upper[None])
        points = xp.where(solution.integer[None], xp.round(points), points)
        points = xp.where(is_open[:, None] & xp.isfinite(points), points, x[None])
        found = values_at(points)
        excess = xp.where(equality[None], xp.abs(found[:, 1:]), found[:, 1:])
        is_open &= (found[:, 0] < level + REJECTED) & xp.all(excess <= solution.tolerance, axis=1)
        moves = xp.where(is_open[:, None], xp.abs(points - x[None]), 0)
        return xp.maximum(reached, xp.max(moves, axis=0)), is_open

    reached, _ = repeat(xp, len(DISTANCES), further, (xp.zeros_like(x), xp.ones(len(rays), bool)))
    # Inside bounds, it is enough that two errors span them.
    return (errors > 0) & ((reached > ENDLESS * errors) | (2 * errors >= upper - lower))
