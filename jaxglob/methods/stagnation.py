"""The rule by which the genetic algorithm and the evolution strategy end when they have no budget."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import is_better

GENERATIONS_PER_VARIABLE = 1000
"""The cap for a population that creeps along a valley, improving a little for ever."""


class Progress(NamedTuple):
    generations: Array = 0
    last_gain: Array = 0
    """The generation that found the best point, whose value and violation follow."""
    value: Array = np.inf
    violation: Array = np.inf

    def after(self, value: Array, violation: Array) -> "Progress":
        """The record after a generation whose best member, the old best included, is as given."""
        gained = is_better(value, violation, self.value, self.violation)
        generations = self.generations + 1
        return Progress(generations, select(gained, generations, self.last_gain), value, violation)

    def stagnant(self, task: Task, patience: int) -> Array:
        capped = self.generations >= GENERATIONS_PER_VARIABLE * task.space.size
        return capped | (self.generations - self.last_gain >= patience)
