"""The local searches of the default method: starting them, and dropping those that will not pay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import Array, if_needed, on_rows, select, take
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.local.default import default_solver
from jaxglob.local.lanes import Lanes, abandon, minimum_values, searching
from jaxglob.local.solver import CONVERGED, Lane
from jaxglob.methods.auto.flights import Flights
from jaxglob.methods.auto.proposer import Starts

# Empirical, and free of units. A descent is futile when it
HOPELESS = 1e-3  # twice in a row promises less than this share of its gap to the minimum that it must beat,
CRAWLING = 0.1  # or closes less than this share of the gap in a window of steps.
BESIDE = 0.02  # A share of each variable's length.


class Descents(NamedTuple):
    """Each field has one row a lane."""

    lanes: Lane
    is_vacant: Array
    """Whether the lane's last descent is over and booked."""
    starts: Point
    rivals: Point
    owners: Array
    """The numbers of the proposers."""
    is_independent: Array
    is_thorough: Array
    is_doubted: Array
    checked_value: Array
    flights: Any
    """`Flights`, if any proposer has them."""

    @classmethod
    def none(cls, task: Task, count: int, may_fly: bool) -> "Descents":
        xp, x = task.xp, task.xp.tile(task.space.start_lower, (count, 1))
        everywhere, nowhere = xp.ones(count, bool), Point.unknown(x)
        lanes, owners = (
            abandon(Lanes.of(task, default_solver(task)).start(x), everywhere),
            xp.zeros(count, np.int32),
        )
        flights = Flights.off(task.space, 0 * x, 0, 1) if may_fly else None
        return cls(
            lanes,
            everywhere,
            nowhere,
            nowhere,
            owners,
            everywhere,
            everywhere,
            everywhere,
            nowhere.value,
            flights,
        )

    @property
    def has_ended(self) -> Array:
        return ~searching(self.lanes) & ~self.is_vacant

    def launched(self, task: Task, starts: Starts, owner: Array, trait: Callable[[str], Array]) -> "Descents":
        """With the chosen starts in the first vacant lanes. `trait` gives a class attribute of their proposer."""
        xp, turns = task.xp, self.is_vacant.cumsum() - 1
        places = (~starts.chosen).argsort(stable=True)[
            xp.minimum(xp.maximum(turns, 0), len(starts.chosen) - 1)
        ]

        def begin(_: Descents, place: Array) -> Descents:
            points, is_thorough = take((starts.points, starts.is_thorough), place)
            rivals = take(starts.rival.as_batch(), 0 * place)
            lanes, no = (
                Lanes.of(task, default_solver(task, trait("first_step"))).start(points.x),
                xp.zeros(len(place), bool),
            )
            owners, flights = xp.full(len(place), owner), None
            if self.flights is not None:
                velocity, steps = (
                    task.space.offset(lanes.x, rivals.x) / lanes.zoom.length,
                    trait("flight_steps"),
                )
                flights = Flights.off(task.space, velocity, steps, trait("flight_cooling") ** (1 / steps))
            is_independent = no | trait("is_independent")
            return Descents(
                lanes, no, points, rivals, owners, is_independent, is_thorough, no, lanes.value, flights
            )

        return on_rows(self.is_vacant & (turns < starts.chosen.sum()), begin, self, places)

    def advanced(self, task: Task, reply: Reply, least_step: Array) -> "Descents":
        if self.flights is None:
            return self._descended(task, reply, least_step)

        def fly(pair: tuple[Flights, Array], reply: Reply, length: Array) -> tuple[Flights, Array]:
            return pair[0].stepped(task.space, reply, length)

        is_flying = reply.live & self.flights.is_on
        flights, trials = on_rows(
            is_flying, fly, (self.flights, self.lanes.trial), reply, self.lanes.zoom.length
        )
        flown = self._replace(flights=flights, lanes=self.lanes._replace(trial=trials))
        reply = reply._replace(live=reply.live & ~is_flying)
        return if_needed(reply.live.any(), lambda: flown._descended(task, reply, least_step), flown)

    def _descended(self, task: Task, reply: Reply, least_step: Array) -> "Descents":
        lanes = Lanes.of(task, default_solver(task)).advance(self.lanes, reply)
        if least_step is not None and not task.constrained:
            # Differences can tell nothing within their own step.
            is_within = (abs(lanes.trial - lanes.zoom.x) < least_step * lanes.zoom.length).all(axis=1)
            is_over = searching(lanes) & is_within & ~lanes.zoom.is_new & (lanes.steps > 1)
            lanes = lanes._replace(
                status=task.xp.where(is_over & is_noisy(task, least_step), CONVERGED, lanes.status)
            )
        # A start that was not screened has no value yet.
        return self._replace(
            lanes=lanes, starts=select(reply.live & (lanes.steps == 1), reply.points(), self.starts)
        )

    def judged(self, task: Task, gap: Array, window: int) -> "Descents":
        """Without the futile ones. A `gap` of zero spares a lane."""
        lanes = self.lanes
        doubts, window_ends = lanes.promise < HOPELESS * gap, lanes.steps % window == 0
        is_crawling = window_ends & (gap > 0) & (self.checked_value < lanes.value + CRAWLING * gap)
        return self._replace(
            lanes=abandon(lanes, (doubts & self.is_doubted) | is_crawling),
            is_doubted=doubts,
            checked_value=task.xp.where(window_ends, lanes.value, self.checked_value),
        )

    def ends(self) -> Point:
        """Where the gradient is NaN a descent gets nowhere, but its start still counts."""
        lanes, reached = self.lanes, self.lanes.points()
        # A start right beside a minimum can be lower only by using the tolerance of the constraints.
        is_beside = (abs(self.starts.x - lanes.x) < BESIDE * lanes.zoom.length).all(axis=1)
        is_shaved = is_beside & (minimum_values(lanes) < np.inf)
        return select(self.starts.beats(reached) & ~is_shaved, self.starts, reached).only(self.has_ended)


def is_noisy(task: Task, least_step: Array) -> Array:
    """Rounding alone calls for no step this long."""
    return least_step > 10 * task.space.eps**0.5
