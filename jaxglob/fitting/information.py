"""The errors that the observed information of a likelihood gives, for NumPy and JAX alike."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxglob.fitting.assessing import Solution
from jaxglob.fitting.covariance import constant, from_hessian, product, reciprocal, root_of
from jaxglob.fitting.exits import Exits
from jaxglob.fitting.kinks import find_kinks
from jaxglob.fitting.roles import Role, assign, held_roles, is_free

NEAR = 0.01
"""An inequality is active within this many standard errors."""
SLIGHT = 0.3
"""A move of this many standard errors widens an error by less than 5%."""


class Expansion(NamedTuple):
    """Of the Lagrangian, and of the constraints."""

    gradient: Any
    hessian: Any
    constraints: Any
    normals: Any


Expand = Callable[[Any, Any], Any]
"""An `Expansion` from the multipliers and a point p. Entry or row i is taken with variable i alone moved to p[i]."""


class Observed(NamedTuple):
    directions: Any
    """Independent moves of one standard error, as columns."""
    valleys: Any
    """Moves that the function does not feel."""
    roles: Any


def observe(
    expand: Expand, probe: Expand, solution: Solution, equality: np.ndarray, xp: ModuleType
) -> Observed:
    """`probe` is `expand` for other points than x. It has no derivatives, and gives None where the function fails."""
    x, multipliers = solution.x, xp.zeros(len(equality), solution.x.dtype)
    box, solution = constant(solution, xp), solution.unrolled(xp)
    gradient, hessian, constraints, normals = expand(multipliers, x)
    roles = held_roles(
        x, solution.lower, solution.upper, solution.integer, gradient, xp.diagonal(hessian), xp
    )
    is_feasible = xp.asarray(True)
    if len(equality):
        lengths = constant(reciprocal(root_of(xp.abs(xp.diagonal(hessian)), xp), xp), xp)
        slopes = xp.where(is_free(roles)[None] & xp.isfinite(normals), normals, 0)
        errors, tolerance = xp.linalg.norm(slopes * lengths[None], axis=1), solution.tolerance
        is_feasible = xp.all(xp.where(equality, xp.abs(constraints), constraints) <= tolerance + errors)
        is_active = equality | (-constraints <= tolerance + NEAR * errors)
        normals, slopes = (xp.where(is_active[:, None], rows, 0) for rows in (normals, slopes))
        del hessian
        gradient, hessian, *_ = expand(multipliers := _multipliers(gradient, slopes, lengths, xp), x)
        # The Hessian is that of the Lagrangian, but it is the objective that presses against a limit.
        gradient = gradient - product(multipliers, xp.where(xp.isfinite(normals), normals, 0), xp)

    def along_axes(ends: Any) -> tuple[Any, Any]:
        found = probe(constant(multipliers, xp), ends)
        return (ends * np.nan,) * 2 if found is None else (found.gradient, xp.diagonal(found.hessian).copy())

    diagonal = xp.diagonal(hessian).copy()
    kinks = find_kinks(along_axes, box, is_free(roles), constant(diagonal, xp), xp)
    roles = assign(roles, kinks.found, Role.KINK, xp)
    # Kinks in several variables may leave a valley between them, which only the smooth part is sure to limit.
    are_several = xp.sum(kinks.found) > 1
    diagonal = xp.where(kinks.found & ~(are_several & (diagonal > 0)), kinks.curvature, diagonal)
    # A slope that its own jump could cancel is no sign that the minimum lies elsewhere.
    gradient = xp.where(kinks.found | (xp.abs(gradient) < kinks.jump), 0, gradient)

    free = is_free(roles)
    is_finite = xp.isfinite(gradient) & xp.isfinite(diagonal) & xp.all(xp.isfinite(normals), axis=0)
    is_finite &= xp.all(xp.isfinite(hessian) | ~free[None], axis=1)
    is_sound = xp.all(is_finite | ~(free | kinks.found))
    hessian = xp.where(xp.eye(len(x), dtype=bool), diagonal[None], hessian)
    hessian = xp.where(is_sound & xp.isfinite(hessian), hessian, 0)
    gradient, normals = xp.where(is_finite, gradient, 0), xp.where(is_finite[None], normals, 0)

    (root, found), valleys = from_hessian(x, gradient, hessian, normals, roles, xp)
    shifts, is_kink = _shifts(
        solution, roles, is_finite, Expansion(gradient, hessian, None, normals), root, equality, xp
    )
    followed = xp.sum(xp.where(is_kink[None], shifts, 0) ** 2, axis=1)
    follows_kinks = are_several & (followed > SLIGHT**2 * xp.sum(root**2, axis=1))
    for holds, role in (
        (follows_kinks & is_free(found), Role.FOLLOWS_KINKS),
        (~is_feasible, Role.INFEASIBLE),
        (~is_sound, Role.UNKNOWN),
    ):
        found = assign(found, free & holds, role, xp)
    is_measured = is_feasible & is_sound & ~xp.any(found == int(Role.NOT_A_MINIMUM))
    return Observed(xp.concatenate([root, xp.where(is_measured, shifts, 0)], axis=1), valleys, found)


def _multipliers(gradient: Any, normals: Any, lengths: Any, xp: ModuleType) -> Any:
    """Those that leave the least slope in the Lagrangian."""
    unit = xp.where(lengths > 0, lengths, 1)
    sizes = reciprocal(xp.linalg.norm(constant(normals * unit[None], xp), axis=1), xp)
    inverse = xp.linalg.pinv(sizes[:, None] * normals * unit[None], float(np.finfo(unit.dtype).eps) ** 0.45)
    return -sizes * product(xp.where(xp.isfinite(gradient), gradient * unit, 0), inverse, xp)


def _shifts(
    solution: Solution,
    roles: Any,
    is_finite: Any,
    at: Expansion,
    root: Any,
    equality: np.ndarray,
    xp: ModuleType,
) -> tuple[Any, Any]:
    """The moves of one standard error away from each limit or kink, and which of them belong to kinks."""
    effects = root_of(xp.abs(xp.diagonal(at.hessian)), xp)
    exits = Exits.of(solution, assign(roles, ~is_finite, Role.FIXED, xp), effects, at.normals, equality, xp)
    is_kink = xp.pad(roles == int(Role.KINK), (0, len(equality)))
    if xp is np:
        # Most columns are zero, and would take as much memory and time as the Hessian's.
        is_used = exits.moves.any(axis=0)
        exits, is_kink = Exits(*(part[..., is_used] for part in exits)), is_kink[is_used]

    responses = product(at.hessian, exits.moves, xp)
    alone, made_up = xp.sum(exits.moves * responses, axis=0), product(root.T, responses, xp)
    rounding = 16 * float(np.finfo(root.dtype).eps) * xp.abs(alone)
    lengths = reciprocal(root_of(xp.maximum(alone - xp.sum(made_up**2, axis=0), rounding), xp), xp)
    moves = exits.moves - product(root, made_up, xp)
    force = product(at.gradient, moves, xp) * lengths
    return moves * exits.distances(lengths, -force * lengths, xp.abs(force), xp)[None], is_kink
