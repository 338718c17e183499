"""The least method that asks for gradients. It compiles in a moment, for tests of the engine alone."""

from typing import NamedTuple

import jax

from jaxglob.engine import random
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Evaluate, Method, Query, Report


class State(NamedTuple):
    stage: jax.Array
    key: jax.Array
    slope: jax.Array
    """Keeps the gradients from being compiled away."""


class Guesses(Method):
    batch: int = option(default=5, static=True)

    def init(self, task, key):
        return State(0, key, 0.0)

    def stages(self, task):
        return [Evaluate(self.ask, self.tell, gradient=True)]

    def ask(self, task, state):
        key, draw = random.split(state.key)
        unit = random.uniform(draw, (self.batch, task.space.size), task.space.dtype)
        return state._replace(key=key), Query(task.space.from_unit(unit))

    def tell(self, task, state, reply):
        return state._replace(slope=state.slope + reply.gradient.sum())

    def report(self, task, state):
        return Report(nit=state.slope > 0)
