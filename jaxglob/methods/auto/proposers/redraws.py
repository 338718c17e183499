"""The best minimum with a few variables drawn afresh, for a term of a model that is wasted or wrong."""

from typing import Self

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.archive import are_same
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.draws import best_of_each
from jaxglob.methods.auto.effort import LARGE, Claim, favours_descents
from jaxglob.methods.auto.proposer import CANDIDATES, Proposer, Starts, Turn, Width

REDRAWN = 3
"""Empirical. Besides, all that are at a bound are redrawn, as those of a wasted term are."""


class Redraws(Proposer):
    chosen: Point

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(Point.unknown(task.xp.tile(task.space.start_lower, (width.places, 1))))

    @classmethod
    def claim(cls, task: Task) -> Claim:
        share = (0.4 if task.space.size < LARGE else 0.1) / task.gradient_price**0.7
        delay = 15 if favours_descents(task) else 60
        return Claim.of(task, share, if_dear=4, delay=delay, if_rough=0.5, generosity=0.5)

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        """The candidates of a place move the same variables, or else screening would favour those that change least."""
        xp, space, best, places = turn.task.xp, turn.task.space, turn.findings.best.x, len(turn.wanted)
        draws = random.uniform(turn.key, (places * (1 + CANDIDATES), space.size), space.dtype)
        lottery, drawn = draws[:places], space.from_unit(draws[places:])
        moves = lottery <= xp.maximum(min(REDRAWN / space.size, 0.5), lottery.min(axis=1, keepdims=True))
        moves |= space.continuous & ((best <= space.lower) | (best >= space.upper))
        return self, Query(
            xp.where(xp.repeat(moves, CANDIDATES, axis=0), drawn, best), xp.repeat(turn.wanted, CANDIDATES)
        )

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        # Whole numbers are often drawn as they were.
        candidates = reply.points().only(~are_same(turn.task.space, reply.x, turn.findings.best.x))
        return self.replace(chosen=best_of_each(len(turn.wanted), candidates, candidates.value)[0]), np.True_

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        return self, Starts(self.chosen, self.chosen.value < np.inf)
