"""The independent searches of a fit.

A walk descends from a fresh start, and re-seats the terms of its minimum until that gains nothing, or until it meets
the best value. Only its end counts as evidence.
"""

from typing import Any, ClassVar, Self

import numpy as np

from jaxglob.backend import Array, cond, select, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.agreement import walks_wanted
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width
from jaxglob.methods.auto.proposers.fresh_fits import anywhere
from jaxglob.methods.auto.sweeps.projection import foreseen, swept
from jaxglob.methods.auto.sweeps.reseating import ROWS, Reseating
from jaxglob.methods.auto.sweeps.summands import FEW_TERMS

# Empirical.
GAIN = 1e-3  # The share of the value that a move must gain, for all variables to be swept again.
NEARLY = 0.3  # A peak is tried if its score lacks less than this share of the way from the typical score to a gain.
CATCHING_UP = 0.3  # The share of its gap to the best value that a peak may leave, to be tried at once.
PASSES_IF_LEADING, FEW_VARIABLES = 3, 3  # So few that are not linear hardly make two like terms.
DRAWS_IF_DEAR = 6
LANES_A_WALK = 4


class Walk(Proposer):
    takes_gradients: ClassVar = True
    first_step: ClassVar = 0.2
    rank: ClassVar[int] = 0
    """Among the walks that go side by side. The first also takes over any new best minimum that no walk has found."""

    sequence: Array
    reseating: Reseating
    current: Point
    """The lowest point of the walk that is under way. Unknown until its first descent has ended."""
    offer: Point
    is_under_way: Array = False
    is_leading: Array = False
    """Whether it holds the best value, which no walk had before."""
    is_counted: Array = False
    """Whether its start is in the tally already."""
    begun: Array = 0
    running: Array = 0

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        nowhere = Point.unknown(task.space.start_lower)
        return cls(key, Reseating.begin(task), nowhere, nowhere)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return ROWS

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        """A new walk waits for the descents of the last, which owe their starts to it."""
        return cond(
            self.current.value < np.inf,
            lambda: self.reseating.has_work(task, findings.survey.terms),
            lambda: (self.running == 0) & self._is_wanted(task, findings),
        )

    def room(self, findings: Findings) -> Array:
        """A gain makes its other descents useless, so a search that ends early should not have paid for many."""
        return 1 + findings.ended

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        task, terms, (first, second) = turn.task, turn.findings.survey.terms, random.split(turn.key)

        def reseat() -> tuple[Reseating, Array]:
            reseating = self.reseating.advanced(task, first, terms, self.current.x)
            return reseating, reseating.candidates(task, second, terms)

        def begin() -> tuple[Reseating, Array]:
            numbers = ROWS * self.begun + np.arange(ROWS)
            return self.reseating, anywhere(
                task.space, self.sequence, numbers, self._scale(turn) + 0 * numbers
            )

        reseating, x = cond(self.is_under_way, reseat, begin)
        live = (reseating.is_sweeping & self.is_under_way) | (
            np.arange(len(x)) < (DRAWS_IF_DEAR if task.is_dear else ROWS)
        )
        return self.replace(reseating=reseating), Query(x, live)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        task, survey, reseating = turn.task, turn.findings.survey, self.reseating

        def sweep() -> Any:
            # A walk that is behind need not sweep on once it sees a way to the best value.
            best, value = turn.findings.best.value, self.current.value
            enough = select(self.is_leading, -np.inf, best + CATCHING_UP * (value - best))
            return self.replace(reseating=swept(task, reseating, reply, value, enough))

        def seat() -> Any:
            is_drawn = (
                ~self.is_under_way | reseating.is_moved | survey.terms.with_variable(reseating.variable)
            )
            return self.replace(
                reseating=reseating.seated(), offer=foreseen(task, survey, reply, is_drawn).best()
            )

        told = cond(self.is_under_way & reseating.is_sweeping, sweep, seat)
        return told, ~(self.is_under_way & told.reseating.is_sweeping)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        unknown, rival = (
            Point.unknown(self.offer.x),
            select(self.is_under_way, self.current, turn.findings.best),
        )
        starts = Starts(unknown.as_batch(), (self.offer.value < np.inf)[None], rival=rival)
        return self.replace(
            offer=unknown, begun=self.begun + ~self.is_under_way, is_under_way=np.True_
        ), starts

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        walk = self.replace(running=ends.running)
        walk = when(ends.is_mine.any() | ends.is_record, lambda: walk._moved(turn, ends), walk)
        return when(walk.is_under_way, lambda: walk._planned(turn), (walk, turn.findings))

    def _is_wanted(self, task: Task, findings: Findings) -> Array:
        """Sweeps share no steps, so further walks join only beside plain descents, or where walks have proved short."""
        ended = findings.walks.searches
        is_needed = (ended + self.rank < walks_wanted(task, findings)) & ((ended > 0) | (self.rank == 0))
        return select(findings.is_sampled, (ended >= 3) | (self.rank == 0), is_needed)

    def _scale(self, turn: Turn) -> Array:
        """Picks the scale on which the ranges are covered."""
        return self.begun if self.rank == 0 else self.begun + turn.findings.walks.searches

    def _moved(self, turn: Turn, ends: Ends) -> Self:
        task, best, own = turn.task, turn.findings.best, ends.lowest(ends.is_mine)
        has_found_best = ends.is_new & (own.value <= best.value)
        takes_over = (
            ends.is_new
            & ~has_found_best
            & ((self.rank == 0) & (ends.is_independent[ends.row] | (ends.points.value.min() > best.value)))
        )
        is_leading = has_found_best | takes_over | (self.is_leading & ~ends.is_new)
        is_lower = (own.value < self.current.value) & (self.is_under_way | has_found_best)
        is_unrelated = takes_over | (is_lower & (self.current.value == np.inf))
        has_gained = has_found_best | (is_lower & (own.value < (1 - GAIN) * self.current.value))
        reseating = when(
            has_gained,
            lambda: self.reseating.after_gain(task, self.current.value - own.value),
            self.reseating,
        )
        return self.replace(
            reseating=when(
                is_unrelated, lambda: self.reseating.anew(task, self._scale(turn) - 1 + takes_over), reseating
            ),
            current=select(is_leading, best, select(is_lower, own, self.current)),
            is_under_way=self.is_under_way | is_leading,
            is_leading=is_leading,
            is_counted=takes_over | (self.is_counted & ~has_found_best),
        )

    def _planned(self, turn: Turn) -> tuple[Self, Findings]:
        """With the re-seating that remains, or else counted and ready to begin again."""
        task, findings, value, terms = (
            turn.task,
            turn.findings,
            self.current.value,
            turn.findings.survey.terms,
        )
        bar = (1 - GAIN) * value + NEARLY * task.xp.maximum(self.reseating.peaks.typical - value, 0)
        is_thorough = self.is_leading & (terms.searched(task).sum() > FEW_VARIABLES) & (not task.is_dear)
        is_thorough = when(is_thorough, lambda: terms.summands(task).count <= FEW_TERMS, np.False_)
        # A further pass waits for the descents of the last.
        reseating = self.reseating.planned(
            task, terms, bar, select(is_thorough & (self.running == 0), PASSES_IF_LEADING, 1)
        )
        has_met_best = (value <= findings.best.value + findings.level) & (value < np.inf) & ~self.is_leading
        is_done = (self.running == 0) & ((value == np.inf) | ~reseating.has_work(task, terms))
        # A walk that is behind may not spend all that is allowed on one sweep.
        is_too_long = ~self.is_leading & (reseating.tries == 0) & (reseating.points > task.allowance // 2)

        def end() -> tuple[Self, Findings]:
            walks, is_finite = findings.walks, value < np.inf
            walks = walks._replace(
                searches=walks.searches + is_finite,
                agreeing=walks.agreeing + (has_met_best | self.is_leading),
            )
            counted = findings.counting(task, self.current.as_batch().only(~self.is_counted))
            ended = self.replace(
                reseating=reseating.anew(task, 0),
                current=Point.unknown(self.current.x),
                is_under_way=np.False_,
                is_leading=np.False_,
                is_counted=np.False_,
            )
            return ended, counted._replace(walks=walks, is_checked=findings.is_checked | self.is_leading)

        return when(is_done | has_met_best | is_too_long, end, (self.replace(reseating=reseating), findings))


class SecondWalk(Walk):
    rank: ClassVar = 1


class ThirdWalk(Walk):
    rank: ClassVar = 2


def walks(width: Width) -> tuple[type[Walk], ...]:
    """A walk keeps a few lanes busy. In a trace each would be compiled again, so fixed lanes have only one."""
    count = max(width.lanes // LANES_A_WALK, 1) if width.grows else 1
    return (Walk, SecondWalk, ThirdWalk)[:count]
