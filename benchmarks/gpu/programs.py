"""The programs that are compiled, all in float32 and with default settings. Bounds and data are arguments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxglob
from jaxglob.suites import functions

LOWER, UPPER = -5.0, 5.0
GAP, BUDGET = 1e-3, 200_000
NOISE = 0.05
WAVE_BOX = np.float32([[0, 0, 0.5, -np.pi], [5, 2, 20, np.pi]])


class Program(NamedTuple):
    function: Callable[..., Any]
    """Of the arguments. Its first output says which of its problems it has solved."""
    arguments: Callable[[int], tuple[Any, ...]]
    """From a seed."""
    has_stages: bool = True
    """Whether its main loop holds a loop for each stage. If not, a round of the main loop is a step."""
    donated: tuple[int, ...] = ()
    """The arguments that it may overwrite."""


def wells(x: jax.Array) -> jax.Array:
    """A chain of coupled double wells, whose gradient costs little more than reading x. Its minimum is 0."""
    return jnp.sum((x**2 - 1) ** 2 + 0.1 * (x - 1) ** 2) + 0.5 * jnp.sum(jnp.diff(x) ** 2)


OBJECTIVES = {"Rosenbrock": functions.rosenbrock, "Rastrigin": functions.rastrigin, "wells": wells}


def shifted(name: str) -> Callable[[jax.Array, jax.Array], jax.Array]:
    return lambda x, shift: OBJECTIVES[name](x - shift)


def box_and_shift(size: int, seed: int) -> tuple[Any, ...]:
    shift = np.random.default_rng(seed).uniform(-2, 2, size).astype(np.float32)
    return np.full(size, LOWER, np.float32), np.full(size, UPPER, np.float32), shift, np.int32(seed)


def keywords(method: Any, lower: Any, upper: Any, shift: Any, key: Any) -> dict[str, Any]:
    """For `minimize`, from what `box_and_shift` gives."""
    limits = {"max_evals": BUDGET, "target": GAP}
    return {"bounds": jaxglob.Bounds(lower, upper), "args": (shift,), "method": method, "key": key} | limits


def search(method: Any, objective: str, size: int) -> Program:
    def solve(*arguments: jax.Array) -> Any:
        result = jaxglob.minimize(shifted(objective), **keywords(method, *arguments))
        return result.success, result

    return Program(solve, functools.partial(box_and_shift, size))


def wave(p: jax.Array, t: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t + p[3])


def fits(count: int | None, **options: Any) -> Program:
    """A damped wave through 100 points, or `count` of them under `vmap`. Each stops by its own rule."""
    t = np.linspace(0, 4, 100, dtype=np.float32)

    def fit(y: jax.Array, truth: jax.Array, key: jax.Array) -> Any:
        bounds = jaxglob.Bounds(*WAVE_BOX)
        result = jaxglob.least_squares(
            lambda p, y: wave(p, t) - y, bounds=bounds, args=(y,), key=key, **options
        )
        return result.fun <= jnp.sum((wave(truth, t) - y) ** 2), result.x

    def arguments(seed: int) -> tuple[Any, ...]:
        rng = np.random.default_rng(seed)
        truths = rng.uniform([1, 0.2, 2, -2], [4, 1, 18, 2], (count or 1, 4)).astype(np.float32)
        y = np.asarray(wave(truths.T[..., None], t)) + NOISE * rng.standard_normal((len(truths), len(t)))
        batch = y.astype(np.float32), truths, seed * len(truths) + np.arange(len(truths), dtype=np.int32)
        return batch if count else tuple(part[0] for part in batch)

    return Program(jax.vmap(fit) if count else fit, arguments)


def long_fit(residuals: int) -> Program:
    """Three peaks on a constant, which is 10 variables. It is only compiled."""

    def misfit(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return p[9] + sum(p[k] * jnp.exp(-(((t - p[k + 1]) / p[k + 2]) ** 2)) for k in (0, 3, 6)) - y

    def fit(t: jax.Array, y: jax.Array) -> Any:
        result = jaxglob.least_squares(misfit, bounds=[(0.1, 10)] * 10, args=(t, y))
        return result.success, result

    return Program(fit, lambda _: (np.zeros(residuals, np.float32),) * 2)
