"""Local searches from low-discrepancy starts."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.arrays import lowest
from jaxglob.engine.options import option
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.tally import Tally, counted_values, level_of
from jaxglob.engine.widths import MOST_LANES
from jaxglob.local.curvature import with_inverses
from jaxglob.local.default import default_solver
from jaxglob.local.lanes import Lanes, abandon, minimum_values, searching, trials
from jaxglob.local.quasi_newton import QuasiNewton
from jaxglob.local.solver import Lane, LocalSolver
from jaxglob.methods.shared.migration import uncounted, with_state

DESCEND, REFILL = range(2)
FEWEST_SEARCHES, DOUBT = 5, 3
"""Empirical, for a result to be confirmed. See `Tally.has_tried`."""


class State(NamedTuple):
    stage: jax.Array | int
    key: jax.Array
    lanes: Lane
    started: jax.Array
    """How many searches have begun."""
    minima: Archive
    tally: Tally
    lowest_start: jax.Array
    """The lowest value at a start from which a search has descended."""
    start_values: jax.Array


def _with_tally(arrays: Arrays) -> Arrays:
    unknown = np.full_like(arrays["run.state.lanes.value"], np.inf)
    return with_state(
        arrays, {"tally": uncounted(unknown.dtype), "lowest_start": unknown[0], "start_values": unknown}
    )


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

    migrations: ClassVar = (_with_tally, with_inverses)

    def init(self, task: Task, key: jax.Array) -> State:
        numbers = jnp.arange(self.lanes or task.width(4, MOST_LANES), dtype=jnp.int32)
        lanes = self._lanes(task).start(self._start_points(task, key, numbers))
        lanes = abandon(lanes, ~self._wanted(task, numbers))
        minima, tally, unknown = (
            Archive.empty(task.space),
            Tally.empty(task.space),
            jnp.full_like(lanes.value, jnp.inf),
        )
        return State(DESCEND, key, lanes, searching(lanes).sum(), minima, tally, unknown[0], unknown)

    def stages(self, task: Task) -> Sequence[Stage]:
        return Evaluate(self.ask, self.tell, gradient=True), Decide(self.refill)

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        return state, trials(state.lanes)

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        lanes = self._lanes(task).advance(state.lanes, reply)
        lanes = abandon(lanes, lanes.steps >= self.max_steps)
        one_ended = (reply.live & ~searching(lanes)).any()
        start_values = jnp.where(lanes.steps == 1, lanes.value, state.start_values)
        return state._replace(
            stage=jnp.where(one_ended, REFILL, DESCEND),
            lanes=lanes,
            lowest_start=jnp.minimum(
                state.lowest_start, lowest(jnp.where(lanes.value < start_values, start_values, jnp.inf))
            ),
            start_values=start_values,
        )

    def refill(self, task: Task, state: State) -> State:
        minima = state.minima.add_all(task.space, state.lanes.x, minimum_values(state.lanes))
        ended = ~searching(state.lanes)
        numbers = state.started + jnp.cumsum(ended, dtype=jnp.int32) - 1
        chosen = ended & self._wanted(task, numbers)
        # A lane that stays idle must not be counted again.
        counted = state.lanes._replace(steps=jnp.where(ended, 0, state.lanes.steps))
        lanes = self._lanes(task).refill(counted, chosen, self._start_points(task, state.key, numbers))
        stage = jnp.where(searching(lanes).any(), DESCEND, FINISHED)
        started = state.started + chosen.sum(dtype=jnp.int32)
        tally = _tallied(task, state, minima)
        return state._replace(stage=stage, lanes=lanes, started=started, minima=minima, tally=tally)

    def may_stop(self, task: Task, state: State) -> jax.Array | bool:
        ended = state.started - len(state.lanes.x)
        return self._is_endless & (ended >= 20 + 10 * task.space.n + task.space.opening_rows)

    def for_padding(self) -> Method | None:
        return self.unchecked(starts=self.starts or 0) if type(self.local) is QuasiNewton else None

    def searches_starts(self) -> bool:
        return True

    def report(self, task: Task, state: State) -> Report:
        confirmed = state.tally.agrees & state.tally.has_tried(FEWEST_SEARCHES, DOUBT)
        return Report(state.started, state.minima, tally=state.tally, confirmed=confirmed)

    def _wanted(self, task: Task, numbers: jax.Array) -> jax.Array:
        if self.starts is None:
            return jnp.ones(len(numbers), bool)
        return self._is_endless | (numbers < jnp.maximum(self.starts, task.space.opening_rows))

    @property
    def _is_endless(self) -> jax.Array | bool:
        return self.starts is None or self.starts == 0

    def _start_points(self, task: Task, key: jax.Array, numbers: jax.Array) -> jax.Array:
        space = task.space
        unit = random.low_discrepancy(key, numbers, space.size, space.dtype)
        return space.with_starts(space.spread(unit, numbers), numbers)

    def _lanes(self, task: Task) -> Lanes:
        if task.least_squares and type(self.local) is QuasiNewton:
            return Lanes.of(task, default_solver(task, self.local.first_step))
        return Lanes.of(task, self.local)


def _tallied(task: Task, state: State, minima: Archive) -> Tally:
    """With the searches that have just ended."""
    space, lanes, best = task.space, state.lanes, lowest(minima.value)
    level = level_of(space, best, state.lowest_start)
    has_ended = ~searching(lanes) & (lanes.steps > 0)
    values = jnp.where(has_ended, counted_values(lanes.value, lanes.violation), jnp.inf)
    tally = state.tally.following(space, state.minima, minima, best, level)
    return tally.counting(space, minima, lanes.x, values, best, level)
