"""Judging candidates by the value that they would have once some variables are solved for.

A candidate's own value mostly shows how wrong its heights and offsets are. The model f + g.s + s.H s / 2, with
H = 2 J'J, is exact in the linear variables, so its minimum over them is the variable projection of Golub and Pereyra
(1973). Over the others it is one Gauss-Newton step.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import Array, diagonal, dot, linear_solve, matvec, while_loop
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.engine.rounding import rounding_of_squares
from jaxglob.methods.auto.sweeps.reseating import Reseating
from jaxglob.methods.auto.sweeps.terms import Survey

ROUNDS = 3
"""Of solving, and holding the variables that have left their bounds."""
# Empirical.
FORESIGHT = 2.0  # How far a variable that is not linear may step when a start is judged.
APPROACH = 0.999  # A height that is solved for stops short of zero, which would hide its term.
NOISY = 0.01  # A value is of no use if this share of it is rounding.


class Freedom(NamedTuple):
    """How far each variable of each candidate may step."""

    free: Array
    damping: Array
    lower: Array
    upper: Array


class Projection(NamedTuple):
    step: Array
    value: Array
    slope: Array
    curvature: Array
    """These two are along one chosen variable, while the free ones follow it."""


def foreseen(task: Task, survey: Survey, reply: Reply, is_drawn: Array) -> Point:
    """Candidates for a start, with their linear variables solved for within the bounds, and their foreseen values.

    A drawn variable whose term has a height is held, since its column of J is as wrong as that height. The others that
    are not linear take a damped step.
    """
    xp, space, terms = task.xp, task.space, survey.terms
    length, value = space.length(reply.x), xp.where(reply.sound, reply.value, 0)[:, None]
    damping = (
        xp.sqrt(value)
        * xp.sqrt(diagonal(reply.curvature) + value / length / length)
        / (FORESIGHT**2 * length)
    )
    freedom = Freedom(
        free=~(is_drawn & (terms.coupled & terms.linear).any(axis=1)),
        damping=xp.where(terms.linear, 0, damping),
        lower=APPROACH * (space.lower - reply.x),
        upper=APPROACH * (space.upper - reply.x),
    )
    projection = _project(task, reply, freedom, np.zeros(space.size, bool))
    return Point(
        xp.where(terms.linear, reply.x + projection.step, reply.x), projection.value, reply.violation
    )


def swept(task: Task, reseating: Reseating, reply: Reply, value: Array, enough: Array) -> Reseating:
    """In a sweep every other variable steps freely, so that the score does not depend on a phase or a height."""
    xp, stiffness = task.xp, diagonal(reply.curvature)
    projection = _project(task, reply, Freedom(~reseating.is_moved, 0.0, -np.inf, np.inf), reseating.is_moved)
    places, scores = reseating.refined(task, reply, *projection[1:])
    # What the other variables make up for needs no points: the phase of a wave takes up the distance to its epoch.
    whole = stiffness[:, reseating.variable]
    easing = xp.sqrt(xp.where(whole > 0, projection.curvature / whole, 1).mean())
    # Huge terms that cancel leave only noise, in which a sweep would see endless basins.
    rounding = rounding_of_squares(reply.x, xp.where(reply.sound, reply.value, 0), stiffness)
    reply = reply._replace(sound=reply.sound & (rounding <= NOISY * reply.value))
    scores = xp.where(reply.sound & (scores < xp.inf), scores, xp.inf)
    return reseating.swept(task, reply, places, scores, easing, value, enough)


def _project(task: Task, reply: Reply, freedom: Freedom, chosen: Array) -> Projection:
    """Minimise each row's model. `chosen` is a mask of one variable that is not free, or of none."""
    xp, stiffness, identity = task.xp, diagonal(reply.curvature), np.eye(len(chosen), dtype=bool)
    free = freedom.free & (stiffness > 0) & reply.sound[:, None]
    # With a diagonal of 1, the ridge is as small for every variable.
    unit = xp.where(stiffness > 0, stiffness**-0.5, 0)
    matrix, gradient = reply.curvature * unit[:, :, None] * unit[:, None], reply.gradient * unit
    ridge = task.space.eps ** (0.7 if task.gradient_cost == 1 else 0.5) + freedom.damping * unit * unit
    lower, upper = (side / xp.where(free, unit, 1) for side in (freedom.lower, freedom.upper))
    column = matvec(matrix, chosen.astype(matrix.dtype))

    def solve(carry: Any) -> Any:
        rounds, free, step, _ = carry
        held = xp.where(free, 0, step)
        system = xp.where(free[:, :, None] & free[:, None], matrix, 0)
        system = xp.where(identity, 1 + xp.where(free, ridge, 0)[:, None], system)
        sides = xp.where(free[..., None], xp.stack([-gradient - matvec(matrix, held), column], axis=2), 0)
        solution = linear_solve(system, sides)
        solution = xp.where(xp.isfinite(solution), solution, 0)
        goal, following = solution[..., 0], solution[..., 1]
        step = xp.where(free, xp.minimum(xp.maximum(goal, lower), upper), held)
        is_stopped = free & (step != goal)
        return is_stopped.any() * (rounds - 1), free & ~is_stopped, step, following

    zeros = xp.zeros_like(gradient)
    _, _, step, following = while_loop(
        xp, lambda carry: carry[0] > 0, solve, (np.int32(ROUNDS), free, zeros, zeros)
    )
    image = matvec(matrix, step)
    change, size = dot(step, gradient + image / 2), xp.sqrt(xp.where(chosen, stiffness, 0).sum(axis=1))
    return Projection(
        step=xp.where((change < 0)[:, None], step * unit, 0),
        value=xp.maximum(reply.value + xp.where(change < 0, change, 0), 0),
        slope=size * xp.where(chosen, gradient + image, 0).sum(axis=1),
        curvature=size**2 * xp.minimum(xp.maximum(1 - dot(column, following), task.space.eps), 1),
    )
