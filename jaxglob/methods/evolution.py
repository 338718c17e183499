"""An evolution strategy with self-adaptive step sizes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, select, take, when
from jaxglob.engine import random
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import best_first
from jaxglob.methods.stagnation import Progress
from jaxglob.problem.space import Space

LEAST_STEP = 1e-12
"""As a share of a variable's length."""
NEWCOMERS = 5
"""In a generous box, one child in this many is drawn afresh, since mutation seldom crosses decades."""
LEAST_INTEGER_STEP = 0.25
"""Below this, rounding would undo nearly every mutation of an integer variable."""


class Members(NamedTuple):
    x: Array
    sigma: Array
    value: Array
    violation: Array


class State(NamedTuple):
    stage: Array
    key: Array
    members: Members
    """Best first."""
    child_sigma: Array
    progress: Progress


class Evolution(Method):
    """Evolve points x together with their step sizes sigma, one for each coordinate.

    A generation forms couples at random, recombines each into one child and mutates each coordinate:

        sigma' = sigma exp(adaptation N(0, 1)),        x' = x + sigma' N(0, 1).

    The best of parents and children survive. Under constraints a smaller violation counts before a lower value.
    It uses no gradients. `nit` counts generations.

    Args:
        population: The number of survivors.
        children: The children of a generation: at most half the population, which is the default.
        recombination: "discrete" takes each coordinate from either parent, and "intermediate" their mean.
        first_step: The first sigma, as a share of the start region's width.
        adaptation: How fast sigma changes. By default 1 / sqrt(2 sqrt(n)).
        patience: Without a budget, stop after this many generations with no better point, or 1000 n in all.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> def fun(x):
        ...     return jnp.sum(jnp.abs(x - 1.3))
        >>> result = jaxglob.minimize(fun, bounds=[(-5, 5)] * 2, method=jaxglob.Evolution())
        >>> bool(result.fun < 1e-3)
        True
    """

    population: int = option(default=40, static=True, at_least=2)
    children: int | None = option(default=None, static=True, at_least=1)
    recombination: str = option(default="discrete", static=True, choices=("discrete", "intermediate"))
    first_step: float = option(default=0.2, above=0, below=math.inf)
    adaptation: float | None = option(default=None, at_least=0, below=math.inf)
    patience: int = option(default=100, at_least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if 2 * self._couples > self.population:
            raise ValueError(
                f"Evolution(children={self.children}) needs a population of at least {2 * self._couples}, "
                f"two parents a child; got {self.population}."
            )

    @property
    def _couples(self) -> int:
        return self.children or self.population // 2

    def init(self, task: Task, key: Array) -> State:
        xp, space = task.xp, task.space
        sigma = xp.tile(self.first_step * space.scale, (self.population, 1))
        unknown = xp.full(self.population, np.inf, space.dtype)
        members = Members(xp.zeros_like(sigma), sigma, unknown, unknown)
        return State(0, key, members, sigma[: self._couples], Progress())

    def takes_gradients(self) -> bool:
        return False

    def stages(self, task: Task) -> Sequence[Stage]:
        return (Evaluate(self.ask, self.tell),)

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        xp, space = task.xp, task.space
        key, mating, mutating, sampling = random.split(state.key, 4)
        x, sigma = self._mutated(space, mutating, *self._recombined(mating, state.members))
        # The first children are draws from the start region, until they fill the population and one is good.
        filling = (state.progress.generations * self._couples < self.population) | (
            state.members.violation[0] == np.inf
        )
        numbers = state.progress.generations % 2**16 * self._couples + xp.arange(len(x), dtype=np.int32)
        is_drawn = filling | (space.generous.any() & (numbers % NEWCOMERS == 0))

        def with_newcomers() -> tuple[Array, Array]:
            drawn = _drawn(space, random.uniform(sampling, x.shape, x.dtype), numbers, filling)
            return select(is_drawn, (drawn, self.first_step * space.length(drawn)), (x, sigma))

        x, sigma = when(is_drawn.any(), with_newcomers, (x, sigma))
        return state._replace(key=key, child_sigma=sigma), Query(x)

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        # Children come first and so win ties, which lets the population drift across a plateau.
        children = Members(reply.x, state.child_sigma, reply.value, reply.violation)
        everyone = Members(*map(task.xp.concatenate, zip(children, state.members, strict=True)))
        survivors = best_first(everyone.value, everyone.violation)[: self.population]
        members = take(everyone, survivors)
        return state._replace(
            members=members, progress=state.progress.after(members.value[0], members.violation[0])
        )

    def may_stop(self, task: Task, state: State) -> Array:
        return state.progress.stagnant(task, self.patience)

    def report(self, task: Task, state: State) -> Report:
        return Report(state.progress.generations)

    def _recombined(self, key: Array, members: Members) -> tuple[Array, Array]:
        xp = namespace(key)
        shuffling, tossing = random.split(key)
        lots = random.uniform(shuffling, (self.population,), np.float32)
        couples = xp.argsort(lots, stable=True)[: 2 * self._couples].reshape(2, -1)
        # The best member stands in for a bad one, which has nothing to pass on.
        couples = xp.where(members.violation[couples] < np.inf, couples, 0)
        x, sigma = members.x[couples], members.sigma[couples]
        if self.recombination == "intermediate":
            return x.mean(axis=0), sigma.mean(axis=0)
        heads = random.uniform(tossing, x.shape[1:], np.float32) < 0.5
        return xp.where(heads, x[0], x[1]), xp.where(heads, sigma[0], sigma[1])

    def _mutated(self, space: Space, key: Array, x: Array, sigma: Array) -> tuple[Array, Array]:
        xp = space.xp
        adaptation = (2 * space.size**0.5) ** -0.5 if self.adaptation is None else self.adaptation
        stretch, shift = random.normal(key, (2, *x.shape), x.dtype)
        least = LEAST_STEP * space.length(x)
        if space.integer is not None:
            least = xp.where(space.integer, LEAST_INTEGER_STEP, least)
        # Selection does not restrain the sigma of a variable that rests on a bound or has no effect.
        most = xp.minimum(space.upper - space.lower, np.finfo(x.dtype).max ** 0.5)
        sigma = xp.clip(sigma * xp.exp(adaptation * stretch), least, most)
        return x + sigma * shift, sigma


def _drawn(space: Space, unit: Array, numbers: Array, filling: Array) -> Array:
    """New members from rows of the unit cube. The very first is `x0`."""
    x = when(space.generous.any(), lambda: space.spread(unit, numbers), space.from_unit(unit))
    return x if space.x0 is None else space.xp.where((filling & (numbers == 0))[:, None], space.x0, x)
