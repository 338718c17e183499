"""The user's own starts."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.findings import Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width

FURTHEST_ASIDE = 1e-4


class Given(Proposer):
    """Each descent begins a little to one side, since a symmetric start would hold it on a maximum or a saddle."""

    is_independent: ClassVar = True
    first_step: ClassVar = 0.1

    launched: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return task.space.x0 is not None

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return 1

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        # A search that goes on from an earlier one's findings has counted them already.
        return (self.launched < task.space.start_count) & (findings.tally.searches <= self.launched)

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        """The engine has evaluated several starts already."""
        space = turn.task.space
        return self, Query(turn.task.xp.tile(space.x0, (1, 1)), turn.task.xp.full(1, space.starts is None))

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        return self, np.True_

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        xp, space = turn.task.xp, turn.task.space
        numbers = self.launched + xp.arange(len(turn.wanted))
        x, chosen = (
            space.with_starts(xp.tile(space.x0, (len(numbers), 1)), numbers),
            numbers < space.start_count,
        )
        # Away from zero only the last digits may change, or a date would leave its peak.
        shares = xp.where(x == 0, min(space.eps**0.4, FURTHEST_ASIDE), space.eps**0.8).astype(x.dtype)
        aside = shares * random.normal(turn.key, x.shape, space.dtype)
        x = x + aside * space.length(x) * (space.continuous & (space.lower < x) & (x < space.upper))
        return self.replace(launched=self.launched + (chosen & turn.wanted).sum()), Starts(
            Point.unknown(x), chosen, True
        )

    def is_owed(self, task: Task, findings: Findings) -> Array:
        return self.is_urgent(task, findings)
