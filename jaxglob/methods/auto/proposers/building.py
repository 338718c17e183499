"""Building a sum of like terms one term at a time.

All terms are switched off. The one that gains most among many random shapes is switched on, and those that are on are
refitted, until all are. Then the term that is missed least is switched off and added anew, for as long as that gains.
A random start seldom has more than a few terms in the right places, and a strong term that is wrong hides the
weak ones.
"""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np

from jaxglob.backend import Array, cond, diagonal, matvec, select, take, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.local.default import default_solver
from jaxglob.local.lanes import Lanes, abandon, searching, trials
from jaxglob.local.solver import Lane
from jaxglob.methods.auto.draws import spread
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width
from jaxglob.methods.auto.sweeps.reseating import ROWS
from jaxglob.methods.auto.sweeps.summands import FEW_TERMS, SHARED, TRIALS, Heights, Summands

# Empirical.
FEWEST_TERMS, MOST_VARIABLES = 3, 200
SHAPES, REFITS = 256, 8  # For each term that is added, so many are tried, and so many of those are refitted.
# A refit ends when a step promises less than
SETTLED = 1e-3  # this share of what the new term has gained,
HOPELESS = 0.1  # or this share of its gap to the lowest refit.
GAIN = 0.02  # A term that is added anew must gain this share of its worth, for another to be tried.
FAINTEST = 1e-3  # The least factor on a drawn height.
PART = 10  # Of the allowance, after which a fit is hard, and of the work, which looking for terms may take.
ENOUGH_HITS = 2


