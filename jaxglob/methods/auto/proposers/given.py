"""The user's own starts."""

from typing import ClassVar, Self

from jaxglob.backend import Array
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.findings import Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width


class Given(Proposer):
    evaluates: ClassVar = False
    is_independent: ClassVar = True
    first_step: ClassVar = 0.1

    launched: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return task.space.x0 is not None

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        # A search that goes on from an earlier one's findings has counted them already.
        return (self.launched < task.space.start_count) & (findings.tally.searches <= self.launched)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        xp, space = turn.task.xp, turn.task.space
        numbers = self.launched + xp.arange(len(turn.wanted))
        x, chosen = (
            space.with_starts(xp.tile(space.x0, (len(numbers), 1)), numbers),
            numbers < space.start_count,
        )
        return self.replace(launched=self.launched + (chosen & turn.wanted).sum()), Starts(
            Point.unknown(x), chosen, True
        )

    def is_owed(self, task: Task, findings: Findings) -> Array:
        return self.is_urgent(task, findings)
