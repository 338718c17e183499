"""Differential evolution with restarts of growing length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, select, when
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.de.population import (
    EVALUATIONS_PER_VARIABLE,
    Breeder,
    Population,
    capacity,
    default_size,
)

BREED, REVIEW = range(2)
RESTARTS_WITHOUT_BUDGET = 2
MOST_DOUBLINGS = 8
# Past its planned length a run goes on while it improves in every such share of it, up to this many lengths.
STAGNATION, LONGEST = 0.2, 4


class State(NamedTuple):
    stage: Array
    key: Array
    population: Population
    best: Point
    improved_at: Array
    """The best member of this run, and the run's progress when it was found."""
    runs_ended: Array
    generations: Array
    minima: Archive


class DE(Method):
    """Adaptive differential evolution of the L-SHADE and jSO kind, restarted with twice the length when a run ends.

    Each member x of the population gets a trial that takes a share CR of its variables from

        v = x + w F (leader - x) + F (first - second),

    and the trial replaces x unless it is worse. `leader` is the best of 10 random members, `first` the better of two,
    and `second` any member or former member. F and CR are drawn about the means of those that succeeded lately, and
    w grows from 0.7 to 1.2. Over the planned length of a run, the population shrinks to 8.

    It takes no derivative, and ranks by feasibility under constraints. `nit` counts generations.

    Args:
        population: The first population, by default 10 + 4 n, up to 128 (64 from 57 variables on).
            Each restart has 1.4 times as many, up to that limit or `population`.
        evaluations: The planned length of the first run, by default 500 n. With a known budget, set it to
            about nine tenths of that.
        restarts: How many runs follow the first. By default as many as the budget allows, or 2 without one.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxglob
        >>> kinked = lambda x: jnp.abs(x - 1).max()
        >>> result = jaxglob.minimize(kinked, bounds=[(-5, 5)] * 2, method="de", target=1e-3)
        >>> bool(result.success)
        True

    References:
        R. Tanabe and A. Fukunaga, Improving the search performance of SHADE using linear population size
        reduction, IEEE Congress on Evolutionary Computation, 2014.

        J. Brest, M. S. Maučec and B. Bošković, Single objective real-parameter optimization: algorithm jSO,
        IEEE Congress on Evolutionary Computation, 2017.
    """

    population: int | None = option(default=None, static=True, at_least=4)
    evaluations: int | None = option(default=None, at_least=1)
    restarts: int | None = option(default=None, at_least=0)

    def init(self, task: Task, key: Array) -> State:
        space = task.space
        zero = np.int32(0)
        population = self._restart(task, self._breeder(task).empty(), zero)
        nowhere = Point.unknown(space.start_lower)
        return State(BREED, key, population, nowhere, population.progress, zero, zero, Archive.empty(space))

    def takes_gradients(self) -> bool:
        return False

    def stages(self, task: Task) -> Sequence[Stage]:
        return Evaluate(self.ask, self.tell), Decide(self.review)

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        space = task.space
        breeder = self._breeder(task)
        draw = random.split(state.key)[1]

        def first_members() -> Array:
            unit = random.uniform(draw, (breeder.batch, space.size), space.dtype)
            return space.spread(unit, task.xp.full(breeder.batch, state.runs_ended))

        x = when(state.population.is_filling, first_members, breeder.ask(state.population, draw).x)
        return state, Query(x, breeder.wanted(state.population))

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        key, draw = random.split(state.key)
        population = self._breeder(task).tell(state.population, draw, reply)
        stage = task.xp.where(population.told >= population.size, REVIEW, BREED)
        return state._replace(stage=stage, key=key, population=population)

    def review(self, task: Task, state: State) -> State:
        breeder = self._breeder(task)
        population = breeder.next_generation(state.population)
        survey = breeder.survey(population)
        progress = population.progress
        best = survey.best
        converged = breeder.has_converged(survey)
        improved_at = task.xp.where(best.beats(state.best), progress, state.improved_at)
        is_spent = (progress >= 1) & ((progress - improved_at > STAGNATION) | (progress >= LONGEST))
        ended = converged | is_spent
        runs_ended = state.runs_ended + ended.astype(np.int32)
        is_minimum = converged & (best.violation == 0)
        is_last = self.restarts is not None and runs_ended > self.restarts
        return State(
            stage=task.xp.where(is_last, FINISHED, BREED),
            key=state.key,
            population=select(ended, self._restart(task, population, runs_ended), population),
            best=select(ended, Point.unknown(best.x), best),
            improved_at=improved_at,
            runs_ended=runs_ended,
            generations=state.generations + 1,
            minima=state.minima.add(task.space, best.x, task.xp.where(is_minimum, best.value, task.xp.inf)),
        )

    def may_stop(self, task: Task, state: State) -> Array:
        return self.restarts is None and state.runs_ended > RESTARTS_WITHOUT_BUDGET

    def report(self, task: Task, state: State) -> Report:
        return Report(state.generations, state.minima)

    def _breeder(self, task: Task) -> Breeder:
        most = max(capacity(task.space.size), self.population or 0)
        return Breeder(task, most if task.on_accelerator else 16, most)

    def _restart(self, task: Task, old: Population, runs: Array) -> Population:
        n, dtype = task.space.size, task.space.dtype
        growth = 2 ** task.xp.minimum(runs, MOST_DOUBLINGS).astype(dtype)
        planned = EVALUATIONS_PER_VARIABLE * n if self.evaluations is None else self.evaluations
        size = (self.population or default_size(n)) * task.xp.sqrt(growth)
        return self._breeder(task).restart(old, size, task.xp.asarray(planned, dtype) * growth)
