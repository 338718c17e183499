"""The default method without each of its parts in turn: `python -m benchmarks.ablation [--quick]`."""

import argparse
import dataclasses
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxglob
from benchmarks.common import geometric_mean, use_float64
from benchmarks.peers.cases import FIRST_REPORTED, cases
from benchmarks.publish import publish
from benchmarks.real import simulated
from benchmarks.real.reference import reference_of
from jaxglob import analysis, suites
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.moves import hops
from jaxglob.methods.auto.proposer import Proposer, Width
from jaxglob.methods.auto.proposers import blurring, chains, cmaes, de, fresh, redraws, scans

LEFT_OUT = {
    "all parts": None,
    "no fresh starts": fresh.Fresh,
    "no scans": scans.Scans,
    "no hops": hops.Hops,
    "no redraws": redraws.Redraws,
    "no CMA-ES": cmaes.CmaesRuns,
    "no DE": de.DeRuns,
    "no blurring": blurring.Blurring,
    "no re-seating": chains.Chains,
}


class OnlyAtFirst(fresh.Fresh):
    """The other proposers need a minimum to start from, so fresh starts cannot be left out altogether."""

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim(share=1e-9, share_if_rough=1e-9)


class Without(jaxglob.Auto):
    part: str = option(default="all parts", static=True)

    def proposers(self, task: Task, width: Width) -> Sequence[type[Proposer]]:
        kinds, left_out = super().proposers(task, width), LEFT_OUT[self.part]
        if left_out is fresh.Fresh:
            return [OnlyAtFirst if kind is left_out else kind for kind in kinds]
        return [kind for kind in kinds if kind is not left_out]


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


def cell(problems: list[suites.Problem], part: str, budget: int, runs: int, jac: str) -> str:
    results = [
        problem.minimize(
            method=Without(part=part),
            jac=jac,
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
        cells = {part: cell(problems, part, budget, runs, jac) for part in LEFT_OUT}
        rows.append({"problems": title, "runs": runs * len(problems)} | cells)
        tqdm.write(str(rows[-1]))
    print(text := analysis.table(rows))
    if not quick:
        publish("docs/methods/auto.md", "ablation", text)


if __name__ == "__main__":
    main()
