"""Narrow wells beside a broad bowl, with exact gradients."""

import jaxglob
from benchmarks.contest import OURS
from benchmarks.rivals import counted
from benchmarks.tally import restarted
from benchmarks.unseen.problems import wells
from jaxglob.suites import Problem

INSTANCES, RUNS, CALLS_PER_VARIABLE = range(100, 110), 5, 500


def solved_by_method(method: object, problem: Problem, budget: int, seed: int) -> bool:
    return bool(problem.minimize(method=method, max_evals=budget, target=problem.target, key=seed).success)


SOLVERS = {
    OURS: lambda *run: solved_by_method("auto", *run),
    "jaxglob's multistart": lambda *run: solved_by_method(jaxglob.Multistart(starts=10**5), *run),
    "MLSL": lambda *run: restarted(counted.mlsl, *run).solved,
}


def table() -> list[dict[str, object]]:
    rows = []
    for dim in (3, 5):
        problems, budget = [wells(dim, instance) for instance in INSTANCES], CALLS_PER_VARIABLE * dim
        runs = [
            (problem, budget, 100 * row + run) for row, problem in enumerate(problems) for run in range(RUNS)
        ]
        solved = {name: f"{sum(solve(*run) for run in runs)}" for name, solve in SOLVERS.items()}
        rows.append({"variables": dim, "calls": budget, "runs": len(runs)} | solved)
    return rows
