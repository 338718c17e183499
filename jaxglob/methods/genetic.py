"""The binary genetic algorithm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, put, when
from jaxglob.engine import random
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import best_row, ranks
from jaxglob.methods.stagnation import Progress
from jaxglob.problem.magnitudes import HUGE, KNEE, compress, expand
from jaxglob.problem.space import Space


class Coding(NamedTuple):
    """Each variable is an integer k of m bits, which means lower + k (upper - lower) / (2^m - 1)."""

    lower: Array
    upper: Array
    bits: Array
    zoom: Array
    """Zero, or in a generous box the size above which the steps grow in proportion to the variable."""

    @classmethod
    def of(cls, space: Space, bits: int) -> "Coding":
        """The bounds, or where one is infinite the side of the start region, widened to hold `x0`."""
        xp = space.xp
        x0 = space.start_lower if space.x0 is None else space.x0
        lower = xp.where(xp.isfinite(space.lower), space.lower, xp.minimum(space.start_lower, x0))
        upper = xp.where(xp.isfinite(space.upper), space.upper, xp.maximum(space.start_upper, x0))
        # An integer or fixed variable needs only enough bits to count its values.
        enough = xp.ceil(xp.log2(upper - lower + 0.75)).astype(np.int32)
        enough = xp.where(upper - lower < 2.0**bits, xp.clip(enough, 1, bits), bits)
        zoom = xp.where(space.continuous & (upper - lower > HUGE * space.scale), KNEE * space.scale, 0)
        return cls(lower, upper, xp.where(space.continuous, bits, enough), zoom).suited_to(space)

    def suited_to(self, space: Space) -> "Coding":
        if space.magnitudes is None:
            return self
        is_coarse = space.generous & (
            space.continuous | (self.upper - self.lower > self.largest.astype(space.dtype))
        )
        return self._replace(zoom=space.xp.where(is_coarse, KNEE * space.magnitudes.size, self.zoom))

    @property
    def largest(self) -> Array:
        return (1 << self.bits) - 1

    def decode(self, genes: Array) -> Array:
        share = genes.astype(self.lower.dtype) / self.largest.astype(self.lower.dtype)
        lower, upper = self._zoomed(compress, self.lower), self._zoomed(compress, self.upper)
        return self._zoomed(expand, (1 - share) * lower + share * upper)

    def encode(self, x: Array) -> Array:
        xp = namespace(x)
        lower, upper, levels = (self._zoomed(compress, rows) for rows in (self.lower, self.upper, x))
        share = (levels - lower) / xp.where(upper > lower, upper - lower, 1)
        nearest = xp.round(share * self.largest.astype(x.dtype)).astype(np.int32)
        return xp.clip(nearest, 0, self.largest)

    def _zoomed(self, warp: Callable[[Array, Array], Array], rows: Array) -> Array:
        """`warp` applied to the zoomed variables."""
        xp = namespace(rows)
        is_zoomed = self.zoom > 0
        knee = xp.where(is_zoomed, self.zoom, 1)
        return when(is_zoomed.any(), lambda: xp.where(is_zoomed, warp(rows, knee), rows), rows)


class State(NamedTuple):
    stage: Array
    key: Array
    coding: Coding
    genes: Array
    changed: Array
    """The chromosomes that differ from their parents. The others keep their values and cost nothing."""
    values: Array
    violations: Array
    progress: Progress


class Genetic(Method):
    """Evolve bit strings by roulette selection, one-point crossover and bit flips, always keeping the best.

    A variable of m bits that spell the number k, and a chromosome i with the value f_i, have

        x = lower + k (upper - lower) / (2^m - 1),        P(i is selected) ~ max_j f_j - f_i.

    Under constraints, ranks take the place of the values.

    The search stays inside the bounds, or the start region where a bound is infinite. It uses no gradients.
    `nit` counts generations.

    Args:
        population: The number of chromosomes.
        bits: The bits of each variable, whose range is cut into 2^bits - 1 steps. In a generous box
            the steps grow with the size of the variable.
        crossover: The chance that a pair swaps its tails.
        mutation: The chance that a bit flips. By default two bits of a chromosome flip, on average.
        patience: Without a budget, stop after this many generations with no better point, or 1000 n in all.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> def fun(x):
        ...     return jnp.sum(jnp.abs(x - 1.3))
        >>> result = jaxglob.minimize(fun, bounds=[(-5, 5)] * 2, method=jaxglob.Genetic())
        >>> bool(result.fun < 0.2)
        True
    """

    population: int = option(default=50, static=True, at_least=2)
    bits: int = option(default=20, static=True, at_least=1, at_most=30)
    crossover: float = option(default=0.25, at_least=0, at_most=1)
    mutation: float | None = option(default=None, at_least=0, at_most=1)
    patience: int = option(default=200, at_least=1)

    def init(self, task: Task, key: Array) -> State:
        space = task.space
        coding = Coding.of(task.space, self.bits)
        key, draw = random.split(key)
        x = space.from_unit(random.uniform(draw, (self.population, space.size), space.dtype))
        x = x if space.x0 is None else put(x, 0, space.x0)
        unknown = task.xp.full(self.population, np.inf, space.dtype)
        return State(0, key, coding, coding.encode(x), unknown > 0, unknown, unknown, Progress())

    def takes_gradients(self) -> bool:
        return False

    def stages(self, task: Task) -> Sequence[Stage]:
        return (Evaluate(self.ask, self.tell),)

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        return state, Query(state.coding.decode(state.genes), state.changed)

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        xp = task.xp
        key, wheel, cuts, flips = random.split(state.key, 4)
        values = xp.where(reply.live, reply.value, state.values)
        violations = xp.where(reply.live, reply.violation, state.violations)
        best = best_row(values, violations)
        rows = xp.arange(self.population, dtype=np.int32)
        chosen = xp.where(rows == 0, best, roulette(wheel, fitness(task, values, violations)))
        parents = state.genes[chosen]
        children = crossed(cuts, parents, state.coding, self.crossover)
        children = mutated(flips, children, state.coding, self.bits, self._flip_chance(state.coding))
        children = xp.where((rows == 0)[:, None], parents, children)
        changed = (children != parents).any(axis=1)
        # A generation without a new chromosome still spends an evaluation, so that a budget ends the run.
        changed |= (rows == 1) & ~changed.any()
        progress = state.progress.after(values[best], violations[best])
        coding = state.coding.suited_to(task.space)
        is_recoded = (coding.zoom != state.coding.zoom).any()
        children = when(is_recoded, lambda: coding.encode(state.coding.decode(children)), children)
        return State(
            0, key, coding, children, changed | is_recoded, values[chosen], violations[chosen], progress
        )

    def may_stop(self, task: Task, state: State) -> Array:
        return state.progress.stagnant(task, self.patience)

    def report(self, task: Task, state: State) -> Report:
        return Report(state.progress.generations)

    def _flip_chance(self, coding: Coding) -> Array:
        length = coding.bits.sum().astype(coding.lower.dtype)
        return namespace(length).minimum(2 / length, 0.5) if self.mutation is None else self.mutation


def fitness(task: Task, values: Array, violations: Array) -> Array:
    """Positive weights of at most about 1, larger for the better rows and next to nothing for the bad."""
    xp = task.xp
    good = violations < np.inf
    # Halves cannot overflow when they are subtracted.
    costs = ranks(values, violations).astype(values.dtype) if task.constrained else values / 2
    leads = xp.where(good, xp.where(good, costs, -np.inf).max() - costs, 0)
    least = xp.where(good, 1e-6, 1e-12).astype(values.dtype)
    return leads / xp.where(leads.max() > 0, leads.max(), 1) + least


def roulette(key: Array, weights: Array) -> Array:
    """As many row numbers as there are rows, drawn with replacement in proportion to `weights`."""
    edges = weights.cumsum()
    spins = edges[-1] * random.uniform(key, weights.shape, weights.dtype)
    return edges.searchsorted(spins)


def crossed(key: Array, genes: Array, coding: Coding, chance: float) -> Array:
    """Pair neighbouring rows, which selection has put in random order, and swap their tails after a cut."""
    xp = namespace(genes)
    rows = xp.arange(len(genes), dtype=np.int32)
    ends = xp.cumsum(coding.bits, dtype=np.int32)
    mating, cutting = random.split(key)
    mates = (random.uniform(mating, rows.shape, coding.lower.dtype) < chance)[rows >> 1]
    cut = 1 + random.integers(cutting, rows.shape, xp.maximum(ends[-1] - 1, 1))[rows >> 1]
    tail = (1 << xp.clip(ends - cut[:, None], 0, coding.bits)) - 1
    partners = genes[xp.minimum(rows ^ 1, len(genes) - 1)]
    return xp.where(mates[:, None], (genes & ~tail) | (partners & tail), genes)


def mutated(key: Array, genes: Array, coding: Coding, bits: int, chance: Array) -> Array:
    places = np.arange(bits, dtype=np.int32)[:, None, None]
    flips = random.uniform(key, (bits, *genes.shape), coding.lower.dtype) < chance
    return genes ^ ((flips.astype(np.int32) << places).sum(axis=0, dtype=np.int32) & coding.largest)
