"""Lennard-Jones clusters beside basin hopping, the method that was made for them."""

import functools
from pathlib import Path

from benchmarks import rivals
from benchmarks.contest import OURS, Contest, Group, Solver, by_problem, costs, ours
from benchmarks.peers.cases import budget
from benchmarks.peers.entrants import problems_of
from benchmarks.tally import restarted
from jaxglob.analysis import table

GROUP, RUNS = "clusters", 10

# In a box, L-BFGS-B's first step throws close atoms into a corner, where it gives up.
_hopping = functools.partial(rivals.basinhopping, confined=False, stepsize=0.1, hops=1000)

CONTEST = Contest(
    Path(__file__).with_name("clusters.csv"),
    {GROUP: Group(functools.partial(problems_of, GROUP), functools.partial(budget, GROUP), RUNS)},
    {OURS: Solver(OURS, ours), "basinhopping": Solver("scipy", lambda _, *run: restarted(_hopping, *run))},
)


def clusters() -> str:
    CONTEST.run(list(CONTEST.solvers), [GROUP])
    rows = {problem.name: {"cluster": problem.name} for problem in problems_of(GROUP)}
    for solver, records in CONTEST.results()[GROUP].items():
        spent = costs(records)
        for name, runs in by_problem(records):
            rows[name][f"{solver}: solved"] = f"{sum(each.solved for each in runs)} of {len(runs)}"
            rows[name][f"{solver}: points"] = f"{spent[name]:,.0f}" if name in spent else "-"
    return f"{table(rows.values())}\n{CONTEST.provenance()}"
