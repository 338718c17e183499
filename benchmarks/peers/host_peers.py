"""One search of each peer that is driven from Python. `tally.restarted` repeats it up to the budget."""

import contextlib
import functools
from typing import Any

import cma
import nlopt
import numpy as np
from scipy import optimize

from benchmarks.common import time_limit
from benchmarks.peers.tally import Stop, Tally

SHGO_SECONDS = 1.0
_UNLIMITED = 10**9


def _descend(
    tally: Tally, _fun: Any, x0: np.ndarray, confined: bool = True, **_: Any
) -> optimize.OptimizeResult:
    """L-BFGS-B on the fused value and gradient, in the form of a custom method for `optimize.minimize`."""
    box = optimize.Bounds(tally.lower, tally.upper) if confined else None
    return optimize.minimize(tally.value_and_gradient, x0, jac=True, method="L-BFGS-B", bounds=box)


def _local_search(tally: Tally, confined: bool) -> dict[str, Any]:
    return {"method": functools.partial(_descend, tally, confined=confined)}


def mlsl(tally: Tally, rng: np.random.Generator) -> None:
    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        if not gradient.size:
            return tally.value(x)
        value, gradient[:] = tally.value_and_gradient(x)
        return value

    dim = tally.lower.size
    local = nlopt.opt(nlopt.LD_LBFGS, dim)
    local.set_vector_storage(50)  # the default clears megabytes at every local search
    local.set_ftol_rel(1e-8)
    local.set_ftol_abs(1e-8)
    # A failed local search ends MLSL, and a restart would go through the same Sobol points again.
    search = nlopt.opt(nlopt.G_MLSL if tally.calls else nlopt.G_MLSL_LDS, dim)
    search.set_local_optimizer(local)
    search.set_population(1)  # solves as much of the catalogue as the default of 4, in fewer calls
    search.set_lower_bounds(tally.lower)
    search.set_upper_bounds(tally.upper)
    search.set_min_objective(objective)
    nlopt.srand(int(rng.integers(2**31)))
    with contextlib.suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
        search.optimize(rng.uniform(tally.lower, tally.upper))


def bipop(tally: Tally, rng: np.random.Generator) -> None:
    # Searching the unit cube makes one step size fit all variables. pycma needs two of them at least.
    dim, width = tally.lower.size, tally.upper - tally.lower
    options = {"bounds": [0, 1], "tolfun": 1e-6, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
    cma.fmin2(
        None,
        lambda: rng.uniform(0.1, 0.9, max(dim, 2)),
        0.2,
        options,
        restarts=9,
        bipop=True,
        parallel_objective=lambda units: tally.values(
            tally.lower + width * np.array(units)[:, :dim]
        ).tolist(),
    )


def dual_annealing(tally: Tally, rng: np.random.Generator, confined: bool = True) -> None:
    box = optimize.Bounds(tally.lower, tally.upper)
    optimize.dual_annealing(tally.value, box, minimizer_kwargs=_local_search(tally, confined), rng=rng)


class _Hop:
    """A uniform step that stays in the box. SciPy adapts `stepsize`, here a share of the box's width."""

    def __init__(self, tally: Tally, rng: np.random.Generator, stepsize: float) -> None:
        self.lower, self.upper, self.rng, self.stepsize = tally.lower, tally.upper, rng, stepsize

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x, reach = x.clip(self.lower, self.upper), self.stepsize * (self.upper - self.lower)
        return self.rng.uniform(np.maximum(x - reach, self.lower), np.minimum(x + reach, self.upper))


def basinhopping(
    tally: Tally, rng: np.random.Generator, stepsize: float = 0.25, hops: int = 100, confined: bool = True
) -> None:
    optimize.basinhopping(
        tally.value,
        rng.uniform(tally.lower, tally.upper),
        niter=_UNLIMITED,
        niter_success=hops,
        interval=10,
        take_step=_Hop(tally, rng, stepsize),
        minimizer_kwargs=_local_search(tally, confined),
        rng=rng,
    )


def differential_evolution(tally: Tally, rng: np.random.Generator) -> None:
    # A tenth of what is left is kept for the polish, which a run cut off by the budget would never get.
    polish_at = tally.calls + 0.9 * (tally.budget - tally.calls)
    result = optimize.differential_evolution(
        lambda columns: tally.values(columns.T),
        optimize.Bounds(tally.lower, tally.upper),
        callback=lambda intermediate_result: tally.calls >= polish_at,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    _descend(tally, None, result.x)


def direct(tally: Tally, _rng: np.random.Generator) -> None:
    """DIRECT has no randomness to restart with, so each of its two variants gets half of the budget."""
    box = optimize.Bounds(tally.lower, tally.upper)
    for locally_biased in (True, False):
        result = optimize.direct(
            tally.value,
            box,
            maxfun=int(0.45 * tally.budget),
            maxiter=tally.budget,
            locally_biased=locally_biased,
            vol_tol=0,
            len_tol=0,
        )
        _descend(tally, None, result.x)
    raise Stop


def shgo(tally: Tally, _rng: np.random.Generator) -> None:
    """SHGO refines its complex for `SHGO_SECONDS` at most: the cost grows exponentially with dimension."""
    with time_limit(SHGO_SECONDS, Stop):
        optimize.shgo(
            tally.value,
            optimize.Bounds(tally.lower, tally.upper),
            iters=_UNLIMITED,
            minimizer_kwargs={"method": "L-BFGS-B", "jac": lambda x: tally.value_and_gradient(x)[1]},
        )
    raise Stop
