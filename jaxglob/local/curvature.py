"""Estimates H of the inverse Hessian, from steps s and the changes y of the gradient along them.

`solve(s, y, usable, g)` takes in the pair of each lane where it is usable, and returns the new estimate with H g.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, matvec, namespace, on_rows, put, vecmat


class Dense(NamedTuple):
    """The BFGS matrix, kept as H = gamma * unexplored + learnt.

    The update is affine in H, so the part that stems from the first guess, gamma * I, can be carried apart
    and gamma = |s| / |y| chosen afresh at every step. Such rescaling is what lets L-BFGS follow a curvature that
    changes by orders of magnitude; here it comes with a full memory.
    """

    unexplored: Array
    learnt: Array
    gamma: Array

    @classmethod
    def identity(cls, x: Array) -> "Dense":
        xp, (lanes, size) = namespace(x), x.shape
        identity = xp.tile(xp.eye(size, dtype=x.dtype), (lanes, 1, 1))
        return cls(identity, xp.zeros_like(identity), xp.ones(lanes, x.dtype))

    def solve(self, s: Array, y: Array, usable: Array, g: Array) -> tuple["Dense", Array]:
        xp, (rho, change) = namespace(s), _normalised(s, y, usable)

        def project(matrix: Array, extra: Array) -> Array:
            """(I - rho s y') matrix (I - rho y s') + extra s s'."""
            along = matvec(matrix, change)
            half = 0.5 * (dot(along, change) + extra)[:, None] * s - along
            outer = s[:, :, None] * half[:, None]
            return matrix + (outer + outer.mT)

        gamma = xp.where(usable, rho * xp.sqrt(dot(s, s) / dot(change, change)), self.gamma)
        new = Dense(project(self.unexplored, 0.0), project(self.learnt, rho), gamma)
        return new, gamma[:, None] * matvec(new.unexplored, g) + matvec(new.learnt, g)


class Limited(NamedTuple):
    """L-BFGS: the last few pairs in a ring, from gamma = s'y / y'y.

    With the rows of S the steps and those of C the changes y / s'y, Nocedal's two loops solve triangular systems in

        R[i, j] = S[i] . C[j]    where pair i is no newer than pair j, and 0 elsewhere.

    The inverse of R is kept, so H g takes a few products with S and C, and no loop over the pairs:

        a = R^-1 S g,        r = gamma (g - C'a),        H g = r + S' R^-T (rho a - C r).
    """

    steps: Array
    changes: Array
    rhos: Array
    gamma: Array
    count: Array
    inverse: Array

    @classmethod
    def identity(cls, x: Array, pairs: int) -> "Limited":
        xp, (lanes, size) = namespace(x), x.shape
        vectors, square = xp.zeros((lanes, pairs, size), x.dtype), xp.zeros((lanes, pairs, pairs), x.dtype)
        return cls(vectors, vectors, square[:, 0], xp.ones(lanes, x.dtype), xp.zeros(lanes, np.int32), square)

    def solve(self, s: Array, y: Array, usable: Array, g: Array) -> tuple["Limited", Array]:
        xp, (rho, change), pairs = namespace(s), _normalised(s, y, usable), self.rhos.shape[1]
        oldest = self.count % pairs
        steps, changes = on_rows(usable, _written, (self.steps, self.changes), oldest, (s, change))

        # The oldest pair takes its row and column out of the inverse, and the newest adds a column.
        is_new = usable[:, None] & (xp.arange(pairs) == oldest[:, None])
        kept = xp.where(is_new[:, :, None] | is_new[:, None], 0, self.inverse)
        column = xp.where(is_new, 1, -matvec(kept, matvec(steps, change)))
        inverse = xp.where(is_new[:, None], column[:, :, None], kept)
        rhos = xp.where(is_new, rho[:, None], self.rhos)
        gamma = xp.where(usable, rho / dot(change, change), self.gamma)

        along = matvec(inverse, matvec(steps, g))
        r = gamma[:, None] * (g - vecmat(along, changes))
        product = r + vecmat(vecmat(rhos * along - matvec(changes, r), inverse), steps)
        return Limited(steps, changes, rhos, gamma, self.count + usable, inverse), product


def _written(rings: tuple[Array, ...], places: Array, pair: tuple[Array, Array]) -> tuple[Array, ...]:
    index = np.arange(len(places)), places
    return tuple(put(ring, index, vector) for ring, vector in zip(rings, pair, strict=True))


def _normalised(s: Array, y: Array, usable: Array) -> tuple[Array, Array]:
    """rho = 1 / s'y, and rho y. Unlike y, that has no unit of f, so its square stays in range."""
    rho = namespace(s).where(usable, 1 / dot(s, y), 0)
    return rho, rho[:, None] * y
