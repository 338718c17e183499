"""The paper's single runs in 1000 and 2500 dimensions, and the accelerated method on the same problems."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.common import FIGURES
from benchmarks.hics.problems import ACKLEY_SUMS, ARWHEAD_SUMS, GAUSSIAN_SUMS, ackley, log_gaussian
from benchmarks.hics.shortcut import EVALUATED, Shortcut, Sums, full_count
from jaxglob import HiCS, Result, analysis, suites

FIGURE = "hics-large.png"
ACCELERATED_RUNS, ACCELERATED_BUDGET = 3, 1_500_000
CHECKED_SIMPLICES = 1000


class Case(NamedTuple):
    problem: suites.Problem
    sums: Sums
    radius: float
    """The paper's first radius."""
    start: dict[str, Any]


class Path(NamedTuple):
    """A run, as its callback saw it."""

    moves: list[int]
    nfev: list[int]
    excess: list[float]
    distance: list[float]
    """From the minimiser, as a root mean square, which is the paper's measure."""
    radius: list[float]


def cases(quick: bool) -> list[Case]:
    small, big = (20, 50) if quick else (1000, 2500)
    from_ones = {"x0": np.ones(small), "start_region": None}
    titled = {
        f"Gaussian-{small} from ±1": Case(suites.get("gaussian", small), GAUSSIAN_SUMS, 2.0, {}),
        f"Arwhead-{small}": Case(suites.get("arwhead", small), ARWHEAD_SUMS, 3.0, from_ones),
        f"Ackley-{big}": Case(ackley(big), ACKLEY_SUMS, 3.5, {}),
        f"Gaussian-{small} from ±1000": Case(log_gaussian(small), GAUSSIAN_SUMS, 2.0, {}),
    }
    return [
        case._replace(problem=dataclasses.replace(case.problem, name=name)) for name, case in titled.items()
    ]


def plain(quick: bool, unabridged: bool = False) -> str:
    paths = {case.problem.name: _follow(case, unabridged) for case in tqdm(cases(quick), "plain")}
    if not quick:
        draw(paths)
    return summarise(paths)


def summarise(paths: dict[str, Path]) -> str:
    return analysis.table(
        {
            "problem": name,
            "moves at the first radius": _first_moves(path),
            "moves": path.moves[-1],
            "evaluations, millions": round(path.nfev[-1] / 1e6, 1),
            "f - f*": float(f"{path.excess[-1]:.3g}"),
            "distance": float(f"{path.distance[-1]:.2g}"),
            "last radius": float(f"{path.radius[-1]:.2g}"),
        }
        for name, path in paths.items()
    )


def shortcut_check(quick: bool) -> str:
    """The shortcut beside `HiCS` itself: a whole run in 100 variables, and the beginning of each large one."""
    whole = Case(dataclasses.replace(ackley(100), name="Ackley-100, whole run"), ACKLEY_SUMS, 3.5, {})
    checks = [(whole, 10**6), *((case, CHECKED_SIMPLICES) for case in cases(quick))]
    rows = []
    for case, simplices in tqdm(checks, "shortcut"):
        size = case.problem.dim + 1
        full = _solve(case, unabridged=True, max_evals=1 + size * simplices)
        short = _solve(case, unabridged=False, max_evals=1 + EVALUATED * simplices)
        rows.append(
            {
                "problem": case.problem.name,
                "simplices": int(full.nfev) // size,
                "moves, HiCS": int(full.nit),
                "moves, shortcut": int(short.nit),
                "f, HiCS": f"{full.fun:.9g}",
                "f, shortcut": f"{short.fun:.9g}",
                "largest difference in x": float(f"{np.abs(full.x - short.x).max():.1g}"),
            }
        )
    return analysis.table(rows)


def accelerated(quick: bool) -> str:
    rows = []
    for problem, _, _, start in tqdm(cases(quick), "accelerated"):
        limits = {"max_evals": ACCELERATED_BUDGET, "target": problem.target, "loop": "compiled"}
        runs = analysis.repeat(problem, ACCELERATED_RUNS, method=HiCS(), **limits, **start)
        rows.append(
            {
                "problem": problem.name,
                "solves": f"{np.sum(runs.success)} of {ACCELERATED_RUNS}",
                "most moves": int(runs.results.nit.max()),
                "most evaluations": int(runs.nfev.max()),
            }
        )
    return analysis.table(rows)


def draw(paths: dict[str, Path]) -> None:
    figure = Figure(figsize=(2.9 * len(paths), 5.4), layout="constrained")
    axes = figure.subplots(2, len(paths), sharex="col")
    for (values, lengths), (name, path) in zip(axes.T, paths.items(), strict=True):
        thousands = np.array(path.moves) / 1000
        values.semilogy(thousands, path.excess, color="C2", label="f - f*")
        lengths.semilogy(thousands, path.radius, color="C1", drawstyle="steps-post", label="radius")
        lengths.semilogy(thousands, path.distance, color="C0", label="distance (root mean square)")
        values.set_title(name, fontsize="medium")
        values.set_ylabel("-log(f / f*)" if name.endswith("±1000") else "f - f*")
        lengths.set_xlabel("thousands of moves")
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    figure.suptitle("Plain HiCS by a shortcut, which finds the best vertex without evaluating them all")
    axes[1, 0].set_ylabel("length")
    figure.legend(handles=axes[1, 0].lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(FIGURES / FIGURE, dpi=100)


def _first_moves(path: Path) -> str:
    """The callback runs about five times a second, so it sees only roughly where the radius changes."""
    moves = path.moves[path.radius.count(path.radius[0]) - 1]
    return "few" if moves < 100 else f"about {float(f'{moves:.1g}'):,.0f}"


def _follow(case: Case, unabridged: bool) -> Path:
    problem, path = case.problem, Path([], [], [], [], [])

    def note(result: Result) -> None:
        nfev = int(result.nfev)
        path.moves.append(int(result.nit))
        path.nfev.append(nfev if unabridged else full_count(nfev, problem.dim))
        path.excess.append(float(result.fun) - problem.f_star)
        path.distance.append(float(np.sqrt(np.mean((np.asarray(result.x) - problem.x_star) ** 2))))
        path.radius.append(float(result.info["radius"]))

    _solve(case, unabridged, callback=note)
    return path


def _solve(case: Case, unabridged: bool, **more: Any) -> Result:
    options: dict[str, Any] = {"radius": case.radius, "accelerate": False}
    method = HiCS(**options) if unabridged else Shortcut(sums=case.sums, **options)
    return case.problem.minimize(
        method=method, target=case.problem.target, loop="compiled", **case.start, **more
    )
