"""Taking out the row that is held most loosely, and putting it where it does most good."""

from typing import Any, ClassVar, Self

import numpy as np

from jaxglob.backend import Array, cond, dot, select
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.methods.auto.draws import best_of_each
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.moves.hessians import Hessian
from jaxglob.methods.auto.moves.move import Move, has_gradients_to_spare
from jaxglob.methods.auto.proposer import Starts, Turn, Width
from jaxglob.problem.row_table import distances

# Empirical.
PUSHES, RIVAL_ROWS, SITES = 4, 8, 16


class Reinsertions(Move):
    """How firmly a row is held is its part of H r, for the Hessian H and a few random r. Of some random rows the
    loosest is tried at several sites: anywhere, or beside another row at that row's distance from its neighbour.
    """

    evaluates: ClassVar = True
    takes_gradients: ClassVar = True

    holds: Array
    held_at: Array
    """One entry a row, and the value of the minimum at which they were measured."""
    chosen: Array

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return task.space.table is not None and has_gradients_to_spare(task)

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        xp, space = task.xp, task.space
        return cls(
            xp.zeros(space.table.size, space.dtype), np.inf, xp.tile(space.start_lower, (width.places, 1))
        )

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(task, 2, if_dear=2, delay=10, generosity=0.5)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return SITES * width.places

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        xp, rows = turn.task.xp, self.rows(turn.task, turn.width)

        def measuring() -> Query:
            x = Hessian.at_walk(turn).asking(_pushes(turn), xp.ones(PUSHES, bool)).x
            return Query(x[np.arange(rows) % len(x)], xp.arange(rows) < len(x))

        return self, cond(self._is_measured(turn), lambda: self._trying(turn), measuring)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        def measured() -> Any:
            forces = turn.task.space.table.rows(Hessian.at_walk(turn).times(_pushes(turn), reply))
            return self.replace(
                holds=dot(forces, forces).sum(axis=0), held_at=turn.findings.walker.point.value
            )

        def screened() -> Any:
            return self.replace(chosen=best_of_each(len(turn.wanted), reply.points(), reply.value)[0].x)

        return cond(self._is_measured(turn), screened, measured), self._is_measured(turn)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        return self, self.leading_to(turn, self.chosen)

    def _is_measured(self, turn: Turn) -> Array:
        return self.held_at == turn.findings.walker.point.value

    def _trying(self, turn: Turn) -> Query:
        xp, space, x, places = turn.task.xp, turn.task.space, turn.findings.walker.point.x, len(turn.wanted)
        table, count, keys = space.table, SITES * len(turn.wanted), random.split(turn.key, 4)
        rivals = random.integers(keys[0], (places, RIVAL_ROWS), table.size)
        loosest = xp.repeat(rivals[xp.arange(places), self.holds[rivals].argmin(axis=1)], SITES)

        lengths = table.rows(space.length(x)).mean(axis=0)
        rows, hosts = table.rows(x) / lengths, random.integers(keys[1], (count,), table.size)
        apart = distances(rows[hosts], rows)
        nearest = xp.where(hosts[:, None] == xp.arange(table.size), np.inf, apart).min(axis=1)
        ways = random.normal(keys[2], (count, table.width), space.dtype)
        beside = (rows[hosts] + ways * (nearest / xp.sqrt(dot(ways, ways)))[:, None]) * lengths
        low, high = (table.rows(side)[loosest] for side in (space.start_lower, space.start_upper))
        anywhere = low + (high - low) * random.uniform(keys[3], ways.shape, space.dtype)

        sites = select(xp.arange(count) % 2 == 0, beside, anywhere)
        moved = xp.where(
            (loosest[:, None] == xp.arange(table.size))[..., None], sites[:, None], table.rows(x)
        )
        return Query(table.filled(xp.tile(x, (count, 1)), moved), xp.repeat(turn.wanted, SITES))


def _pushes(turn: Turn) -> Array:
    return random.normal(turn.key, (PUSHES, turn.task.space.size), turn.task.space.dtype)
