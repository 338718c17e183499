"""The problems. Every solver gets the same box as bounds, the same budget and the same target.

Instances 0 to 99 are for tuning; reports use those from `FIRST_REPORTED` up. All instances of a problem share
its name and its `fun`, so they share a compilation. Call `benchmarks.common.use_float64` first.
"""

import dataclasses
import functools

import numpy as np

from benchmarks.peers.applications import applications
from jaxglob import suites
from jaxglob.suites import Problem

GROUPS = {
    "applications": "Applications (untuned)",
    "catalogue": "Catalogue",
    "bbob5": "BBOB 5-D",
    "bbob20": "BBOB 20-D",
    "clusters": "Clusters",
}
FIRST_REPORTED = 100
ATOMS = (13, 19, 26, 38)


def cases(group: str, instance: int) -> list[Problem]:
    """One instance of each problem in a group. Clusters have only one; their runs differ by seed."""
    if group not in GROUPS:
        raise ValueError(f"Unknown group {group!r}. The groups are {', '.join(GROUPS)}.")
    if group == "applications":
        return applications(instance)
    if group == "catalogue":
        return [_off_centre(problem, 1000 * instance + row) for row, problem in enumerate(_catalogue())]
    if group == "clusters":
        return [_cluster(atoms) for atoms in ATOMS]
    from benchmarks.peers import bbob  # evosax takes seconds to import

    return [bbob.bbob(name, int(group.removeprefix("bbob")), instance) for name in bbob.NAMES]


def budget(group: str, problem: Problem) -> int:
    """The most points that a run may evaluate."""
    return 50_000 if group == "clusters" else 2000 * problem.dim


@functools.cache
def _catalogue() -> list[Problem]:
    """The unconstrained problems up to 10-D, without those that repeat another's function and box."""
    kept: list[Problem] = []
    for problem in map(suites.get, suites.names()):
        if problem.dim <= 10 and not problem.constraints and not any(_same(problem, old) for old in kept):
            kept.append(problem)
    return kept


def _same(first: Problem, second: Problem) -> bool:
    data = [(problem.lower, problem.upper, *problem.args) for problem in (first, second)]
    return first.fun is second.fun and all(map(np.array_equal, *data))


def _off_centre(problem: Problem, key: int) -> Problem:
    return dataclasses.replace(problem.shifted(key), name=problem.name, bounded=True)


def _cluster(atoms: int) -> Problem:
    """The start cube, widened by a quarter so that it holds the best cluster with room to turn."""
    problem = suites.lennard_jones(atoms)
    box = {"lower": 1.25 * problem.lower, "upper": 1.25 * problem.upper, "bounded": True}
    return dataclasses.replace(problem, name=f"{atoms} atoms", **box)
