"""Time whole scripts, each in a new process with nothing cached. Run it on a machine that is otherwise idle."""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from time import perf_counter
from types import ModuleType
from typing import NamedTuple

from benchmarks.common import machine
from benchmarks.publish import publish
from benchmarks.real.published import CHEAP
from benchmarks.startup import many_fits, one_fit, script
from jaxglob.analysis import table

PAGE = "docs/results/startup.md"
PUBLISHED = ("eis_battery", "microlens_ob05086")
FITS = 200

Row = dict[str, str]


class Case(NamedTuple):
    title: str
    problem: str
    calls: tuple[str, ...]
    peers: tuple[str, ...]
    minimum: float


ANNEALING = ("dual_annealing, NumPy",)
EVOLUTIONS = tuple(f"differential_evolution, {form}" for form in ("odeint", "Diffrax", "vectorized Diffrax"))
CASES = (
    Case("Damped wave, 4 parameters", "wave", ("minimize", "least_squares"), ANNEALING, 1.7431),
    Case("Rastrigin, 10 variables", "rastrigin", ("minimize",), ANNEALING, 0.0),
    Case("ODE, 4 rates", "ode", ("minimize", "least_squares"), EVOLUTIONS, 2.8924),
)


class Timing(NamedTuple):
    seconds: float
    """The median."""
    answers: list[float]
    """The last line that each run printed."""


def python(*arguments: str) -> str:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    return subprocess.check_output([sys.executable, "-W", "ignore", *arguments], env=environment, text=True)


def in_turn(module: ModuleType, problem: str, solvers: Sequence[str], runs: int) -> dict[str, Timing]:
    """The solvers take turns, so that all meet the same state of the machine."""
    seconds: dict[str, list[float]] = {solver: [] for solver in solvers}
    answers: dict[str, list[float]] = {solver: [] for solver in solvers}
    for seed in range(runs):
        for solver in solvers:
            start = perf_counter()
            output = python(str(module.__file__), problem, solver, str(seed))
            seconds[solver].append(perf_counter() - start)
            answers[solver].append(float(output.splitlines()[-1]))
            print(f"{Path(problem).stem}, {solver}: {seconds[solver][-1]:.1f} s", file=sys.stderr)
    return {solver: Timing(statistics.median(seconds[solver]), answers[solver]) for solver in solvers}


def first_fits(folder: Path | None, runs: int) -> Iterator[Row]:
    models = {"the README's example": "readme"}
    if folder is not None:
        models |= {CHEAP[stem]: str(folder / f"{stem}.py") for stem in PUBLISHED}
    for title, model in models.items():
        floor, fit = in_turn(one_fit, model, (one_fit.COMPILING, "least_squares"), runs).values()
        yield {
            "Model": title,
            "Right": f"{sum(fit.answers):.0f} of {runs}",
            "To the printed fit": f"{fit.seconds:.1f} s",
            "To import JAX and compile": f"{floor.seconds:.1f} s",
            "Ratio": f"{fit.seconds / floor.seconds:.2f}",
        }


def against_scipy(cases: Sequence[Case], runs: int) -> Iterator[Row]:
    for case in cases:
        timings = in_turn(script, case.problem, case.calls + case.peers, runs)
        quickest = min(timings[peer].seconds for peer in case.peers)
        for name, (seconds, values) in timings.items():
            yield {
                "Script": case.title,
                "Solver": f"jaxglob.{name}" if name in case.calls else name,
                "Solved": f"{sum(value < case.minimum + 1e-3 for value in values)} of {runs}",
                "Time": f"{seconds:.1f} s",
                "Over the quickest SciPy": f"{seconds / quickest:.2f}",
            }


def batches(count: int, runs: int) -> Iterator[Row]:
    timings = in_turn(many_fits, str(count), (many_fits.BATCHED, many_fits.LOOPED), runs)
    for name, (seconds, solved) in timings.items():
        yield {
            f"{count} fits": name,
            "Solved": f"{sum(solved):,.0f} of {count * runs:,}",
            "Time": f"{seconds:.1f} s",
            "Over the Python loop": f"{seconds / timings[many_fits.LOOPED].seconds:.2f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.startup", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="that of the published fits, to time two of them too"
    )
    parser.add_argument(
        "--only", nargs="+", choices=("first-fit", "scripts", "many-fits"), help="default: all"
    )
    parser.add_argument("--runs", type=int, default=3)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--publish", action="store_true", help="write the tables into the manual")
    mode.add_argument("--quick", action="store_true", help="one run of a few cases")
    options = parser.parse_args()
    if options.folder and not all((options.folder / f"{stem}.py").exists() for stem in PUBLISHED):
        parser.error(f"the folder must hold {PUBLISHED[0]}.py, {PUBLISHED[1]}.py and data/")
    runs, cases, count = (1, CASES[:1], 5) if options.quick else (options.runs, CASES, FITS)
    tables = {
        "first-fit": (first_fits(options.folder, runs), ()),
        "scripts": (against_scipy(cases, runs), ("scipy", "diffrax")),
        "many-fits": (batches(count, runs), ()),
    }
    python("-c", "import jaxglob, scipy.optimize")  # So that no timed run is the first to read these files.
    for name in options.only or tables:
        rows, packages = tables[name]
        text = f"{table(list(rows), 'markdown')}\nMeasured on {machine(*packages)}."
        print(text, end="\n\n", flush=True)
        if options.publish:
            publish(PAGE, name, text)


if __name__ == "__main__":
    main()
