"""The trial point that a quadratic model proposes, inside the bounds and a trust region."""

from typing import Any, NamedTuple

from jaxglob.backend import Array, dot, matvec
from jaxglob.engine.protocol import Task
from jaxglob.local import damped_step
from jaxglob.local.solver import free_variables

APPROACH, APPROACHES = 0.9, 2
"""Empirical. A variable goes only this share of the way to a bound, this many times."""


class Model(NamedTuple):
    """f(x + s) is about value + gradient.s + s.curvature s / 2."""

    x: Array
    value: Array
    gradient: Array
    curvature: Array


class Proposal(NamedTuple):
    trial: Array
    predicted: Array
    is_cut: Array
    is_newton: Array
    solution: Any = None
    """Of the subproblem, if that is solved in parts. The rest means nothing until it has finished."""


def propose(
    task: Task, model: Model, correction: Array, approaches: Array, reach: Array, earlier: Any
) -> Proposal:
    """The lowest point of the model within the bounds and the ellipsoid whose half-axes are `reach`."""
    xp, space, x = task.xp, task.space, model.x
    free = free_variables(space, x, model.gradient) & (reach > 0)
    reach = xp.where(free, reach, 0)
    slope = abs(model.gradient * reach).max(axis=1, keepdims=True)
    slope = xp.where(slope > 0, slope, 1)
    # On a bound, a height or a rate of zero often hides the other variables, so it is not reached at once.
    share = xp.where(approaches < APPROACHES, APPROACH, xp.ones_like(x)) / xp.where(free, reach, 1)
    problem = damped_step.Subproblem(
        gradient=model.gradient * reach / slope,
        matrix=model.curvature * (reach / slope)[:, :, None] * reach[:, None],
        correction=correction * (reach / slope)[:, :, None] * reach[:, None],
        free=free,
        lower=(space.lower - x) * share,
        upper=(space.upper - x) * share,
    )
    solution = damped_step.solve(task, problem, earlier)
    z, is_cut = solution.step, free & ~solution.free
    predicted = -slope[:, 0] * dot(z, problem.gradient + matvec(solution.matrix(problem), z) / 2)
    arrives = is_cut & (approaches >= APPROACHES) & (z != 0)
    trial = xp.where(arrives, xp.where(z > 0, space.upper, space.lower), x + z * reach)
    is_newton = (
        (solution.tries_left == 0) & (solution.damping <= space.eps) & (~is_cut | (z == 0)).all(axis=1)
    )
    kept = None if earlier is None else solution
    return Proposal(space.clip(trial), xp.where(predicted > 0, predicted, 0), is_cut, is_newton, kept)
