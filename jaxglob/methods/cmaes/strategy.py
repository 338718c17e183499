"""One run of active CMA-ES, with the symbols and default rates of N. Hansen's tutorial (arXiv:1604.00772).

Two departures suit a compiled loop. A Cholesky factor A stands for the square root of C, so the step-size path
sums the draws z themselves. And the population is never stored: member i is redrawn from the generation's key,
so its size can grow without a change of shape.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, put, repeat, select
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point, best_first
from jaxglob.methods.cmaes.covariance import Covariance, diagonal_of
from jaxglob.methods.cmaes.folding import fold, unfold
from jaxglob.methods.cmaes.rates import Rates


class Distribution(NamedTuple):
    key: Array
    level: Array
    population: Array
    """Which of the strategy's populations it has, and the size of that."""
    mean: Array
    zoom: Array
    """The length of each variable where the run began."""
    sigma: Array
    """In units of those lengths."""
    covariance: Covariance
    p_sigma: Array
    p_c: Array
    generation: Array
    told: Array
    """How many members of this generation have their value and violation in the next two buffers."""
    values: Array
    violations: Array
    best: Point
    improved_in: Array
    """The generation that found `best`."""
    lowest: Array
    spread: Array
    """The best value of the last generation, and how far above it the median was."""
    level_generations: Array
    """How many generations in a row could not be ranked."""


