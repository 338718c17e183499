"""Fresh starts: the best of a few points of a low-discrepancy sequence over the start region."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, dot, repeat, select, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point, is_better
from jaxglob.methods.auto.draws import DOUBLINGS, best_of_each, widened
from jaxglob.methods.auto.effort import LARGE, Claim
from jaxglob.methods.auto.proposer import CANDIDATES, Proposer, Starts, Turn, Width
from jaxglob.problem.space import Space

# Empirical.
FIRST_CANDIDATES = 4  # The very first descent is frugal, since one often suffices.
FAMILIAR = 0.4  # Below this novelty, fresh starts avoid the known minima.
THOROUGH_IF_DEAR = 4  # With dear gradients, only so many minima are worth listing.


class Fresh(Proposer):
    is_independent: ClassVar = True
    first_step: ClassVar = 0.1

    sequence: Array
    """The key that fixes the sequence."""
    chosen: Point
    scores: Array
    """Each place's best candidate so far. Lower is better."""
    drawn: Array = 0
    given: Array = 0
    """How many points of the sequence are used, and how many starts were chosen from them."""
    rounds: Array = 0

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        nowhere = Point.unknown(task.xp.tile(task.space.start_lower, (width.places, 1)))
        return cls(key, nowhere, nowhere.value)

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(task, 0.7 if task.space.size < LARGE else 0.5, if_dear=4, delay=0)

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        xp, live = turn.task.xp, turn.task.xp.repeat(turn.wanted, CANDIDATES)
        rows, is_frugal = xp.arange(len(live)), (turn.findings.launched == 0) & (self.drawn == 0)
        live &= ~is_frugal | (rows % CANDIDATES < FIRST_CANDIDATES)
        x = anywhere(
            turn.task.space, self.sequence, self.drawn + live.cumsum() - 1, self.given + rows // CANDIDATES
        )
        return self, Query(x, live)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        task, findings, evidence = turn.task, turn.findings, turn.findings.evidence
        is_avoiding = (evidence.novelty < FAMILIAR) & (findings.best.violation == 0)
        scores = when(is_avoiding, lambda: _heights_by_distance(turn, reply), reply.value)
        found, scores = best_of_each(len(turn.wanted), reply.points(), scores)
        is_chosen = (self.rounds == 0) | is_better(
            scores, found.violation, self.scores, self.chosen.violation
        )
        chosen, scores = select(is_chosen, (found, scores), (self.chosen, self.scores))
        # Where descents are dear or have nothing new to tell, more is screened.
        rounds = select(is_avoiding, 2 if task.gradient_price < 2 else 4, 1)
        is_blank = evidence.is_blank(task, findings) & (self.given > max(2, turn.width.least))
        rounds = select(is_blank, 8, rounds)
        told = self.replace(
            chosen=chosen, scores=scores, drawn=self.drawn + reply.live.sum(), rounds=self.rounds + 1
        )
        return told, told.rounds >= rounds

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        findings = turn.findings
        is_listing = (findings.evidence.known.count < THOROUGH_IF_DEAR) | (turn.task.gradient_price < 2)
        is_thorough = is_listing & ((findings.launched + np.arange(len(turn.wanted))) % 3 == 0)
        starts = Starts(self.chosen, self.chosen.value < np.inf, is_thorough)
        return self.replace(given=self.given + turn.wanted.sum(), rounds=0), starts


def anywhere(space: Space, sequence: Array, numbers: Array, turns: Array) -> Array:
    """Those points of a low-discrepancy sequence, each on the scale of its turn."""
    unit = random.low_discrepancy(sequence, numbers, space.size, space.dtype)
    is_open, wide = widened(space, unit, turns, turns % DOUBLINGS)
    return space.spread(space.xp.where(is_open, wide, unit), turns)


def _heights_by_distance(turn: Turn, reply: Reply) -> Array:
    """The height above the best over the squared distance to the nearest minimum. It is level all over a bowl, and low
    in any dent in its side."""
    xp, space, best, known = turn.task.xp, turn.task.space, turn.findings.best, turn.findings.evidence.known
    length = space.length(best.x)

    def nearer(row: Array, nearest: Array) -> Array:
        offsets = space.offset(reply.x, known.x[row]) / length
        return xp.minimum(nearest, dot(offsets, offsets))

    nearest = repeat(xp, known.count, nearer, xp.full_like(reply.value, space.size))
    return (reply.value - best.value) / xp.maximum(nearest, space.eps)
