"""Basin hopping that tunes its own step."""

from typing import Self

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import LARGE, Claim, is_structured
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.moves.move import Move, tuned
from jaxglob.methods.auto.proposer import Starts, Turn

# Empirical. These factors settle where about three hops in ten fall back to where they began.
FIRST_RADIUS, WIDEN, NARROW = 0.1, 1.3, 0.9


class Hops(Move):
    """They are not screened, since that would favour the shortest."""

    radius: Array = FIRST_RADIUS
    """As a share of the start region."""

    @classmethod
    def claim(cls, task: Task) -> Claim:
        share = (
            1.5 if task.space.size < LARGE else 2 if is_structured(task) else 6
        ) / task.gradient_price**0.7
        return Claim.of(task, share, if_dear=1.5, delay=15, if_rough=0.5, generosity=0.5)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        """Gaussian steps in a share of the variables, from one to all, and mostly many. The fewer move, the further."""
        xp, space, (choice_key, step_key) = turn.task.xp, turn.task.space, random.split(turn.key)
        draws = random.uniform(choice_key, (len(turn.wanted), space.size + 2), space.dtype)
        share = space.size ** -(draws[:, :1] ** 3)
        jitter = 2 ** (2 * draws[:, 1:2] - 1)
        lottery = draws[:, 2:]
        moves = lottery <= xp.maximum(share, lottery.min(axis=1, keepdims=True))
        lengths = self.radius * jitter / xp.sqrt(share) * space.length(turn.findings.walker.point.x)
        step = lengths * random.normal(step_key, lottery.shape, space.dtype)
        if space.integer is not None:
            step = xp.where(space.integer, xp.sign(step) * xp.maximum(abs(step), 1), step)
        return self, self.stepping(turn, moves * step)

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        return self.replace(radius=tuned(self.radius, ends, ends.fell_back, WIDEN, NARROW)), turn.findings