class Building(Proposer):
    """A subclass says what the terms are, and how a shape is judged."""

    takes_gradients: ClassVar = True
    most_steps: ClassVar[int]
    """Of a refit."""

    so_far: Point
    is_off: Array
    """For each variable, whether its term is off in the sum so far."""
    whole: Point
    """The best sum of this build with all terms on."""
    offers: Point
    are_off: Array
    """These two have a row for each refit: its start, and the variables that it holds."""
    refits: Lane
    shapes_left: Array = 0
    """Not positive during the refits."""
    is_under_way: Array = False
    spent: Array = 0
    builds: Array = 0
    hits: Array = 0
    """The builds whose descents reached the best value."""
    running: Array = 0

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return 2 * FEWEST_TERMS <= task.space.size <= MOST_VARIABLES and not task.constrained

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(*_nothing_built(task))

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return ROWS * min(task.lanes, 4)

    def summands(self, task: Task, findings: Findings) -> Summands:
        raise NotImplementedError

    def candidates(self, turn: Turn, summands: Summands, drawn: Array) -> Array:
        """The sum so far, with some of the `drawn` variables of the terms that are off."""
        raise NotImplementedError

    def additions(self, turn: Turn, summands: Summands, reply: Reply) -> tuple[Point, Array, Array]:
        """For each row the sum with one more term, and a variable of that term. Also the number of shapes tried."""
        raise NotImplementedError

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        task, summands = turn.task, self.summands(turn.task, turn.findings)
        xp, rows = task.xp, self.rows(task, turn.width)
        building = when(~self.is_under_way, lambda: self._emptied(turn, summands), self)

        def shapes() -> Query:
            return Query(
                building.candidates(turn, summands, _drawn(task, turn.key, rows)), xp.ones(rows, bool)
            )

        def steps() -> Query:
            query = trials(building.refits)
            if xp is np:
                return query
            return Query(xp.tile(query.x, (rows // REFITS, 1)), xp.pad(query.live, (0, rows - REFITS)))

        return building, cond(building.shapes_left > 0, shapes, steps)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        task, summands = turn.task, self.summands(turn.task, turn.findings)
        told = cond(
            self.shapes_left > 0,
            lambda: self._screened(turn, summands, reply),
            lambda: self._refitted(turn, summands, take(reply, slice(REFITS))),
        )
        return told.replace(spent=self.spent + task.gradient_price * reply.live.sum()), ~told.is_under_way

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        return self, Starts(Point.unknown(self.whole.x[None]), (self.whole.value < np.inf)[None])

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        findings = turn.findings
        has_hit = ends.lowest(ends.is_mine).value <= findings.best_value + findings.level
        hits = self.hits * ~ends.is_new + (has_hit & ends.is_mine.any())
        return self.replace(hits=hits, running=ends.running), findings

    def _has_share(self, findings: Findings) -> Array:
        """It has half of the work, and less with each build that misses."""
        return self.spent / (1 + self.hits) <= (findings.work - self.spent) / (1 + self.builds)

    def _emptied(self, turn: Turn, summands: Summands) -> Self:
        """The first refits are those of the background."""
        x, nothing = _drawn(turn.task, turn.key, REFITS), Point.unknown(self.whole.x)
        begun = self.replace(so_far=nothing, whole=nothing, is_under_way=np.True_, builds=self.builds + 1)
        return begun._without(turn.task, summands, x, turn.task.xp.tile(summands.term != SHARED, (REFITS, 1)))

    def _pruned(self, turn: Turn, summands: Summands) -> Self:
        """Each refit lacks another term."""
        lottery = random.uniform(turn.key, self.is_off.shape, np.float32)
        variables = (-lottery * summands.is_first).argsort()[np.arange(REFITS) % summands.count]
        return self._without(turn.task, summands, self.so_far.x, summands.together[variables])

    def _without(self, task: Task, summands: Summands, x: Array, are_off: Array) -> Self:
        x = task.xp.where(are_off & summands.is_height, summands.off, x)
        return self.replace(are_off=are_off, refits=_lanes(task).start(x))

    def _screened(self, turn: Turn, summands: Summands, reply: Reply) -> Self:
        points, variables, tried = self.additions(turn, summands, reply)
        rows = points.value.reshape(-1, REFITS).argmin(axis=0) * REFITS + np.arange(REFITS)
        found = take(points, rows), self.is_off & ~summands.together[variables[rows]]
        offers, are_off = select(found[0].value <= self.offers.value, found, (self.offers, self.are_off))
        left = self.shapes_left - tried
        refits = when(left <= 0, lambda: _lanes(turn.task).start(offers.x), self.refits)
        return self.replace(offers=offers, are_off=are_off, refits=refits, shapes_left=left)

    def _refitted(self, turn: Turn, summands: Summands, reply: Reply) -> Self:
        """The terms that are off are held, by hiding their derivatives."""
        task, are_on = turn.task, ~self.are_off
        reply = reply._replace(gradient=reply.gradient * are_on)
        if task.least_squares:
            reply = reply._replace(curvature=reply.curvature * are_on[:, None] * are_on[:, :, None])
        refits = _lanes(task).advance(self.refits, reply)
        lowest = refits.value.min()
        is_settled = refits.promise < SETTLED * abs(self.so_far.value - lowest)
        is_hopeless = refits.promise < HOPELESS * (refits.value - lowest)
        building = self.replace(
            refits=abandon(refits, is_settled | is_hopeless | (refits.steps >= self.most_steps))
        )
        return when(~searching(building.refits).any(), lambda: building._advanced(turn, summands), building)

    def _advanced(self, turn: Turn, summands: Summands) -> Self:
        """On from the lowest refit."""
        lowest, is_off = take((self.refits.points(), self.are_off), self.refits.value.argmin())
        is_whole = ~is_off.any()
        has_gained = lowest.value + GAIN * abs(self.so_far.value - lowest.value) < self.whole.value
        building = self.replace(
            so_far=lowest,
            is_off=is_off,
            whole=select(is_whole & (lowest.value < self.whole.value), lowest, self.whole),
            offers=Point.unknown(self.offers.x),
            shapes_left=(~is_whole & (lowest.value < np.inf)) * SHAPES,
            is_under_way=(lowest.value < np.inf) & (~is_whole | has_gained),
        )
        return when(is_whole & has_gained, lambda: building._pruned(turn, summands), building)


class BuildingFits(Building):
    """A Jacobian shows what a faint term would gain at its best height, so a row tries all terms that are off."""

    is_independent: ClassVar = True
    first_step: ClassVar = 0.2
    most_steps: ClassVar = 15

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        """Walks soon re-seat a few terms. With many terms, the first builds come before any sweep."""
        is_hard = (findings.walks.searches > findings.walks.agreeing) | (
            findings.work > task.allowance // PART
        )
        count = self.summands(task, findings).count
        is_due = (self.builds < count - FEW_TERMS) | (is_hard & self._has_share(findings))
        return is_due & (count >= FEWEST_TERMS) & (self.running == 0) & ~findings.tally.agrees

    def summands(self, task: Task, findings: Findings) -> Summands:
        return findings.survey.terms.summands(task)

    def candidates(self, turn: Turn, summands: Summands, drawn: Array) -> Array:
        return turn.task.xp.where(self.is_off & ~summands.is_height, drawn, self.so_far.x)

    def additions(self, turn: Turn, summands: Summands, reply: Reply) -> tuple[Point, Array, Array]:
        xp, stiffness, together = turn.task.xp, diagonal(reply.curvature), summands.together
        is_solved = self.is_off & summands.is_height & (stiffness > 0)
        step = xp.where(is_solved, turn.task.space.clip(reply.x - reply.gradient / stiffness) - reply.x, 0)
        changes = matvec(together.astype(step.dtype), step * (reply.gradient + step * stiffness / 2))
        changes = xp.where(self.is_off, changes, np.inf)
        variables = changes.argmin(axis=1)
        points = Point(
            reply.x + together[variables] * step, reply.value + changes.min(axis=1), reply.violation
        )
        return points, variables, len(reply.x) * (self.is_off & summands.is_first).sum()


class BuildingSums(Building):
    """For a likelihood or any other function of a sum. It finds the terms itself, and judges a shape by its value.

    Greedy builds tend to agree even when they are wrong, so they are no evidence.
    """

    most_steps: ClassVar = 40

    heights: Heights = dataclasses.field(kw_only=True)

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return super().applies(task, width) and task.gradient_cost == 1 and not task.is_dear

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(*_nothing_built(task), heights=Heights.unknown(task, key))

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        may_look = (findings.evidence.known.count > 1) & (findings.work > PART * TRIALS * task.space.size)
        is_due = (
            (self.heights.summands.count >= FEWEST_TERMS) & (self.running == 0) & (self.hits < ENOUGH_HITS)
        )
        return select(self.heights.is_complete, is_due & self._has_share(findings), may_look)

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        rows, build = self.rows(turn.task, turn.width), super().ask
        return cond(
            self.heights.is_complete, lambda: build(turn), lambda: (self, self.heights.query(turn.task, rows))
        )

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        def look() -> tuple[Self, Array]:
            heights = self.heights.told(turn.task, reply)
            return self.replace(heights=heights), heights.is_complete

        build: Any = functools.partial(super().tell, turn, reply)
        return cond(self.heights.is_complete, build, look)

    def summands(self, task: Task, findings: Findings) -> Summands:
        return self.heights.summands

    def candidates(self, turn: Turn, summands: Summands, drawn: Array) -> Array:
        xp, rows = turn.task.xp, np.arange(len(drawn))
        unit = random.uniform(~turn.key, (len(rows), 1), drawn.dtype)
        # Half of the heights are scaled down, since the terms that are still missing are the weak ones.
        weaker = summands.off + (drawn - summands.off) * FAINTEST**unit
        drawn = xp.where(summands.is_height & (rows // REFITS % 2 == 0)[:, None], weaker, drawn)
        return xp.where(summands.together[self._tried(turn, summands, len(rows))], drawn, self.so_far.x)

    def additions(self, turn: Turn, summands: Summands, reply: Reply) -> tuple[Point, Array, Array]:
        return reply.points().only(reply.sound), self._tried(turn, summands, len(reply.x)), len(reply.x)

    def _tried(self, turn: Turn, summands: Summands, rows: int) -> Array:
        """For each row, a variable of a term that is off."""
        lottery = random.uniform(random.fold_in(turn.key, 2), (rows, len(self.is_off)), np.float32)
        return (lottery * (self.is_off & summands.is_first)).argmax(axis=1)


def _nothing_built(task: Task) -> tuple[Point, Array, Point, Point, Array, Lane]:
    x = task.xp.tile(task.space.start_lower, (REFITS, 1))
    nothing, are_off = Point.unknown(x[0]), task.xp.zeros(x.shape, bool)
    return nothing, are_off[0], nothing, Point.unknown(x), are_off, _lanes(task).start(x)


def _lanes(task: Task) -> Lanes:
    return Lanes.of(task, default_solver(task))


def _drawn(task: Task, key: Array, rows: int) -> Array:
    """Points of the start region, on all its scales."""
    first, second = random.split(key)
    unit = random.uniform(first, (rows, task.space.size), task.space.dtype)
    turns = random.integers(second, (rows,), 120)
    # Narrow terms are the hard ones to hit, so most widths are drawn on a logarithmic scale.
    turns = task.xp.where(np.arange(rows) % 3 > 0, turns // 4 * 4 + 2, turns)
    return spread(task.space, unit, turns, np.True_)
