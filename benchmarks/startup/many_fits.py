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


def fit(data: Any, key: Any) -> Any:
    return jaxglob.least_squares(residuals, bounds=jaxglob.Bounds(LOWER, UPPER), args=(data,), key=key)


def solve(data: Any, key: Any) -> Any:
    found = fit(data, key)
    return found.fun, found.stderr


def waves(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy signals, and the sum of squares of the true parameters, which a right fit does not exceed."""
    rng = np.random.default_rng(seed)
    truths = LOWER + (UPPER - LOWER) * rng.uniform(0.15, 0.85, (count, 4))
    noise = rng.normal(0, 0.05, (count, len(TIMES)))
    return wave(np, truths.T[..., None]) + noise, np.sum(noise**2, axis=1)


def main(count: str, solver: str, seed: str) -> None:
    jax.config.update("jax_enable_x64", True)
    (signals, least), keys = waves(int(count), int(seed)), np.arange(int(count))
    if solver == BATCHED:
        values = jax.jit(jax.vmap(solve))(signals, keys)[0]
    else:
        values = [solve(data, key)[0] for data, key in zip(signals, keys, strict=True)]
    print(np.sum(np.array(values) <= least))


if __name__ == "__main__":
    main(*sys.argv[1:])
