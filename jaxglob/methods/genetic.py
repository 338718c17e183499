"""The binary genetic algorithm."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import best_row, ranks

MOST_COMPARED = 63
from jaxglob.methods.stagnation import Progress
from jaxglob.problem.magnitudes import HUGE, KNEE, compress, expand
from jaxglob.problem.space import Space


class Coding(NamedTuple):
    """Each variable is an integer k of m bits, which means lower + k (upper - lower) / (2^m - 1)."""

    lower: jax.Array
    upper: jax.Array
    bits: jax.Array
    zoom: Any = 0.0
    """Zero, or in a generous box the size above which the steps grow in proportion to the variable."""

    @classmethod
    def of(cls, space: Space, bits: int) -> "Coding":
        """The bounds, or where one is infinite the side of the start region, widened to hold `x0`."""
        x0 = space.start_lower if space.x0 is None else space.x0
        lower = jnp.where(jnp.isfinite(space.lower), space.lower, jnp.minimum(space.start_lower, x0))
        upper = jnp.where(jnp.isfinite(space.upper), space.upper, jnp.maximum(space.start_upper, x0))
        # An integer or fixed variable needs only enough bits to count its values.
        enough = jnp.ceil(jnp.log2(upper - lower + 0.75)).astype(jnp.int32)
        enough = jnp.where(upper - lower < 2.0**bits, jnp.clip(enough, 1, bits), bits)
        zoom = jnp.where(space.continuous & (upper - lower > HUGE * space.scale), KNEE * space.scale, 0)
        return cls(lower, upper, jnp.where(space.continuous, bits, enough), zoom).suited_to(space)

    def suited_to(self, space: Space) -> "Coding":
        if space.magnitudes is None:
            return self
        is_coarse = space.generous & (
            space.continuous | (self.upper - self.lower > self.largest.astype(space.dtype))
        )
        return self._replace(zoom=jnp.where(is_coarse, KNEE * space.magnitudes.size, self.zoom))

    @property
    def largest(self) -> jax.Array:
        return (1 << self.bits) - 1

    def decode(self, genes: jax.Array) -> jax.Array:
        share = genes.astype(self.lower.dtype) / self.largest.astype(self.lower.dtype)[None]
        lower, upper = self._zoomed(compress, jnp.stack([self.lower, self.upper]))
        return self._zoomed(expand, (1 - share) * lower[None] + share * upper[None])

    def encode(self, x: jax.Array) -> jax.Array:
        levels = self._zoomed(compress, jnp.concatenate([self.lower[None], self.upper[None], x]))
        lower, upper = levels[:1], levels[1:2]
        share = (levels[2:] - lower) / jnp.where(upper > lower, upper - lower, 1)
        nearest = jnp.round(share * self.largest.astype(x.dtype)[None]).astype(jnp.int32)
        return jnp.clip(nearest, 0, self.largest[None])

    def _zoomed(self, warp: Callable[[jax.Array, jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
        """`warp` applied to the zoomed variables. The branch keeps its logarithms out of other kernels."""
        knee = jnp.broadcast_to(self.zoom, rows.shape)
        return jax.lax.cond(
            jnp.any(self.zoom > 0),
            lambda: jnp.where(knee > 0, warp(rows, jnp.where(knee > 0, knee, 1)), rows),
            lambda: rows,
        )


class State(NamedTuple):
    stage: jax.Array | int
    key: jax.Array
    coding: Coding
    genes: jax.Array
    changed: jax.Array
    """The chromosomes that differ from their parents. The others keep their values and cost nothing."""
    values: jax.Array
    violations: jax.Array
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

    def init(self, task: Task, key: jax.Array) -> State:
        space, coding = task.space, Coding.of(task.space, self.bits)
        key, draw = random.split(key)
        x = space.from_unit(random.uniform(draw, (self.population, space.size), space.dtype))
        x = x if space.x0 is None else x.at[0].set(space.x0)
        unknown = jnp.full(self.population, jnp.inf, space.dtype)
        return State(0, key, coding, coding.encode(x), unknown > 0, unknown, unknown, Progress())

    def takes_gradients(self) -> bool:
        return False

    def stages(self, task: Task) -> Sequence[Stage]:
        return (Evaluate(self.ask, self.tell),)

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        return state, Query(state.coding.decode(state.genes), state.changed)

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        key, wheel, cuts, flips = random.split(state.key, 4)
        values = jnp.where(reply.live, reply.value, state.values)
        violations = jnp.where(reply.live, reply.violation, state.violations)
        best, rows = best_row(values, violations), jnp.arange(self.population, dtype=jnp.int32)
        chosen = jnp.where(rows == 0, best, roulette(wheel, fitness(task, values, violations)))
        parents = state.genes[chosen]
        children = crossed(cuts, parents, state.coding, self.crossover)
        children = mutated(flips, children, state.coding, self.bits, self._flip_chance(state.coding))
        children = jnp.where((rows == 0)[:, None], parents, children)
        changed = (children != parents).any(axis=1)
        # A generation without a new chromosome still spends an evaluation, so that a budget ends the run.
        changed |= (rows == 1) & ~changed.any()
        progress = state.progress.after(values[best], violations[best])
        coding = state.coding.suited_to(task.space)
        is_recoded = (coding.zoom != state.coding.zoom).any()
        children = jax.lax.cond(
            is_recoded, lambda: coding.encode(state.coding.decode(children)), lambda: children
        )
        return State(
            0, key, coding, children, changed | is_recoded, values[chosen], violations[chosen], progress
        )

    def may_stop(self, task: Task, state: State) -> jax.Array | bool:
        return state.progress.stagnant(task, self.patience)

    def report(self, task: Task, state: State) -> Report:
        return Report(jnp.asarray(state.progress.generations))

    def _flip_chance(self, coding: Coding) -> jax.Array | float:
        length = coding.bits.sum().astype(coding.lower.dtype)
        return jnp.minimum(2 / length, 0.5) if self.mutation is None else self.mutation


def fitness(task: Task, values: jax.Array, violations: jax.Array) -> jax.Array:
    """Positive weights of at most about 1, larger for the better rows and next to nothing for the bad."""
    good = violations < jnp.inf
    # Halves cannot overflow when they are subtracted.
    costs = ranks(values, violations).astype(values.dtype) if task.constrained else values / 2
    leads = jnp.where(good, jnp.where(good, costs, -jnp.inf).max() - costs, 0)
    return leads / jnp.where(leads.max() > 0, leads.max(), 1) + jnp.where(
        good, 1e-6, jnp.full_like(leads, 1e-12)
    )


def roulette(key: jax.Array, weights: jax.Array) -> jax.Array:
    """As many row numbers as there are rows, drawn with replacement in proportion to `weights`."""
    edges = jnp.cumsum(weights)
    spins = edges[-1] * random.uniform(key, weights.shape, weights.dtype)
    if len(weights) > MOST_COMPARED:
        return jnp.searchsorted(edges, spins).astype(jnp.int32)
    return (edges[None] < spins[:, None]).sum(axis=1, dtype=jnp.int32)


def crossed(key: jax.Array, genes: jax.Array, coding: Coding, chance: float) -> jax.Array:
    """Pair neighbouring rows, which selection has put in random order, and swap their tails after a cut."""
    rows, ends = jnp.arange(len(genes), dtype=jnp.int32), jnp.cumsum(coding.bits, dtype=jnp.int32)
    mating, cutting = random.split(key)
    mates = (random.uniform(mating, rows.shape, coding.lower.dtype) < chance)[rows >> 1]
    cut = 1 + random.integers(cutting, rows.shape, jnp.maximum(ends[-1] - 1, 1))[rows >> 1]
    tail = (1 << jnp.clip(ends[None] - cut[:, None], 0, coding.bits[None])) - 1
    partners = genes[jnp.minimum(rows ^ 1, len(genes) - 1)]
    return jnp.where(mates[:, None], (genes & ~tail) | (partners & tail), genes)


def mutated(
    key: jax.Array, genes: jax.Array, coding: Coding, bits: int, chance: jax.Array | float
) -> jax.Array:
    places = jnp.arange(bits, dtype=jnp.int32)[:, None, None]
    flips = random.uniform(key, (bits, *genes.shape), coding.lower.dtype) < chance
    return genes ^ ((flips.astype(jnp.int32) << places).sum(axis=0, dtype=jnp.int32) & coding.largest[None])
