"""The augmented Lagrangian function of each local search, in units taken from the problem's own gradients."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, matvec, on_rows, select, vecmat, while_loop
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.shaving import violations_of
from jaxglob.local.solver import free_variables


class Merit(NamedTuple):
    """L(x) = f(x) + F sum_i (y_i r_i + rho r_i^2 / 2), the function of Powell, Hestenes and Rockafellar.

    With c_i the constraint divided by its unit, r_i is c_i for an equality and max(c_i, -y_i / rho) for an
    inequality. F and the units are the changes of f and of each constraint across the start region, to
    first order. F and rho are columns.
    """

    multipliers: Array
    penalty: Array
    value_unit: Array
    units: Array
    margins: Array
    """How far inside each inequality to aim, where the tolerance is finer than its rounding error."""

    @classmethod
    def unscaled(cls, task: Task, lanes: int, penalty: float) -> "Merit":
        xp, dtype = task.xp, task.space.dtype
        zeros, one = xp.zeros((lanes, len(task.equality)), dtype), xp.ones((lanes, 1), dtype)
        return cls(zeros, penalty * one, one, zeros + 1, zeros)

    def rescaled(self, task: Task, point: Reply, least_ratio: float) -> "Merit":
        """The same multipliers in units measured at `point`, but at least `least_ratio` of the old ones."""
        xp, scale = task.xp, task.space.scale

        def unit(measured: Array, old: Array) -> Array:
            return xp.where(measured > 0, xp.maximum(measured, least_ratio * old), old)

        value_unit = unit(abs(point.gradient * scale).max(axis=1, keepdims=True), self.value_unit)
        slopes = abs(point.jacobian * scale[:, None]).max(axis=2)
        units = unit(xp.maximum(slopes, abs(point.constraints)), self.units)
        multipliers = _safeguarded(
            task, self.multipliers * (units / self.units) * self.value_unit / value_unit
        )
        return self._replace(multipliers=multipliers, value_unit=value_unit, units=units)

    def stiffened(self, task: Task, chosen: Array) -> "Merit":
        stiffer = task.xp.minimum(10 * self.penalty, 1 / task.space.eps)
        return self._replace(penalty=select(chosen, stiffer, self.penalty))

    def updated(self, task: Task, point: Reply) -> "Merit":
        xp, rounding = task.xp, 4 * task.space.eps * matvec(abs(point.jacobian), abs(point.x))
        return self._replace(
            multipliers=_safeguarded(task, self._estimates(task, point)),
            margins=xp.where(task.equality, 0, xp.maximum(rounding - task.tolerance, 0)),
        )

    def value(self, task: Task, point: Reply) -> Array:
        r = self._residuals(task, point)
        return point.value + self.value_unit[:, 0] * dot(r, self.multipliers + 0.5 * self.penalty * r)

    def reply(self, task: Task, point: Reply) -> Reply:
        """The point as an unconstrained solver of L should see it."""
        xp, value = task.xp, self.value(task, point)
        weights = self._estimates(task, point) * (self.value_unit / self.units)
        gradient = point.gradient + vecmat(weights, point.jacobian)
        sound = point.sound & xp.isfinite(value) & xp.isfinite(gradient).all(axis=1)
        if task.least_squares:
            # The penalty is a sum of squares too.
            rows = point.jacobian * xp.where(task.equality | (weights > 0), 1 / self.units, 0)[:, :, None]
            curvature = point.curvature + (self.value_unit * self.penalty)[:, None] * (rows.mT @ rows)
            point = point._replace(
                curvature=xp.where(sound[:, None, None] & xp.isfinite(curvature), curvature, 0)
            )
        return point._replace(
            value=xp.where(sound, value, xp.inf),
            violation=xp.where(sound, xp.zeros_like(value), xp.inf),
            sound=sound,
            gradient=xp.where(sound[:, None], gradient, 0),
        )

    def scaled(self, point: Reply) -> Array:
        return (point.constraints + self.margins) / self.units

    def violations(self, task: Task, point: Reply) -> Array:
        return violations_of(task, self.scaled(point))

    def residual(self, task: Task, point: Reply) -> Array:
        """Zero when the point is feasible and only active constraints have multipliers."""
        return abs(self._residuals(task, point)).max(axis=1)

    def squared_residuals(self, task: Task, point: Reply) -> Array:
        """F sum_i r_i^2. New multipliers will leave about rho / 2 times this to gain in L."""
        return (self.value_unit * self._residuals(task, point) ** 2).sum(axis=1)

    def slack_value(self, task: Task, point: Reply) -> Array:
        """How much f may yet change as the active constraints become exact."""
        return (self.value_unit * abs(self._estimates(task, point) * self.scaled(point))).sum(axis=1)

    def distance(self, task: Task, point: Reply) -> Array:
        """How far steepest descent of the violations must go to remove them, if they keep their slope.

        It is measured in widths of the start region, and is infinite at an infeasible stationary point.
        """
        xp, violations = task.xp, self.violations(task, point)
        weights = violations * xp.sign(self.scaled(point)) / self.units
        slope = vecmat(weights, point.jacobian) * task.space.scale
        steepness = abs(xp.where(free_variables(task.space, point.x, slope), slope, 0)).sum(axis=1)
        return xp.where(steepness > 0, dot(violations, violations) / steepness, xp.inf)

    def _residuals(self, task: Task, point: Reply) -> Array:
        scaled = self.scaled(point)
        return task.xp.where(task.equality, scaled, task.xp.maximum(scaled, -self.multipliers / self.penalty))

    def _estimates(self, task: Task, point: Reply) -> Array:
        estimates = self.multipliers + self.penalty * self.scaled(point)
        return task.xp.where(task.equality, estimates, task.xp.maximum(estimates, 0))


class Iterate(NamedTuple):
    """The state of conjugate gradients."""

    iterations_left: Array
    step: Array
    remainder: Array
    direction: Array


def restoration_step(task: Task, merit: Merit, point: Reply, gradient: Array, needed: Array) -> Array:
    """The Levenberg-Marquardt step onto the active constraints: (J'J + |c|^2 I) d = -J'c in scaled units.

    Conjugate gradients solve it, so redundant rows do no harm. Only the lanes that have `needed` set pay for
    iterations. Variables that `gradient` presses against a bound stay there.
    """
    xp, space, active = task.xp, task.space, task.equality | (merit.multipliers > 0)
    c = xp.where(active, merit.scaled(point), 0)
    columns = xp.where(free_variables(space, point.x, gradient), space.scale, 0)
    jacobian = point.jacobian * xp.where(active, 1 / merit.units, 0)[:, :, None] * columns[:, None]
    damping, descent = dot(c, c)[:, None] + space.eps, -vecmat(c, jacobian)

    def iterate(last: Iterate, jacobian: Array, damping: Array) -> Iterate:
        left, step, remainder, direction = last
        image, size = (
            vecmat(matvec(jacobian, direction), jacobian) + damping * direction,
            dot(remainder, remainder),
        )
        length = (size / dot(direction, image))[:, None]
        rest = remainder - length * image
        conjugate = rest + (dot(rest, rest) / size)[:, None] * direction
        return Iterate(left - 1, step + length * direction, rest, conjugate)

    def unsolved(last: Iterate) -> Array:
        return (last.iterations_left > 0) & (
            dot(last.remainder, last.remainder) > 1e-10 * dot(descent, descent)
        )

    step = while_loop(
        xp,
        lambda last: unsolved(last).any(),
        lambda last: on_rows(unsolved(last), iterate, last, jacobian, damping),
        Iterate(needed * np.int32(2 * min(jacobian.shape[1:])), xp.zeros_like(descent), descent, descent),
    ).step
    return xp.where(xp.isfinite(step).all(axis=1, keepdims=True), step * space.scale, 0)


def _safeguarded(task: Task, multipliers: Array) -> Array:
    return task.xp.clip(multipliers, -1 / task.space.eps, 1 / task.space.eps)
