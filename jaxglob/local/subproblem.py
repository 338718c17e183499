"""The step of sequential quadratic programming, with the penalties that steer and judge it."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, matvec, namespace, vecmat
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.shaving import violations_of
from jaxglob.local.interior_point import Iterate, Program, solve
from jaxglob.local.quasi_newton import RESOLUTION

# All of these are empirical.
LEAST_PENALTY = 5.0
"""Times the slope of the objective."""
PROGRESS = 0.1
"""The penalty grows tenfold unless a step removes this share of the violation that is within its reach."""
FADING = 0.3
"""What a step leaves of a penalty that is higher than needed."""


class Linearisation(NamedTuple):
    """The functions at a point, with derivatives in variables that are divided by their lengths."""

    value: Array
    gradient: Array
    constraints: Array
    jacobian: Array
    slopes: Array
    rounding: Array
    """For each constraint, its largest derivative, and its rounding error."""

    @classmethod
    def of(cls, task: Task, reply: Reply) -> "Linearisation":
        xp, scale = task.xp, task.space.scale
        jacobian = reply.jacobian * scale[:, None]
        sizes = abs(jacobian)
        rounding = task.space.eps * (matvec(sizes, abs(reply.x) / scale) + abs(reply.constraints))
        # Where the tolerance is finer than the rounding, an inequality is met by aiming inside it.
        margins = xp.where(task.equality, 0, xp.maximum(4 * rounding - task.tolerance, 0))
        constraints = reply.constraints + margins
        return cls(reply.value, reply.gradient * scale, constraints, jacobian, sizes.max(axis=2), rounding)

    @classmethod
    def blank(cls, task: Task, x: Array) -> "Linearisation":
        xp, rows = task.xp, task.xp.zeros((len(x), len(task.equality)), x.dtype)
        jacobian = xp.zeros((*rows.shape, x.shape[1]), x.dtype)
        return cls(rows[:, 0], xp.zeros_like(x), rows, jacobian, rows, rows)

    @property
    def steepness(self) -> Array:
        return abs(self.gradient).max(axis=1)

    @property
    def units(self) -> Array:
        """The size of each constraint within one length."""
        xp = namespace(self.slopes)
        sizes = xp.maximum(self.slopes, abs(self.constraints))
        return xp.where(sizes > 0, sizes, 1)

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.gradient + vecmat(multipliers, self.jacobian)


class Plan(NamedTuple):
    """A step, and what the subproblem says of it."""

    step: Array
    multipliers: Array
    weights: Array
    """Of the violations in the merit function, f + sum_i weights_i violation_i."""
    decrease: Array
    """Of the merit function, to first order."""
    penalty: Array
    """The cost of violating a linearised constraint, for a distance of one length."""
    raises: Array
    """How often the penalty has grown since the linearised constraints were last met."""
    is_newton: Array
    """Whether the step meets them, and the radius did not cut it."""

    @classmethod
    def none(cls, task: Task, x: Array) -> "Plan":
        xp, rows = task.xp, task.xp.zeros((len(x), len(task.equality)), x.dtype)
        zero = rows[:, 0]
        return cls(xp.zeros_like(x), rows, rows, zero, zero, zero.astype(np.int32), zero > 0)


def planned(
    task: Task, last: Plan, here: Linearisation, root: Array, room: tuple[Array, Array], radius: Array
) -> Plan:
    """Minimise g'd + |root d|^2 / 2 + penalty * sum_i violation(c_i + J_i d) / unit_i, within `room` and `radius`.

    This is Fletcher's subproblem: Nocedal and Wright, equation 18.50. `room` holds the bounds on d.
    """
    xp, before, units = task.xp, violations_of(task, here.constraints), here.units
    penalty = xp.maximum(last.penalty, LEAST_PENALTY * here.steepness)
    penalty = xp.where(penalty > 0, penalty, 1)
    highest = penalty[:, None] / units

    # The program measures d by the radius, so its precision grows as the steps shrink.
    program = _program(task, here, root, room, radius[:, None], penalty[:, None] / LEAST_PENALTY, units)
    guess = xp.concatenate([xp.zeros_like(last.step), LEAST_PENALTY * last.multipliers / highest], axis=1)
    step, shares = _read(task, program, solve(program, guess), room, radius[:, None])

    # Powell's weights follow the multipliers down slowly.
    after = violations_of(task, here.constraints + matvec(here.jacobian, step))
    needed = 1.2 * abs(shares) * highest
    weights = xp.minimum(xp.maximum(needed, (last.weights + needed) / 2), highest)
    decrease = dot(weights, before - after) - dot(here.gradient, step)

    largest = abs(shares).max(axis=1)
    is_elastic = largest > 0.99
    within_reach = (xp.minimum(before, radius[:, None] * here.slopes) / units).max(axis=1)
    is_slow = ((before - after) / units).sum(axis=1) <= PROGRESS * within_reach
    # Constraints that contradict each other by less than the tolerance must not drive the penalty up.
    is_raised = is_elastic & is_slow & (after > task.tolerance).any(axis=1)
    factor = xp.where(is_elastic, xp.where(is_raised, 10, 1), xp.maximum(2 * largest, FADING))
    return Plan(
        step=step,
        multipliers=shares * highest,
        weights=weights,
        decrease=decrease,
        penalty=factor * penalty,
        raises=xp.where(is_elastic, last.raises + is_raised, 0),
        is_newton=~is_elastic & (abs(step).max(axis=1) < 0.9 * radius),
    )


def _program(
    task: Task,
    here: Linearisation,
    root: Array,
    room: tuple[Array, Array],
    radius: Array,
    value_unit: Array,
    units: Array,
) -> Program:
    xp, free, far = task.xp, task.space.continuous, 2 * task.space.size
    # A row that no step can bring to zero acts the same at any distance.
    constraints = xp.minimum(xp.maximum(here.constraints / units / radius, -far), far)
    root = root * xp.sqrt(radius / value_unit)[:, :, None]
    most = xp.full_like(constraints, LEAST_PENALTY)
    # A variable that cannot move has no derivatives, so it may have any room.
    lower = xp.where(free, xp.maximum(room[0] / radius, -1), -1), xp.where(task.equality, -most, 0)
    upper = xp.where(free, xp.minimum(room[1] / radius, 1), 1), most
    return Program(
        root.mT @ root,
        here.gradient / value_unit,
        here.jacobian / units[:, :, None],
        constraints,
        xp.concatenate(lower, axis=1),
        xp.concatenate(upper, axis=1),
    )


def _read(
    task: Task, program: Program, solution: Iterate, room: tuple[Array, Array], radius: Array
) -> tuple[Array, Array]:
    """The step, and the multipliers as shares of their limits. What has all but reached a limit is put on it."""
    xp, (d, y), (d_gaps, y_gaps) = task.xp, program.split(solution.point), program.split(solution.gaps)
    d_forces, y_forces = program.split(solution.forces)
    harmless = 1e-3 * program.decrease(solution.point, solution.slopes)[:, None] / LEAST_PENALTY
    is_held = d_gaps < xp.minimum(d_forces, xp.maximum(harmless, RESOLUTION / radius)[:, None])
    step = xp.where(is_held[:, 0], xp.maximum(room[0], -radius), radius * d)
    step = xp.where(is_held[:, 1], xp.minimum(room[1], radius), step)
    is_idle = ~task.equality & (y_gaps[:, 0] < 1e-3 * y_forces[:, 0])
    return xp.where(task.space.continuous, step, 0), xp.where(is_idle, 0, y / LEAST_PENALTY)
