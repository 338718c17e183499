"""Estimates H of the inverse Hessian, from steps s and the changes y of the gradient along them.

`solve(s, y, usable, g)` takes in the pair if it is usable, and returns the new estimate with H g.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.arrays import combination, dot
from jaxglob.engine.large import stored


class Dense(NamedTuple):
    """The BFGS matrix, kept as H = gamma * unexplored + learnt.

    The update is affine in H, so the part that stems from the first guess, gamma * I, can be carried apart
    and gamma = |s| / |y| chosen afresh at every step. Such rescaling is what lets L-BFGS follow a curvature that
    changes by orders of magnitude; here it comes with a full memory.
    """

    unexplored: jax.Array
    learnt: jax.Array
    gamma: jax.Array

    @classmethod
    def identity(cls, x: jax.Array) -> "Dense":
        identity = jnp.eye(x.size, dtype=x.dtype)
        return cls(identity, jnp.zeros_like(identity), jnp.ones((), x.dtype))

    def solve(
        self, s: jax.Array, y: jax.Array, usable: jax.Array, g: jax.Array, on_accelerator: bool = False
    ) -> tuple["Dense", jax.Array]:
        rho, change = _normalised(s, y, usable)

        def project(matrix: jax.Array, extra: jax.Array | float) -> jax.Array:
            """(I - rho s y') matrix (I - rho y s') + extra s s'."""
            along = dot(matrix, change)
            half = 0.5 * (dot(along, change) + extra) * s - along
            return matrix + (s[:, None] * half[None] + half[:, None] * s[None])

        gamma = rho * jnp.sqrt(dot(s, s) / jnp.where(usable, dot(change, change), 1))
        new = Dense(
            project(self.unexplored, 0.0), project(self.learnt, rho), jnp.where(usable, gamma, self.gamma)
        )
        return new, dot(new.gamma * new.unexplored + new.learnt, g)


class Limited(NamedTuple):
    """L-BFGS: the last few pairs in a ring, from gamma = s'y / y'y.

    With the rows of S the steps and those of C the changes y / s'y, Nocedal's two loops solve triangular systems in

        R[i, j] = S[i] . C[j]    where pair i is no newer than pair j, and 0 elsewhere.

    The inverse of R is kept, so H g takes a few products with S and C, and no loop over the pairs:

        a = R^-1 S g,        r = gamma (g - C'a),        H g = r + S' R^-T (rho a - C r).

    Optax has L-BFGS too, but XLA copies its memory ten times a step, which takes most of the time for large n.
    """

    steps: jax.Array
    changes: jax.Array
    rhos: jax.Array
    gamma: jax.Array
    count: jax.Array  # type: ignore[assignment]
    inverse: jax.Array

    @classmethod
    def identity(cls, x: jax.Array, pairs: int) -> "Limited":
        vectors, square = jnp.zeros((pairs, x.size), x.dtype), jnp.zeros((pairs, pairs), x.dtype)
        return cls(vectors, vectors, square[0], jnp.ones((), x.dtype), jnp.int32(0), square)

    def solve(
        self, s: jax.Array, y: jax.Array, usable: jax.Array, g: jax.Array, on_accelerator: bool = False
    ) -> tuple["Limited", jax.Array]:
        rho, change = _normalised(s, y, usable)
        row = self.count % len(self.rhos)
        is_new = usable & (jnp.arange(len(self.rhos), dtype=jnp.int32) == row)
        if on_accelerator:
            # A row beyond the last is dropped, so the old one need not be read.
            place = jnp.where(usable, row, len(self.rhos))
            steps = self.steps.at[place].set(s, mode="drop")
            changes = self.changes.at[place].set(change, mode="drop")
        else:
            # A CPU would repeat that for each reader, on a copy. A loop of at most one round writes in place.
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
            steps, changes = jax.lax.fori_loop(
                jnp.int32(0),
                usable.astype(jnp.int32),
                lambda _, old: (put(old[0], s), put(old[1], change)),
                (self.steps, self.changes),
            )

        # The oldest pair takes its row and column out of the inverse, and the newest adds a column.
        kept = jnp.where(is_new[:, None] | is_new[None], 0, self.inverse)
        column = jnp.where(is_new, 1, -dot(kept, dot(steps, change)))
        inverse = jnp.where(is_new[None], column[:, None], kept)
        rhos = jnp.where(is_new, rho, self.rhos)
        gamma = jnp.where(usable, rho / jnp.where(usable, dot(change, change), 1), self.gamma)

        along = dot(inverse, dot(steps, g))
        r = stored(gamma * (g - combination(along, changes)))
        product = r + combination(dot(rhos * along - dot(changes, r), inverse), steps)
        return Limited(steps, changes, rhos, gamma, self.count + usable.astype(jnp.int32), inverse), product


def with_inverses(arrays: dict[str, Any]) -> dict[str, Any]:
    """The migration for checkpoints in which `Limited` has only its pairs."""
    arrays = dict(arrays)
    for prefix in [name.removesuffix("rhos") for name in arrays if name.endswith("curvature.rhos")]:
        steps, changes, count = (arrays[prefix + name] for name in ("steps", "changes", "count"))
        pairs = steps.shape[-2]
        places = (np.arange(pairs) - count[..., None]) % pairs
        is_older = places[..., :, None] < places[..., None, :]
        upper = np.where(is_older, np.einsum("...in,...jn->...ij", steps, changes, dtype=float), 0)
        # The series for the inverse of I + upper ends, since upper is strictly triangular.
        inverse = identity = np.eye(pairs)
        for _ in range(pairs):
            inverse = identity - upper @ inverse
        is_filled = np.arange(pairs) < count[..., None]
        arrays[prefix + "inverse"] = (inverse * is_filled[..., None]).astype(steps.dtype)
    return arrays


def _normalised(s: jax.Array, y: jax.Array, usable: jax.Array) -> tuple[jax.Array, jax.Array]:
    """rho = 1 / s'y, and rho y. Unlike y, that has no unit of f, so its square stays in range."""
    rho = jnp.where(usable, 1 / jnp.where(usable, dot(s, y), 1), 0)
    return rho, rho * y
