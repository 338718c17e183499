"""A coating that passes visible light and reflects a laser, within a limit on its thickness."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxglob

jax.config.update("jax_enable_x64", True)

GLASS, LAYERS = 1.52, np.array([2.3, 1.38, 2.3, 1.38])  # refractive indices, from the glass outward
VISIBLE, LASER = np.linspace(450, 650, 9), 1550.0  # nm
Pair = tuple[jax.Array, jax.Array]


@jax.jit
def reflectance(thicknesses: jax.Array, wavelength: jax.Array | np.ndarray | float) -> jax.Array:
    """At normal incidence, by carrying the admittance a + ib of the stack out through each layer."""

    def cross(admittance: Pair, layer: Pair) -> tuple[Pair, None]:
        (a, b), (index, thickness) = admittance, layer
        phase = 2 * jnp.pi * index * thickness / wavelength
        cos, sin = jnp.cos(phase), jnp.sin(phase)
        real, imaginary = cos - b * sin / index, a * sin / index
        norm = real**2 + imaginary**2
        return (a / norm, ((b * cos + index * sin) * real - a * cos * imaginary) / norm), None

    bare = jnp.full_like(wavelength, GLASS), jnp.zeros_like(wavelength)
    (a, b), _ = jax.lax.scan(cross, bare, (LAYERS, thicknesses))
    return ((1 - a) ** 2 + b**2) / ((1 + a) ** 2 + b**2)


def glare(thicknesses: jax.Array) -> jax.Array:
    return 100 * reflectance(thicknesses, VISIBLE).mean()


def margins(thicknesses: jax.Array) -> jax.Array:
    """At least 30% of the laser is reflected, and the coating is at most 400 nm thick."""
    return jnp.stack([reflectance(thicknesses, LASER) - 0.3, 1 - thicknesses.sum() / 400])


problem = {"bounds": [(10, 300)] * 4, "constraints": {"type": "ineq", "fun": jax.jit(margins)}}
quarter_waves = 550 / 4 / LAYERS
local = scipy.optimize.minimize(jax.jit(glare), quarter_waves, method="SLSQP", **problem)
result = jaxglob.minimize(glare, **problem)
print(f"visible reflectance: SLSQP {local.fun:.2f}%, jaxglob {result.fun:.2f}% with layers of {result.x} nm")

grid = np.linspace(400, 1700, 400)
figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.axvspan(VISIBLE[0], VISIBLE[-1], color="0.9", label="visible light, to be passed")
ax.plot(grid, reflectance(local.x, grid), "C1--", label="SLSQP from quarter waves")
ax.plot(grid, reflectance(result.x, grid), "C0", label="jaxglob")
ax.plot(LASER, 0.3, "k^", label="least reflectance for the laser")
ax.set(xlabel="wavelength (nm)", ylabel="reflectance")
figure.legend(loc="outside upper center", ncols=2)
figure.savefig(sys.argv[1] if sys.argv[1:] else "coating.png", dpi=90)
