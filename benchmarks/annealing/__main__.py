"""Run the annealing study: python -m benchmarks.annealing [--quick] [--part box|constrained]."""

import argparse
import functools
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from benchmarks.common import geometric_mean, machine, use_float64
from benchmarks.publish import publish
from benchmarks.sharing import sharing_programs
from jaxglob import Annealing, Evolution, Genetic, Multistart, suites
from jaxglob.analysis import Runs, repeat, table
from jaxglob.suites import Problem

PAGE = "docs/results/annealing.md"
QUICK = ("b05", "b07", "c10")

# Each label has the table of the source that it repeats.
ABLATIONS = {
    "one final solve": (Annealing(hybrid=False), "box_anneal_then_local"),
    "plain": (Annealing(max_steps=0), "box_derivative_free"),
    "local alone": (Multistart(starts=1, lanes=1, max_steps=Annealing().max_steps), "box_local_only"),
}
AT_EQUAL_BUDGET = {
    "multistart": Multistart(starts=10**9, lanes=1, max_steps=Annealing().max_steps),
    "genetic": Genetic(),
    "evolution": Evolution(),
}
CONSTRAINED = {
    "penalty 1, kept": (Annealing(penalty=1, keep_multipliers=True), "con_rho1_keep"),
    "penalty 1, reset": (Annealing(penalty=1), "con_rho1_reset"),
    "penalty 0, kept": (Annealing(keep_multipliers=True), "con_rho0_keep"),
    "penalty 0, reset": (Annealing(), "con_rho0_reset"),
}
SOURCE = {
    printed["id"]: {
        name: dict(zip(printed["columns"], row, strict=True)) for name, row in printed["rows"].items()
    }
    for printed in json.loads(Path(__file__).with_name("source_tables.json").read_bytes())["tables"]
}

Study = dict[str, list[Runs]]

# The runs are many and long, so compiling them from the first step pays.
solve = functools.partial(repeat, loop="compiled")


def box_tables(problems: Iterable[Problem], runs: int) -> dict[str, str]:
    study: Study = {label: [] for label in ("hybrid", *ABLATIONS, *AT_EQUAL_BUDGET)}
    for problem in problems:
        hybrid = solve(problem, runs, method=Annealing())
        study["hybrid"].append(hybrid)
        for label, (method, _) in ABLATIONS.items():
            study[label].append(solve(problem, runs, method=method, target=problem.target))
        for label, method in AT_EQUAL_BUDGET.items():
            budget = round(hybrid.nfev.mean())
            study[label].append(solve(problem, runs, method=method, target=problem.target, max_evals=budget))
    sources = {"hybrid": "box_hybrid"} | {label: source for label, (_, source) in ABLATIONS.items()}
    costs = [cost_row(*pair) for pair in zip(study["hybrid"], study["multistart"], strict=True)]
    return {"box successes": successes(study, sources), "box costs": table([*costs, mean_row(costs)])}


def constrained_tables(problems: Iterable[Problem], runs: int) -> dict[str, str]:
    study: Study = {label: [] for label in CONSTRAINED}
    for problem in problems:
        for label, (method, _) in CONSTRAINED.items():
            study[label].append(solve(problem, runs, method=method, target=problem.target))
    sources = {label: source for label, (_, source) in CONSTRAINED.items()}
    costs = [
        {"problem": each[0].problem.name} | {label: one.ert for label, one in zip(study, each, strict=True)}
        for each in zip(*study.values(), strict=True)
    ]
    return {
        "constrained successes": successes(study, sources),
        "constrained costs": table([*costs, mean_row(costs)]),
    }


def successes(study: Study, sources: dict[str, str]) -> str:
    """A column for each label, with the source's figures in brackets where it has any."""
    problems = [runs.problem for runs in next(iter(study.values()))]
    rows: list[dict[str, Any]] = [{"problem": problem.name, "n": problem.dim} for problem in problems]
    rows += [{"problem": "all"}, {"problem": "share"}]
    for label, column in study.items():
        cells = _with_totals([int(runs.success.sum()) for runs in column], len(column[0].keys))
        if label in sources:
            printed = _with_totals([SOURCE[sources[label]][each.name]["successes"] for each in problems], 20)
            cells = [f"{ours} ({theirs})" for ours, theirs in zip(cells, printed, strict=True)]
        for row, cell in zip(rows, cells, strict=True):
            row[label] = cell
    return table(rows)


def cost_row(hybrid: Runs, multistart: Runs) -> dict[str, Any]:
    printed = SOURCE["box_hybrid"][hybrid.problem.name]
    return {
        "problem": hybrid.problem.name,
        "nfev": hybrid.nfev.mean(),
        "source nfev": printed["f_evals"],
        "njev": hybrid.results.njev.mean(),
        "source njev": printed["grad_evals"],
        "temperatures": hybrid.results.nit.mean(),
        "source temperatures": printed["temperatures"],
        "to hit": hybrid.ert,
        "multistart to hit": multistart.ert,
    }


def mean_row(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Geometric means over the problems that every column solved."""
    columns = list(rows[0])[1:]
    solved = [row for row in rows if all(row[column] < float("inf") for column in columns)]
    means = {column: geometric_mean(row[column] for row in solved) for column in columns}
    return {"problem": f"geometric mean of {len(solved)}"} | means


def _with_totals(counts: list[int], runs: int) -> list[str]:
    return [*map(str, counts), str(sum(counts)), f"{sum(counts) / (runs * len(counts)):.1%}"]


def main() -> None:
    parts = {"box": box_tables, "constrained": constrained_tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three problems and three runs; publish nothing")
    parser.add_argument("--part", choices=parts, help="run only this half")
    options = parser.parse_args()
    use_float64()
    for part in [options.part] if options.part else parts:
        problems = [
            each for each in suites.load(f"annealing_{part}") if each.name in QUICK or not options.quick
        ]
        tables = parts[part](tqdm(sharing_programs(problems), desc=part), 3 if options.quick else 20)
        for name, text in tables.items():
            print(f"\n{name}\n{text}")
            if not options.quick:
                publish(PAGE, name, text)
    if not options.quick:
        publish(PAGE, "machine", f"Measured in float64 on {machine()}.")


if __name__ == "__main__":
    main()
