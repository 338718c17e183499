"""Symmetric rank-one estimates of the Hessian, possibly indefinite, from steps s and gradient changes y.

Every array has one row a lane. `times` also serves an estimate that was taken out of its batch.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, matvec, namespace, on_rows, put, repeat, vecmat

# Empirical. At 1 the matrix of a single pair is singular, and below 1 it has a false negative curvature.
MARGIN = 1.2


class DenseSR1(NamedTuple):
    """The n x n matrix, updated by H + u u' / u's with u = y - H s."""

    matrix: Array

    @classmethod
    def identity(cls, x: Array) -> "DenseSR1":
        xp, (lanes, size) = namespace(x), x.shape
        return cls(xp.tile(xp.eye(size, dtype=x.dtype), (lanes, 1, 1)))

    @property
    def most_eigenvalues(self) -> int:
        return self.matrix.shape[-1]

    def scaled(self, factor: Array) -> "DenseSR1":
        return DenseSR1(factor[:, None, None] * self.matrix)

    def times(self, vector: Array) -> Array:
        return matvec(self.matrix, vector)

    def update(self, s: Array, y: Array, usable: Array) -> "DenseSR1":
        u, weight = _correction(s, y - self.times(s), usable)
        return DenseSR1(self.matrix + weight[:, None, None] * (u[:, :, None] * u[:, None]))


class LimitedSR1(NamedTuple):
    """H = gamma I + sum_i w_i u_i u_i': the same update, replayed from gamma I over the last few pairs.

    gamma is a little above the largest y'y / s'y among them, so that steps in new directions are short.
    """

    steps: Array
    changes: Array
    """The pairs, oldest first, scaled so that each step has length 1. Empty rows are zero."""
    gamma: Array
    vectors: Array
    weights: Array

    @classmethod
    def identity(cls, x: Array, pairs: int) -> "LimitedSR1":
        xp, (lanes, size) = namespace(x), x.shape
        rows = xp.zeros((lanes, pairs, size), x.dtype)
        return cls(rows, rows, xp.ones(lanes, x.dtype), rows, xp.zeros((lanes, pairs), x.dtype))

    @property
    def most_eigenvalues(self) -> int:
        return self.weights.shape[-1] + 1

    def scaled(self, factor: Array) -> "LimitedSR1":
        return self._replace(gamma=factor * self.gamma, weights=factor[:, None] * self.weights)

    def times(self, vector: Array) -> Array:
        return self.gamma[..., None] * vector + vecmat(
            self.weights * matvec(self.vectors, vector), self.vectors
        )

    def update(self, s: Array, y: Array, usable: Array) -> "LimitedSR1":
        xp, (direction, length) = namespace(s), normalised(s)
        change = y / xp.where(length > 0, length, 1)[:, None]
        steps = xp.concatenate([self.steps[:, 1:], direction[:, None]], axis=1)
        changes = xp.concatenate([self.changes[:, 1:], change[:, None]], axis=1)
        bearings, sizes = normalised(changes)
        cosines = dot(steps, bearings)
        convex = cosines > _least_cosine(s)
        steepest = xp.where(convex, sizes / cosines, 0).max(axis=1)
        gamma = xp.where(convex.any(axis=1), MARGIN * steepest, self.gamma)
        usable = usable & xp.isfinite(gamma) & xp.isfinite(change).all(axis=1)
        return on_rows(usable, LimitedSR1._replayed, self, steps, changes, gamma)

    def _replayed(self, steps: Array, changes: Array, gamma: Array) -> "LimitedSR1":
        def add(pair: Array, estimate: LimitedSR1) -> LimitedSR1:
            s, place = steps[:, pair], np.s_[:, pair]
            u, weight = _correction(s, changes[:, pair] - estimate.times(s), True)
            return estimate._replace(
                vectors=put(estimate.vectors, place, u), weights=put(estimate.weights, place, weight)
            )

        xp = namespace(steps)
        bare = LimitedSR1(steps, changes, gamma, self.vectors, xp.zeros_like(self.weights))
        return repeat(xp, steps.shape[1], add, bare)


SR1 = DenseSR1 | LimitedSR1


def normalised(vectors: Array) -> tuple[Array, Array]:
    """Along the last axis, the unit vectors (zero for zero) and the lengths, even where squares would overflow."""
    xp, largest = namespace(vectors), abs(vectors).max(axis=-1)
    shrunk = vectors / xp.where(largest > 0, largest, 1)[..., None]
    length = xp.sqrt(dot(shrunk, shrunk))
    return shrunk / xp.where(length > 0, length, 1)[..., None], largest * length


def _correction(s: Array, misfit: Array, usable: Array) -> tuple[Array, Array]:
    """The unit vector u and the weight w with w u u's = misfit; zero where the two are nearly orthogonal."""
    xp, (direction, length), (u, size) = namespace(s), normalised(s), normalised(misfit)
    cosine = dot(u, direction)
    weight = size / (cosine * length)
    usable = usable & (abs(cosine) > _least_cosine(s)) & xp.isfinite(weight)
    return xp.where(usable[:, None], u, 0), xp.where(usable, weight, 0)


def _least_cosine(like: Array) -> float:
    return float(np.finfo(like.dtype).eps) ** 0.5
