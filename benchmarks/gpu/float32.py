"""The suites in a GPU's usual precision."""

import collections
import functools
from collections.abc import Callable

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.common import machine
from benchmarks.tally import FEASIBLE
from jaxglob import suites
from jaxglob.analysis import table

SUITE_BUDGET = 50_000
SUITE_KEYS = range(3)
LARGEST_SUITE_PROBLEM = 100
FEASIBLE_IN_FLOAT32 = 1e-4


def exact_value(problem: suites.Problem) -> Callable[[np.ndarray], np.ndarray]:
    values = jax.jit(jax.vmap(lambda x: problem.fun(x, *problem.args)))

    def in_float64(points: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(values(points.astype(float)))

    return in_float64


def judge_float32(problem: suites.Problem) -> list[str]:
    """The verdict on each run, from the float64 value at the point that it returned."""
    # A run ends well inside the rule's tolerance, so that it is not stopped by a lucky rounding at the edge.
    target = problem.f_star + (problem.target - problem.f_star) / 10
    solve = functools.partial(problem.minimize, max_evals=SUITE_BUDGET, target=target)
    results = jax.device_get([solve(key=key) for key in SUITE_KEYS])
    values = exact_value(problem)(np.array([result.x for result in results]))
    verdicts = []
    for key, result, value in zip(SUITE_KEYS, results, values, strict=True):
        is_feasible = result.maxcv <= FEASIBLE_IN_FLOAT32
        if is_feasible and value <= problem.target:
            verdicts.append("solved")
        elif is_feasible and value <= problem.target + 2 * abs(value - float(result.fun)):
            verdicts.append("missed by the rounding of fun")
        else:
            with jax.enable_x64(True):
                wider = jax.device_get(solve(key=key))
            solved = wider.maxcv <= FEASIBLE and wider.fun <= problem.target
            verdicts.append("missed in float32 only" if solved else "missed in float64 too")
    return verdicts


def solve_suites(quick: bool) -> str:
    kinds = ("solved", "missed by the rounding of fun", "missed in float32 only", "missed in float64 too")
    rows, missed = [], collections.defaultdict(list)
    moved = {
        problem.name: problem if problem.x_star is None else problem.shifted(0)
        for problem in map(suites.get, suites.names())
        if problem.target is not None and problem.dim <= (2 if quick else LARGEST_SUITE_PROBLEM)
    }
    for suite in suites.SUITES[:1] if quick else suites.SUITES:
        counts: collections.Counter[str] = collections.Counter()
        for name in tqdm([name for name in suites.names(suite) if name in moved], desc=suite):
            verdicts = judge_float32(moved[name])
            counts.update(verdicts)
            for kind in set(verdicts) - {"solved"}:
                missed[kind].append(f"`{name}`")
        rows.append({"suite": suite, "runs": counts.total()} | {kind: counts[kind] for kind in kinds})
    notes = "".join(f"- {kind.capitalize()}: {', '.join(missed[kind])}.\n" for kind in kinds if missed[kind])
    return f"{table(rows)}\n{notes}\nMeasured on {machine()}."
