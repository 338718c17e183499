"""Fitting the step of finite differences to the noise in the function.

Third differences of five close points on a line cancel any parabola and leave the noise (Moré and Wild, 2011). Two far
points give a curvature. A forward difference errs least with a step of about sqrt(noise / curvature).
"""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.descents import is_noisy
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width

# Empirical. Lengths are shares of the variables' own.
FAR, STEP_FACTOR = 0.1, 1.5
LONGEST_STEP, STEP_IF_LEVEL = 0.05, 0.01
LEAST_DATE = 1e4
CHANGE = 4  # The best point is descended from again if its step has changed by this factor.


class NoiseProbe(Proposer):
    """It measures before the first descent and, on a noisy or rough function, at each new best point."""

    is_population: ClassVar = True

    centre: Point
    step: Array = 0.0
    is_due: Array = True

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return task.gradient_cost > 1 and not (task.space.integer is not None and task.space.integer.all())

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        space = task.space
        drawn = space.from_unit(random.uniform(key, (space.size,), space.dtype))
        return cls(Point.unknown(drawn if space.x0 is None else space.x0))

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return 8

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        return self.is_due

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        xp, space, x = turn.task.xp, turn.task.space, self.centre.x
        # The line leads away from the nearer bound.
        size = space.length(x) * (0.5 + random.uniform(turn.key, x.shape, space.dtype) / 2)
        line = xp.where(space.continuous, xp.where(space.upper - x < x - space.lower, -size, size), 0)
        offsets = np.array([*(space.eps**0.38 * np.arange(5)), FAR, 2 * FAR, space.eps**0.77], space.dtype)
        may_be_dated = (~xp.isfinite(space.upper - space.lower) & (abs(x) > LEAST_DATE)).any()
        is_wanted = ((self.centre.value == np.inf) | (np.arange(8) > 0)) & (may_be_dated | (np.arange(8) < 7))
        return self, Query(x + offsets[:, None] * line, is_wanted)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        xp, space = turn.task.xp, turn.task.space
        value = xp.where(reply.live[0], reply.value[0], self.centre.value)
        rises = xp.append(xp.zeros_like(value), reply.value[1:7] - value)
        # For independent errors, the mean size of a third difference is 3.6 deviations.
        deviation = abs(xp.diff(rises[:5], 3)).mean() / 3.6
        curvature = abs(rises[6] - 2 * rises[5]) / (FAR**2 * xp.maximum(0.58 * space.continuous.sum(), 1e-3))
        # Where the function is straight, its slope stands in.
        curvature = xp.maximum(curvature, 1e-3 * abs(rises[6]) + np.finfo(space.dtype).tiny)
        step = xp.minimum(STEP_FACTOR * xp.sqrt(deviation / curvature), LONGEST_STEP)
        # A peak at a date is narrower than the spacing, and looks like gross noise. But noise has no spacing.
        nearest = abs(reply.value[7] - value)
        is_narrow = (deviation > 1e-3 * abs(value)) & (nearest > 0) & (nearest < 1e-3 * deviation)
        is_rounded = (rises[:5] == 0).all() & (rises[6] != 0)
        step = xp.where(is_rounded, STEP_IF_LEVEL, xp.where(is_narrow, 0, step))
        return self.replace(
            step=xp.where(xp.isfinite(rises).all(), step, self.step), is_due=np.False_
        ), np.True_

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        xp, old = turn.task.xp, turn.findings.least_step
        longer, shorter = xp.maximum(self.step, old), xp.minimum(self.step, old)
        return self, Starts.one(self.centre, (longer > CHANGE * shorter) & is_noisy(turn.task, longer))

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        is_due = ends.is_record & (ends.is_rough | is_noisy(turn.task, self.step))
        probe = self.replace(
            is_due=self.is_due | is_due, centre=select(ends.is_record, turn.findings.best, self.centre)
        )
        return probe, turn.findings._replace(least_step=self.step)
