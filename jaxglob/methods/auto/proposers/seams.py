"""Finding the periodic variables, whose two bounds are one place and so no wall.

A variable is tested once a descent has ended on one of its bounds. If it passes, so are all others with a range as
wide, in groups that grow while they pass and shrink when they fail.
"""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, select, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import LARGE
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width
from jaxglob.problem import seams
from jaxglob.problem.space import Space

# Empirical.
GROWTH = 4
MOST_DOUBT = 12
ASIDE = 0.1  # The share of the way from a minimum to a random point, at which variables are tested.


class Seams(Proposer):
    refines: ClassVar = True

    anywhere: Array
    base: Array
    """The point at which the other variables stay."""
    periodic: Array
    is_suspect: Array
    is_tested: Array
    doubt: Array
    """For each variable, how many have failed since one like it passed. A random fraction settles their order."""
    group_size: Array = 1
    do_ends_agree: Array = False
    """Whether the group has passed the first part of the test."""

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return not (task.space.integer is not None and task.space.integer.all())

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        space, none = task.space, task.xp.zeros(task.space.size, bool)
        # Among many angles, walls would spoil a whole descent, which costs far more than a test. But an x0 goes first.
        may_be = seams.may_be_periodic(space) & (space.size >= LARGE and space.x0 is None)
        unit, doubt = random.uniform(key, (2, space.size), space.dtype)
        anywhere = space.from_unit(unit)
        return cls(anywhere, anywhere, none, may_be & (may_be.cumsum() == 1), none, doubt)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return seams.ROWS

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        return self._waiting.any()

    def is_owed(self, task: Task, findings: Findings) -> Array:
        return self._waiting.any()

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        space, group = turn.task.space, self._group(turn.task.space)
        # Steps of one length could all cancel, as they do when a lattice is turned as a whole.
        weights = 0.5 + random.uniform(turn.key, (space.size,), space.dtype) / 2
        corners, is_needed = seams.corners(space, self.base, group, weights)
        points = select(self.do_ends_agree, seams.crossing(space, self.base, group, weights), corners)
        return self, Query(points, is_needed | self.do_ends_agree)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        xp = turn.task.xp
        values = xp.where(reply.sound[:, None], xp.column_stack([reply.value, reply.constraints]), np.nan)
        has_passed = select(self.do_ends_agree, seams.is_smooth(values), seams.ends_agree(values, reply.live))
        told = select(
            has_passed & ~self.do_ends_agree,
            self.replace(do_ends_agree=np.True_),
            self._judged(turn.task.space, has_passed),
        )
        return told, ~told._waiting.any()

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        """The best descent goes on, if a seam has stopped it."""
        best = turn.findings.best
        return self, Starts.one(best, self._was_stopped(turn, best.x), rival=Point.unknown(best.x))

    def learn(self, turn: Turn, ends: Ends) -> tuple["Seams", Findings]:
        space, findings = turn.task.space, turn.findings
        findings = when((self.periodic != findings.periodic).any(), lambda: self._published(turn), findings)
        is_stopped = seams.is_on_bound(space, ends.points.x) & (ends.points.value < np.inf)[:, None]
        is_new = is_stopped & ~self.is_suspect

        def suspicious() -> "Seams":
            x = ends.lowest(is_new.any(axis=1)).x
            # A minimum is a special place. A height of zero there would hide its phase.
            base = space.xp.where(space.continuous, x + ASIDE * (self.anywhere - x), x)
            return self.replace(base=base, is_suspect=self.is_suspect | is_new.any(axis=0))

        return when(is_new.any(), suspicious, self), findings

    @property
    def _waiting(self) -> Array:
        return self.is_suspect & ~self.is_tested & (self.doubt < MOST_DOUBT)

    def _next(self, space: Space) -> Array:
        return space.xp.where(self._waiting, self.doubt, np.inf).argmin()

    def _as_wide_as_next(self, space: Space) -> Array:
        widths = space.upper - space.lower
        return space.continuous & (abs(widths / widths[self._next(space)] - 1) < space.eps**0.5)

    def _group(self, space: Space) -> Array:
        """The next variable, and those like it that follow."""
        waiting = self._waiting & self._as_wide_as_next(space)
        ranks = waiting.cumsum()
        return waiting & ((ranks - ranks[self._next(space)]) % ranks[-1] < self.group_size)

    def _judged(self, space: Space, has_passed: Array) -> Self:
        xp, group, is_alike = space.xp, self._group(space), self._as_wide_as_next(space)
        count = group.sum()
        is_decided = has_passed | (count == 1)
        judged = self.replace(
            periodic=self.periodic | (group & has_passed),
            is_suspect=self.is_suspect | (is_alike & has_passed),
            is_tested=self.is_tested | (group & is_decided),
            doubt=select(
                has_passed, xp.where(is_alike, self.doubt % 1 - 1, self.doubt), self.doubt + is_decided
            ),
            do_ends_agree=np.False_,
        )
        size = select(has_passed, GROWTH * count, xp.maximum(count // GROWTH, 1))
        return judged.replace(group_size=select(is_alike[judged._next(space)], size, 1))

    def _was_stopped(self, turn: Turn, x: Array) -> Array:
        """Whether a point lies on a seam that was a wall until this turn."""
        is_new = self.periodic & ~turn.findings.periodic
        return (is_new & seams.is_on_bound(turn.task.space, x)).any(axis=-1)

    def _published(self, turn: Turn) -> Findings:
        """With the periodic variables, and without the minima that only their walls had made."""
        xp, findings = turn.task.xp, turn.findings
        is_false = self._was_stopped(turn, findings.minima.x)
        return findings._replace(
            periodic=self.periodic,
            minima=findings.minima._replace(value=xp.where(is_false, np.inf, findings.minima.value)),
            tally=findings.tally._replace(hits=xp.where(is_false, 0, findings.tally.hits)),
        )
