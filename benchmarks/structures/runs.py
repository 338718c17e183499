"""One run of one solver, which ends at the target or when its time is up."""

import math
import time
from typing import Any

import jaxglob
from benchmarks.rivals.structures import adam, basinhopping, restarts
from benchmarks.structures.problems import PROBLEMS, Structure

SECONDS = 20.0
FIELDS = ("problem", "solver", "seed", "seconds", "evaluations")


def ours(problem: Structure, seed: int, seconds: float) -> int | None:
    result = jaxglob.minimize(
        problem.fun,
        **{"bounds" if problem.is_bounded else "start_region": jaxglob.Bounds(problem.lower, problem.upper)},
        constraints=() if problem.overlaps is None else jaxglob.Inequality(problem.overlaps),
        target=problem.target,
        max_time=seconds,
        key=seed,
    )
    return int(result.nfev) if result.success else None


SOLVERS = {"jaxglob": ours, "basinhopping": basinhopping, "restarts": restarts, "Adam": adam}


def run(name: str, solver: str, seed: int) -> dict[str, Any]:
    """Its time includes compilation, and is infinite if it failed."""
    problem, start = PROBLEMS[name](), time.perf_counter()
    evaluations = SOLVERS[solver](problem, seed, SECONDS)
    seconds = round(time.perf_counter() - start, 2)
    is_solved = evaluations is not None and seconds <= SECONDS
    return dict(
        zip(FIELDS, (name, solver, seed, seconds if is_solved else math.inf, evaluations), strict=True)
    )
