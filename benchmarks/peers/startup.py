"""First calls, each in a fresh process without a persistent cache. Imports are not timed."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from scipy.optimize import dual_annealing

import jaxglob
from benchmarks.common import ROOT, use_float64
from jaxglob import suites

FIRST_CALLS = (
    ("rastrigin", "jaxglob"),
    ("rastrigin", "optax"),
    ("easy", "jaxglob"),
    ("easy", "dual_annealing"),
)


def _camel(x: Any) -> Any:
    """The six-hump camel function, in operators that suit NumPy and JAX alike."""
    a, b = x[0], x[1]
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _optax_lbfgs(fun: Callable[[jax.Array], jax.Array], x0: np.ndarray) -> jax.Array:
    lbfgs, value_and_gradient = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(_: int, carry: Any) -> Any:
        x, state = carry
        value, gradient = value_and_gradient(x, state=state)
        update, state = lbfgs.update(gradient, state, x, value=value, grad=gradient, value_fn=fun)
        return optax.apply_updates(x, update), state

    return jax.jit(lambda x: jax.lax.fori_loop(0, 30, step, (x, lbfgs.init(x)))[0])(x0)


def _first_call_seconds(problem: str, solver: str, method: str) -> float:
    use_float64()
    jax.devices()
    rastrigin = suites.get("rastrigin", 10)
    box, easy_box = jaxglob.Bounds(rastrigin.lower, rastrigin.upper), [(-3, 3), (-2, 2)]
    calls = {
        ("rastrigin", "jaxglob"): lambda: jaxglob.minimize(rastrigin.fun, bounds=box, method=method).x,
        ("rastrigin", "optax"): lambda: _optax_lbfgs(rastrigin.fun, np.linspace(-4, 5, 10)),
        ("easy", "jaxglob"): lambda: jaxglob.minimize(_camel, bounds=easy_box, method=method).x,
        ("easy", "dual_annealing"): lambda: dual_annealing(_camel, easy_box, rng=0).x,
    }
    started = time.perf_counter()
    jax.block_until_ready(calls[problem, solver]())
    return time.perf_counter() - started


def measure_first_call(problem: str, solver: str, repeat: int, method: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.peers.startup", problem, solver, method]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    seconds = float(subprocess.check_output(command, cwd=ROOT, env=environment))
    return {"group": "startup", "problem": problem, "solver": solver, "instance": repeat, "seconds": seconds}


if __name__ == "__main__":
    print(_first_call_seconds(*sys.argv[1:]))
