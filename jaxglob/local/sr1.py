"""Symmetric rank-one estimates of the Hessian, possibly indefinite, from steps s and gradient changes y."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.backend import dot, select

# Empirical. At 1 the matrix of a single pair is singular, and below 1 it has a false negative curvature.
MARGIN = 1.2


class DenseSR1(NamedTuple):
    """The n x n matrix, updated by H + u u' / u's with u = y - H s."""

    matrix: jax.Array

    @classmethod
    def identity(cls, x: jax.Array) -> "DenseSR1":
        return cls(jnp.eye(x.size, dtype=x.dtype))

    @property
    def most_eigenvalues(self) -> int:
        return len(self.matrix)

    def scaled(self, factor: jax.Array) -> "DenseSR1":
        return DenseSR1(factor * self.matrix)

    def times(self, vector: jax.Array) -> jax.Array:
        return dot(self.matrix, vector)

    def update(self, s: jax.Array, y: jax.Array, usable: jax.Array) -> "DenseSR1":
        u, weight = _correction(s, y - self.times(s), usable)
        return DenseSR1(self.matrix + weight * (u[:, None] * u[None]))


class LimitedSR1(NamedTuple):
    """H = gamma I + sum_i w_i u_i u_i': the same update, replayed from gamma I over the last few pairs.

    gamma is a little above the largest y'y / s'y among them, so that steps in new directions are short.
    """

    steps: jax.Array
    changes: jax.Array
    """The pairs, oldest first, scaled so that each step has length 1. Empty rows are zero."""
    gamma: jax.Array
    vectors: jax.Array
    weights: jax.Array

    @classmethod
    def identity(cls, x: jax.Array, pairs: int) -> "LimitedSR1":
        rows = jnp.zeros((pairs, x.size), x.dtype)
        return cls(rows, rows, jnp.ones((), x.dtype), rows, jnp.zeros(pairs, x.dtype))

    @property
    def most_eigenvalues(self) -> int:
        return len(self.weights) + 1

    def scaled(self, factor: jax.Array) -> "LimitedSR1":
        return self._replace(gamma=factor * self.gamma, weights=factor * self.weights)

    def times(self, vector: jax.Array) -> jax.Array:
        return self.gamma * vector + dot(self.weights * dot(self.vectors, vector), self.vectors)

    def update(self, s: jax.Array, y: jax.Array, usable: jax.Array) -> "LimitedSR1":
        direction, length = normalised(s)
        change = y / jnp.where(length > 0, length, 1)
        steps = jnp.concatenate([self.steps[1:], direction[None]])
        changes = jnp.concatenate([self.changes[1:], change[None]])
        bearings, sizes = jax.vmap(normalised)(changes)
        cosines = jnp.sum(steps * bearings, axis=1)
        convex = cosines > _least_cosine(s)
        steepest = jnp.where(convex, sizes / jnp.where(convex, cosines, 1), 0).max()
        gamma = jnp.where(convex.any(), MARGIN * steepest, self.gamma)
        usable &= jnp.isfinite(gamma) & jnp.isfinite(change).all()

        def replay(row: jax.Array, estimate: LimitedSR1) -> LimitedSR1:
            u, weight = _correction(steps[row], changes[row] - estimate.times(steps[row]), jnp.bool_(True))
            return estimate._replace(
                vectors=with_row(estimate.vectors, row, u, usable),
                weights=estimate.weights.at[row].set(weight),
            )

        bare = LimitedSR1(steps, changes, gamma, self.vectors, jnp.zeros_like(self.weights))
        updated = jax.lax.fori_loop(0, len(steps), replay, bare)
        return select(usable, updated, self._replace(vectors=updated.vectors))


SR1 = DenseSR1 | LimitedSR1


def normalised(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The unit vector (zero for zero) and the length, even where the squares would overflow."""
    largest = largest_size(vector)
    shrunk = vector / jnp.where(largest > 0, largest, 1)
    length = jnp.sqrt(jnp.sum(shrunk**2))
    return shrunk / jnp.where(length > 0, length, 1), largest * length


def _correction(s: jax.Array, misfit: jax.Array, usable: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The unit vector u and the weight w with w u u's = misfit; zero where the two are nearly orthogonal."""
    (direction, length), (u, size) = normalised(s), normalised(misfit)
    cosine = jnp.sum(u * direction)
    usable &= jnp.abs(cosine) > _least_cosine(s)
    weight = size / jnp.where(usable, cosine * length, 1)
    usable &= jnp.isfinite(weight)
    return jnp.where(usable, u, 0), jnp.where(usable, weight, 0)


def _least_cosine(like: jax.Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5
