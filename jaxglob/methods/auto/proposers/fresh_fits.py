"""Plain descents of a fit from fresh starts, in the lanes that the walks leave vacant."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.draws import best_of_each, spread
from jaxglob.methods.auto.findings import Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width
from jaxglob.methods.auto.sweeps.projection import foreseen
from jaxglob.problem.space import Space

# Empirical.
DRAWS = 4
MOST_SEARCHES, PART = 400, 5  # It ends with so many, or once one part in so many of the allowance is spent.


class FreshFits(Proposer):
    takes_gradients: ClassVar = True
    is_independent: ClassVar = True
    first_step: ClassVar = 0.2

    sequence: Array
    chosen: Point
    given: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return width.lanes > 1

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(key, Point.unknown(task.xp.tile(task.space.start_lower, (width.places, 1))))

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return DRAWS * width.places

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        """Where every walk reaches the best value, a few of them are evidence enough."""
        has_missed = findings.walks.searches > findings.walks.agreeing
        return has_missed & (self.given < MOST_SEARCHES) & (findings.work < task.allowance // PART)

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        live = turn.task.xp.repeat(turn.wanted, DRAWS)
        numbers = DRAWS * self.given + np.arange(len(live))
        return self, Query(anywhere(turn.task.space, self.sequence, numbers, numbers // DRAWS), live)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        points = foreseen(turn.task, turn.findings.survey, reply, np.True_)
        return self.replace(chosen=best_of_each(len(turn.wanted), points, points.value)[0]), np.True_

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        starts = Starts(Point.unknown(self.chosen.x), self.chosen.value < np.inf)
        return self.replace(given=self.given + turn.wanted.sum()), starts


def anywhere(space: Space, sequence: Array, numbers: Array, turns: Array) -> Array:
    """Low-discrepancy points. Without bounds, every third turn looks nearer to zero than the guess."""
    xp, x = (
        space.xp,
        spread(space, random.low_discrepancy(sequence, numbers, space.size, space.dtype), turns, np.True_),
    )
    shrunk = x * 1e-4 ** random.uniform(random.fold_in(sequence, numbers[0]), x.shape, space.dtype)
    is_inside = (space.lower <= shrunk) & (shrunk <= space.upper)
    has_zero = ~xp.isfinite(space.upper - space.lower) & (space.start_lower <= 0) & (space.start_upper >= 0)
    return xp.where(has_zero & is_inside & (turns % 3 == 1)[:, None], shrunk, x)
