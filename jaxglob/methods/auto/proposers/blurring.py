"""Descent on the function blurred by a shrinking Gaussian, which ignores ripples at a cost that barely grows with n.

The mean of exact gradients over a cloud of points is the gradient of the blurred function.
"""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, dot, select
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import LARGE, Claim
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width

# Empirical. The blur is a share of the start region, and the step a share of the blur.
FIRST_BLUR, LAST_BLUR, STEP = 0.05, 0.003, 0.07
FIRST_CYCLE, CYCLE_GROWTH = 2000, 4
CLOUD, MOST_IN_CLOUD, STEPS_A_TURN = 4, 64, 16
MOST_SHARE, MOST_SHARE_BESIDE_ROWS = 24, 0.5


class Blurring(Proposer):
    takes_gradients: ClassVar = True
    is_population: ClassVar = True

    x: Array
    lowest: Point
    """Of the last cloud."""
    progress: Array = 0.0
    """From 0 to 1 over a cycle, in which the blur shrinks."""
    slowness: Array = 1.0
    """How many times longer than the first this cycle is."""
    steps: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        """CMA-ES does this work for few variables, and differences would make it too dear."""
        return task.space.size >= LARGE and task.gradient_cost == 1 and not task.constrained

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        space = task.space
        x = space.from_unit(random.uniform(key, (space.size,), space.dtype)) if space.x0 is None else space.x0
        return cls(x, Point.unknown(x))

    @classmethod
    def claim(cls, task: Task) -> Claim:
        share = min(task.space.size**2 / 40_000, MOST_SHARE) / task.gradient_price
        if task.space.table is not None:
            share = min(share, MOST_SHARE_BESIDE_ROWS)
        return Claim.of(task, share, if_dear=1, delay=20, generosity=CYCLE_GROWTH)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return min(max(CLOUD, width.lanes // 2 if width.grows else width.lanes), MOST_IN_CLOUD)

    @property
    def blur(self) -> Array:
        return FIRST_BLUR * (LAST_BLUR / FIRST_BLUR) ** self.progress**4

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        space = turn.task.space
        offsets = random.normal(turn.key, (self.rows(turn.task, turn.width), space.size), space.dtype)
        return self, Query(self.x + self.blur * space.scale * offsets)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        """Each gradient makes a step of fixed length. Slower cycles take shorter ones, which average out more noise."""
        xp, space = turn.task.xp, turn.task.space
        gradients = reply.gradient * space.scale
        gradients = gradients / abs(gradients).max(axis=1, keepdims=True, initial=np.finfo(space.dtype).tiny)
        size = xp.sqrt(dot(gradients, gradients) / space.size)[:, None]
        direction = (gradients / xp.where(size > 0, size, 1)).sum(axis=0)
        step = STEP * self.blur / self.slowness**0.3 * direction * space.scale
        told = self.replace(
            x=space.clip(space.wrap(self.x - step)),
            lowest=reply.points().best(),
            progress=self.progress + len(gradients) / (FIRST_CYCLE * self.slowness),
            steps=self.steps + 1,
        )
        return told, (told.progress >= 1) | (told.steps % STEPS_A_TURN == 0)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        again = self.replace(progress=0.0, slowness=CYCLE_GROWTH * self.slowness)
        return select(self.progress >= 1, again, self), Starts.one(self.lowest, self.progress >= 1)
