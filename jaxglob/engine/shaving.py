"""Keeping the tolerance out of the result.

A point that violates a constraint by less than the tolerance is feasible, and may lie below the true minimum. So it
is charged for the violation: somewhat more than the objective would rise on the way back to the constraints.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, matvec, namespace
from jaxglob.engine.protocol import Reply, Task

MARKUP = 4
"""The way back is estimated to first order. This factor covers constraints that meet at an angle, or in a cusp."""


class Shaving(NamedTuple):
    """Of the best point."""

    violations: Array
    prices: Array
    """For each constraint. Points that come without derivatives are charged these too."""
    ceiling: Array
    """The lowest feasible value among the user's starts. No charge lets a higher one take its place."""

    @classmethod
    def none(cls, task: Task) -> "Shaving":
        zeros = task.xp.zeros(len(task.equality), task.space.dtype)
        return cls(zeros, zeros, task.space.dtype.type(np.inf))


def violations_of(task: Task, constraints: Array) -> Array:
    return task.xp.where(task.equality, abs(constraints), task.xp.maximum(constraints, 0))


def prices_at(task: Task, reply: Reply) -> Array:
    """For each point and constraint, the slope of the objective over that of the constraint, with the markup."""
    xp, space, lengths = task.xp, task.space, task.space.length(reply.x)
    gradient = xp.where((space.lower < reply.x) & (reply.x < space.upper), reply.gradient * lengths, 0)
    slopes = xp.sqrt(matvec(reply.jacobian**2, lengths**2))
    prices = MARKUP * xp.sqrt(dot(gradient, gradient))[:, None] / slopes
    # The violation of a constraint that is all but constant may be rounding, and there is no way back from it.
    return xp.where((slopes > task.tolerance) & (prices < np.inf), prices, 0)


def charge(violations: Array, prices: Array) -> Array:
    xp, parts = namespace(violations), violations * prices
    total = xp.sqrt(dot(parts, parts))
    return xp.where(total < np.inf, total, 0)
