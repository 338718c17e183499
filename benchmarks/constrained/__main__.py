"""Solve the constrained problems: python -m benchmarks.constrained [--quick] [--solvers NAME ...].

A run with --solvers replaces only their columns of the published table.
"""

import argparse
import re

from tqdm import tqdm

from benchmarks.common import ROOT, geometric_mean, machine, use_float64
from benchmarks.constrained.peers import PEERS, Functions, run_peer
from benchmarks.publish import publish
from benchmarks.sharing import sharing_programs
from jaxglob import suites
from jaxglob.analysis import repeat, table

PAGE = "docs/results/constrained.md"
SOLVERS = ("auto", "multistart", *PEERS)
BUDGET = 200_000
QUICK = ("c06", "horst1")

Outcomes = list[tuple[bool, int]]


def measure(
    problems: list[suites.Problem], solvers: list[str], runs: int, peer_runs: int
) -> dict[str, list[Outcomes]]:
    measured: dict[str, list[Outcomes]] = {solver: [] for solver in solvers}
    for problem, shared in zip(tqdm(problems), sharing_programs(problems), strict=True):
        functions = Functions(problem)
        for solver in solvers:
            if solver in PEERS:
                outcomes = run_peer(solver, functions, peer_runs, BUDGET)
            else:
                ours = repeat(shared, runs, method=solver, max_evals=BUDGET, target=problem.target)
                outcomes = list(zip(ours.success.tolist(), ours.nfev.tolist(), strict=True))
            measured[solver].append(outcomes)
    return measured


def column(by_problem: list[Outcomes]) -> list[str]:
    """A cell for each problem and one for all: the hits, the runs, and the points spent for each hit."""
    cells, costs = [], []
    for outcomes in by_problem:
        hits = sum(hit for hit, _ in outcomes)
        if hits:
            costs.append(sum(points for _, points in outcomes) / hits)
        cells.append(
            f"{hits}/{len(outcomes)}" + (f" ({costs[-1]:,.0f})" if hits else "") if outcomes else "not run"
        )
    every = [hit for outcomes in by_problem for hit, _ in outcomes]
    return [*cells, f"{sum(every)}/{len(every)} ({geometric_mean(costs):,.0f})"]


def published_columns() -> dict[str, list[str]]:
    text = (ROOT / PAGE).read_text("utf-8").partition("<!-- results -->")[2].partition("<!-- /results -->")[0]
    lines = [
        [cell.strip() for cell in line.split("|")] for line in re.findall(r"^\|(.*)\|$", text, re.MULTILINE)
    ]
    return {name: cells for name, _, *cells in zip(*lines, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two problems and three runs; publish nothing")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS, help="by default all")
    parser.add_argument(
        "--peer-runs", type=int, default=1, help="a failed run of a peer takes about a minute"
    )
    options = parser.parse_args()
    use_float64()
    problems = [*suites.load("annealing_constrained"), *suites.load("horst")]
    problems = [problem for problem in problems if problem.name in QUICK or not options.quick]
    measured = measure(problems, list(options.solvers), 3 if options.quick else 20, options.peer_runs)

    columns = {} if options.quick else published_columns()
    columns |= {solver: column(by_problem) for solver, by_problem in measured.items()}
    rows = [*({"problem": problem.name, "n": problem.dim} for problem in problems), {"problem": "all"}]
    text = table(
        row | {solver: columns[solver][index] for solver in SOLVERS if solver in columns}
        for index, row in enumerate(rows)
    )
    print(text)
    if not options.quick:
        publish(PAGE, "results", text)
        publish(PAGE, "machine", f"Measured in float64 on {machine('scipy')}.")


if __name__ == "__main__":
    main()
