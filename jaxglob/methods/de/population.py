"""One run of differential evolution, after L-SHADE (Tanabe and Fukunaga, 2014) and jSO (Brest et al., 2017).

Those plan their schedules over the budget. A method here never knows it, so each run has a planned length of its own.
The other departures avoid sorts: members are picked by tournament and not by rank,
the archive holds each member's last parent, and the means of F and CR come from fading sums and not from a ring.
Successes are weighed by the distance moved (Viktorin et al., 2019), so that values are only ever compared.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, put, repeat, select, take
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point, best_row

# Empirical.
FEWEST_MEMBERS, MOST_MEMBERS = 8, 128
EVALUATIONS_PER_VARIABLE = 500
FIRST_F, FIRST_CR = 0.5, 0.8
MEMORY = 4  # generations
LEADER_TOURNAMENT = 10


class Population(NamedTuple):
    members: Point
    """The first `size` rows are alive."""
    parents: Array
    size: Array
    first_size: Array
    told: Array
    """How many members have had their trial in this generation."""
    spent: Array
    planned: Array
    """The evaluations since the first generation, and how many the schedules span."""
    sums: Array
    """Over successful trials, the weighted sums of F, CR and their squares: `sums[power - 1, parameter]`."""

    @property
    def is_filling(self) -> Array:
        """Whether the first generation, which the caller draws, is still being evaluated."""
        return self.spent < 0

    @property
    def progress(self) -> Array:
        return namespace(self.spent).maximum(self.spent, 0) / self.planned


class Survey(NamedTuple):
    best: Point
    spread: Array
    """How far the worst value lies above the best. Infinite unless all members are feasible."""
    width: Array
    """How far the furthest member lies from the best, as a share of the variable's length."""


def default_size(variables: int) -> int:
    return min(10 + 4 * variables, capacity(variables))


