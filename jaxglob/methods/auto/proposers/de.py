"""Runs of differential evolution, for functions with ridges, rings, kinks or penalty walls."""

from typing import Self

import numpy as np

from jaxglob.backend import Array, select, when
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import LARGE, Claim
from jaxglob.methods.auto.proposer import CANDIDATES, Turn, Width
from jaxglob.methods.auto.proposers.fresh import anywhere
from jaxglob.methods.auto.proposers.population import Evolving, is_hopeless, room_for_cmaes
from jaxglob.methods.de.population import (
    EVALUATIONS_PER_VARIABLE,
    Breeder,
    Population,
    capacity,
    default_size,
)

# Empirical. Its best point is polished at this width, and then each time that it has narrowed by this factor.
FIRST_MILESTONE, NARROWING = 0.02, 30
ADMISSION = 0.5  # From this share of a run's planned length on, the best minimum joins the population.


class DeRuns(Evolving):
    """The length doubles from run to run, and starts again short after five."""

    population: Population
    lowest: Array
    """The best value at the end of the last generation."""
    sequence: Array
    drawn: Array
    """The key of the low-discrepancy sequence for first generations, and how much of it is used."""

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return task.space.size < LARGE

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        nowhere, empty = Point.unknown(task.space.start_lower), _breeder(task, width).empty()
        return cls(nowhere, False, np.int32(-1), 0.0, 0, empty, np.inf, key, 0)._restarted(task, width)

    @classmethod
    def claim(cls, task: Task) -> Claim:
        delay = 60 * room_for_cmaes(task.space.size)
        return Claim.of(task, min(0.7 * task.gradient_price**0.7, 4), if_dear=0.1, delay=delay)

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        return _breeder(task, width).batch

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        breeder = _breeder(turn.task, turn.width)
        query = breeder.ask(self.population, turn.key)

        def first_members() -> Array:
            numbers = self.drawn + np.arange(breeder.batch)
            return anywhere(turn.task.space, self.sequence, numbers, self.runs + 0 * numbers)

        return self, query._replace(x=when(self.population.is_filling, first_members, query.x))

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        population, count = (
            _breeder(turn.task, turn.width).tell(self.population, turn.key, reply),
            reply.live.sum(),
        )
        told = self.replace(
            population=population, used=self.used + count, drawn=self.drawn + count * population.is_filling
        )
        is_complete = population.told >= population.size
        told = when(is_complete, lambda: told._bred(turn), told)
        return told, is_complete & told.is_ready(turn)

    def is_ahead(self, bar: Point) -> Array:
        return self.lowest < bar.value

    def _bred(self, turn: Turn) -> Self:
        breeder, progress = _breeder(turn.task, turn.width), self.population.progress
        survey, minimum = breeder.survey(self.population), turn.findings.best
        is_behind, has_narrowed = minimum.beats(survey.best), survey.width < self.milestone
        is_over = breeder.has_converged(survey) | is_hopeless(turn, survey.best, survey.spread)
        is_over |= progress >= select(is_behind, 1, 2)
        population = breeder.next_generation(self.population)
        bred = self.offering(
            turn, survey.best, survey.spread, is_over | has_narrowed, survey.best.value < self.lowest
        )
        bred = bred.replace(
            population=when(
                is_behind & (progress > ADMISSION), lambda: breeder.admit(population, minimum), population
            ),
            milestone=select(has_narrowed, survey.width / NARROWING, self.milestone),
            lowest=survey.best.value,
        )
        return when(is_over, lambda: bred._restarted(turn.task, turn.width), bred)

    def _restarted(self, task: Task, width: Width) -> Self:
        breeder, n, runs = _breeder(task, width), task.space.size, self.runs + 1
        # Lanes that are always in use cost no more steps for being full.
        growth, least = 2.0 ** (runs % 5), 16 if width.grows else max(16, breeder.batch)
        size = task.xp.maximum(default_size(n) * growth**0.5, least)
        planned = growth * EVALUATIONS_PER_VARIABLE * n * max(1, least / (2 * default_size(n)))
        population = breeder.restart(self.population, size, planned)
        return self.replace(population=population, runs=runs, milestone=FIRST_MILESTONE, lowest=np.inf)


def _breeder(task: Task, width: Width) -> Breeder:
    most = capacity(task.space.size)
    return Breeder(task, min(CANDIDATES * width.places, most), most)
