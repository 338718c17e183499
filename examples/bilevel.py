"""Calibrating the speed of sound by differentiating through a global search.

The inner problem locates a source from the phases at five microphones, which fit many places. The outer one
tunes the speed until the located sources match their surveyed positions.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxglob

jax.config.update("jax_enable_x64", True)

MICROPHONES = np.array([[-0.5, -0.5], [3.5, -0.5], [-0.5, 1.0], [1.0, -0.5], [-0.5, 3.5]])  # m
TONES, ROOM = np.array([[170.0], [290.0]]), [(0, 3), (0, 3)]  # Hz, m


def phases(position: jax.Array, speed: jax.Array | float) -> jax.Array:
    return 2 * jnp.pi * TONES * jnp.linalg.norm(MICROPHONES - position, axis=1) / speed


def mismatch(position: jax.Array, speed: jax.Array, heard: jax.Array) -> jax.Array:
    return jnp.sum(1 - jnp.cos(phases(position, speed) - heard))


rng = np.random.default_rng(0)
surveyed = rng.uniform(0.3, 2.7, (8, 2))
recordings = jax.jit(jax.vmap(phases, (0, None)))(surveyed, 346.0) + rng.normal(0, 0.03, (8, 2, 5))


def error(speed: jax.Array) -> tuple[jax.Array, jax.Array]:
    located = jax.vmap(lambda heard: jaxglob.minimize(mismatch, bounds=ROOM, args=(speed, heard)).x)(
        recordings
    )
    return jnp.sum((located - surveyed) ** 2), located


error_and_slope = jax.jit(jax.value_and_grad(error, has_aux=True))
speed = 330.0
for _ in range(12):
    (_, located), slope = error_and_slope(np.float64(speed))
    speed -= 1000 * float(slope)

# Even given the true speed, a local search from the middle of the room misplaces sources.
inner = jax.jit(jax.value_and_grad(mismatch))
local = [
    scipy.optimize.minimize(inner, [1.5, 1.5], (346.0, heard), jac=True, bounds=ROOM) for heard in recordings
]
located_locally = np.array([found.x for found in local])
print(f"speed of sound: {speed:.1f} m/s from a guess of 330; the truth is 346")

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(*MICROPHONES.T, "k^", label="microphones")
ax.plot(*surveyed.T, "ko", fillstyle="none", markersize=10, label="surveyed")
ax.plot(*np.stack([surveyed, located_locally]).transpose(2, 0, 1), "C1:", linewidth=1)
ax.plot(*located_locally.T, "C1x", label="L-BFGS-B from the middle")
ax.plot(*np.transpose(located), "C0.", label=f"jaxglob, at {speed:.1f} m/s")
ax.set(xlabel="x (m)", ylabel="y (m)")
figure.legend(loc="outside right center")
figure.savefig(sys.argv[1] if sys.argv[1:] else "bilevel.png", dpi=90)
