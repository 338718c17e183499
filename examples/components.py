"""How many lines are in a spectrum of counts? BIC can tell only if each model has been given its best fit."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxglob

jax.config.update("jax_enable_x64", True)

energy = np.linspace(0, 100, 250)


def spectrum(energy: np.ndarray, x: jax.Array) -> jax.Array:
    """A background, and lines of width 1 with a height and a centre each."""
    heights, centres = x[1:].reshape(-1, 2).T
    return x[0] + jnp.exp(-((energy[:, None] - centres) ** 2) / 2) @ heights


truth = np.array([10.0, 60, 31, 25, 34, 12, 83])
counts = np.random.default_rng(0).poisson(spectrum(energy, truth))


def residuals(x: jax.Array) -> jax.Array:
    return jaxglob.poisson_residuals(spectrum(energy, x), counts)


fits, local_bics = {}, {}
for lines in (1, 2, 3, 4):
    bounds = np.array([(0.1, 100)] + [(0, 500), (0, 100)] * lines)
    fit = fits[lines] = jaxglob.least_squares(residuals, bounds=bounds, noise="known")
    guess = np.append(10, [(30, centre) for centre in np.linspace(30, 70, lines)])
    local = scipy.optimize.least_squares(jax.jit(residuals), guess, bounds=bounds.T)
    local_bics[lines] = float(fit.bic - fit.fun) + 2 * local.cost
    print(f"BIC with {lines} lines: SciPy {local_bics[lines]:.1f}, jaxglob {fit.bic:.1f}")

best = min(fits.values(), key=lambda fit: fit.bic)
print(best)

figure, ax = plt.subplots(figsize=(6, 2.8))
jaxglob.analysis.plot_fit(spectrum, energy, counts, fit=best, ax=ax)
ax.set_ylabel("counts")
ax.child_axes[0].set_xlabel("energy")
figure.savefig(sys.argv[1] if sys.argv[1:] else "components.png", dpi=90, bbox_inches="tight")
