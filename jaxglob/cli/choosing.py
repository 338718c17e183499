"""From a name and the options about its variables to a problem."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from jaxglob import suites
from jaxglob.cli import user_files, values
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.bounds import Bounds
from jaxglob.suites import Problem

Box = tuple[np.ndarray, np.ndarray]


def read_problem(name: str, arguments: Namespace) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the options of `problem.minimize` that say where to start."""
    bounds = arguments.bounds and values.box(arguments.bounds, "--bounds")
    region = arguments.start_region and values.box(arguments.start_region, "--start-region")
    x0 = arguments.x0 and np.array(values.numbers(arguments.x0, "--x0"))
    given = {"--bounds": bounds and bounds[0], "--start-region": region and region[0], "--x0": x0}
    counts = {option: len(entries) for option, entries in given.items() if entries is not None}
    dim = arguments.dim or max(counts.values(), default=0)

    if user_files.is_reference(name):
        found = user_files.load(name)
    else:
        found = suites.get(name, arguments.dim or (dim if name in suites.FAMILIES and dim > 1 else None))
    if isinstance(found, Problem):
        if arguments.dim not in (None, found.dim):
            raise ValueError(f"{name} has dimension {found.dim}, not {arguments.dim}. Leave --dim out.")
        dim = found.dim
    elif not counts:
        raise ValueError(f"{name} needs --bounds, --start-region or --x0, as in --bounds -5 5 --dim 3.")
    elif dim == 1 and not arguments.dim:
        # A function such as a sum takes any number, so a wrong guess would go unnoticed.
        raise ValueError(f"How many variables has {name}? Add --dim N, or give one pair or value a variable.")
    for option, count in counts.items():
        if count not in (1, dim):
            raise ValueError(
                f"{option} covers {count} variables, but there are {dim}. Give 1 for all, or {dim}."
            )

    bounds, region = _repeated(bounds, dim), _repeated(region, dim)
    if not isinstance(found, Problem):
        lower, upper = bounds or region or (-np.inf, np.inf)
        problem = Problem(name, found, lower, upper, dim=dim, bounded=bool(bounds or not region))
    elif bounds:
        problem = _confined(found, *bounds)
    else:
        problem = found
    problem = _transformed(problem, arguments)

    starts = {"start_region": region and Bounds(*region), "x0": None if x0 is None else np.resize(x0, dim)}
    return problem, {option: value for option, value in starts.items() if value is not None}


def _transformed(problem: Problem, arguments: Namespace) -> Problem:
    """A black box of the user's keeps its workers, `catch` and `timeout`."""
    box = problem.fun if isinstance(problem.fun, BlackBox) else arguments.blackbox and BlackBox(problem.fun)
    if box:
        problem = dataclasses.replace(problem, fun=box.fun)
    if arguments.shift is not None:
        problem = problem.shifted(arguments.shift)
    if arguments.rotate is not None:
        problem = problem.rotated(arguments.rotate)
    return dataclasses.replace(problem, fun=dataclasses.replace(box, fun=problem.fun)) if box else problem


def _repeated(box: Box | None, dim: int) -> Box | None:
    return box and (np.resize(box[0], dim), np.resize(box[1], dim))


def _confined(problem: Problem, lower: np.ndarray, upper: np.ndarray) -> Problem:
    """The problem in another box. Its known minimum is dropped unless it must still hold."""
    holds_minimiser = problem.x_star is not None and np.all(
        (lower <= problem.x_star) & (problem.x_star <= upper)
    )
    is_inside = np.all((problem.lower <= lower) & (upper <= problem.upper))
    confined = dataclasses.replace(problem, lower=lower, upper=upper, bounded=True)
    if holds_minimiser and (is_inside or problem.lowest_everywhere):
        return confined
    return dataclasses.replace(confined, f_star=None, x_star=None, lowest_everywhere=False)
