"""CMA-ES with restarts of growing population."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.methods.cmaes.rates import default_population, doublings
from jaxglob.methods.cmaes.strategy import Distribution, Strategy

SAMPLE, ADAPT, RESTART = range(3)
RESTARTS_WITHOUT_BUDGET = 4
LARGEST_GROWN_POPULATION = 1024


class State(NamedTuple):
    stage: Array
    key: Array
    run: Distribution
    runs_ended: Array
    generations: Array
    minima: Archive


class CMAES(Method):
    """Active CMA-ES, restarted from a random point with twice the population whenever a run ends (IPOP).

    Each generation is drawn from a normal distribution, and its better half, with weights w, moves the mean:

        x_k ~ N(m, sigma^2 C),        m <- sum_i w_i x_(i).

    C grows along the best steps and shrinks along the worst, and sigma grows while successive moves of m line up.
    It takes no derivative, and ranks by feasibility under constraints. `nit` counts generations.

    Args:
        sigma: The first standard deviation, as a share of the start region.
        population: The first population, by default 4 + 3 ln n (at least 64 on an accelerator). Restarts stop
            doubling it at 1024.
        restarts: How many runs follow the first. By default as many as the budget allows, or 4 without one.
        diagonal: Learn only variances, in memory and time linear in n.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxglob
        >>> kinked = lambda x: jnp.abs(x - 1).max()
        >>> result = jaxglob.minimize(kinked, bounds=[(-5, 5)] * 2, method="cmaes", target=1e-3)
        >>> bool(result.success)
        True

    References:
        N. Hansen, The CMA evolution strategy: a tutorial, arXiv:1604.00772, 2016.

        A. Auger and N. Hansen, A restart CMA evolution strategy with increasing population size, IEEE Congress on
        Evolutionary Computation, 2005.
    """

    sigma: float = option(default=0.2, above=0)
    population: int | None = option(default=None, static=True, at_least=3)
    restarts: int | None = option(default=None, at_least=0)
    diagonal: bool = option(default=False, static=True)

    def init(self, task: Task, key: Array) -> State:
        key, run_key = random.split(key)
        run = self._start(task, run_key, task.space.x0, 0)
        return State(SAMPLE, key, run, np.int32(0), np.int32(0), Archive.empty(task.space))

    def takes_gradients(self) -> bool:
        return False

    def stages(self, task: Task) -> Sequence[Stage]:
        return Evaluate(self.ask, self.tell), Decide(self.adapt), Decide(self.restart)

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        return state, self._strategy(task).ask(state.run)

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        run = self._strategy(task).tell(state.run, reply)
        return state._replace(stage=task.xp.where(run.told >= run.population, ADAPT, SAMPLE), run=run)

    def adapt(self, task: Task, state: State) -> State:
        strategy = self._strategy(task)
        run = strategy.adapt(state.run)
        stage = task.xp.where(strategy.has_converged(run) | strategy.has_failed(run), RESTART, SAMPLE)
        return state._replace(stage=stage, run=run, generations=state.generations + 1)

    def restart(self, task: Task, state: State) -> State:
        best = state.run.best
        key, run_key = random.split(state.key)
        is_minimum = self._strategy(task).has_converged(state.run) & (best.violation == 0)
        is_last = self.restarts is not None and state.runs_ended >= self.restarts
        return state._replace(
            stage=task.xp.where(is_last, FINISHED, SAMPLE),
            key=key,
            run=self._start(task, run_key, None, state.run.level + 1),
            runs_ended=state.runs_ended + 1,
            minima=state.minima.add(task.space, best.x, task.xp.where(is_minimum, best.value, task.xp.inf)),
        )

    def may_stop(self, task: Task, state: State) -> Array:
        return self.restarts is None and state.runs_ended > RESTARTS_WITHOUT_BUDGET

    def report(self, task: Task, state: State) -> Report:
        return Report(state.generations, state.minima)

    def _strategy(self, task: Task) -> Strategy:
        batch = self.population or max(default_population(task.space.size), task.width(0, 64))
        return Strategy(task, batch, doublings(batch, LARGEST_GROWN_POPULATION), self.diagonal)

    def _start(self, task: Task, key: Array, x: Array, level: Array) -> Distribution:
        run_key, start_key = random.split(key)
        if x is None:
            unit = random.uniform(start_key, (1, task.space.size), task.space.dtype)
            x = task.space.spread(unit, task.xp.reshape(level, 1))[0]
        return self._strategy(task).start(run_key, x, self.sigma, level)
