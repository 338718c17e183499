"""The moves that the user gave."""

import functools
from typing import Self

from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.moves.move import Move
from jaxglob.methods.auto.proposer import Starts, Turn


@functools.cache
def own_move(number: int) -> type[Move]:
    """The proposer for that entry of `task.moves`."""

    class OwnMove(Move):
        @classmethod
        def claim(cls, task: Task) -> Claim:
            return Claim.of(task, 4, if_dear=4, delay=0, generosity=0.5)

        def starts(self, turn: Turn) -> tuple[Self, Starts]:
            keys = random.split(turn.key, len(turn.wanted))
            return self, self.leading_to(turn, turn.task.moves[number](keys, turn.findings.walker.point.x))

    return OwnMove
