"""evosax's CMA-ES and differential evolution, with restarts, each as one compiled loop.

Both search the unit cube. Calls are counted up to the first point that reaches the target, not to the end
of its generation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES, DifferentialEvolution

from benchmarks.peers.tally import Outcome
from jaxglob.suites import Problem

_COLLAPSED = 1e-7  # a population whose values differ by less, relatively, is restarted


class Strategy(NamedTuple):
    algorithm: Any
    params: Any
    start: Callable[[jax.Array], Any]


@functools.cache
def cma_es(dim: int) -> Strategy:
    # A compiled loop cannot grow its population at a restart, so it has twice the usual size throughout.
    algorithm = CMA_ES(2 * (4 + int(3 * math.log(dim))), jnp.zeros(dim))
    params = jax.jit(lambda: algorithm.default_params.replace(std_init=jnp.float64(0.2)))()

    def start(key: jax.Array) -> Any:
        return algorithm.init(key, jax.random.uniform(key, (dim,), minval=0.1, maxval=0.9), params)

    return Strategy(algorithm, params, start)


@functools.cache
def differential_evolution(dim: int) -> Strategy:
    size = min(max(10 * dim, 20), 50)
    algorithm = DifferentialEvolution(size, jnp.zeros(dim))
    params = algorithm.default_params.replace(differential_weight_min=0.5, differential_weight_max=1.0)

    def start(key: jax.Array) -> Any:
        # With infinite values the first generation replaces every member, at no extra calls.
        return algorithm.init(key, jax.random.uniform(key, (size, dim)), jnp.full(size, jnp.inf), params)

    return Strategy(algorithm, params, start)


@functools.cache
def _loop(strategy: Callable[[int], Strategy], fun: Callable[..., jax.Array], dim: int) -> Callable[..., Any]:
    algorithm, params, start = strategy(dim)

    def run(lower: jax.Array, upper: jax.Array, args: Any, target: float, budget: int, seed: int) -> Any:
        def generation(carry: Any) -> Any:
            key, state, restart, best, calls = carry
            key, start_key, step_key = jax.random.split(key, 3)
            state = jax.lax.cond(restart, start, lambda _: state, start_key)
            points, state = algorithm.ask(step_key, state, params)
            inside = jnp.clip(points, 0, 1)
            values = jax.vmap(lambda unit: fun(lower + (upper - lower) * unit, *args))(inside)
            values = jnp.where(jnp.isnan(values), jnp.inf, values)
            spread = jnp.ptp(values)
            penalty = 100 * spread * jnp.sum((points - inside) ** 2, axis=1)
            state, _ = algorithm.tell(step_key, points, values + penalty, state, params)

            hits = values <= target
            used = jnp.minimum(jnp.where(hits.any(), hits.argmax() + 1, values.size), budget - calls)
            best = jnp.minimum(best, jnp.min(values, where=jnp.arange(values.size) < used, initial=jnp.inf))
            alive = spread > _COLLAPSED * jnp.maximum(1, jnp.abs(values.min()))
            return key, state, ~alive, best, calls + used

        key = jax.random.key(seed)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(start, key))
        *_, best, calls = jax.lax.while_loop(
            lambda carry: (carry[-2] > target) & (carry[-1] < budget),
            generation,
            (key, blank, True, jnp.float64(jnp.inf), jnp.int64(0)),
        )
        return jnp.stack([best, calls])

    return jax.jit(run)


@functools.cache
def _switch(funs: tuple[Callable[..., jax.Array], ...]) -> Callable[..., jax.Array]:
    def fun(x: jax.Array, index: jax.Array, all_args: Any) -> jax.Array:
        pairs = zip(funs, all_args, strict=True)
        return jax.lax.switch(index, [lambda x, fun=fun, args=args: fun(x, *args) for fun, args in pairs], x)

    return fun


def sharing_one_program(problems: list[Problem]) -> list[Problem]:
    """The same problems, of one dimension, behind one `fun` that runs only the branch that is chosen.

    These loops take seconds to compile. Once for each problem, that would be half of the benchmark's time.
    """
    fun = _switch(tuple(problem.fun for problem in problems))
    all_args = [problem.args for problem in problems]
    return [
        dataclasses.replace(problem, fun=fun, args=(np.int64(index), all_args))
        for index, problem in enumerate(problems)
    ]


def solve(strategy: Callable[[int], Strategy], problem: Problem, budget: int, seed: int) -> Outcome:
    loop = _loop(strategy, problem.fun, problem.dim)
    best, calls = loop(problem.lower, problem.upper, problem.args, problem.target, budget, seed).tolist()
    return Outcome(best, int(calls), 0)
