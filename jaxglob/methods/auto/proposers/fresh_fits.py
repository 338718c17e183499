"""Plain descents of a fit from fresh starts. They are not screened, since that would favour the widest basins."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.agreement import plain_affordable, plain_owed
from jaxglob.methods.auto.draws import spread
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width
from jaxglob.problem.space import Space

# Empirical.
MOST_SEARCHES, PART = 400, 5
"""Beyond those that are owed, it fills vacant lanes up to this count, or this part of the allowance."""


class FreshFits(Proposer):
    evaluates: ClassVar = False
    is_independent: ClassVar = True
    first_step: ClassVar = 0.2

    sequence: Array
    given: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return width.lanes > 1 or plain_affordable(task) > 0

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(key)

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        """It waits for the first walk, which is the likeliest to find the best fit within a small budget."""
        has_missed = findings.walks.searches > findings.walks.agreeing
        fills = (
            has_missed
            & (self.given < max(MOST_SEARCHES, task.lanes))
            & (findings.work < task.allowance // PART)
        )
        return fills | ((findings.walks.searches > 0) & (self.given < plain_owed(task, findings)))

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        numbers = self.given + np.arange(len(turn.wanted))
        x = anywhere(turn.task.space, self.sequence, numbers, numbers)
        return self.replace(given=self.given + turn.wanted.sum()), Starts(Point.unknown(x), turn.wanted)

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        is_sampled = self.given - ends.running >= plain_owed(turn.task, turn.findings)
        return self, turn.findings._replace(is_sampled=is_sampled)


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
