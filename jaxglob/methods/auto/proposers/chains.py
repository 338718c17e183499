"""Chains of sweeps through a minimum, for likelihoods with a period or with like terms.

The best minimum comes first. If fresh descents do not find it again, the end of one is then re-seated in the same way,
and where that chain of moves ends counts as an independent search. Such followers are dear, so after one has missed
they go on only if some variable has too many basins for any other kind of search.
"""

from typing import Any, ClassVar, Self

import numpy as np

from jaxglob.backend import Array, select, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width
from jaxglob.methods.auto.sweeps.reseating import ROWS, Reseating
from jaxglob.methods.auto.sweeps.surprise import Usual, swept
from jaxglob.methods.auto.sweeps.terms import Terms

# Empirical.
MOST_VARIABLES = 32
FIRST_SHARE = 20
"""The first sweeps come when one in so many of the allowed evaluations is spent, if not before."""
LATER = 3  # The next come when the work of the other proposers has grown by this factor.
PART_IF_ROUGH = 5
"""A rough function may have endless basins, so its sweeps get one part in so many of the allowance."""
PASSES_IF_LEADING = 2
MOST_PERIODS = 6
MOST_FOLLOWERS, FEWEST_ARRIVALS = 4, 2


class Chains(Proposer):
    takes_gradients: ClassVar = True
    is_check: ClassVar = True

    reseating: Reseating
    usual: Usual
    point: Point
    """The minimum that is re-seated."""
    offer: Point
    due_at: Array
    """The work of the other proposers at which sweeps are next due, or zero while they are under way."""
    is_following: Array = False
    followers: Array = 0
    arrivals: Array = 0
    """Whether it is some other than the best, how many such have set out for the best, and how many got there."""
    has_many_basins: Array = False
    """Whether any sweep has met them. One through a point at which a wave has no height does not."""
    spent: Array = 0
    running: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return task.space.size <= MOST_VARIABLES and task.gradient_cost == 1 and not task.constrained

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        nowhere = Point.unknown(task.space.start_lower)
        due_at = np.iinfo(np.int32).max if task.is_dear else task.allowance // FIRST_SHARE
        return cls(Reseating.begin(task), Usual.none(task), nowhere, nowhere, due_at)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return ROWS

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        is_due = self.is_following | (findings.work >= self.due_at) | findings.has_waited
        return when(
            is_due, lambda: self._may_sweep(task, findings) & self._has_work(task, findings), np.False_
        )

    def is_owed(self, task: Task, findings: Findings) -> Array:
        return (self.running > 0) | self._has_work(task, findings)

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        task, (first, second) = turn.task, random.split(turn.key)
        reseating = self.reseating.advanced(task, first, Terms.unknown(task), self.point.x)
        return self.replace(reseating=reseating, due_at=0), Query(
            reseating.candidates(task, second, Terms.unknown(task))
        )

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        task, depth = turn.task, turn.findings._replace(best=self.point).depth
        seated = self.replace(reseating=self.reseating.seated(), offer=reply.points().best())

        def sweep() -> Any:
            reseating, usual = swept(task, self.reseating, self.usual, reply, self.point.value, depth)
            return self.replace(reseating=reseating, usual=usual)

        told = when(self.reseating.is_sweeping, sweep, seated)
        told = told.replace(
            spent=self.spent + reply.live.sum(),
            has_many_basins=self.has_many_basins | told.reseating.is_fine.any(),
        )
        return told, ~told.reseating.is_sweeping

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        # The first steps of a descent on a narrow peak say little of where it will end, and rivals should be listed.
        reseating = self.reseating
        is_thorough = reseating.is_fine[reseating.variable] | (
            (reseating.passes == 0) & (not turn.task.is_dear)
        )
        starts = Starts.one(self.offer, np.True_, is_thorough=is_thorough, rival=self.point)
        return self.replace(offer=Point.unknown(self.offer.x)), starts

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        task, findings = turn.task, turn.findings
        chain = self.replace(running=ends.running)._moved(turn, ends)
        chain = chain.replace(reseating=chain._planned(task))
        has_arrived, has_work = (
            chain.point.value <= findings.best_value + findings.level,
            chain._has_work(task, findings),
        )
        is_over = chain.is_following & (has_arrived | (~has_work & (ends.running == 0)))
        findings = when(is_over, lambda: findings.counting(task, chain.point.as_batch()), findings)
        ended = chain.replace(
            point=Point.unknown(chain.point.x), is_following=np.False_, arrivals=chain.arrivals + has_arrived
        )
        chain, has_work = select(is_over, (ended, np.False_), (chain, has_work))
        # Once they have begun, the sweeps go on until they have no work or no share.
        pauses = (chain.due_at == 0) & (ends.running == 0) & ~(has_work & chain._may_sweep(task, findings))
        chain = chain.replace(
            due_at=select(pauses, LATER * task.xp.minimum(findings.work, 2**29), chain.due_at)
        )
        is_checked = chain.is_following | (~has_work & (ends.running == 0))
        return chain, findings._replace(is_checked=is_checked, is_vouched_for=chain._agrees)

    @property
    def _agrees(self) -> Array:
        return self._is_trusted & (self.arrivals >= FEWEST_ARRIVALS)

    @property
    def _is_trusted(self) -> Array:
        return self.has_many_basins | (self.arrivals == self.followers)

    def _has_work(self, task: Task, findings: Findings) -> Array:
        allowed = select(findings.evidence.is_rough, task.allowance // PART_IF_ROUGH, task.allowance)
        return (
            (self.point.value < np.inf)
            & (self.spent < allowed)
            & self.reseating.has_work(task, Terms.unknown(task))
        )

    def _may_sweep(self, task: Task, findings: Findings) -> Array:
        """Until the search would stop, sweeps take at most half of its work.

        The exception is a function with many basins in just a few variables, as with a period. Only sweeps help there.
        With ripples in many variables, scans and hops do better, so the remaining sweeps wait for the end.
        """
        fine = self.reseating.is_fine.sum()
        has_periods = (fine == 1) | ((fine > 0) & (3 * fine <= task.space.size))
        has_periods |= (fine == 0) & self.is_following & self.has_many_basins
        has_share = (self.spent < findings.work) & (fine <= MOST_PERIODS)
        return findings.has_waited | ((has_periods | has_share) & ~findings.evidence.is_rough)

    def _planned(self, task: Task) -> Reseating:
        """A further pass waits for the descents of the last."""
        passes = select(self.is_following | task.is_dear | (self.running > 0), 1, PASSES_IF_LEADING)
        return self.reseating.planned(task, Terms.unknown(task), np.inf, passes)

    def _moved(self, turn: Turn, ends: Ends) -> Self:
        """To a new best minimum, to one that its own move has found, or to a fresh one that is to follow."""
        task, findings = turn.task, turn.findings
        own, fresh = ends.lowest(ends.is_mine), ends.lowest(ends.is_independent)
        has_gained = own.value < self.point.value - findings.level
        is_idle = ~self.is_following & ~self.is_owed(task, findings) & (2 * self.spent < task.allowance)
        is_wanted = (
            self._is_trusted & (self.followers < MOST_FOLLOWERS) & ~self._agrees & ~findings.tally.agrees
        )
        has_missed = (fresh.value > findings.best_value + findings.level) & (fresh.value < np.inf)
        follows = is_idle & is_wanted & has_missed & ~findings.evidence.is_rough & ~ends.is_new
        goes_on = has_gained & select(ends.is_new, own.value <= findings.best.value, self.is_following)

        def move() -> Any:
            return self.replace(
                reseating=select(
                    goes_on,
                    self.reseating.after_gain(task, np.inf),
                    self.reseating.anew(task, findings.tally.searches),
                ),
                point=select(ends.is_new, findings.best, select(follows, fresh, own)),
                is_following=~ends.is_new,
                followers=~ends.is_new * (self.followers + follows),
                arrivals=~ends.is_new * self.arrivals,
            )

        return when(ends.is_new | goes_on | follows, move, self)
