"""The default method without each of its parts in turn: `python -m benchmarks.ablation [--quick]`."""

import argparse
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxglob.methods.auto.state import State
from tqdm import tqdm

import jaxglob
from benchmarks.common import geometric_mean, use_float64
from benchmarks.peers.cases import FIRST_REPORTED, cases
from benchmarks.publish import publish
from benchmarks.real import simulated
from benchmarks.real.reference import reference_of
from jaxglob import analysis, suites
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Method, Task
from jaxglob.methods.auto import effort

LEFT_OUT = {
    "all parts": -1,
    "no fresh starts": effort.FRESH,
    "no scans": effort.SCAN,
    "no hops": effort.HOP,
    "no redraws": effort.REDRAW,
    "no CMA-ES": effort.CMAES,
    "no DE": effort.DE,
    "no blurring": effort.BLUR,
    "no re-seating": effort.RESEAT,
}


class Without(jaxglob.Auto):
    part: int = option(default=-1)

    def shares(self, task: Task) -> jax.Array:
        shares = super().shares(task)
        return jnp.where(jnp.arange(len(shares)) == self.part, 0, shares)

    def init(self, task: Task, key: jax.Array) -> State:
        state = super().init(task, key)
        if state.chain is None:
            return state
        # A chain that has spent its allowance has no work.
        spent = jnp.where(self.part == effort.RESEAT, task.allowance, 0)
        return state._replace(chain=state.chain._replace(spent=spent))

    def for_padding(self) -> Method:
        return super().for_padding()


def likelihood(make: simulated.Maker, seed: int) -> suites.Problem:
    case = make(np.random.default_rng(seed))
    lower, upper = np.array(case.bounds, float).T
    return suites.Problem(case.name, case.fun, lower, upper, args=case.args, f_star=reference_of(case))


def rings(x: jax.Array) -> jax.Array:
    """Schaffer's function, whose minima are ever closer circles around the global one."""
    square = jnp.sum((x - np.array([-37.0, 18.0])) ** 2)
    return 0.5 + (jnp.sin(square) ** 2 - 0.5) / (1 + 0.001 * square) ** 2


def problem_sets() -> Iterator[tuple[str, list[suites.Problem], int, int, str]]:
    """A title, the problems, the budget, the runs of each, and `jac`."""

    def named(group: str, prefixes: str) -> list[suites.Problem]:
        return [
            case for case in cases(group, FIRST_REPORTED) if case.name.startswith(tuple(prefixes.split()))
        ]

    yield (
        "Catalogue 4-D",
        [case for case in cases("catalogue", FIRST_REPORTED) if case.dim == 4],
        8000,
        20,
        "auto",
    )
    yield "Griewank 6-D", named("catalogue", "gr6"), 12_000, 30, "auto"
    yield "BBOB 5-D f7, f15-f20", named("bbob5", "f07 f15 f16 f17 f18 f19 f20"), 10_000, 12, "auto"
    yield "BBOB 5-D f21, f22", named("bbob5", "f21 f22"), 10_000, 50, "auto"
    yield "BBOB 20-D f3, f4", named("bbob20", "f03 f04"), 40_000, 3, "auto"
    yield "19 atoms", named("clusters", "19"), 50_000, 10, "auto"
    yield (
        "Periodic counts",
        [likelihood(simulated.periodic_counts, seed) for seed in range(4)],
        60_000,  # One sweep of the frequency takes half of this.
        3,
        "auto",
    )
    wide = dataclasses.replace(
        suites.get("ackley", 3000), lower=np.full(3000, -20.0), upper=np.full(3000, 20.0)
    )
    yield "Ackley 3000-D, side 40", [wide.shifted(FIRST_REPORTED)], 10_000, 5, "auto"
    circles = suites.Problem("rings", rings, -100, 100, dim=2, f_star=0.0)
    yield "Rings 2-D, by differences", [circles], 2000, 100, "2-point"


def cell(problems: list[suites.Problem], part: int, budget: int, runs: int, jac: str) -> str:
    results = [
        problem.minimize(
            method=Without(part=part),
            jac=jac,
            loop="python",
            max_evals=budget,
            target=problem.target,
            key=1000 * row + key,
        )
        for row, problem in enumerate(problems)
        for key in range(runs)
    ]
    solved = np.mean([result.success for result in results])
    return f"{solved:.0%} ({geometric_mean(int(result.nfev) for result in results):,.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one set of problems; print and publish nothing")
    quick = parser.parse_args().quick
    use_float64()
    rows = []
    for title, problems, budget, runs, jac in tqdm(
        list(problem_sets())[slice(1, 2) if quick else slice(None)]
    ):
        cells = {name: cell(problems, part, budget, runs, jac) for name, part in LEFT_OUT.items()}
        rows.append({"problems": title, "runs": runs * len(problems)} | cells)
        tqdm.write(str(rows[-1]))
    print(text := analysis.table(rows))
    if not quick:
        publish("docs/methods/auto.md", "ablation", text)


if __name__ == "__main__":
    main()
