"""What the ends of descents tell about a function in general, and how long its best minimum must stand."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.archive import CAPACITY, Archive
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import is_structured
from jaxglob.methods.auto.findings import Findings

# All of these are empirical.
FADING = 0.7
"""How much of the novelty one more descent leaves as it was."""
NEGLIGIBLE = 1e-8
"""A gain of this share of the way down from the starts does not lengthen the search."""
ROUNDING = 1e-12
"""Values that differ by this share of their depth are level. It decides near zero, where eps |f| cannot."""
WAIT, WAIT_PER_MINIMUM, WAIT_PER_FIND = 140, 75, 2.0
CONFIRMATION = 0.5
A_WHILE, LONGER_IF_UNSURE = 0.25, 4  # Factors on the wait.
YIELDING = 0.05  # A factor on the novelty.
UNSEEN_MINIMA = 4
"""So many more are assumed until the best is found again: having met few may only mean that descents are slow."""


class Evidence(NamedTuple):
    known: Archive
    """The ends of descents, converged or not."""
    novelty: Array
    """A running share of the independent descents that ended in no known minimum."""
    confirmations: Array
    """How many of them have come down to the best minimum since it was found."""
    is_rough: Array
    """Whether the descent that found the best minimum stalled on a slope, as at a kink, or had no slope to follow."""

    @classmethod
    def none(cls, task: Task) -> "Evidence":
        return cls(Archive.empty(task.space), 1.0, 0, False)

    def after_descents(self, counted: Array, repeated: Array, confirmed: Array) -> "Evidence":
        """Take in the `counted` lanes, of which some `repeated` a minimum, and some of those the best."""
        count = counted.sum()
        new_share = 1 - (counted & repeated).sum() / (count + (count == 0))
        return self._replace(
            novelty=new_share + FADING**count * (self.novelty - new_share),
            confirmations=self.confirmations + (counted & confirmed).sum(),
        )

    def is_blank(self, task: Task, findings: Findings) -> Array:
        """Whether the function has shown one value or none, and no slope."""
        count = self.known.count
        return (
            (findings.lowest_start == np.inf)
            & (self.is_rough | (count == 0))
            & (count <= 1)
            & (not task.constrained)
        )

    def mood(self, task: Task, findings: Findings) -> tuple[Array, Array]:
        """The novelty and the roughness by which effort is shared."""
        is_telling = ~self.is_blank(task, findings)
        novelty = self.novelty * select(self._wants_witnesses(task, findings), YIELDING, 1.0)
        # Nothing but the values can guide a search among whole numbers, so they do not make a function rough.
        return novelty * is_telling, self.is_rough & is_telling & (task.space.integer is None)

    def wait(self, task: Task, findings: Findings) -> Array:
        """The work for which the best minimum must stand."""
        few, many = min(task.space.size, 10), min(task.space.size, 100)
        doubt = abs(self.known.count - 1) / (1 + CONFIRMATION * self.confirmations) + UNSEEN_MINIMA * (
            self.confirmations == 0
        )
        # Descents that stall at a kink agree on the place, but not on its last digits.
        doubt = select(self.is_rough, CAPACITY - 1, doubt)
        wait = (WAIT * (few + 1) + WAIT_PER_MINIMUM * (many + 1) * doubt) * task.gradient_price**0.25
        if task.space.integer is not None and task.constrained:
            wait *= 3  # No descent can repair a whole number, so most end infeasible.
        return select(
            self.is_blank(task, findings),
            1000 * few**2,
            task.xp.maximum(wait, WAIT_PER_FIND * findings.found_at),
        )

    def _wants_witnesses(self, task: Task, findings: Findings) -> Array:
        """Whether a fresh start has reached the best minimum, which has stood for a while and lacks only evidence."""
        if task.gradient_cost > 1 or is_structured(task):
            return np.False_
        waits = (findings.work - findings.found_at) / self.wait(task, findings)
        is_due = (waits > A_WHILE) & (waits < LONGER_IF_UNSURE)
        return is_due & (findings.tally.agreeing > 0) & ~findings.tally.agrees
