"""Time and peak memory against the number of variables: `python -m benchmarks.dimension [TABLE ...] [--quick]`."""

import argparse
import functools
import tempfile
from pathlib import Path
from time import process_time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

import jaxglob
from benchmarks import fresh
from benchmarks.common import FIGURES, machine
from benchmarks.gpu.programs import box_and_shift, shifted_wells
from benchmarks.publish import publish
from jaxglob import suites
from jaxglob.analysis import table

PAGE = "docs/results/scaling.md"
SIZES = (10, 100, 1000, 10_000, 100_000)
# Dense CMA-ES is cubic in time and square in memory.
LARGEST = {"auto": 100_000, "hics": 100_000, "vns": 100_000, "cmaes": 1000}
# The family, its size, the gap to reach, the budget and the number of runs.
GOALS = (("arwhead", 100_000, 1e-4, 20_000, 5), ("ackley", 10_000, 1e-3, 50_000, 5))
LARGEST_GOALS = tuple(
    (family, size, gap, budget, 1) for family, _, gap, budget, _ in GOALS for size in (100_000, 1_000_000)
)
FIRST_INSTANCE = 100
QUICK_GOALS = (("arwhead", 1000, 1e-4, 20_000, 2),)
WELLS_SIZE, WELLS_BUDGET = 100_000, 1000
TABLES = ("dimension", "wells", "goals", "million")

Row = dict[str, Any]

# CPU time holds the system's work for fresh pages of memory, and leaves out that of other programs.
timed = functools.partial(fresh.timed, clock=process_time)


