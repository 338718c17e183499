"""Local searches from low-discrepancy starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import Tally, counted_values, level_of
from jaxglob.local.default import suited
from jaxglob.local.lanes import Lanes, abandon, minimum_values, searching, trials
from jaxglob.local.quasi_newton import QuasiNewton
from jaxglob.local.solver import Lane, LocalSolver

DESCEND, REFILL = range(2)
FEWEST_SEARCHES, DOUBT = 5, 3
"""Empirical, for a result to be confirmed. See `Tally.has_tried`."""


class State(NamedTuple):
    stage: Array
    key: Array
    lanes: Lane
    started: Array
    """How many searches have begun."""
    minima: Archive
    tally: Tally
    lowest_start: Array
    """The lowest value at a start from which a search has descended."""
    start_values: Array


class Multistart(Method):
    """Run a local search from each point of a low-discrepancy sequence, and keep the best minimum.

    Start k is at frac(shift + k sqrt(p)) of the start region, with one prime p for each of the first six
    variables and uniform draws for the others. `nit` counts the searches begun.

    Args:
        starts: How many searches to run. By default as many as the budget allows, or 20 + 10 n without one.
            The points in `minimize(starts=)` come first, and are all searched from.
        lanes: How many run side by side. By default 4 on a CPU and 256 on an accelerator.
        local: The local solver. In `least_squares`, Levenberg-Marquardt takes the place of `QuasiNewton`.
        max_steps: The largest number of steps in one search.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> def fun(x):
        ...     return jnp.sum(x**2 + 4 * jnp.sin(3 * x))
        >>> result = jaxglob.minimize(fun, bounds=[(-5, 5)] * 2, method=jaxglob.Multistart())
        >>> round(float(result.fun), 2)
        -7.48
    """

    starts: int | None = option(default=None, at_least=1)
    lanes: int | None = option(default=None, static=True, at_least=1)
    local: LocalSolver = QuasiNewton()
    max_steps: int = option(default=5000, at_least=1)

    def init(self, task: Task, key: Array, ended: Array = 0) -> State:
        xp, space = task.xp, task.space
        numbers = ended + xp.arange(self._width(task), dtype=np.int32)
        lanes = self._lanes(task).start(self._start_points(task, key, numbers))
        lanes = abandon(lanes, ~self._wanted(task, numbers))
        unknown = xp.full_like(lanes.value, xp.inf)
        started = ended + searching(lanes).sum()
        return State(
            DESCEND, key, lanes, started, Archive.empty(space), Tally.empty(space), unknown[0], unknown
        )

    def recalled(self, task: Task, state: State, best: Point, minima: Archive, tally: Tally) -> State:
        state = self.init(task, state.key, tally.searches)._replace(minima=minima, tally=tally)
        return state._replace(stage=DESCEND if searching(state.lanes).any() else FINISHED)

    def stages(self, task: Task) -> Sequence[Stage]:
        steps = task.round(self._width(task))
        return Evaluate(self.ask, self.tell, gradient=True, steps=steps), Decide(self.refill)

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        return state, trials(state.lanes)

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        xp = task.xp
        lanes = self._lanes(task).advance(state.lanes, reply)
        lanes = abandon(lanes, lanes.steps >= self.max_steps)
        one_ended = ((lanes.steps > 0) & ~searching(lanes)).any()
        start_values = xp.where(lanes.steps == 1, lanes.value, state.start_values)
        lowest_start = xp.where(lanes.value < start_values, start_values, state.lowest_start).min()
        return state._replace(
            stage=xp.where(one_ended, REFILL, DESCEND),
            lanes=lanes,
            lowest_start=xp.minimum(state.lowest_start, lowest_start),
            start_values=start_values,
        )

    def refill(self, task: Task, state: State) -> State:
        xp = task.xp
        ended = ~searching(state.lanes)
        state = _tallied(task, state)
        numbers = state.started + ended.cumsum() - 1
        chosen = ended & self._wanted(task, numbers)
        # A lane that stays idle must not be counted again.
        counted = state.lanes._replace(steps=xp.where(ended, 0, state.lanes.steps))
        lanes = self._lanes(task).refill(counted, chosen, self._start_points(task, state.key, numbers))
        stage = xp.where(searching(lanes).any(), DESCEND, FINISHED)
        return state._replace(stage=stage, lanes=lanes, started=state.started + chosen.sum())

    def may_stop(self, task: Task, state: State) -> Array:
        ended = state.started - len(state.lanes.x)
        return self.starts is None and ended >= 20 + 10 * task.space.size + task.space.opening_rows

    def searches_starts(self) -> bool:
        return True

    def report(self, task: Task, state: State) -> Report:
        confirmed = state.tally.agrees & state.tally.has_tried(FEWEST_SEARCHES, DOUBT)
        return Report(state.started, state.minima, tally=state.tally, confirmed=confirmed)

    def _width(self, task: Task) -> int:
        return self.lanes or task.width(4, 256)

    def _wanted(self, task: Task, numbers: Array) -> Array:
        most = np.inf if self.starts is None else task.xp.maximum(self.starts, task.space.opening_rows)
        return numbers < most

    def _start_points(self, task: Task, key: Array, numbers: Array) -> Array:
        space = task.space
        unit = random.low_discrepancy(key, numbers, space.size, space.dtype)
        return space.with_starts(space.spread(unit, numbers), numbers)

    def _lanes(self, task: Task) -> Lanes:
        return Lanes.of(task, suited(task, self.local))


def _tallied(task: Task, state: State) -> State:
    """With the searches that have just ended."""
    xp, space, lanes = task.xp, task.space, state.lanes
    minima, is_replaced = state.minima.add_tracking(space, lanes.x, minimum_values(lanes))
    best = minima.value.min()
    level = level_of(space, best, state.lowest_start)
    has_ended = ~searching(lanes) & (lanes.steps > 0)
    values = xp.where(has_ended, counted_values(lanes.value, lanes.violation), xp.inf)
    tally = state.tally.following(is_replaced, best, level).counting(
        space, minima, lanes.x, values, best, level
    )
    return state._replace(minima=minima, tally=tally)
