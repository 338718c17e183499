"""The ground state of 13 Lennard-Jones atoms, an icosahedron. A local search freezes into another shape."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxglob

jax.config.update("jax_enable_x64", True)

ATOMS = 13
first, second = np.triu_indices(ATOMS, 1)


def energy(x: jax.Array) -> jax.Array:
    atoms = x.reshape(ATOMS, 3)
    inverse_sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


# A shaken piece of a cubic lattice.
guess = 1.1 * np.indices((2, 3, 3)).reshape(3, -1).T[:ATOMS].ravel()
guess += np.random.default_rng(0).normal(0, 0.05, guess.size)
local = scipy.optimize.minimize(jax.jit(jax.value_and_grad(energy)), guess, jac=True)
# The atoms start in a cube, and are free to leave it.
result = jaxglob.minimize(energy, start_region=[(-1.3, 1.3)] * (3 * ATOMS))
print(f"energy: BFGS {local.fun:.4f}, jaxglob {result.fun:.4f}")

figure, axes = plt.subplots(1, 2, figsize=(6, 3.2), subplot_kw={"projection": "3d"}, layout="constrained")
for ax, name, colour, found in zip(axes, ["BFGS", "jaxglob"], ["C1", "C0"], [local, result], strict=True):
    atoms = np.reshape(np.asarray(found.x), (ATOMS, 3))
    for bond in np.stack([atoms[first], atoms[second]], axis=2):
        if np.linalg.norm(np.diff(bond)) < 1.3:
            ax.plot(*bond, color="0.6", linewidth=1)
    ax.scatter(*atoms.T, s=130, color=colour)
    ax.set(title=f"{name}: energy {found.fun:.3f}", aspect="equal")
    ax.set_axis_off()
figure.savefig(sys.argv[1] if sys.argv[1:] else "cluster.png", dpi=90)
