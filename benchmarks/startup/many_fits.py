"""`python many_fits.py COUNT SOLVER SEED` fits COUNT damped waves, and prints how many it solved."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxglob

BATCHED, LOOPED = "jit(vmap)", "Python loop"
TIMES = np.linspace(0, 4, 40)
LOWER, UPPER = np.array([0.1, 0, 1, -np.pi]), np.array([3, 1, 25, np.pi])


def wave(xp: Any, p: Any) -> Any:
    return p[0] * xp.exp(-p[1] * TIMES) * xp.sin(p[2] * TIMES + p[3])


def residuals(p: jax.Array, data: jax.Array) -> jax.Array:
    return wave(jnp, p) - data


def solve(data: Any, key: Any) -> Any:
    fit = jaxglob.least_squares(residuals, bounds=jaxglob.Bounds(LOWER, UPPER), args=(data,), key=key)
    return fit.fun, fit.stderr


def main(count: str, solver: str, seed: str) -> None:
    jax.config.update("jax_enable_x64", True)
    rng, keys = np.random.default_rng(int(seed)), np.arange(int(count))
    truths = LOWER + (UPPER - LOWER) * rng.uniform(0.15, 0.85, (len(keys), 4))
    noise = rng.normal(0, 0.05, (len(keys), len(TIMES)))
    signals = wave(np, truths.T[..., None]) + noise
    if solver == BATCHED:
        values = jax.jit(jax.vmap(solve))(signals, keys)[0]
    else:
        values = [solve(data, key)[0] for data, key in zip(signals, keys, strict=True)]
    print(np.sum(np.array(values) <= np.sum(noise**2, axis=1)))  # As good as the true parameters.


if __name__ == "__main__":
    main(*sys.argv[1:])
