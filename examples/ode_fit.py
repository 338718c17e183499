"""The rates of a predator-prey model, from noisy counts. A local fit locks onto the wrong period."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxglob

jax.config.update("jax_enable_x64", True)

STEP, STEPS = 0.1, 200
times = STEP * np.arange(1, STEPS + 1)


@jax.jit
def simulate(rates: jax.Array) -> jax.Array:
    """The logarithms of prey and predators in the Lotka-Volterra model, by the leapfrog rule."""
    birth, predation, death, feeding = rates

    def step(logs: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        prey, predators = logs
        prey += STEP / 2 * (birth - predation * jnp.exp(predators))
        predators += STEP * (feeding * jnp.exp(prey) - death)
        prey += STEP / 2 * (birth - predation * jnp.exp(predators))
        return (prey, predators), jnp.stack([prey, predators])

    return jax.lax.scan(step, (jnp.log(3.0), jnp.log(1.0)), length=STEPS)[1]


truth = np.array([1.7, 1.1, 2.4, 1.5])
data = np.asarray(simulate(truth))[4::5] + np.random.default_rng(0).normal(0, 0.1, (STEPS // 5, 2))


@jax.jit
def residuals(rates: jax.Array) -> jax.Array:
    return (simulate(rates)[4::5] - data).ravel()


local = scipy.optimize.least_squares(residuals, np.ones(4), bounds=(0.2, 4))
result = jaxglob.minimize(lambda rates: jnp.sum(residuals(rates) ** 2), bounds=[(0.2, 4)] * 4)
print(f"sum of squares: least_squares {2 * local.cost:.2f}, jaxglob {result.fun:.2f} at {result.x}")

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(times[4::5], np.exp(data[:, 0]), "k.", label="counts")
ax.plot(times, np.exp(simulate(local.x))[:, 0], "C1--", label="least_squares from all ones")
ax.plot(times, np.exp(simulate(result.x))[:, 0], "C0", label="jaxglob")
ax.set(xlabel="time", ylabel="prey")
figure.legend(loc="outside upper center", ncols=3)
figure.savefig(sys.argv[1] if sys.argv[1:] else "ode_fit.png", dpi=90)
