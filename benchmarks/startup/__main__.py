"""`python -m benchmarks.startup [--runs 3] [--publish]`. Run it on a machine that is otherwise idle."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import jax
import numpy as np

import jaxglob
from benchmarks.common import machine, use_float64
from benchmarks.fresh import in_fresh_process
from benchmarks.publish import publish
from benchmarks.startup import script
from benchmarks.startup.ordinary import ten_calls
from jaxglob.analysis import table

PAGE = "docs/results/startup.md"


class Case(NamedTuple):
    title: str
    problem: str
    calls: tuple[str, ...]
    peers: tuple[str, ...]
    minimum: float


ANNEALING = ("dual_annealing, NumPy",)
EVOLUTIONS = tuple(f"differential_evolution, {form}" for form in ("odeint", "Diffrax", "vectorized Diffrax"))
CASES = (
    Case("Damped wave, 4 parameters", "wave", ("minimize", "least_squares"), ANNEALING, 1.7431),
    Case("Rastrigin, 10 variables", "rastrigin", ("minimize",), ANNEALING, 0.0),
    Case("ODE, 4 rates", "ode", ("minimize", "least_squares"), EVOLUTIONS, 2.8924),
)


class Outcome(NamedTuple):
    seconds: float
    value: float
    nfev: int


def run_script(problem: str, solver: str, seed: int, cache: str) -> Outcome:
    environment = os.environ | {"JAXGLOB_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-W", "ignore", str(Path(script.__file__)), problem, solver, str(seed)]
    start = perf_counter()
    value, nfev = subprocess.check_output(command, env=environment, text=True).split()
    return Outcome(perf_counter() - start, float(value), int(nfev))


def scripts(runs: int) -> list[dict[str, str | None]]:
    """The solvers take turns, so that all meet the same state of the machine."""
    rows: list[dict[str, str | None]] = []
    for case in CASES:
        solvers = case.calls + case.peers
        with tempfile.TemporaryDirectory() as cache:
            firsts = {call: run_script(case.problem, call, 0, cache).seconds for call in case.calls}
            turns = [
                [run_script(case.problem, each, seed, cache) for each in solvers] for seed in range(runs)
            ]
        outcomes = dict(zip(solvers, zip(*turns, strict=True), strict=True))
        medians = {name: statistics.median(run.seconds for run in each) for name, each in outcomes.items()}
        quickest = min(medians[peer] for peer in case.peers)
        for name, each in outcomes.items():
            rows.append(
                {
                    "Script": case.title,
                    "Solver": f"jaxglob.{name}" if name in firsts else name,
                    "Solved": f"{sum(run.value < case.minimum + 1e-3 for run in each)} of {runs}",
                    "Time": f"{medians[name]:.1f} s",
                    "Over the quickest SciPy": f"{medians[name] / quickest:.2f}",
                    "First ever run": f"{firsts[name]:.1f} s" if name in firsts else None,
                }
            )
            print(rows[-1], [run[1:] for run in each], flush=True)
    return rows


def repeated_calls() -> list[dict[str, str]]:
    """One jitted function, solved again and again with 3,000 evaluations each time."""
    in_numpy = script.rastrigin(np)
    fun, bounds = jax.jit(script.rastrigin(jax.numpy).fun), in_numpy.bounds

    def solve(**options: str) -> object:
        return jaxglob.minimize(fun, bounds=bounds, max_evals=3000, **options).fun

    calls = {
        "dual_annealing": lambda: script.annealed(in_numpy.fun, in_numpy, maxfun=3000).fun,
        'loop="python"': lambda: solve(loop="python"),
        'loop="compiled"': lambda: solve(loop="compiled"),
        "inside jax.jit": jax.jit(solve),
    }
    rows = []
    for name, call in calls.items():
        first, *later = timeit.repeat(lambda call=call: float(call()), number=1, repeat=10)
        rows.append((name, first, min(later)))
    return [
        {
            "Call": name,
            "First call": f"{first:.1f} s",
            "Later calls": f"{1e3 * warm:,.1f} ms",
            "Times quicker than dual_annealing": f"{rows[0][2] / warm:.1f}",
        }
        for name, first, warm in rows
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--publish", action="store_true", help="write the tables into the manual")
    parser.add_argument("--ordinary", action="store_true", help="only time ten calls on an empty cache")
    options = parser.parse_args()
    use_float64()
    if options.ordinary:
        rows = [
            in_fresh_process(ten_calls, name, jax_enable_x64=True) for name in ("minimize", "least_squares")
        ]
        print(text := f"{table(rows, 'markdown')}\n\n{machine()}.")
        if options.publish:
            publish(PAGE, "ordinary", text)
        return
    headline = table(scripts(options.runs), "markdown")
    with tempfile.TemporaryDirectory() as os.environ["JAXGLOB_CACHE_DIR"]:
        text = f"{headline}\n\n{table(repeated_calls(), 'markdown')}\n\n{machine('scipy', 'diffrax')}."
    print(text)
    if options.publish:
        publish(PAGE, "scripts", text)


if __name__ == "__main__":
    main()
