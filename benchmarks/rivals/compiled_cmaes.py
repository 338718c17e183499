"""evosax's CMA-ES with restarts, as one compiled loop: its best case, and so the one peer that counts for itself.

It searches the unit cube. Points are counted up to the first that reaches the target, as the tally does.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from evosax.algorithms import CMA_ES

from benchmarks.tally import Outcome
from jaxglob.suites import Problem

_COLLAPSED = 1e-7  # A population whose values differ by less, relatively, is restarted.


def solve(problem: Problem, budget: int, seed: int) -> Outcome:
    loop = _loop(problem.fun, problem.dim)
    best, points = loop(problem.lower, problem.upper, problem.args, problem.target, budget, seed).tolist()
    return Outcome(best <= problem.target, int(points), 0)


@functools.cache
def _loop(fun: Callable[..., jax.Array], dim: int) -> Callable[..., Any]:
    # A compiled loop cannot grow its population at a restart, so it has twice the usual size throughout.
    algorithm = CMA_ES(2 * (4 + int(3 * math.log(dim))), jnp.zeros(dim))
    params = jax.jit(lambda: algorithm.default_params.replace(std_init=jnp.float64(0.2)))()

    def start(key: jax.Array) -> Any:
        return algorithm.init(key, jax.random.uniform(key, (dim,), minval=0.1, maxval=0.9), params)

    def run(lower: jax.Array, upper: jax.Array, args: Any, target: float, budget: int, seed: int) -> Any:
        def generation(carry: Any) -> Any:
            key, state, restart, best, spent = carry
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
            used = jnp.minimum(jnp.where(hits.any(), hits.argmax() + 1, values.size), budget - spent)
            best = jnp.minimum(best, jnp.min(values, where=jnp.arange(values.size) < used, initial=jnp.inf))
            alive = spread > _COLLAPSED * jnp.maximum(1, jnp.abs(values.min()))
            return key, state, ~alive, best, spent + used

        key = jax.random.key(seed)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(start, key))
        *_, best, spent = jax.lax.while_loop(
            lambda carry: (carry[-2] > target) & (carry[-1] < budget),
            generation,
            (key, blank, True, jnp.float64(jnp.inf), jnp.int64(0)),
        )
        return jnp.stack([best, spent])

    return jax.jit(run)