def bare_seconds(size: int) -> tuple[float, float]:
    """The time of one value and of one value with its gradient, in a compiled loop with the better batch."""
    problem = suites.get("ackley", size).shifted(0)

    def seconds(function: Any, batch: int) -> float:
        steps = max(2, 2**20 // (size * batch))

        @jax.jit
        def loop(points: jax.Array, args: Any) -> Any:
            def step(_: int, carry: Any) -> Any:
                # The batch depends on the last values, so no step can be left out.
                moved = points + 1e-3 * jax.tree.leaves(carry)[0][:, None]
                return jax.vmap(lambda x: function(x, *args))(moved)

            return jax.lax.fori_loop(1, steps, step, step(0, jnp.zeros(batch)))

        inputs = jax.device_put((np.random.default_rng(0).uniform(-10, 10, (batch, size)), problem.args))
        return timed(loop, *inputs, repeats=4)[1] / (steps * batch)

    batches = {1, min(256, max(2, 2**17 // size))}
    value, both = (
        min(seconds(function, batch) for batch in batches)
        for function in (problem.fun, jax.value_and_grad(problem.fun))
    )
    return value, both


def measure_cost(method: str, size: int, bare: tuple[float, float]) -> Row:
    problem = suites.get("ackley", size).shifted(0)
    solve = jax.jit(lambda budget, args: problem.minimize(method=method, max_evals=budget, args=args))
    inputs = jax.device_put((np.clip(10**7 // size, 300, 100_000), problem.args))
    program, compile_seconds = timed(lambda: solve.lower(*inputs).compile())
    result, seconds = timed(program, *inputs, repeats=2 if size <= 100 else 1)
    nfev, njev, memory = int(result.nfev), int(result.njev), program.memory_analysis()
    return {
        "method": method,
        "n": size,
        "evaluations": nfev,
        "µs per evaluation": 1e6 * seconds / nfev,
        "relative time": round(seconds / ((nfev - njev) * bare[0] + njev * bare[1]), 2),
        "arrays, MiB": round((memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20, 2),
        "process, MiB": fresh.peak_mib(),
        "compile, s": round(compile_seconds, 1),
    }


def measure_goal(family: str, size: int, gap: float, budget: int, count: int) -> Row:
    """Plain calls, whose times include what they compile."""
    problems = [suites.get(family, size).shifted(FIRST_INSTANCE + key) for key in range(count)]
    runs = [
        timed(problem.minimize, max_evals=budget, target=problem.f_star + gap, key=key)
        for key, problem in enumerate(problems)
    ]
    return {
        "problem": f"shifted {problems[0].title}-{size:,}, to {gap:.0e} within {budget:,} evaluations",
        "solved": f"{sum(bool(result.success) for result, _ in runs)} of {count}",
        "most evaluations": max(int(result.nfev) for result, _ in runs),
        "most seconds": round(max(seconds for _, seconds in runs), 1),
        "ms per evaluation": round(
            1e3 * sum(run[1] for run in runs) / sum(int(run[0].nfev) for run in runs), 1
        ),
        "process, MiB": fresh.peak_mib(),
    }


def measure_wells(size: int) -> list[Row]:
    """The default method and SciPy's L-BFGS-B, from one start, on a function that costs next to nothing."""
    fun, (lower, upper, shift, _) = shifted_wells, box_and_shift(size, 0)
    x0, shift = np.random.default_rng(1).uniform(lower, upper), jnp.asarray(shift, float)
    both = jax.jit(jax.value_and_grad(fun))
    bare = timed(both, jnp.asarray(x0), shift, repeats=100)[1]

    def by_scipy() -> Any:
        bounds = scipy.optimize.Bounds(lower, upper)
        return scipy.optimize.minimize(
            lambda x: jax.device_get(both(x, shift)),
            x0,
            jac=True,
            bounds=bounds,
            options={"maxfun": WELLS_BUDGET},
        )

    def search(x0: Any, shift: jax.Array) -> Any:
        bounds = jaxglob.Bounds(lower, upper)
        return jaxglob.minimize(fun, x0, bounds=bounds, args=(shift,), max_evals=WELLS_BUDGET)

    runs = {
        "SciPy's L-BFGS-B": timed(by_scipy),
        "auto, a plain call": timed(search, x0, shift, repeats=2),
        "auto under jit": timed(jax.jit(search), x0, shift, repeats=2),
    }
    costs = {name: seconds / int(result.nfev) for name, (result, seconds) in runs.items()}
    shares = {name: int(result.njev) / int(result.nfev) for name, (result, _) in runs.items()}
    return [
        {
            "search": name,
            "with a gradient": f"{shares.get(name, 1):.0%}",
            "ms per evaluation": round(1e3 * cost, 2),
            "over the bare gradient": round(cost / bare, 1),
            "over SciPy": round(cost / costs["SciPy's L-BFGS-B"], 2),
        }
        for name, cost in ({"bare value and gradient": bare} | costs).items()
    ]


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels = {
        "µs per evaluation": "microseconds per evaluation",
        "relative time": "time over that of bare evaluations",
        "process, MiB": "peak MiB: process, and arrays (dotted)",
    }
    for ax, (column, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for method in dict.fromkeys(row["method"] for row in rows):
            own = {name: [row[name] for row in rows if row["method"] == method] for name in rows[0]}
            (line,) = ax.loglog(own["n"], own[column], "o-", markersize=4, label=method)
            if column == "process, MiB":
                ax.loglog(own["n"], own["arrays, MiB"], ":", color=line.get_color())
        ax.set(xlabel="variables", ylabel=label)
        ax.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def run(function: Any, cases: Any) -> list[Any]:
    cases = tqdm(cases, desc=function.__name__)
    return [fresh.in_fresh_process(function, *case, jax_enable_x64=True) for case in cases]


def costs_by_size(quick: bool) -> list[Row]:
    sizes, methods = ((10, 1000), ["auto"]) if quick else (SIZES, list(LARGEST))
    bare = dict(zip(sizes, run(bare_seconds, [(size,) for size in sizes]), strict=True))
    costs = run(measure_cost, [(name, n, bare[n]) for name in methods for n in sizes if n <= LARGEST[name]])
    figure = (Path(tempfile.gettempdir()) if quick else FIGURES) / "dimension.png"
    plot(costs, figure)
    print(f"The plot is in {figure}.")
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a few small cases; print and publish nothing")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)!r}")
    measures = {
        "dimension": lambda: costs_by_size(options.quick),
        "wells": lambda: run(measure_wells, [(1000 if options.quick else WELLS_SIZE,)])[0],
        "goals": lambda: run(measure_goal, QUICK_GOALS if options.quick else GOALS),
        "million": lambda: run(measure_goal, QUICK_GOALS if options.quick else LARGEST_GOALS),
    }
    for name in options.tables or TABLES:
        text = f"{table(measures[name]())}\nMeasured on {machine()}."
        print(text, end="\n\n")
        if name == "dimension":
            text = (
                f"![Time and peak memory against the number of variables](../figures/dimension.png)\n\n{text}"
            )
        if not options.quick:
            publish(PAGE, name, text)


if __name__ == "__main__":
    main()
