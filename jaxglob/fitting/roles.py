"""What each variable's error means, and the words for it."""

import enum
from types import ModuleType
from typing import Any

import numpy as np


class Role(enum.IntEnum):
    FREE = 0
    CONSTRAINED = 1
    FIXED = 2
    INTEGER = 3
    AT_LOWER = 4
    AT_UPPER = 5
    UNIDENTIFIABLE = 6
    NO_SPARE_DATA = 7
    NOT_A_MINIMUM = 8
    UNKNOWN = 9
    SMALL_SCALE = 10
    SHORT = 11
    KINK = 12
    FOLLOWS_KINKS = 13
    INFEASIBLE = 14
    NO_LIMIT = 15
    NO_HESSIAN = 16


_HELD = (
    "If the data pin it there, it has no standard error. Otherwise all errors allow for its being elsewhere."
)

WORDS = {
    Role.FREE: ("", ""),
    Role.CONSTRAINED: (
        "constrained",
        "The errors keep to each equality, and to each inequality that the data force.",
    ),
    Role.FIXED: ("fixed", ""),
    Role.INTEGER: ("integer", _HELD),
    Role.AT_LOWER: ("at lower bound", _HELD),
    Role.AT_UPPER: ("at upper bound", _HELD),
    Role.UNIDENTIFIABLE: (
        "unidentifiable",
        "The data do not determine it: it has no effect, or others can make up for it. Fix one, add data, "
        "or subtract any large offset from the data.",
    ),
    Role.NO_SPARE_DATA: (
        "too few data",
        "The noise cannot be estimated unless there are more residuals than free variables to fit them.",
    ),
    Role.NOT_A_MINIMUM: (
        "not a minimum",
        "The function falls from here. Check its sign, and pass its minimiser.",
    ),
    Role.UNKNOWN: (
        "error unknown",
        "The derivatives are not finite here, or the search failed, stopped early or left too few evaluations.",
    ),
    Role.SMALL_SCALE: (
        "error unknown",
        "f_scale is below the noise, so this loss takes ordinary points for outliers. Raise it to twice the noise.",
    ),
    Role.SHORT: (
        "error unknown",
        "Rounding stopped the search short of a minimum. Subtract large offsets from the data, or fix a variable.",
    ),
    Role.KINK: (
        "at a kink",
        "The slope jumps here or close by, so the Hessian gives it no error. Use analysis.profile_likelihood.",
    ),
    Role.FOLLOWS_KINKS: (
        "error unknown",
        "It depends on variables at kinks, whose errors are unknown. Use analysis.profile_likelihood.",
    ),
    Role.INFEASIBLE: (
        "infeasible",
        "x does not meet the constraints. Pass those of the search, and its minimiser.",
    ),
    Role.NO_LIMIT: (
        "no limit",
        "The likelihood levels off, so the data limit it on one side at most, and its value means little. Use "
        "analysis.profile_likelihood for that side, or give it a prior.",
    ),
    Role.NO_HESSIAN: (
        "error unknown",
        "JAX cannot differentiate fun twice. Use analysis.profile_likelihood, or for a Diffrax solve pass "
        "adjoint=diffrax.ForwardMode().",
    ),
}
"""For each role, a note for the table and a sentence to explain it."""


def assign(roles: Any, chosen: Any, role: Role, xp: ModuleType) -> Any:
    return xp.where(chosen, np.int32(role), roles)


def is_free(roles: Any) -> Any:
    return roles <= int(Role.CONSTRAINED)


def is_held(roles: Any) -> Any:
    """Whether the variable was fitted, and a bound or a whole number holds it at its value."""
    return (roles >= int(Role.INTEGER)) & (roles <= int(Role.AT_UPPER))


def held_roles(
    x: Any, lower: Any, upper: Any, integer: np.ndarray, gradient: Any, curvature: Any, xp: ModuleType
) -> Any:
    """FREE, or why a variable cannot move. `curvature` is the diagonal of the Hessian.

    A variable is at a bound if it is there to rounding, or if a Newton step in it alone would go far across.
    No length enters, so a generous box makes no bound active.
    """
    eps = float(np.finfo(x.dtype).eps)
    roles = xp.zeros(len(x), np.int32)
    for role, distance, push in ((Role.AT_UPPER, upper - x, -gradient), (Role.AT_LOWER, x - lower, gradient)):
        is_pressed = (curvature > 0) & (distance * curvature < eps**0.25 * push)
        roles = assign(roles, (distance <= 4 * eps * xp.abs(x)) | is_pressed, role, xp)
    return assign(assign(roles, integer, Role.INTEGER, xp), lower == upper, Role.FIXED, xp)
