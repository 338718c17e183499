"""A Newton step from the best minimum, for a valley too narrow for a descent, as that of a polynomial in dates is.

The Hessian's eigenvalues may span more decades than a float has digits. So it is measured along a basis B, as B'H B,
and in each of a few rounds B is turned and stretched towards the one that makes this a multiple of the identity.
"""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.findings import Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width

# Empirical.
MOST_VARIABLES, ROUNDS, MOST_STEPS = 16, 7, 4
FIRST_SHARE, LONGEST_STRETCH = 1e-6, 1e4
NARROW = 1e-13
"""The sign of such a valley: values near the minimum are told apart at this share of the way down from the starts."""


class Valleys(Proposer):
    takes_gradients: ClassVar = True
    is_check: ClassVar = True

    basis: Array
    """Its vectors are the rows."""
    aim: Array
    tried: Array = np.inf
    """The best value when it last set out."""
    rounds: Array = 0
    steps: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        is_plain = task.gradient_cost == 1 and not task.constrained and task.space.dtype == np.float64
        return is_plain and task.space.size <= MOST_VARIABLES

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(task.xp.diag(task.space.scale), task.space.start_lower)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return 1 + task.space.size

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        is_new = findings.best.value < self.tried - findings.level
        return is_new & (findings.level < NARROW * findings.depth) & (self.steps < MOST_STEPS)

    def is_owed(self, task: Task, findings: Findings) -> Array:
        return self.is_urgent(task, findings)

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        xp, space, x = turn.task.xp, turn.task.space, turn.findings.best.x
        basis = select(
            self.rounds == 0, xp.diag(FIRST_SHARE * space.length(x) * space.continuous), self.basis
        )
        return self.replace(basis=basis), Query(xp.concatenate([x[None], x + basis]))

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        xp, level = turn.task.xp, turn.findings.level
        curvature = (reply.gradient[1:] - reply.gradient[0]) @ self.basis.T / level
        curvature = xp.where(xp.isfinite(curvature), curvature + curvature.T, 0) / 2
        bends, axes = xp.linalg.eigh(curvature)
        least = xp.maximum(LONGEST_STRETCH**-2, turn.task.space.eps**0.5 * abs(bends).max())
        basis = axes.T @ self.basis / xp.sqrt(xp.maximum(abs(bends), least))[:, None]
        aim = reply.x[0] - (basis @ reply.gradient[0]) @ basis / level
        return self.replace(basis=basis, aim=aim, rounds=self.rounds + 1), self.rounds + 1 >= ROUNDS

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        done = self.replace(tried=turn.findings.best.value, rounds=0, steps=self.steps + 1)
        return done, Starts(Point.unknown(self.aim).as_batch(), turn.wanted[:1])
