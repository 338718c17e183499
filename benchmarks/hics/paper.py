"""The paper's repeated runs, in 10 and 100 dimensions."""

import functools
import math
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks.hics.problems import PUBLISHED, ackley
from jaxglob import HiCS, analysis, suites

# A success, f <= 1e-4, comes before this radius. The paper goes on to 1e-10.
MIN_RADIUS = 1e-5


def gaussian_iterations(quick: bool) -> str:
    published = PUBLISHED["gaussian_iterations"]
    runs = 5 if quick else published["runs"]
    rows = []
    for theirs in tqdm(published["results"], "gaussian"):
        row = {"radius": theirs["rho"], "paper": "{mean} ({min} to {max})".format(**theirs)}
        for label, accelerate in (("plain", False), ("accelerated", True)):
            method = HiCS(radius=theirs["rho"], shrink=None, accelerate=accelerate)
            moves = analysis.repeat("gaussian-10", runs, method=method, first_hit=False).results.nit
            row[label] = f"{moves.mean():.1f} ({moves.min()} to {moves.max()})"
        rows.append(row)
    return f"Mean moves (least to most) over {runs} runs.\n\n{analysis.table(rows)}"


def first_radii(quick: bool) -> str:
    """Table 1, with its radius read as a Euclidean length and as a root mean square."""
    published, problem = PUBLISHED["table1"], ackley(100)
    runs = {False: 1 if quick else 5, True: 5 if quick else 20}
    cases = list(zip(published["rho0"], published["successes"], strict=True))[:: 10 if quick else 1]

    @functools.cache
    def percent(radius: float, accelerate: bool) -> int:
        return round(100 * _to_target(problem, runs[accelerate], radius, accelerate).success_rate)

    rows = []
    for radius, successes in tqdm(cases, "radii"):
        readings = {"Euclidean": radius, "RMS": round(radius * math.sqrt(problem.dim), 9)}
        row = {"first radius": radius, "paper": successes}
        for label, accelerate in (("plain", False), ("accelerated", True)):
            row |= {f"{label}, {name}": percent(length, accelerate) for name, length in readings.items()}
        rows.append(row)
    return (
        f"Per cent of runs that succeed: {published['runs']} runs a cell in the paper, {runs[False]} plain "
        f"and {runs[True]} accelerated, with no budget.\n\n{analysis.table(rows)}"
    )


def acceleration(quick: bool) -> str:
    centred = ackley(100)
    problems = {"centred": centred}
    if not quick:
        problems |= {"shifted": centred.shifted(0), "shifted and rotated": centred.shifted(0).rotated(0)}
    rows = []
    for name, problem in tqdm(problems.items(), "acceleration"):
        for radius in (2.0, 20.0):
            plain_runs = 1 if quick else 10 if (name, radius) == ("centred", 2.0) else 2
            plain = _to_target(problem, plain_runs, radius, accelerate=False)
            accelerated = _to_target(problem, 10, radius, accelerate=True)
            rows.append(
                {"Ackley-100": name, "first radius": radius}
                | _outcome("plain", plain)
                | _outcome("accelerated", accelerated)
                | {"times fewer": plain.mean_nfev / accelerated.mean_nfev}
            )
    return f"Evaluations are means over the runs that succeed, with no budget.\n\n{analysis.table(rows)}"


def _to_target(problem: suites.Problem, runs: int, radius: float, accelerate: bool) -> analysis.Runs:
    method = HiCS(radius=radius, min_radius=MIN_RADIUS, accelerate=accelerate)
    return analysis.repeat(problem, runs, method=method, target=problem.target)


def _outcome(label: str, runs: analysis.Runs) -> dict[str, Any]:
    return {
        f"{label} solves": f"{np.sum(runs.success)} of {len(runs.keys)}",
        f"{label} evaluations": runs.mean_nfev,
    }
