"""Maximum likelihood for a Gaussian mixture. A local fit splits the large group and merges the small ones."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax.scipy.stats import norm

import jaxglob

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
groups = [(-3.0, 1.0, 110), (2.0, 0.4, 15), (5.0, 0.4, 15), (8.0, 0.4, 15)]
data = np.concatenate([rng.normal(mean, width, count) for mean, width, count in groups])


def log_density(x: jax.Array, points: np.ndarray) -> jax.Array:
    means, widths, logits = x.reshape(3, 4)
    return jax.nn.logsumexp(jax.nn.log_softmax(logits) + norm.logpdf(points[:, None], means, widths), axis=1)


def loss(x: jax.Array) -> jax.Array:
    return -log_density(x, data).sum()


# Without a floor on the widths, the likelihood grows without limit on a single point.
bounds = [(-6, 10)] * 4 + [(0.3, 4)] * 4 + [(-3, 3)] * 4
guess = np.concatenate([np.quantile(data, [0.2, 0.4, 0.6, 0.8]), np.ones(4), np.zeros(4)])
local = scipy.optimize.minimize(jax.jit(jax.value_and_grad(loss)), guess, jac=True, bounds=bounds)
result = jaxglob.minimize(loss, bounds=bounds)
print(f"negative log-likelihood: L-BFGS-B {local.fun:.1f}, jaxglob {result.fun:.1f}")

grid = np.linspace(-7, 10, 400)
density = jax.jit(lambda x: jnp.exp(log_density(x, grid)))
figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.hist(data, 50, density=True, color="0.85")
ax.plot(grid, density(local.x), "C1--", label="L-BFGS-B from the quantiles")
ax.plot(grid, density(result.x), "C0", label="jaxglob")
ax.set(xlabel="observation", ylabel="density")
ax.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "mixture.png", dpi=90)
