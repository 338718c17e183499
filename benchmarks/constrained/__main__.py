"""jaxglob's default method beside SciPy on the constrained problems. It rewrites docs/results/constrained.md."""

import functools
from pathlib import Path

from benchmarks.contest import OURS, Contest, Group, Solver, by_problem, costs, ours, prepare, ratio, success
from benchmarks.publish import publish
from benchmarks.rivals import counted
from benchmarks.tally import restarted
from jaxglob import suites
from jaxglob.analysis import table

PAGE, GROUP = "docs/results/constrained.md", "constrained"
BUDGET, RUNS = 50_000, 3


@functools.cache
def problems() -> list[suites.Problem]:
    return [*suites.load("annealing_constrained"), *suites.load("horst")]


CONTEST = Contest(
    Path(__file__).with_name("runs.csv"),
    {GROUP: Group(problems, lambda _: BUDGET, RUNS)},
    {
        OURS: Solver(OURS, ours),
        "SLSQP": Solver("scipy", lambda _, *run: restarted(counted.slsqp, *run)),
        "differential_evolution": Solver(
            "scipy", lambda _, *run: restarted(counted.differential_evolution, *run)
        ),
    },
)


def main() -> None:
    options = CONTEST.parser(__doc__).parse_args()
    prepare()
    CONTEST.run(list(options.solvers), [GROUP])
    results = CONTEST.results()[GROUP]
    rows = {problem.name: {"problem": problem.name, "variables": problem.dim} for problem in problems()}
    summary = []
    for solver, records in results.items():
        spent = costs(records)
        for name, runs in by_problem(records):
            hits = f"{sum(each.solved for each in runs)}/{len(runs)}"
            rows[name][solver] = f"{hits} ({spent[name]:,.0f})" if name in spent else hits
        relative = "1" if solver == OURS else ratio(spent, costs(results[OURS]))
        summary.append(
            {"solver": solver, "runs solved (%)": success(records), "points over jaxglob's": relative}
        )
    blocks = {"summary": table(summary), "results": table(rows.values())}
    for name, text in (blocks | {"machine": CONTEST.provenance()}).items():
        print(text)
        publish(PAGE, name, text)


if __name__ == "__main__":
    main()
