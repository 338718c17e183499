"""Learning from J'J which variables are linear, and which belong to one term of the model.

Column i of the Jacobian changes with variable j only if the two act together. A variable is linear if it leaves
its own column alone. So n + 1 Jacobians, each with one variable moved, show both.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, diagonal
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.methods.auto.sweeps.summands import Summands, faint

MOVE = 0.02
"""Empirical, as a share of a variable's length."""


class Terms(NamedTuple):
    """What is known of how the variables act."""

    linear: Array
    coupled: Array
    """For each pair, whether they act together."""

    @classmethod
    def unknown(cls, task: Task) -> "Terms":
        size = task.space.size
        return cls(task.xp.zeros(size, bool), task.xp.ones((size, size), bool))

    def searched(self, task: Task) -> Array:
        return (task.space.lower < task.space.upper) & ~self.linear

    def summands(self, task: Task) -> Summands:
        """Whatever acts together with a linear variable acts in proportion to it."""
        return Summands.of(self.linear[:, None] & self.coupled, faint(task.space))

    def with_variable(self, variable: Array) -> Array:
        return (np.arange(len(self.linear)) != variable) & self.coupled[variable]


class Survey(NamedTuple):
    terms: Terms
    is_felt: Array
    """Whether a variable has ever been seen to change the residuals."""
    surveyed: Array
    """The variables that this survey has moved, and before them all those of earlier ones."""

    @classmethod
    def blank(cls, size: int) -> "Survey":
        return cls(
            Terms(np.zeros(size, bool), np.zeros((size, size), bool)), np.zeros(size, bool), np.int32(0)
        )

    @property
    def is_under_way(self) -> Array:
        return self.surveyed % len(self.is_felt) != 0

    def query(self, task: Task, key: Array, x: Array, rows: int) -> Query:
        """Row 0 is near `x`, but off the bounds, where a height of zero would hide its term."""
        xp, space, is_moved = task.xp, task.space, self._moves(task, rows)
        room = xp.minimum(space.length(x), space.upper - space.lower)
        step = MOVE * room * (1 + random.uniform(key, x.shape, x.dtype)) / 2
        step = xp.where(x + 2 * step < space.upper, step, -step)
        base = xp.where((x <= space.lower) | (x >= space.upper), x + step, x)
        is_live = (is_moved & space.continuous[None]).any(axis=1) | (xp.arange(rows) == 0)
        return Query(base[None] + xp.where(is_moved, step[None], 0), is_live)

    def told(self, task: Task, reply: Reply) -> "Survey":
        xp, n, diagonals = task.xp, task.space.size, diagonal(reply.curvature)
        tolerance = task.space.eps ** (0.5 if task.gradient_cost == 1 else 0.25)
        has_changed = abs(diagonals - diagonals[:1]) > tolerance * (diagonals + diagonals[:1])
        # A phase leaves the length of its column nearly alone, but its gradient does not change in proportion.
        foreseen = diagonals[:1] * (reply.x - reply.x[:1])
        error = abs(reply.gradient - reply.gradient[:1] - foreseen)
        is_moved = self._moves(task, len(diagonals))
        has_changed |= is_moved & ((error > tolerance**0.5 * abs(foreseen)) | ~reply.sound[:, None])
        is_seen = is_moved & (reply.live & reply.sound[0])[:, None]
        has_changed &= reply.sound[:, None] | is_moved
        coupled = (is_seen[:, :, None] & has_changed[:, None]).any(axis=0)
        if task.space.integer is not None:
            # No slope shows with which variables a whole number acts.
            coupled |= task.space.integer[:, None]
        coupled, is_felt = (
            self.terms.coupled | coupled | coupled.T,
            self.is_felt | (is_seen & (diagonals[:1] > 0)).any(axis=0),
        )
        is_straight = is_felt & ~coupled.diagonal()
        # Each factor of a product is linear alone, but they cannot be solved for together.
        terms = Terms(is_straight & ~(coupled & is_straight).any(axis=1), coupled)
        return Survey(terms, is_felt, self.surveyed + xp.minimum(len(diagonals) - 1, n - self.surveyed % n))

    def _moves(self, task: Task, rows: int) -> Array:
        size, numbers = task.space.size, np.arange(rows)[:, None]
        return (numbers > 0) & (self.surveyed % size + numbers - 1 == np.arange(size))
