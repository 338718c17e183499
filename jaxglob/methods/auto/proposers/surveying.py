"""Learning near the best fit which variables are linear, and which act together. It gives no starts."""

from typing import ClassVar, Self

from jaxglob.backend import Array
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Turn, Width
from jaxglob.methods.auto.sweeps.reseating import ROWS
from jaxglob.methods.auto.sweeps.terms import Survey

MOST_SURVEYS = 3
"""Empirical. One follows each of the first new best values."""


class Surveying(Proposer):
    takes_gradients: ClassVar = True

    survey: Survey
    is_due: Array = False

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(Survey.blank(task.space.size))

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return ROWS

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        return self.is_due

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        return self, self.survey.query(turn.task, turn.key, turn.findings.best.x, ROWS)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        survey = self.survey.told(turn.task, reply)
        return self.replace(survey=survey, is_due=survey.is_under_way), ~survey.is_under_way

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        is_due = ends.is_new & (self.survey.surveyed < MOST_SURVEYS * turn.task.space.size)
        return self.replace(is_due=self.is_due | is_due), turn.findings._replace(survey=self.survey)
