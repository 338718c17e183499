"""Looking closely at a new record, since the lowest values of a function may belong to no minimum.

At a pole, at a component that has collapsed onto one datum, and where rounding error has taken over, the value jumps
when the point moves in its last digits. At a minimum it does not, even at a kink or beside a wall.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.findings import Findings

AGAIN, BACK, ONWARD, FAR_BACK, OUTWARD, INWARD = range(6)
"""The points of a test."""

# Empirical.
ROUNDINGS = 16
LEAST_JUMP = 1e-4  # As a share of the size of the values.
UNSETTLED = 0.3  # As a share of the change over a far longer way.


class Vetting(NamedTuple):
    passed: Array = np.inf
    """The value of the last record that has."""
    is_unattained: Array = False
    """Whether the function goes on falling beyond that record, however slowly."""
    singular: Array = 0
    """How many records have failed."""
    vouched: Array = np.inf
    """From the first of them on, the result is only what the search vouches for. This is its value."""
    vouches: Array = False
    """Whether it is being evaluated again for that purpose."""
    next_stage: Array = 0

    def doubts(self, findings: Findings, end: Point) -> Array:
        bar = findings.best._replace(value=findings.best.value - findings.level)
        return end.beats(bar) & (end.violation == 0) & (end.value != self.passed)

    def is_behind(self, findings: Findings) -> Array:
        """Whether the best minimum has yet to be vouched for."""
        return (self.singular > 0) & (findings.best.value < np.inf) & (findings.best.value != self.vouched)

    def judged(
        self, task: Task, findings: Findings, start: Point, end: Point, reply: Reply
    ) -> tuple["Vetting", Array]:
        """With whether the end of this descent is singular."""
        xp, changes = task.xp, abs(reply.value - end.value)
        is_known = findings.best_value < np.inf
        depth, value = select(
            is_known, (findings.depth, findings.best.value), (start.value - end.value, end.value)
        )
        size = xp.maximum(depth, abs(value))
        jump = xp.minimum(changes[BACK], changes[ONWARD])
        is_singular = (jump < np.inf) & (jump > max(LEAST_JUMP, 30 * task.space.eps**0.5) * size)
        is_singular &= jump > UNSETTLED * xp.where(changes[FAR_BACK] < np.inf, changes[FAR_BACK], 0)
        # Random noise has a probe of its own.
        is_singular &= changes[AGAIN] < UNSETTLED * jump
        level = 100 * task.space.eps * size
        is_unattained = (reply.value[OUTWARD] <= end.value + level) & (
            reply.value[INWARD] > end.value + level
        )
        passed = self._replace(passed=end.value, is_unattained=is_unattained)
        return select(is_singular, self._replace(singular=self.singular + 1), passed), is_singular


def probes(task: Task, start: Array, x: Array, length: Array) -> Query:
    """For a descent from `start` to `x`. The way back is the one most likely to avoid a wall."""
    xp, space = task.xp, task.space
    way = space.offset(start, x) / length * space.continuous
    way = way / abs(way).max(initial=np.finfo(space.dtype).tiny) * length
    nudge = xp.sign(way) * xp.maximum(space.eps**0.75 * abs(way), ROUNDINGS * space.eps * abs(x))
    beyond = x - xp.clip(x, space.start_lower, space.start_upper)
    is_open = abs(xp.where(beyond > 0, space.upper, space.lower)) == np.inf
    beyond = xp.where(is_open & (abs(beyond) > space.scale), beyond, 0)
    points = xp.stack([x, x + nudge, x - nudge, x + space.eps**0.25 * way, x + beyond, x - beyond])
    return Query(points, (np.arange(len(points)) < OUTWARD) | beyond.any())
