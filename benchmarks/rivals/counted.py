"""One search of each peer that Python drives, set up to do its best. `tally.restarted` repeats it."""

import contextlib
import functools
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.tally import FEASIBLE, Tally

EVOLVING = 0.9
"""The share of the remaining budget that one differential evolution may take. The rest is for its last polish."""


def dual_annealing(tally: Tally, rng: np.random.Generator, confined: bool = True) -> None:
    optimize.dual_annealing(tally.value, tally.box, minimizer_kwargs=_local(tally, confined), rng=rng)


def basinhopping(
    tally: Tally, rng: np.random.Generator, stepsize: float = 0.25, hops: int = 100, confined: bool = True
) -> None:
    optimize.basinhopping(
        tally.value,
        rng.uniform(tally.box.lb, tally.box.ub),
        niter=10**9,
        niter_success=hops,
        interval=10,
        take_step=_Hop(tally.box, rng, stepsize),
        minimizer_kwargs=_local(tally, confined),
        rng=rng,
    )


def mlsl(tally: Tally, rng: np.random.Generator) -> None:
    import nlopt

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        if not gradient.size:
            return tally.value(x)
        value, gradient[:] = tally.value_and_gradient(x)
        return value

    local = nlopt.opt(nlopt.LD_LBFGS, tally.box.lb.size)
    local.set_vector_storage(50)  # The default clears megabytes at every local search.
    local.set_ftol_rel(1e-8)
    local.set_ftol_abs(1e-8)
    # A failed local search ends MLSL, and a restart would go through the same Sobol points again.
    search = nlopt.opt(nlopt.G_MLSL if tally.outcome.points else nlopt.G_MLSL_LDS, tally.box.lb.size)
    search.set_local_optimizer(local)
    search.set_population(1)  # It solves as much as the default of 4, with fewer points.
    search.set_lower_bounds(tally.box.lb)
    search.set_upper_bounds(tally.box.ub)
    search.set_min_objective(objective)
    nlopt.srand(int(rng.integers(2**31)))
    with contextlib.suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
        search.optimize(rng.uniform(tally.box.lb, tally.box.ub))


def slsqp(tally: Tally, rng: np.random.Generator, x0: np.ndarray | None = None) -> None:
    def constraint(kind: str, rows: slice) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: -tally.row(x)[rows],
            "jac": lambda x: -tally.with_slopes(x)[rows, 1:],
        }

    kinds = {"ineq": tally.functions.inequalities, "eq": tally.functions.equalities}
    optimize.minimize(
        tally.value,
        rng.uniform(tally.box.lb, tally.box.ub) if x0 is None else x0,
        method="SLSQP",
        jac=lambda x: tally.value_and_gradient(x)[1],
        bounds=tally.box,
        constraints=[constraint(kind, rows) for kind, rows in kinds.items() if rows.stop > rows.start],
        options={"maxiter": 500, "ftol": 1e-9},
    )


def differential_evolution(tally: Tally, rng: np.random.Generator) -> None:
    """SLSQP polishes the best member after 1, 2, 4, ... generations and at the end, which the population does not see.

    Equalities are widened to the tolerance.
    """

    def polish(intermediate_result: optimize.OptimizeResult) -> None:
        if intermediate_result.nit.bit_count() == 1:
            slsqp(tally, rng, intermediate_result.x)
        if tally.outcome.points + 15 * tally.box.lb.size > last:
            raise StopIteration

    def columns(x: np.ndarray) -> np.ndarray:
        return tally.row(x) if x.ndim == 1 else tally.rows(x.T).T

    last = (1 - EVOLVING) * tally.outcome.points + EVOLVING * tally.budget
    lower = np.full(tally.functions.size, -np.inf)
    lower[tally.functions.equalities] = -FEASIBLE
    limits = optimize.NonlinearConstraint(lambda x: columns(x)[1:], lower[1:], FEASIBLE)
    result = optimize.differential_evolution(
        lambda x: columns(x)[0],
        tally.box,
        constraints=limits if tally.functions.size > 1 else (),
        callback=polish,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    slsqp(tally, rng, result.x)


def _local(tally: Tally, confined: bool) -> dict[str, Any]:
    """L-BFGS-B with the value and the exact gradient from one call."""
    box = tally.box if confined else None
    descend = functools.partial(
        optimize.minimize, tally.value_and_gradient, jac=True, method="L-BFGS-B", bounds=box
    )
    return {"method": lambda _, x0, **__: descend(x0)}


class _Hop:
    """A uniform step that stays in the box. SciPy adapts `stepsize`, here a share of the box's width."""

    def __init__(self, box: optimize.Bounds, rng: np.random.Generator, stepsize: float) -> None:
        self.lower, self.upper, self.rng, self.stepsize = box.lb, box.ub, rng, stepsize

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x, reach = x.clip(self.lower, self.upper), self.stepsize * (self.upper - self.lower)
        return self.rng.uniform(np.maximum(x - reach, self.lower), np.minimum(x + reach, self.upper))
