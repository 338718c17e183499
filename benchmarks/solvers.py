"""The quasi-Newton search against L-BFGS-B, and CMA-ES against pycma, in evaluations from the same starts.

python -m benchmarks.solvers [--quick]
"""

import argparse
import statistics
import warnings

import cma
import jax
import numpy as np
import scipy.optimize
from tqdm import tqdm

import jaxglob
from benchmarks.common import geometric_mean, use_float64
from benchmarks.publish import publish
from jaxglob import analysis, suites

ONE_DESCENT = jaxglob.Multistart(starts=1, lanes=1)
CLOSE = 1e-6


def against_lbfgsb(problem: suites.Problem, starts: int) -> dict[str, object]:
    value_and_gradient = jax.jit(jax.value_and_grad(problem.fun))
    to_minimum, to_end = [], []
    for x0 in np.random.default_rng(100).uniform(problem.lower, problem.upper, (starts, problem.dim)):
        values: list[float] = []

        def counted(x: np.ndarray, values: list[float] = values) -> tuple[float, np.ndarray]:
            value, gradient = value_and_gradient(x, *problem.args)
            values.append(float(value))
            return values[-1], np.asarray(gradient)

        bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
        peer = scipy.optimize.minimize(counted, x0, jac=True, method="L-BFGS-B", bounds=bounds)
        ours = problem.minimize(x0=x0, method=ONE_DESCENT)
        to_end.append(int(ours.nfev) / peer.nfev)
        # Where ours is as low, compare the work to come close to the value at which the peer stopped.
        target = peer.fun + CLOSE * max(1, abs(peer.fun))
        if ours.fun <= target:
            needed = int(problem.minimize(x0=x0, method=ONE_DESCENT, target=target).nfev)
            to_minimum.append(needed / (1 + int(np.argmax(np.array(values) <= target))))
    return {"to_minimum": to_minimum, "to_end": to_end}


def local_table(problems: list[suites.Problem], starts: int) -> str:
    measured = [against_lbfgsb(problem, starts) for problem in tqdm(problems, "L-BFGS-B")]
    rows = []
    for key, label in (
        ("to_minimum", "to within 1e-6 of the peer's value"),
        ("to_end", "to each solver's own stop"),
    ):
        ratios = {p.name: geometric_mean(m[key]) for p, m in zip(problems, measured, strict=True) if m[key]}
        worst = max(ratios, key=ratios.__getitem__)
        rows.append(
            {
                "evaluations": label,
                "starts compared": f"{sum(len(m[key]) for m in measured)} of {starts * len(problems)}",
                "ours / L-BFGS-B": f"{geometric_mean(ratios.values()):.2f}",
                "worst problem": f"{worst}: {ratios[worst]:.2f}",
            }
        )
    return analysis.table(rows)


def against_pycma(problem: suites.Problem, runs: int) -> dict[str, object]:
    fun = jax.jit(problem.fun)
    sigma, target = 0.2 * (problem.upper - problem.lower)[0], problem.f_star + 1e-8
    ours, theirs = [], []
    for key, x0 in enumerate(
        np.random.default_rng(100).uniform(problem.lower, problem.upper, (runs, problem.dim))
    ):
        result = problem.minimize(x0=x0, method=jaxglob.CMAES(restarts=0), target=target, key=key)
        options = {"bounds": [problem.lower, problem.upper]} if problem.bounded else {}
        peer = cma.CMAEvolutionStrategy(
            x0, sigma, options | {"seed": key + 1, "verbose": -9, "ftarget": target}
        )
        peer.optimize(lambda x: float(fun(x, *problem.args)))
        ours += [int(result.nfev)] if result.success else []
        theirs += [peer.result.evaluations] if peer.result.fbest <= target else []
    return {
        "problem": f"{problem.name}",
        "ours": f"{statistics.median(ours):,.0f} ({len(ours)} of {runs})",
        "pycma": f"{statistics.median(theirs):,.0f} ({len(theirs)} of {runs})",
        "ours / pycma": f"{statistics.median(ours) / statistics.median(theirs):.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a few problems and runs; print without publishing"
    )
    quick = parser.parse_args().quick
    use_float64()
    warnings.simplefilter("ignore")
    smooth = [problem for problem in suites.load("annealing_box") if problem.smooth]
    problems = [
        problem
        for size in ((10,) if quick else (5, 20))
        for problem in (
            suites.get("sphere", size).shifted(100),
            suites.get("ellipsoid", size).shifted(100).rotated(100),
            suites.get("rosenbrock", size),
        )
    ]
    tables = {
        "pycma": analysis.table(
            [against_pycma(problem, 3 if quick else 7) for problem in tqdm(problems, "pycma")]
        ),
        "lbfgsb": local_table(smooth[4:6] if quick else smooth, 10),
    }
    for name, table in tables.items():
        print(table)
        if not quick:
            publish("docs/results/solvers.md", name, table)


if __name__ == "__main__":
    main()
