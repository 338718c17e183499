"""What HiCS adds to its evaluations, in time and in memory."""

import functools
import multiprocessing
import resource
import sys
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxglob
from benchmarks.common import use_float64
from benchmarks.hics import numpy_hics
from benchmarks.hics.problems import ackley
from jaxglob import analysis, suites

SIMPLICES, REPEATS = 25, 3


def memory(quick: bool) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return analysis.table([pool.submit(_solve_alone, 2000 if quick else 20_000).result()])


def _solve_alone(dim: int) -> dict[str, Any]:
    use_float64()
    result = jax.device_get(ackley(dim).shifted(0).minimize(method="hics", max_evals=3 * dim + 100))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "variables": dim,
        "evaluations": int(result.nfev),
        "first value": float(result.history.fun[0]),
        "last value": float(result.fun),
        "one simplex, MiB": round(8 * dim * (dim + 1) / 2**20),
        "peak of the process, MiB": round(peak / 2**20),
    }


def timing(quick: bool) -> str:
    dim = 100 if quick else 1000
    cases = [
        (f"ackley-{dim}", numpy_hics.ackley, np.random.default_rng(0).uniform(-10, 10, dim), 3.5),
        (f"arwhead-{dim}", numpy_hics.arwhead, np.ones(dim), 3.0),
    ]
    rows = [_time(*case) for case in tqdm(cases, "timing")]
    return f"Seconds for {SIMPLICES * (dim + 1):,} evaluations, best of {REPEATS}.\n\n{analysis.table(rows)}"


def _time(name: str, numpy_fun: Callable[..., np.ndarray], x0: np.ndarray, radius: float) -> dict[str, Any]:
    fun, budget = suites.get(name).fun, SIMPLICES * (len(x0) + 1)

    def solve(objective: Callable[..., jax.Array] = fun, max_evals: int = budget) -> None:
        result = jaxglob.minimize(objective, x0, method="hics", max_evals=max_evals)
        if result.nfev != max_evals:
            raise RuntimeError(f"The solve of {name} ended early, so its time cannot be compared.")

    compile_time = timeit.timeit(functools.partial(solve, max_evals=1), number=1)
    ours = _seconds(solve)
    bare = budget * _seconds_a_point(fun, _sample_of_points(fun, solve))
    simplex = numpy_hics.regular_simplex(len(x0))
    theirs = _seconds(lambda: numpy_hics.minimize(numpy_fun, x0, simplex, radius, SIMPLICES))
    return {
        "problem": name,
        "compile": round(compile_time, 1),
        "solve": round(ours, 3),
        "bare": round(bare, 3),
        "NumPy HiCS": round(theirs, 3),
        "solve / bare": round(ours / bare, 2),
        "solve / NumPy": round(ours / theirs, 2),
    }


def _sample_of_points(fun: Callable[..., jax.Array], solve: Callable[..., None]) -> np.ndarray:
    """Points spread evenly over a solve, since the time of a sine depends on its argument."""
    seen = []

    def record(points: np.ndarray) -> np.ndarray:
        seen.append(np.array(np.atleast_2d(points)[::SIMPLICES]))
        return np.zeros(points.shape[:-1])

    def recorded(x: jax.Array) -> jax.Array:
        return fun(x) + jax.pure_callback(
            record, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    solve(recorded)
    return np.random.default_rng(0).permutation(np.concatenate(seen))


def _seconds_a_point(fun: Callable[..., jax.Array], points: np.ndarray) -> float:
    """In a bare `jit(vmap(fun))`, at the batch size that suits it best."""
    bare = jax.jit(jax.vmap(fun))

    def in_batches(count: int) -> float:
        size = len(points) // count
        batches = [jnp.asarray(batch) for batch in np.split(points[: count * size], count)] * 5
        return _seconds(lambda: jax.block_until_ready([bare(batch) for batch in batches])) / (
            size * len(batches)
        )

    return min(in_batches(count) for count in (1, 4, 16))


def _seconds(call: Callable[[], Any]) -> float:
    """Warm, and the best of several."""
    return min(timeit.repeat(call, number=1, repeat=1 + REPEATS)[1:])
