"""SciPy's solvers, restarted until their time is up. They get compiled functions and exact derivatives."""

import contextlib
import math
import warnings
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks.real.case import Case

LOCAL, EVOLUTION = "restarted local solver", "differential_evolution"
POLISHING_SHARE = 0.1


class _Over(Exception):
    """The time is up, or the answer is found."""


class Peers:
    """One model, compiled once for all of its data sets. Variables with `log_scale` are searched as logarithms."""

    def __init__(self, case: Case) -> None:
        logarithmic = np.broadcast_to(False if case.log_scale is None else case.log_scale, len(case.bounds))
        limits = np.array(case.bounds, float)
        limits[logarithmic] = np.log(limits[logarithmic])
        self._box, self._is_fit = optimize.Bounds(*limits.T), case.is_fit

        def fun(z: Any, *args: Any) -> Any:
            return case.fun(jnp.where(logarithmic, jnp.exp(jnp.where(logarithmic, z, 0)), z), *args)

        def value(z: Any, *args: Any) -> Any:
            return jnp.sum(fun(z, *args) ** 2) if case.is_fit else fun(z, *args)

        def forward(z: Any, *args: Any) -> Any:
            return jax.jacfwd(lambda z: (fun(z, *args),) * 2, has_aux=True)(z)[::-1]

        self._fun, self._jacobian = jax.jit(fun), jax.jit(jax.jacfwd(fun))
        self._both = jax.jit(forward if case.is_forward else jax.value_and_grad(value))
        self._values = jax.jit(lambda population, *args: jax.vmap(lambda z: value(z, *args), 1)(population))
        self.compiling: dict[str, float] = {}
        """The seconds that each solver waited for its functions."""
        self.lowest = math.inf
        """Of all the values that they have met."""

    def hit(self, solver: str, args: tuple[Any, ...], seed: int, seconds: float, target: float) -> float:
        """The time that `solver` takes to reach `target`, or infinity if that is more than `seconds`."""
        self._args, self._target, rng = jax.device_put(args), target, np.random.default_rng(seed)
        if solver not in self.compiling:
            self._compile(solver)
        self._hit_at, self._deadline = math.inf, perf_counter() + seconds
        with contextlib.suppress(_Over), warnings.catch_warnings(action="ignore"):
            while True:
                is_local = solver == LOCAL
                self._descend(
                    rng.uniform(self._box.lb, self._box.ub) if is_local else self._evolve(rng, seconds)
                )
        return self._hit_at - (self._deadline - seconds)

    def _compile(self, solver: str) -> None:
        z, start = (self._box.lb + self._box.ub) / 2, perf_counter()
        for function in (self._fun, self._jacobian) if self._is_fit else (self._both,):
            jax.block_until_ready(function(z, *self._args))
        if solver == EVOLUTION:
            self._values(np.tile(z[:, None], 15 * len(z)), *self._args).block_until_ready()
        # Both solvers need the functions of the local one, which are compiled only once.
        self.compiling[solver] = perf_counter() - start + self.compiling.get(LOCAL, 0)

    def _evolve(self, rng: np.random.Generator, seconds: float) -> np.ndarray:
        def values(population: np.ndarray) -> np.ndarray:
            found = np.nan_to_num(np.asarray(self._values(population, *self._args)), nan=np.inf)
            self._note(found.min())
            return found

        return optimize.differential_evolution(
            values,
            self._box,
            rng=rng,
            vectorized=True,
            updating="deferred",
            polish=False,
            callback=lambda *_: perf_counter() > self._deadline - POLISHING_SHARE * seconds,
        ).x

    def _descend(self, z: np.ndarray) -> None:
        def residuals(z: np.ndarray) -> np.ndarray:
            found = np.asarray(self._fun(z, *self._args))
            self._note(found @ found)
            return found

        def both(z: np.ndarray) -> tuple[Any, ...]:
            try:
                value, gradient = map(np.asarray, self._both(z, *self._args))
            except (ValueError, jax.errors.JaxRuntimeError):  # An ODE solver has failed at this point.
                value, gradient = np.array(np.inf), np.zeros_like(z)
            self._note(value)
            return value, gradient

        if not self._is_fit:
            optimize.minimize(both, z, jac=True, method="L-BFGS-B", bounds=self._box)
            return
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # from a start that is not finite
            optimize.least_squares(
                residuals, z, lambda z: np.asarray(self._jacobian(z, *self._args)), self._box, x_scale="jac"
            )

    def _note(self, value: Any) -> None:
        if perf_counter() > self._deadline:
            raise _Over
        self.lowest = min(self.lowest, float(value))
        if value <= self._target:
            self._hit_at = perf_counter()
            raise _Over