def capacity(variables: int) -> int:
    """The most members that a run can grow to."""
    return max(64, min(MOST_MEMBERS, 4095 // variables // 8 * 8))


class Breeder(NamedTuple):
    task: Task
    batch: int
    """The trials asked for at a time."""
    capacity: int

    def empty(self) -> Population:
        """Buffers for `restart`."""
        xp, space = self.task.xp, self.task.space
        zero = np.int32(0)
        x = xp.tile(space.start_lower, (self.capacity, 1))
        one = xp.ones((), space.dtype)
        return Population(Point.unknown(x), x, zero, zero, zero, -one, one, xp.ones((2, 2), space.dtype))

    def restart(self, old: Population, size: Array, planned: Array) -> Population:
        xp, dtype = self.task.xp, self.task.space.dtype
        size = xp.clip(size, 4, self.capacity).astype(np.int32)
        means = xp.array([FIRST_F, FIRST_CR], dtype)
        return old._replace(
            members=Point.unknown(old.members.x),
            size=size,
            first_size=size,
            told=np.int32(0),
            spent=-xp.ones((), dtype),
            planned=xp.asarray(planned, dtype),
            sums=size.astype(dtype) * xp.stack([means, means**2]),
        )

    def wanted(self, population: Population) -> Array:
        """The rows of the next batch that belong to a member."""
        return self._rows(population) < population.size

    def ask(self, population: Population, key: Array) -> Query:
        """current-to-pbest/1 with binomial crossover: v = x + Fw (leader - x) + F (first - second)."""
        xp, space, members, progress = self.task.xp, self.task.space, population.members, population.progress
        _, member_key, crossover_key = random.split(key, 3)
        f, cr = self._parameters(population, key).T[:, :, None]
        x = members.x[self._rows(population)]

        picks = random.integers(member_key, (self.batch, LEADER_TOURNAMENT + 3), population.size)
        leader, first = _winners(members, picks[:, 3:]), _winners(members, picks[:, :2])
        second = (first + 1 + picks[:, 2] % (population.size - 1)) % population.size
        draws = random.uniform(crossover_key, (self.batch, space.size + 2), space.dtype)
        subtracted = xp.where(draws[:, :1] < 0.5, population.parents[second], members.x[second])
        pull = f * xp.where(progress < 0.2, 0.7, xp.where(progress < 0.4, 0.8, xp.full_like(progress, 1.2)))
        mutant = x + pull * (members.x[leader] - x) + f * (members.x[first] - subtracted)

        nearest = space.clip(mutant)
        mutant = xp.where(mutant == nearest, mutant, x / 2 + nearest / 2)
        forced = (draws[:, 1:2] * space.size).astype(np.int32)
        is_forced = forced == xp.arange(space.size, dtype=np.int32)[None]
        return Query(xp.where(is_forced | (draws[:, 2:] < cr), mutant, x), self.wanted(population))

    def tell(self, population: Population, key: Array, reply: Reply) -> Population:
        """A trial replaces its member unless it is worse. `key` is that of `ask`. Idle rows change nothing."""
        xp, dtype = self.task.xp, self.task.space.dtype
        rows = self._rows(population)
        old = take(population.members, rows)
        trials = reply.points()
        is_filling = population.is_filling
        replaces = reply.live & ~old.beats(trials)
        count = reply.live.sum()
        parents = select(replaces, select(is_filling, trials.x, old.x), population.parents[rows])

        moved = xp.abs((trials.x - old.x) / self.task.space.scale[None]).sum(axis=1)
        moved = xp.where(reply.live & ~is_filling & (moved < xp.inf), moved, 0)
        weights = xp.where(trials.beats(old), moved, 0) / xp.maximum(moved.max(), xp.finfo(dtype).tiny)
        parameters = self._parameters(population, key)
        successes = (2 * weights[:, None, None] * xp.stack([parameters, parameters**2], axis=1)).sum(axis=0)
        kept = 1 - count.astype(dtype) / (MEMORY * xp.maximum(population.size, 1)).astype(dtype)

        return population._replace(
            members=_with(population.members, rows, select(replaces, trials, old)),
            parents=put(population.parents, rows, parents),
            told=population.told + count,
            spent=xp.where(is_filling, population.spent, population.spent + count.astype(dtype)),
            # Without a success they are left alone, or they would fade to nothing.
            sums=xp.where(weights.max() > 0, kept * population.sums + successes, population.sums),
        )

    def next_generation(self, population: Population) -> Population:
        """Drop the worst members, so that the size falls linearly over the planned evaluations."""
        xp = self.task.xp
        fewest = xp.minimum(FEWEST_MEMBERS, population.first_size)
        dtype = self.task.space.dtype
        excess = (population.first_size - fewest).astype(dtype) * xp.maximum(1 - population.progress, 0)
        size = xp.minimum(fewest + xp.round(excess).astype(np.int32), population.size)

        def drop_worst(dropped: Array, members: Point) -> Point:
            last = population.size - 1 - dropped
            worst = self._worst_row(members, last + 1)
            return _with(members, worst, take(members, last))

        return population._replace(
            members=repeat(xp, population.size - size, drop_worst, population.members),
            size=size,
            told=np.int32(0),
            spent=xp.maximum(population.spent, 0),
        )

    def admit(self, population: Population, point: Point) -> Population:
        """Put `point` in place of the last member."""
        return population._replace(members=_with(population.members, population.size - 1, point))

    def survey(self, population: Population) -> Survey:
        xp, members = self.task.xp, population.members
        is_alive = xp.arange(self.capacity, dtype=np.int32) < population.size
        best = members.only(is_alive).best()
        highest = xp.where(is_alive, xp.where(members.violation == 0, members.value, xp.inf), -xp.inf).max()
        offsets = xp.abs(members.x - best.x[None]) / self.task.space.length(best.x)[None]
        spread = highest - xp.where(best.violation == 0, best.value, 0)
        return Survey(best, spread, xp.where(is_alive[:, None], offsets, 0).max())

    def has_converged(self, survey: Survey) -> Array:
        eps = self.task.space.eps
        is_level = (survey.spread < np.inf) & (survey.spread <= eps * abs(survey.best.value))
        return is_level | (survey.width < max(1e-12, eps))

    def _parameters(self, population: Population, key: Array) -> Array:
        """F and CR for each row, scattered about their Lehmer means. Early on, F is capped and CR has a floor."""
        xp, dtype, progress = self.task.xp, self.task.space.dtype, population.progress
        mean_f, mean_cr = population.sums[1] / xp.maximum(population.sums[0], xp.finfo(dtype).tiny)
        z = random.normal(random.split(key)[0], (3, self.batch), dtype)
        f = mean_f + 0.1 * z[0] / z[1]  # A ratio of normal draws has Cauchy's distribution.
        f = xp.where(f > 0, xp.minimum(f, xp.where(progress < 0.6, 0.7, xp.ones_like(f))), mean_f)
        floor = xp.where(progress < 0.25, 0.7, xp.where(progress < 0.5, 0.6, xp.zeros_like(progress)))
        return xp.stack([f, xp.clip(mean_cr + 0.1 * z[2], floor, 1)], axis=1)

    def _worst_row(self, members: Point, size: Array) -> Array:
        xp = self.task.xp
        return best_row(-members.value, xp.where(xp.arange(self.capacity) < size, -members.violation, xp.inf))

    def _rows(self, population: Population) -> Array:
        """Of the next batch. The last batch of a generation overlaps the one before, so that it is full."""
        xp = self.task.xp
        first = xp.maximum(xp.minimum(population.told, population.size - self.batch), 0)
        return first + xp.arange(self.batch)


def _winners(members: Point, picks: Array) -> Array:
    """The best of each row of member numbers."""
    return picks[np.arange(len(picks)), best_row(members.value[picks], members.violation[picks])]


def _with(members: Point, rows: Array, new: Point) -> Point:
    return Point(*(put(old, rows, entry) for old, entry in zip(members, new, strict=True)))
