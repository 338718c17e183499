"""Each field's recipe runs until it reaches the target or its time is up, and returns the evaluations if it has."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize

from benchmarks.structures.problems import Structure

ADAM_LANES, ADAM_STEPS, ADAM_RATES = 8, 2000, (0.003, 0.1)


class Over(Exception):
    pass


class Watched:
    """The compiled value and gradient at a flat point, which end the search."""

    def __init__(self, problem: Structure, seconds: float) -> None:
        self.problem, self.deadline = problem, time.perf_counter() + seconds
        self.calls, self.is_solved = 0, False
        self._slope = jax.jit(jax.value_and_grad(_flat(problem, problem.fun)))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._slope(x)
        self.calls += 1
        self.judge(float(value) if self.problem.overlaps is None else np.inf)
        return float(value), np.asarray(gradient)

    def judge(self, value: float) -> None:
        self.is_solved = value <= self.problem.target
        if self.is_solved or time.perf_counter() > self.deadline:
            raise Over


def _peer(search: Callable[[Structure, Watched, np.random.Generator], None]) -> Callable[..., int | None]:
    def solve(problem: Structure, seed: int, seconds: float) -> int | None:
        watched = Watched(problem, seconds)
        with contextlib.suppress(Over):
            search(problem, watched, np.random.default_rng([seed, 1]))
        return watched.calls if watched.is_solved else None

    return solve


@_peer
def restarts(problem: Structure, watched: Watched, rng: np.random.Generator) -> None:
    descend = _descent(problem, watched)
    while True:
        descend(watched, _start(problem, rng))


@_peer
def basinhopping(problem: Structure, watched: Watched, rng: np.random.Generator) -> None:
    descend = _descent(problem, watched)
    local = {"method": lambda fun, x, **_: descend(fun, x)}
    while True:
        x = _start(problem, rng)
        scipy.optimize.basinhopping(watched, x, 2000, problem.temperature, problem.hop, local, rng=rng)


@_peer
def adam(problem: Structure, watched: Watched, rng: np.random.Generator) -> None:
    """Lanes with several rates, which decay as a cosine. L-BFGS-B polishes the best of each batch."""
    fun, width = _flat(problem, problem.fun), np.ravel(problem.upper - problem.lower)
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, ADAM_STEPS))

    def train(x: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(_: Any, carry: Any) -> Any:
            update, state = optimiser.update(jax.grad(fun)(carry[0]), carry[1])
            x = carry[0] + rate * width * update
            return x.clip(problem.lower.ravel(), problem.upper.ravel()) if _has_walls(problem) else x, state

        x, _ = jax.lax.fori_loop(0, ADAM_STEPS, step, (x, optimiser.init(x)))
        return x, fun(x)

    batch, descend = jax.jit(jax.vmap(train)), _descent(problem, watched)
    while True:
        starts = np.stack([_start(problem, rng) for _ in range(ADAM_LANES)])
        ends, values = batch(starts, np.geomspace(*ADAM_RATES, ADAM_LANES))
        watched.calls += ADAM_LANES * ADAM_STEPS
        descend(watched, np.asarray(ends[np.nanargmin(values)]))


def _descent(problem: Structure, watched: Watched) -> Callable[..., Any]:
    """L-BFGS-B, or under constraints SLSQP with their exact Jacobian."""
    bounds = (
        scipy.optimize.Bounds(problem.lower.ravel(), problem.upper.ravel()) if _has_walls(problem) else None
    )
    if problem.overlaps is None:
        options = {"maxiter": 3000, "ftol": 1e-11, "gtol": 1e-6}
        return lambda fun, x: scipy.optimize.minimize(
            fun, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    room = _flat(problem, lambda x: -problem.overlaps(x))
    constraint = {"type": "ineq", "fun": jax.jit(room), "jac": jax.jit(jax.jacfwd(room))}

    def descend(fun: Any, x: np.ndarray) -> Any:
        options = {"maxiter": 300, "ftol": 1e-9}
        end = scipy.optimize.minimize(
            fun, x, jac=True, method="SLSQP", bounds=bounds, constraints=constraint, options=options
        )
        watched.judge(end.fun if constraint["fun"](end.x).min() > -1e-6 else np.inf)
        return end

    return descend


def _has_walls(problem: Structure) -> bool:
    """Those who know that the variables are angles leave their bounds out."""
    return problem.is_bounded and problem.upper.flat[0] != np.pi


def _start(problem: Structure, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(problem.lower, problem.upper).ravel()


def _flat(problem: Structure, function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    return lambda x: function(x.reshape(problem.upper.shape))
