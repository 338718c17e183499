"""The value of the right answer: the published one, or that of the minimum around the true parameters."""

import jax
import numpy as np
from scipy import optimize

from benchmarks.real.case import Case


def reference_of(case: Case) -> float:
    if case.reference < np.inf:
        return case.reference
    (lower, upper), value = np.array(case.bounds, float).T, jax.jit(case.value)
    truth = np.clip(np.array(case.truth, float), lower, upper)
    # In units of the basin's own width, the first step stays inside it.
    curvature = np.abs(np.diag(jax.jit(jax.hessian(case.value))(truth)))
    width = 1 / np.sqrt(curvature + (upper - lower) ** -2.0)
    both = jax.jit(jax.value_and_grad(lambda z: value(truth + width * z)))
    found = optimize.minimize(
        lambda z: tuple(map(np.asarray, both(z))),
        np.zeros_like(truth),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds((lower - truth) / width, (upper - truth) / width),
        options={"ftol": 1e-14, "gtol": 1e-7, "maxcor": 30, "maxiter": 3000},
    )
    return float(found.fun)
