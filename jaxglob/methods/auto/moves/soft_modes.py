"""Hops along directions in which the function is soft, which move many variables together."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, dot, select
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.moves.hessians import Hessian
from jaxglob.methods.auto.moves.hops import Hops
from jaxglob.methods.auto.moves.move import has_gradients_to_spare
from jaxglob.methods.auto.proposer import Starts, Turn, Width

# Empirical.
SOFTENING_STEPS = 20
SPREAD = 4  # Lengths lie within this factor of the radius.


class SoftModes(Hops):
    """With H the Hessian and r a random push on some of the variables, d = H r has no part along a symmetry. Conjugate
    gradients on d'H d then remove its stiffest parts first. Each array has one row a place.
    """

    evaluates: ClassVar = True
    takes_gradients: ClassVar = True

    direction: Array = None
    residual: Array = None
    """d, and H d."""
    conjugate: Array = None
    """The vector whose product with H is asked for next."""
    steps: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return has_gradients_to_spare(task) and not task.constrained

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        zeros = task.xp.zeros((width.places, task.space.size), task.space.dtype)
        return cls(direction=zeros, residual=zeros, conjugate=zeros)

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(
            task, min(task.space.size / 100, 3), if_dear=0.5, delay=15, if_rough=0.25, generosity=0.5
        )

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return 1 + width.places

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        xp, space, (choice_key, push_key) = turn.task.xp, turn.task.space, random.split(turn.key)
        draws = random.uniform(choice_key, (len(turn.wanted), space.size + 1), space.dtype)
        is_pushed = draws[:, 1:] <= xp.maximum(
            space.size ** -draws[:, :1], draws[:, 1:].min(axis=1, keepdims=True)
        )
        pushes = is_pushed * random.normal(push_key, is_pushed.shape, space.dtype)
        conjugate = select(self.steps == 0, pushes, self.conjugate)
        return self.replace(conjugate=conjugate), Hessian.at_walk(turn).asking(conjugate, turn.wanted)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        xp, product = turn.task.xp, Hessian.at_walk(turn).times(self.conjugate, reply)
        square, bend = dot(self.residual, self.residual), dot(self.conjugate, product)
        step = xp.where(bend > 0, square / bend, 0)[:, None]
        residual = self.residual - step * product
        conjugate = (
            residual + xp.where(square > 0, dot(residual, residual) / square, 0)[:, None] * self.conjugate
        )
        told = self.replace(
            direction=self.direction - step * self.conjugate, residual=residual, conjugate=conjugate
        )
        told = select(self.steps == 1, self.replace(residual=product, conjugate=product), told)
        told = select(self.steps == 0, self.replace(direction=_unit(product), conjugate=_unit(product)), told)
        return told.replace(steps=self.steps + 1), self.steps > SOFTENING_STEPS

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        space, x = turn.task.space, turn.findings.walker.point.x
        jitter = SPREAD ** (2 * random.uniform(turn.key, (len(turn.wanted), 1), space.dtype) - 1)
        steps = self.radius * jitter * space.size**0.5 * _unit(self.direction) * space.length(x)
        return self.replace(steps=0), self.stepping(turn, steps)


def _unit(vectors: Array) -> Array:
    """Zero stays zero."""
    return vectors / (dot(vectors, vectors) ** 0.5 + np.finfo(vectors.dtype).tiny)[:, None]