class Strategy(NamedTuple):
    task: Task
    batch: int
    """The members asked for at a time."""
    populations: tuple[int, ...]
    """The sizes that a run can have, in rising order."""
    diagonal: bool = False
    """Learn only the variances (Ros and Hansen's sep-CMA-ES), in memory linear in n."""

    def start(self, key: Array, x: Array, sigma: Array, level: Array) -> Distribution:
        xp, space = self.task.xp, self.task.space
        level = xp.minimum(level, len(self.populations) - 1)
        zoom = space.length(x)
        zero = np.int32(0)
        infinity = space.dtype.type(np.inf)
        unknown = xp.full(-(-self.populations[-1] // self.batch) * self.batch, infinity)
        return Distribution(
            key=key,
            level=level,
            population=xp.asarray(self.populations)[level],
            mean=unfold(space.measured_by(zoom), x),
            zoom=zoom,
            sigma=xp.asarray(sigma, x.dtype),
            covariance=Covariance.identity(space, self.diagonal),
            p_sigma=xp.zeros_like(x),
            p_c=xp.zeros_like(x),
            generation=zero,
            told=zero,
            values=unknown,
            violations=unknown,
            best=Point.unknown(x),
            improved_in=zero,
            lowest=infinity,
            spread=infinity,
            level_generations=zero,
        )

    def ask(self, run: Distribution) -> Query:
        members = run.told + self.task.xp.arange(self.batch)
        points = run.mean + run.sigma * run.zoom * run.covariance.colour(self._draws(run, members))
        return Query(fold(self.task.space.measured_by(run.zoom), points), members < run.population)

    def tell(self, run: Distribution, reply: Reply) -> Distribution:
        found = reply.points().best()
        members = run.told + self.task.xp.arange(self.batch)
        best, improved_in = select(
            found.beats(run.best), (found, run.generation), (run.best, run.improved_in)
        )
        return run._replace(
            told=run.told + self.batch,
            values=put(run.values, members, reply.value),
            violations=put(run.violations, members, reply.violation),
            best=best,
            improved_in=improved_in,
        )

    def adapt(self, run: Distribution) -> Distribution:
        """Move to the next generation, once all members are told."""
        xp, space, n = self.task.xp, self.task.space, self.task.space.size
        rates = self._rates(run)
        is_member = xp.arange(len(run.values)) < run.population
        order = best_first(
            xp.where(is_member, run.values, xp.inf), xp.where(is_member, run.violations, xp.inf)
        )
        z_w, y_w, rank_mu = self._recombine(run, rates, order)

        gain = xp.sqrt(rates.c_sigma * (2 - rates.c_sigma) * rates.mu_eff)
        p_sigma = (1 - rates.c_sigma) * run.p_sigma + gain * z_w
        path_ratio = xp.sqrt(dot(p_sigma, p_sigma)) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
        warm_up = xp.sqrt(1 - (1 - rates.c_sigma) ** (2 * (run.generation + 1).astype(space.dtype)))
        h_sigma = (path_ratio < (1.4 + 2 / (n + 1)) * warm_up).astype(space.dtype)
        p_c = (1 - rates.c_c) * run.p_c + h_sigma * xp.sqrt(rates.c_c * (2 - rates.c_c) * rates.mu_eff) * y_w
        delta = (1 - h_sigma) * rates.c_c * (2 - rates.c_c)
        kept = 1 + rates.c_1 * (delta - 1) - rates.c_mu * rates.weight_sum
        rank_one = run.covariance.scatter(rates.c_1[None], p_c[None])

        lowest, median = run.values[order[0]], run.values[order[run.population // 2]]
        spread = abs(xp.where(median < xp.inf, median - lowest, xp.inf))
        is_level = (lowest == xp.inf) | ((spread <= space.eps * abs(lowest)) & (run.best.violation == 0))
        return run._replace(
            key=random.split(run.key)[0],
            mean=run.mean + run.sigma * run.zoom * y_w,
            sigma=run.sigma * xp.exp(xp.minimum(rates.c_sigma / rates.d_sigma * (path_ratio - 1), 1)),
            covariance=Covariance.of(kept * run.covariance.matrix + rank_one + rates.c_mu * rank_mu),
            p_sigma=p_sigma,
            p_c=p_c,
            generation=run.generation + 1,
            told=np.int32(0),
            lowest=lowest,
            spread=spread,
            level_generations=is_level * (run.level_generations + 1),
        )

    def width(self, run: Distribution) -> Array:
        """The largest standard deviation of a variable, in units of the run's lengths."""
        xp, space = self.task.xp, self.task.space
        variances = xp.where(space.lower < space.upper, diagonal_of(run.covariance.matrix), 0)
        return run.sigma * xp.sqrt(variances.max(initial=0))

    def has_converged(self, run: Distribution) -> Array:
        space = self.task.space
        magnification = (run.zoom / space.length(run.best.x)).max()
        return (self.width(run) * magnification < max(1e-12, space.eps)) | (run.level_generations >= 5)

    def has_failed(self, run: Distribution) -> Array:
        """Whether the run has stagnated, left for infinity, or lost its covariance to rounding."""
        space = self.task.space
        stagnant = run.generation - run.improved_in > 120 + 30 * space.size // run.population
        return stagnant | ~(self.width(run) < 1 / space.eps) | ~(diagonal_of(run.covariance.factor).min() > 0)

    def _draws(self, run: Distribution, members: Array) -> Array:
        space = self.task.space
        return random.normal(random.fold_in(run.key, members + 1), (space.size,), space.dtype)

    def _recombine(self, run: Distribution, rates: Rates, order: Array) -> tuple[Array, ...]:
        """The weighted means of z and y, and the sum of w y y'."""
        xp, space = self.task.xp, self.task.space

        def add_batch(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            ranks = number * self.batch + xp.arange(self.batch)
            raw = xp.log((run.population + 1) / (2 * ranks + 2))
            raw = xp.where(ranks < run.population, raw, 0).astype(space.dtype)
            z = self._draws(run, order[ranks])
            y = run.covariance.colour(z)
            positive = rates.positive_scale * xp.maximum(raw, 0)
            negative = rates.negative_scale * xp.minimum(raw, 0) * space.size / dot(z, z)
            return (
                sums[0] + positive @ z,
                sums[1] + positive @ y,
                sums[2] + run.covariance.scatter(positive + negative, y),
            )

        zeros = tuple(map(xp.zeros_like, (run.mean, run.mean, run.covariance.matrix)))
        return repeat(xp, -(-run.population // self.batch), add_batch, zeros)

    def _rates(self, run: Distribution) -> Rates:
        table = [Rates.of(each, self.task.space.size, self.diagonal) for each in self.populations]
        return Rates(*self.task.xp.asarray(table, self.task.space.dtype)[run.level])
