"""Runs of CMA-ES, for functions that are rugged, flat, not smooth or without a usable gradient."""

from typing import Any, Self

import numpy as np

from jaxglob.backend import Array, select, when
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import LARGE, Claim
from jaxglob.methods.auto.proposer import CANDIDATES, Turn, Width
from jaxglob.methods.auto.proposers.population import Evolving, is_hopeless, room_for_cmaes
from jaxglob.methods.cmaes.rates import default_population, doublings
from jaxglob.methods.cmaes.strategy import Distribution, Strategy

# Empirical.
SIGMA, LARGEST_POPULATION, LEVELS = 0.2, 256, 5
NARROWING = 15  # Its best point is polished each time that a run has narrowed by this factor.


class CmaesRuns(Evolving):
    """The population doubles from run to run, and starts again small after five."""

    run: Distribution
    is_over: Array

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        x = task.space.start_lower
        return cls(Point.unknown(x), False, -1, 0.0, 0, _strategy(task, width).start(key, x, SIGMA, 0), True)

    @classmethod
    def claim(cls, task: Task) -> Claim:
        share = 4 * room_for_cmaes(task.space.size) if task.space.size < LARGE else 0.6
        return Claim.of(task, share, if_dear=0.1, delay=40)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return _strategy(task, width).batch

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        strategy = _strategy(turn.task, turn.width)

        def next_run() -> Any:
            # Runs take turns to start afresh and at the best minimum.
            x, runs = (
                select(self.runs % 2 == 0, turn.findings.best.x, turn.findings.last_start),
                self.runs + 1,
            )
            run = strategy.start(turn.key, x, SIGMA, runs % LEVELS)
            return self.replace(run=run, runs=runs, milestone=SIGMA / NARROWING, is_over=np.False_)

        ready = when(self.is_over, next_run, self)
        return ready, strategy.ask(ready.run)

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        told = self.replace(
            run=_strategy(turn.task, turn.width).tell(self.run, reply), used=self.used + reply.live.sum()
        )
        is_complete = told.run.told >= told.run.population
        told = when(is_complete, lambda: told._adapted(turn), told)
        return told, is_complete & told.is_ready(turn)

    def is_ahead(self, bar: Point) -> Array:
        return self.run.best.beats(bar) & ~self.is_over

    def _adapted(self, turn: Turn) -> Self:
        strategy = _strategy(turn.task, turn.width)
        run = strategy.adapt(self.run)
        width, lowest = strategy.width(run), run.best._replace(value=run.lowest)
        is_over = (
            strategy.has_converged(run) | strategy.has_failed(run) | is_hopeless(turn, lowest, run.spread)
        )
        has_narrowed, has_gained = width < self.milestone, run.improved_in == self.run.generation
        adapted = self.replace(
            run=run, is_over=is_over, milestone=select(has_narrowed, width / NARROWING, self.milestone)
        )
        return adapted.offering(turn, run.best, run.spread, is_over | has_narrowed, has_gained)


def _strategy(task: Task, width: Width) -> Strategy:
    """Small populations are left out, since descents do their work. Lanes that are always in use are kept busy."""
    size, crowd = task.space.size, 1 if width.grows else width.lanes
    first = min(
        max(CANDIDATES * -(-2 * default_population(size) // CANDIDATES), 2 * crowd), 2 * LARGEST_POPULATION
    )
    populations = doublings(first, max(LARGEST_POPULATION, min(8 * crowd, 2 * LARGEST_POPULATION)))[:LEVELS]
    return Strategy(
        task, min(CANDIDATES * width.places, populations[-1]), populations, diagonal=size >= LARGE
    )
