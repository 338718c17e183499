"""Basin hopping that tunes its own step and temperature, for funnels such as those of clusters."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, for_rows, select, take, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import LARGE, Claim
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width

# Empirical. These factors settle where about three hops in ten fall back to where they began.
FIRST_RADIUS, WIDEN, NARROW = 0.1, 1.3, 0.9
TEMPERATURE, OVERSHOOT = 0.1, 0.05
LEAST_PATIENCE = 30  # hops


class Hops(Proposer):
    evaluates: ClassVar = False  # Screening would favour the shortest hops.

    point: Point
    radius: Array = FIRST_RADIUS
    """As a share of the start region."""
    rise: Array = 0.0
    """A running median of how much higher the minima that it hops to are: the unit of its temperature."""
    lowest: Array = np.inf
    stalled: Array = 0
    """The lowest value of this walk, and the hops since it was reached."""

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls(Point.unknown(task.space.start_lower))

    @classmethod
    def claim(cls, task: Task) -> Claim:
        share = (1.5 if task.space.size < LARGE else 6) / task.gradient_price**0.7
        return Claim.of(task, share, if_dear=1.5, delay=15, if_rough=0.5, generosity=0.5)

    def room(self, findings: Findings) -> Array:
        """While the walk often moves, hops from its old place are wasted."""
        return 2 + self.stalled // 2 + findings.ended // 64

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        """Gaussian steps in a share of the variables, from one to all, and mostly many. The fewer move, the further."""
        xp, space, x = turn.task.xp, turn.task.space, self.point.x
        (choice_key, step_key), scale = random.split(turn.key), space.length(x)
        draws = random.uniform(choice_key, (len(turn.wanted), space.size + 2), space.dtype)
        share, jitter, lottery = (
            space.size ** -(draws[:, :1] ** 3),
            2 ** (2 * draws[:, 1:2] - 1),
            draws[:, 2:],
        )
        moves = lottery <= xp.maximum(share, lottery.min(axis=1, keepdims=True))
        step = (
            self.radius
            * jitter
            / xp.sqrt(share)
            * scale
            * random.normal(step_key, lottery.shape, space.dtype)
        )
        if space.integer is not None:
            step = xp.where(space.integer, xp.sign(step) * xp.maximum(abs(step), 1), step)
        # Without bounds, the longest steps would mostly land where the function has died away.
        low, high = (
            xp.minimum(x, space.start_lower) - OVERSHOOT * scale,
            xp.maximum(x, space.start_upper) + OVERSHOOT * scale,
        )
        return self, Starts(
            Point.unknown(xp.clip(space.wrap(x + moves * step), low, high)), turn.wanted, rival=self.point
        )

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        task, findings = turn.task, turn.findings
        # Hops that are under way together all answer to one radius, so each counts for less.
        weight = (ends.running + ends.is_mine.sum()) ** -0.5

        def arrive(row: Array, walker: Self) -> Self:
            return walker._arrived(
                task, random.fold_in(turn.key, row), take(ends.points, row), ends.fell_back[row], weight
            )

        walker = for_rows(ends.is_mine, arrive, self)
        # A walk seldom leaves its funnel, so another funnel needs another walk.
        is_stuck = (walker.stalled > LEAST_PATIENCE + min(task.space.size, 100)) & ends.is_independent.any()
        walker = when(is_stuck, lambda: walker._moved_to(ends.lowest(ends.is_independent)), walker)
        return select(ends.is_elsewhere, walker._moved_to(findings.best), walker), findings

    def _moved_to(self, point: Point) -> Self:
        """A new walk, with the radius and the temperature that this one has learnt."""
        return select(point.value < np.inf, self.replace(point=point, lowest=point.value, stalled=0), self)

    def _arrived(self, task: Task, key: Array, found: Point, fell_back: Array, weight: Array) -> Self:
        """Move to where a hop ended if Metropolis's test allows."""
        xp, comparable = task.xp, ~fell_back & (found.violation == 0) & (self.point.violation == 0)
        rise = select(comparable, found.value - self.point.value, 0.0)
        allowance = -TEMPERATURE * self.rise * xp.log(random.uniform(key, (), task.space.dtype))
        median = select(self.rise > 0, self.rise * select(rise > self.rise, 1.1, 1 / 1.1), rise)
        is_lower = (found.violation == 0) & (found.value < self.lowest - 1e-4 * self.rise)
        return self.replace(
            point=select(found.beats(self.point) | (comparable & (rise < allowance)), found, self.point),
            radius=xp.minimum(
                xp.maximum(self.radius * select(fell_back, WIDEN, NARROW) ** weight, 1e-4), 0.5
            ),
            rise=select(rise > 0, median, self.rise),
            lowest=select(is_lower, found.value, self.lowest),
            stalled=select(is_lower, 0, self.stalled + 1),
        )
