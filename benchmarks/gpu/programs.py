"""The programs that are compiled, all in float32 and with default settings. Bounds and data are arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxglob
from benchmarks.structures.problems import PROBLEMS

LOWER, UPPER = -5.0, 5.0
GAP, BUDGET = 1e-3, 200_000


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def wells(x: jax.Array) -> jax.Array:
    """A chain of coupled double wells, whose gradient costs little more than reading x. Its minimum is 0."""
    return jnp.sum((x**2 - 1) ** 2 + 0.1 * (x - 1) ** 2) + 0.5 * jnp.sum(jnp.diff(x) ** 2)


def shifted_wells(x: jax.Array, shift: jax.Array) -> jax.Array:
    return wells(x - shift)


def box_and_shift(size: int, seed: int) -> tuple[Any, ...]:
    shift = np.random.default_rng(seed).uniform(-2, 2, size).astype(np.float32)
    return np.full(size, LOWER, np.float32), np.full(size, UPPER, np.float32), shift, np.int32(seed)


def search(method: str, size: int) -> Program:
    def solve(lower: jax.Array, upper: jax.Array, shift: jax.Array, key: jax.Array) -> Any:
        options = {"args": (shift,), "method": method, "key": key, "max_evals": BUDGET, "target": GAP}
        return jaxglob.minimize(shifted_wells, bounds=jaxglob.Bounds(lower, upper), **options)

    return Program(solve, box_and_shift(size, 0))


def cluster() -> Program:
    problem = PROBLEMS["38 atoms"]()

    def solve(key: jax.Array) -> Any:
        return jaxglob.minimize(
            problem.fun, start_region=jaxglob.Bounds(problem.lower, problem.upper), key=key
        )

    return Program(solve, (np.int32(0),))


def peaks(*shape: int) -> Program:
    """Three peaks on a constant, which is 10 variables. Data with two axes are a batch of fits."""

    def misfit(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return p[9] + sum(p[k] * jnp.exp(-(((t - p[k + 1]) / p[k + 2]) ** 2)) for k in (0, 3, 6)) - y

    def fit(t: jax.Array, y: jax.Array) -> Any:
        return jaxglob.least_squares(misfit, bounds=[(0.1, 10)] * 10, args=(t, y))

    return Program(fit if len(shape) == 1 else jax.vmap(fit), (np.zeros(shape, np.float32),) * 2)
