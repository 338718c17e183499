"""Products of vectors with the Hessian, from differences of gradients."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine.protocol import Query, Reply
from jaxglob.methods.auto.proposer import Turn
from jaxglob.problem.space import Space


class Hessian(NamedTuple):
    """In variables divided by their lengths. Those at a bound are left out."""

    space: Space
    x: Array

    @classmethod
    def at_walk(cls, turn: Turn) -> "Hessian":
        return cls(turn.task.space, turn.findings.walker.point.x)

    def asking(self, vectors: Array, wanted: Array) -> Query:
        """For the point itself, and then for one near it along each vector."""
        xp, moved = self.space.xp, self.x + self._shares(vectors) * vectors * self._lengths
        return Query(xp.concatenate([self.x[None], moved]), xp.append(True, wanted))

    def times(self, vectors: Array, reply: Reply) -> Array:
        change = (reply.gradient[1 : 1 + len(vectors)] - reply.gradient[0]) * self._lengths
        return change / self._shares(vectors)

    @property
    def _step(self) -> float:
        return self.space.eps**0.4

    @property
    def _lengths(self) -> Array:
        space, lengths = self.space.unrolled(), self.space.length(self.x)
        room = space.xp.minimum(self.x - space.lower, space.upper - self.x)
        return space.xp.where(space.continuous & (room > self._step * lengths), lengths, 0)

    def _shares(self, vectors: Array) -> Array:
        return self._step / abs(vectors).max(axis=1, keepdims=True, initial=np.finfo(vectors.dtype).tiny)
