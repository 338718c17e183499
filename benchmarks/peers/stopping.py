"""The default method as most people call it: with no budget and no target, so that it stops by its own rule."""

from benchmarks.common import geometric_mean
from benchmarks.contest import OURS, Record, seed_of, success
from benchmarks.peers.cases import GROUPS
from benchmarks.peers.entrants import RUNS, problems_of
from benchmarks.tally import solves
from jaxglob.analysis import table


def stopping() -> str:
    rows = []
    for group in ("applications", "catalogue"):
        records = []
        for problem in problems_of(group):
            for run in range(RUNS[group]):
                result = problem.minimize(key=seed_of(problem, run))
                points, solved = int(result.nfev), solves(problem, result.x)
                records.append(Record(group, problem.name, OURS, run, points, solved, points, 0, ""))
        rows.append(
            {
                "group": GROUPS[group],
                "runs": len(records),
                "solved": success(records),
                "points, geometric mean": f"{geometric_mean(each.points for each in records):,.0f}",
                "most points": f"{max(each.points for each in records):,}",
            }
        )
    return table(rows)
