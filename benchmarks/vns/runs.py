"""The runs on the paper's 25 problems, from which every table and figure is made."""

import dataclasses
import functools
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from jaxglob import VNS, suites
from jaxglob.analysis import repeat
from jaxglob.suites import Problem

PUBLISHED = json.loads((Path(__file__).parent / "published.json").read_text("utf-8"))
FIRST_KEY = 1000
LARGE = 50
QUICK = ("rc", "sh", "r2", "mg")

SOLVERS: dict[str, dict[str, Any]] = {
    "VNS": {"method": VNS(), "jac": "2-point"},
    "VNSa": {"method": VNS(conservative=True), "jac": "2-point"},
    "VNSb": {"method": VNS(beta=0), "jac": "2-point"},
    "unscreened": {"method": VNS(screen=False), "jac": "2-point"},
    "exact": {"method": VNS(), "jac": True},
}


class Figures(NamedTuple):
    """One solver on one problem. Counts are means over the successful runs, as in the paper."""

    dim: int
    success: float
    nfev: float
    charged: float
    """nit (n + 1), which is how the paper describes its count."""
    to_hit: float
    miss: float
    """The median f - f* of the failed runs."""
    seconds: float
    """CPU time a run, compiled already."""


Measured = dict[str, dict[str, Figures]]
"""By solver, and then by problem."""


def measure(quick: bool) -> Measured:
    problems = [suites.get(name) for name in (QUICK if quick else PUBLISHED["table1"])]
    problems.sort(key=lambda problem: problem.dim)
    # The paper runs only its main variant on the large problems.
    pairs = [(p, label) for p in problems for label in SOLVERS if p.dim < LARGE or label in ("VNS", "exact")]
    measured: Measured = {label: {} for label in SOLVERS}
    for problem, label in tqdm(pairs, desc="problems and variants"):
        runs = 10 if quick else 100 if problem.dim < LARGE else 20
        group = tuple(other for other in problems if other.dim == problem.dim)
        fun = _switched(group, with_gradient=label == "exact")
        shared = dataclasses.replace(problem, fun=fun, args=(np.array(group.index(problem)),))
        measured[label][problem.name] = _figures(shared, label, runs)
    return measured


def _figures(problem: Problem, label: str, count: int) -> Figures:
    solve = functools.partial(repeat, problem, key=FIRST_KEY, first_hit=False, **SOLVERS[label])
    solve(1, max_evals=1)
    start = time.process_time()
    runs = solve(count)
    seconds = (time.process_time() - start) / count
    in_table4 = label == "VNS" and problem.name in PUBLISHED["table4"]
    nit, misses = runs.results.nit[runs.success], runs.results.fun[~runs.success] - problem.f_star
    return Figures(
        dim=problem.dim,
        success=100 * runs.success_rate,
        nfev=runs.mean_nfev,
        charged=float(np.mean(nit)) * (problem.dim + 1) if len(nit) else math.nan,
        to_hit=solve(count, target=problem.target).mean_nfev_to_hit if in_table4 else math.nan,
        miss=float(np.median(misses)) if len(misses) else math.nan,
        seconds=seconds,
    )


@functools.cache
def _switched(group: tuple[Problem, ...], with_gradient: bool) -> Callable[[jax.Array, jax.Array], Any]:
    """Problems of one dimension as one function of x and an index, so that they compile once.

    Each is differentiated by itself, because a derivative of the switch would be slower than a user's.
    """
    branches = [lambda x, problem=problem: problem.fun(x, *problem.args) for problem in group]
    chosen = [jax.value_and_grad(branch) if with_gradient else branch for branch in branches]
    return lambda x, index: jax.lax.switch(index, chosen, x)
