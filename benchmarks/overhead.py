"""What it costs to let Python drive a search on a black box, or watch that of a JAX function."""

import argparse
import contextlib
import functools
import io
import math
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxglob
from benchmarks.common import machine, use_float64
from benchmarks.publish import publish
from jaxglob import suites
from jaxglob.analysis import table

ROUNDS = 3
Row = dict[str, str]


def in_turn(calls: dict[str, Callable[[], Any]], clock: Callable[[], float]) -> dict[str, float]:
    """The median seconds per evaluation. Taking turns lets a drift in the machine's speed hit all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for name in [*calls] * ROUNDS:
        start = clock()
        nfev = int(calls[name]().nfev)
        seconds[name].append((clock() - start) / nfev)
    return {name: statistics.median(each) for name, each in seconds.items()}


def black_box(method: str, size: int, budget: int = 4000) -> Row:
    """On a function so cheap that the time of an evaluation is the solver's own."""
    bounds = [(-5.0, 4.0)] * size

    def fun(x: np.ndarray) -> float:
        return x @ x + math.cos(5 * x[0])

    ours = functools.partial(
        jaxglob.minimize, jaxglob.blackbox(fun), bounds=bounds, method=method, max_evals=budget
    )
    theirs = functools.partial(scipy.optimize.dual_annealing, fun, bounds, maxfun=budget, rng=0)
    seconds = in_turn({"jaxglob": ours, "dual_annealing": theirs}, time.process_time)
    row = {"method": method, "variables": str(size)} | {
        name: f"{1e6 * each:.0f}" for name, each in seconds.items()
    }
    return row | {"ratio": f"{seconds['jaxglob'] / seconds['dual_annealing']:.2f}"}


def watching(problem: suites.Problem, budget: int) -> Row:
    solve = functools.partial(problem.minimize, max_evals=budget)

    def with_all(**options: Any) -> Any:
        # The bar is drawn in full, but not on the terminal.
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            watched = {"callback": lambda result: float(result.fun), "progress": True, "max_time": math.inf}
            return solve(checkpoint=Path(folder) / "run.npz", **watched, **options)

    jax.block_until_ready(solve())  # In full, since a long search compiles as it goes.
    calls = {"plain": solve, "max_time": functools.partial(solve, max_time=math.inf), "all four": with_all}
    seconds = in_turn(calls, time.perf_counter)
    plain = seconds.pop("plain")
    row = {"problem": problem.name, "plain call, s": f"{plain * budget:.1f}"}
    return row | {name: f"{each / plain:.2f}" for name, each in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("black-boxes", "long-runs"), help="the page whose table to rewrite")
    part = parser.parse_args().part
    use_float64()
    if part == "black-boxes":
        rows = [black_box(method, size) for method in ("auto", "multistart") for size in (2, 30)]
    else:
        rows = [watching(suites.get("rastrigin", 10), 1_000_000)]
    text = f"{table(rows)}\n{machine('scipy')}. Load average: {os.getloadavg()[0]:.1f}."
    print(text)
    publish(f"docs/{part}.md", "overhead", text)


if __name__ == "__main__":
    main()
