"""What all moves share, and the proposer that keeps their walk."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, select, take, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point, best_row
from jaxglob.methods.auto.effort import is_structured
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width
from jaxglob.methods.auto.walker import LEAST_GAIN

# Empirical.
OVERSHOOT = 0.05
LEAST_PATIENCE = 30  # moves
MOST_VARIABLES, MOST_DIMENSIONS = 2**15, 4


class Move(Proposer):
    evaluates: ClassVar = False
    is_move: ClassVar = True

    def room(self, findings: Findings) -> Array:
        """While the walk often goes on, moves from its old place are wasted."""
        return 2 + findings.walker.stalled // 2 + findings.ended // 64

    def leading_to(self, turn: Turn, x: Array) -> Starts:
        return Starts(Point.unknown(x), turn.wanted, rival=turn.findings.walker.point)

    def stepping(self, turn: Turn, steps: Array) -> Starts:
        """Without bounds, the longest steps would mostly land where the function has died away."""
        xp, space, x = turn.task.xp, turn.task.space, turn.findings.walker.point.x
        low = xp.minimum(x, space.start_lower) - OVERSHOOT * space.length(x)
        high = xp.maximum(x, space.start_upper) + OVERSHOOT * space.length(x)
        return self.leading_to(turn, xp.clip(space.wrap(x + steps), low, high))


def tuned(size: Array, ends: Ends, is_too_small: Array, growth: float, shrinkage: float) -> Array:
    """A move's size after its descents that have ended. Those under way together each count for less."""
    small, large = (ends.is_mine & is_too_small).sum(), (ends.is_mine & ~is_too_small).sum()
    weight = (ends.running + small + large + (small + large == 0)) ** -0.5
    return (size * growth ** (weight * small) * shrinkage ** (weight * large)).clip(1e-4, 0.5)


def has_gradients_to_spare(task: Task) -> bool:
    return is_structured(task) and task.gradient_cost == 1 and task.space.size <= MOST_VARIABLES


def has_points(task: Task) -> bool:
    """Whether the rows are so short that they may be points in space."""
    table = task.space.table
    return table is not None and table.width <= MOST_DIMENSIONS and has_gradients_to_spare(task)


class Walking(Proposer):
    """It gives no starts. A walk seldom leaves its funnel, so once it is stuck another begins at a fresh minimum."""

    evaluates: ClassVar = False

    spares: Point
    """For each lane, the last fresh minimum that no walk has begun at. With many variables they come in rare bursts."""

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(Point.unknown(task.xp.tile(task.space.start_lower, (width.lanes, 1))))

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        task, findings, walker = turn.task, turn.findings, turn.findings.walker
        # A move that an earlier walk set off would pull this one into the old funnel.
        is_of_walk = (ends.origins < np.inf) & ~(ends.origins < walker.lowest - LEAST_GAIN * walker.rise)

        def step() -> Array:
            unit = random.uniform(turn.key, is_of_walk.shape, task.space.dtype)
            return walker.after(ends.points.only(is_of_walk), ends.fell_back, unit)

        walker = when(is_of_walk.any(), step, walker)
        patience = LEAST_PATIENCE + min(task.space.size, 100) + walker.age + 2 * turn.width.least
        spares = select(ends.is_independent, ends.points, self.spares.only(np.bool_(is_structured(task))))
        findings = findings._replace(walker=walker)
        is_due = (walker.stalled > patience) & (spares.value < np.inf).any()
        findings, spares = when(is_due, lambda: _anew(task, findings, spares), (findings, spares))
        at_best = walker.anew(findings.best, np.False_)._replace(age=walker.age * is_of_walk[ends.row])
        walker = select(ends.is_elsewhere, at_best, findings.walker)
        return self.replace(spares=spares), findings._replace(walker=walker)


def _anew(task: Task, findings: Findings, spares: Point) -> tuple[Findings, Point]:
    """Where single descents never arrive, whole walks are the independent searches."""
    walker = findings.walker
    if is_structured(task):
        end = walker.point._replace(value=walker.lowest).as_batch()
        findings = findings.counting(task, end.only(walker.is_independent[None]))
    row = best_row(spares.value, spares.violation)
    walker = walker.anew(take(spares, row), np.True_)
    return findings._replace(walker=walker), spares.only(np.arange(len(spares.x)) != row)
