"""Sharing work among the proposers. Work is counted in values, and a gradient at its price."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Task

LARGE = 64
"""From this many variables on, nothing holds a matrix or a population."""

# Empirical.
BONUS, PEAK_SHARE = 7, 8
LEAST_NOVELTY, LEAST_NOVELTY_IF_ROUGH = 0.01, 0.7
FAIR_CHANCE, LEAST_FAVOUR = 2000, 0.1
FEWEST_IN_ROWS = 18  # variables


class Claim(NamedTuple):
    share: float = 0
    share_if_rough: float = 0
    delay: float = 0
    """The reading of its clock at the start. It keeps costly proposers away from problems that a few descents solve."""
    generosity: float = 1
    """The credit for a new best minimum, in multiples of the work that it took."""

    @classmethod
    def of(
        cls,
        task: Task,
        share: float,
        if_dear: float,
        delay: float,
        if_rough: float = 1,
        generosity: float = 1,
    ) -> "Claim":
        """`delay` is for each variable, and `if_rough` is a factor."""
        usual = if_dear if favours_descents(task) and share else share
        return cls(
            usual, if_rough * share, delay * min(task.space.size, 20) * task.gradient_price**0.3, generosity
        )


class Effort(NamedTuple):
    """Stride scheduling. Each proposer has a clock that runs while it works, the more slowly the larger its share,
    and the one with the earliest clock goes next.

    A new best minimum earns its finder credit: work at the peak share. That share is finite, so endless small
    gains cannot starve the others.
    """

    claims: Claim
    """Like the other fields, with one entry a proposer."""
    clock: Array
    credit: Array
    unrewarded: Array
    """The work since its last new best minimum."""

    @classmethod
    def start(cls, task: Task, claims: Sequence[Claim]) -> "Effort":
        xp, table = task.xp, Claim(*task.xp.asarray(claims, task.space.dtype).T)
        zeros = xp.zeros_like(table.share)
        return cls(table, xp.where(table.share > 0, table.delay, xp.inf), zeros, zeros)

    def charged(
        self, task: Task, work: Array, is_independent: Array, novelty: Array, is_rough: Array
    ) -> "Effort":
        """Run the clocks.

        The less often descents end somewhere new, the more the others yield to independent starts: they follow the
        lie of the land, which has been leading to the same minima. On a rough function it is the descents that
        yield, since only a population can finish what they leave.
        """
        xp = task.xp
        shares, least = select(
            is_rough, (self.claims.share_if_rough, LEAST_NOVELTY_IF_ROUGH), (self.claims.share, LEAST_NOVELTY)
        )
        shares = xp.where(is_independent, shares, shares * xp.maximum(novelty, least))
        if is_structured(task):
            waits = FAIR_CHANCE + xp.where(is_independent | (shares == 0), xp.inf, self.unrewarded)
            shares = xp.where(is_independent, shares, shares * xp.maximum(waits.min() / waits, LEAST_FAVOUR))
        shares = xp.where(self.credit > 0, xp.maximum(shares, PEAK_SHARE), shares)
        clock = xp.where(shares > 0, self.clock + work / shares, self.clock)
        # Only differences matter, and small numbers keep float32 clocks ticking.
        clock = xp.where(clock < xp.inf, clock - clock.min(), xp.inf)
        return Effort(self.claims, clock, xp.maximum(self.credit - work, 0), self.unrewarded + work)

    def rewarded(self, task: Task, finder: Array) -> "Effort":
        """Credit in proportion to what the improvement cost, plus a bonus of a few values a variable."""
        earns = np.arange(len(self.clock)) == finder
        credit = self.claims.generosity * (self.unrewarded + BONUS * min(task.space.size, 100))
        return self._replace(credit=self.credit + earns * credit, unrewarded=~earns * self.unrewarded)

    def encouraged(self, has_gained: Array) -> "Effort":
        """After these proposers have beaten the minima from which they set out."""
        return self._replace(unrewarded=~has_gained * self.unrewarded)


def is_structured(task: Task) -> bool:
    """Whether it has so many variables, or rows, that only a few kinds of start can pay. Those must be found out."""
    return task.space.size >= (LARGE if task.space.table is None else FEWEST_IN_ROWS)


def favours_descents(task: Task) -> bool:
    """A population needs thousands of values to do what a few descents do, and a dear function has none to spare."""
    return task.is_dear and task.gradient_cost == 1 and task.space.size < LARGE
