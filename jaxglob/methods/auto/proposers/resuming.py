"""Going on from the best point, whose descent was cut short to give the others a turn."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import is_structured
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width

MOST_RESUMES = 30
"""Empirical."""


class Resuming(Proposer):
    evaluates: ClassVar = False
    refines: ClassVar = True
    first_step: ClassVar = 0.2

    is_unfinished: Array = False
    is_running: Array = False
    resumes: Array = 0
    after: Array = 0
    """It waits until more descents than this have been launched."""

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return task.least_squares or is_structured(task)

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        return self.is_owed(task, findings) & ~self.is_running & (findings.launched > self.after)

    def is_owed(self, task: Task, findings: Findings) -> Array:
        return self.is_running | (self.is_unfinished & (self.resumes < MOST_RESUMES))

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        resumed = self.replace(resumes=self.resumes + 1, after=turn.findings.launched + 1)
        return resumed, Starts.one(turn.findings.best, np.True_)

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        is_unfinished = select(
            ends.is_mine.any(), (ends.is_mine & ends.is_cut_short).any(), self.is_unfinished
        )
        is_unfinished = select(ends.is_record, ends.is_cut_short[ends.row], is_unfinished)
        return self.replace(is_unfinished=is_unfinished, is_running=ends.running > 0), turn.findings
