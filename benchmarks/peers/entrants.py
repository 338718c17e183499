"""The problems' groups and the solvers of this contest."""

import functools
from collections.abc import Callable
from pathlib import Path

from benchmarks.contest import OURS, Contest, Group, Solver, ours
from benchmarks.peers.cases import FIRST_REPORTED, budget, cases
from benchmarks.rivals import compiled_cmaes, counted
from benchmarks.sharing import sharing_programs
from benchmarks.tally import Outcome, restarted
from jaxglob.suites import Problem

RUNS = {"applications": 10, "catalogue": 2, "bbob5": 3, "bbob20": 1}


@functools.cache
def problems_of(group: str) -> list[Problem]:
    return cases(group, FIRST_REPORTED)


@functools.cache
def shared(group: str) -> dict[str, Problem]:
    return {problem.name: problem for problem in sharing_programs(problems_of(group))}


def _tallied(search: Callable[..., None]) -> Callable[..., Outcome]:
    return lambda _, *run: restarted(search, *run)


def _evosax(group: str, problem: Problem, budget: int, seed: int) -> Outcome:
    return compiled_cmaes.solve(shared(group)[problem.name], budget, seed)


CONTEST = Contest(
    Path(__file__).with_name("runs.csv"),
    {
        name: Group(functools.partial(problems_of, name), functools.partial(budget, name), runs)
        for name, runs in RUNS.items()
    },
    {
        OURS: Solver(OURS, ours),
        "dual_annealing": Solver("scipy", _tallied(counted.dual_annealing)),
        "basinhopping": Solver("scipy", _tallied(counted.basinhopping)),
        "differential_evolution": Solver("scipy", _tallied(counted.differential_evolution)),
        "MLSL": Solver("nlopt", _tallied(counted.mlsl)),
        "evosax CMA-ES": Solver("evosax", _evosax),
    },
)
