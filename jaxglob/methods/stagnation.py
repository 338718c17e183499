"""The rule by which the genetic algorithm and the evolution strategy end when they have no budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import is_better

GENERATIONS_PER_VARIABLE = 1000
"""The cap for a population that creeps along a valley, improving a little for ever."""


class Progress(NamedTuple):
    generations: jax.Array | int = 0
    last_gain: jax.Array | int = 0
    """The generation that found the best point, whose value and violation follow."""
    value: jax.Array | float = jnp.inf
    violation: jax.Array | float = jnp.inf

    def after(self, value: jax.Array, violation: jax.Array) -> "Progress":
        """The record after a generation whose best member, the old best included, is as given."""
        gained = is_better(value, violation, jnp.asarray(self.value), jnp.asarray(self.violation))
        generations = self.generations + 1
        return Progress(generations, jnp.where(gained, generations, self.last_gain), value, violation)

    def stagnant(self, task: Task, patience: int) -> jax.Array | bool:
        capped = self.generations >= GENERATIONS_PER_VARIABLE * task.space.size
        return capped | (self.generations - self.last_gain >= patience)
