"""The covariance C with a factor A, where C = A A'. Both are matrices, or vectors for a diagonal C."""

from typing import NamedTuple

from jaxglob.backend import Array, cholesky, diagonal, namespace
from jaxglob.problem.space import Space


class Covariance(NamedTuple):
    matrix: Array
    factor: Array

    @classmethod
    def identity(cls, space: Space, is_diagonal: bool) -> "Covariance":
        identity = (space.xp.ones if is_diagonal else space.xp.eye)(space.size, dtype=space.dtype)
        return cls(identity, identity)

    @classmethod
    def of(cls, matrix: Array) -> "Covariance":
        """With a Cholesky factor, whose diagonal is not positive if rounding has made the matrix indefinite."""
        xp = namespace(matrix)
        factor = xp.sqrt(matrix) if matrix.ndim == 1 else cholesky(matrix)
        return cls(matrix, xp.where(xp.isfinite(factor), factor, 0))

    def colour(self, z: Array) -> Array:
        """A z for each row z."""
        return self.factor * z if self.factor.ndim == 1 else z @ self.factor.T

    def scatter(self, weights: Array, y: Array) -> Array:
        """The sum of w y y' over the rows, in the form of `matrix`."""
        return weights @ y**2 if self.matrix.ndim == 1 else (y.T * weights) @ y


def diagonal_of(matrix: Array) -> Array:
    return matrix if matrix.ndim == 1 else diagonal(matrix)
