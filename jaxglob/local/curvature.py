"""Estimates of the inverse Hessian from steps s and gradient changes y."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.protocol import select


class Dense(NamedTuple):
    """The BFGS matrix, kept as H = gamma * unexplored + learnt.

    The update is affine in H, so the part that stems from the first guess, gamma * I, can be carried apart
    and gamma = s'y / y'y chosen afresh at every step. That is what lets L-BFGS follow a curvature that
    changes by orders of magnitude; here it comes with a full memory.
    """

    unexplored: jax.Array
    learnt: jax.Array
    gamma: jax.Array

    @classmethod
    def identity(cls, size: int, dtype: Any) -> "Dense":
        return cls(jnp.eye(size, dtype=dtype), jnp.zeros((size, size), dtype), jnp.ones((), dtype))

    def update(self, s: jax.Array, y: jax.Array, usable: jax.Array) -> "Dense":
        rho = jnp.where(usable, 1 / jnp.where(usable, jnp.sum(s * y), 1), 0)

        def project(matrix: jax.Array, extra: jax.Array | float) -> jax.Array:
            """(I - rho s y') matrix (I - rho y s') + extra s s'."""
            along = rho * jnp.sum(matrix * y[None], axis=1)
            half = 0.5 * (rho * jnp.sum(along * y) + extra) * s - along
            return matrix + s[:, None] * half[None] + half[:, None] * s[None]

        gamma = jnp.where(usable, jnp.sum(s * y) / jnp.where(usable, jnp.sum(y * y), 1), self.gamma)
        return Dense(project(self.unexplored, 0.0), project(self.learnt, rho), gamma)

    def times(self, vector: jax.Array) -> jax.Array:
        return jnp.sum((self.gamma * self.unexplored + self.learnt) * vector[None], axis=1)
