"""1,000 damped waves, fitted at once under vmap. A local fit finds only frequencies near its guess."""

import sys
from types import ModuleType

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxglob

jax.config.update("jax_enable_x64", True)

times = np.linspace(0, 4, 40)
lower, upper = np.array([0.5, 0.0, 1.0]), np.array([3.0, 0.3, 25.0])


def wave(x: jax.Array | np.ndarray, xp: ModuleType = np) -> jax.Array:
    amplitude, decay, frequency = x
    return amplitude * xp.exp(-decay * times) * xp.sin(frequency * times)


def fit(data: jax.Array) -> jaxglob.Result:
    return jaxglob.least_squares(lambda x: wave(x, jnp) - data, bounds=jaxglob.Bounds(lower, upper))


def fit_locally(data: np.ndarray) -> np.ndarray:
    return scipy.optimize.least_squares(
        lambda x: wave(x) - data, (lower + upper) / 2, bounds=(lower, upper)
    ).x


rng = np.random.default_rng(0)
truths = lower + (upper - lower) * rng.uniform(0.1, 0.9, (1000, 3))
signals = np.array([wave(truth) for truth in truths]) + rng.normal(0, 0.05, (1000, times.size))

fits = np.asarray(jax.vmap(fit)(signals).x)
local_fits = np.array([fit_locally(data) for data in signals])
right = np.abs(fits - truths)[:, 2] < 0.3
local_right = np.abs(local_fits - truths)[:, 2] < 0.3
print(f"right frequency: SciPy {local_right.mean():.1%}, jaxglob {right.mean():.1%} of 1,000")

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(truths[:, 2], local_fits[:, 2], "C1x", markersize=3, label="SciPy from the middle of the box")
ax.plot(truths[:, 2], fits[:, 2], "C0.", markersize=3, label="jaxglob")
ax.set(xlabel="true frequency", ylabel="fitted frequency")
figure.legend(loc="outside upper center", ncols=2)
figure.savefig(sys.argv[1] if sys.argv[1:] else "many_fits.png", dpi=90)
