"""`python one_fit.py MODEL SOLVER SEED` fits a model and prints the fit, or only compiles the model.

MODEL is "readme", or the path of a published fit. The last line says whether the fit is right.
"""

import runpy
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

COMPILING = "compile"


def readme() -> dict[str, Any]:
    """The README's example, with the names that the published fits use."""
    rng = np.random.default_rng(0)
    nights = rng.choice(300, 30, replace=False) + rng.uniform(-0.02, 0.02, 30)
    noise = rng.normal(0, 0.5, 30)
    measured = 2 * np.sin(2 * np.pi * nights / 2.7) + noise

    def residuals(p: Any) -> Any:
        return p["height"] * jnp.sin(2 * jnp.pi * nights / p["period"]) - measured

    return {
        "residuals": residuals,
        "BOUNDS": {"height": (0, 10), "period": (0.5, 100)},
        "PUBLISHED": {"height": 2.0, "period": 2.7},
        "REFERENCE": noise @ noise,
        "TOLERANCE": 0,
    }


def main(model: str, solver: str, seed: str) -> None:
    names = readme() if model == "readme" else runpy.run_path(model)
    residuals, point = names["residuals"], names["PUBLISHED"]
    if solver == COMPILING:
        jax.config.update("jax_enable_x64", True)  # As a plain call computes.
        with_jacobian = jax.jit(jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True))
        jax.block_until_ready(with_jacobian(point if isinstance(point, dict) else np.array(point)))
        print(0)
        return
    import jaxglob

    fit = jaxglob.least_squares(residuals, bounds=names["BOUNDS"], key=int(seed))
    print(fit)
    print(int(float(fit.fun) <= names["REFERENCE"] + names["TOLERANCE"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
