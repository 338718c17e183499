"""The objective as the peers that run in Python see it: jitted, counted, and stopping at the target."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.suites import Problem

Kind = Literal["value", "gradient", "batch"]

_BATCH = 16  # populations of every size are evaluated in padded pieces of this one, to compile once


class Outcome(NamedTuple):
    """How a run ended. `gradients` counts those of the `calls` that also returned a gradient."""

    best: float
    calls: int
    gradients: int
    x: Any = None  # if given, the objective is evaluated there again and `best` is not taken on trust


class Stop(Exception):
    """The target is reached, or the budget or the time is spent."""


@functools.cache
def _kernel(fun: Callable[..., jax.Array], kind: Kind) -> Callable[..., jax.Array]:
    def packed(x: jax.Array, *args: Any) -> jax.Array:
        # One output array is fetched in half the time of two.
        value, gradient = jax.value_and_grad(fun)(x, *args)
        return jnp.append(jnp.where(jnp.isfinite(gradient), gradient, 0.0), value)

    def batch(points: jax.Array, *args: Any) -> jax.Array:
        return jax.vmap(lambda x: fun(x, *args))(points)

    return jax.jit({"value": fun, "gradient": packed, "batch": batch}[kind])


_compile_seconds: dict[tuple[Any, int, Kind], float] = {}


def compile_kernel(problem: Problem, kind: Kind) -> float:
    """Compile one form of the objective, and return the seconds that this took the first time."""
    x = np.tile(problem.lower, (_BATCH, 1) if kind == "batch" else 1)
    started = time.perf_counter()
    _kernel(problem.fun, kind)(x, *problem.args).block_until_ready()
    return _compile_seconds.setdefault((problem.fun, problem.dim, kind), time.perf_counter() - started)


def value_at(problem: Problem, x: Any) -> float:
    """The objective, or infinity outside the box."""
    x = np.array(x, float)
    inside = np.all((problem.lower <= x) & (x <= problem.upper))
    return float(_kernel(problem.fun, "value")(x, *problem.args)) if inside else math.inf


class Tally:
    """Counts calls, and raises `Stop` at the first one that reaches the target or spends the budget."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.lower, self.upper = np.array(problem.lower, float), np.array(problem.upper, float)
        self.budget, self.target = budget, float(problem.target)
        self.best, self.calls, self.gradients = math.inf, 0, 0
        self._args = problem.args
        self._value, self._packed = _kernel(problem.fun, "value"), _kernel(problem.fun, "gradient")
        self._batch = _kernel(problem.fun, "batch")
        self._valued: set[bytes] = set()

    def value(self, x: np.ndarray) -> float:
        self.check()
        self._valued.add(x.tobytes())
        self.calls += 1
        return self._note(np.asarray(self._value(x, *self._args)).item())

    def values(self, points: np.ndarray) -> np.ndarray:
        """A population's values, counted only up to the first that reaches the target."""
        self.check()
        padded = np.resize(points, (math.ceil(len(points) / _BATCH), _BATCH, points.shape[1]))
        values = np.concatenate([np.asarray(self._batch(rows, *self._args)) for rows in padded])[
            : len(points)
        ]
        for value in values.tolist():
            self.calls += 1
            self._note(value)
        return values

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """One fused call. It is not counted again if the value at `x` was already paid for."""
        self.check()
        packed = np.asarray(self._packed(x, *self._args))
        point = x.tobytes()
        self.calls += point not in self._valued
        self._valued.discard(point)
        self.gradients += 1
        return self._note(packed.item(-1)), packed[:-1]

    def check(self) -> None:
        """Stop if the run is over. NLopt can swallow a `Stop`, so each call checks before it counts."""
        if self.best <= self.target or self.calls >= self.budget:
            raise Stop

    def _note(self, value: float) -> float:
        if value < self.best:
            self.best = value
        self.check()
        return value


def restarted(
    search: Callable[[Tally, np.random.Generator], object], problem: Problem, budget: int, seed: int
) -> Outcome:
    """Run `search` again and again, on fresh random numbers, until it is stopped."""
    tally, rng = Tally(problem, budget), np.random.default_rng(seed)
    with contextlib.suppress(Stop), np.errstate(all="ignore"):
        while True:
            search(tally, rng)
            tally.check()
    return Outcome(tally.best, tally.calls, tally.gradients)
