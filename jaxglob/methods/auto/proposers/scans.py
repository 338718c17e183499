"""Greedy jumps of the best minimum in one variable at a time, for functions that are nearly separable."""

from typing import Self

import numpy as np

from jaxglob.backend import Array, diagonal, select
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.findings import Findings
from jaxglob.methods.auto.proposer import CANDIDATES, Proposer, Starts, Turn, Width

# Empirical.
JUMPS_A_VARIABLE = 4
LONGEST_JUMP, SHORTEST_JUMP = 0.3, 0.003


class Scans(Proposer):
    sequence: Array
    point: Point
    jumps: Array = 0
    """In all turns. The variables take turns, and each covers its range ever more evenly."""
    rounds: Array = 0

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(key, Point.unknown(task.space.start_lower))

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(task, 0.2, if_dear=0.2, delay=10, if_rough=0.5, generosity=3)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return CANDIDATES

    def room(self, findings: Findings) -> Array:
        return 1

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        xp, best, rows = turn.task.xp, turn.findings.best, np.arange(CANDIDATES)
        point, size = select(self.rounds == 0, best, self.point), turn.task.space.size
        passes, variables = xp.divmod(self.jumps + rows, size)
        space = turn.task.space.along(variables)
        phases = random.uniform(self.sequence, (size,), space.dtype)[variables]
        places = (phases + random.low_discrepancy(self.sequence, passes // 2, 1, space.dtype)) % 1
        far = diagonal(space.spread(places, passes // 2))
        # Every other pass stays near, with lengths spread over two decades.
        unit = 2 * random.uniform(turn.key, (CANDIDATES,), space.dtype) - 1
        near = LONGEST_JUMP * (SHORTEST_JUMP / LONGEST_JUMP) ** abs(unit) * space.length(best.x[variables])
        near = near if space.integer is None else xp.where(space.integer, xp.maximum(near, 1), near)
        jumped = xp.where(passes % 2 == 0, far, point.x[variables] + xp.sign(unit) * near)
        is_moved = variables[:, None] == xp.arange(size, dtype=np.int32)
        return self.replace(point=point), Query(xp.where(is_moved, jumped[:, None], point.x))

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        found = reply.points().best()
        point = select(found.beats(self.point), found, self.point)
        told = self.replace(point=point, jumps=self.jumps + CANDIDATES, rounds=self.rounds + 1)
        return told, told.rounds * CANDIDATES >= JUMPS_A_VARIABLE * (min(turn.task.space.size, 250) + 1)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        return self.replace(rounds=0), Starts.one(self.point, self.point.beats(turn.findings.best))
