"""Moves by dynamics, which finds the low barriers that a random step would miss."""

from typing import ClassVar, Self

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.moves.move import Move, has_gradients_to_spare, tuned
from jaxglob.methods.auto.proposer import Starts, Turn, Width

# Empirical.
FIRST_SPEED, JITTER = 0.01, 1.3


class Kicks(Move):
    """A short flight at one speed, as in Goedecker's minima hopping. A few in ten fall back or lead lower."""

    flight_steps: ClassVar = 40
    speeding: ClassVar = 1.15, 0.94

    speed: Array = FIRST_SPEED
    """Of each variable, as a share of its length in one step."""

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return has_gradients_to_spare(task) and not task.constrained

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(task, 2, if_dear=0.5, delay=15, if_rough=0.5, generosity=0.5)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        """A flight keeps the velocity of its first step."""
        space, x, (speed_key, direction_key) = (
            turn.task.space,
            turn.findings.walker.point.x,
            random.split(turn.key),
        )
        speeds = self.speed * JITTER ** (
            2 * random.uniform(speed_key, (len(turn.wanted), 1), space.dtype) - 1
        )
        directions = random.normal(direction_key, (len(turn.wanted), space.size), space.dtype)
        return self, self.leading_to(turn, x + space.continuous * speeds * directions * space.length(x))

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        is_mild = ends.fell_back | (ends.points.value <= ends.origins)
        return self.replace(speed=tuned(self.speed, ends, is_mild, *self.speeding)), turn.findings


class Annealings(Kicks):
    """A long flight that slows down, in which the defects of a large system can meet and heal."""

    flight_steps: ClassVar = 600
    flight_cooling: ClassVar = 0.2
    speeding: ClassVar = 1.5, 0.6

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return super().applies(task, width) and not task.is_dear

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(task, min(task.space.size / 200, 6), if_dear=0, delay=15, if_rough=0.5)

    def room(self, findings: Findings) -> Array:
        return 1 + findings.ended // 32
