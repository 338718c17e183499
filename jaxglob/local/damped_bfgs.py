"""A BFGS estimate of the Hessian of the Lagrangian, which need not curve up along the steps that it learns from."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, matvec, namespace, select, vecmat

DAMPING = 0.2
"""Powell's value: the least share of the curvature along a step that an update leaves."""
# The rest are empirical.
SOFTENING = 0.3
"""The least factor on the whole matrix in one update."""
LEAST_FIRST_FACTOR, MOST_FIRST_FACTOR = 0.1, 1e3
KINK = 10
"""A refused step has crossed a kink or met a wall if it curves this many times more than the accepted one."""
MOST_STIFFENING = 10
"""The largest factor by which such a step raises the curvature along itself."""


class Secant(NamedTuple):
    """A step s, and the change y of the gradient along it."""

    s: Array
    y: Array

    def curvature(self) -> Array:
        return dot(self.s, self.y) / dot(self.s, self.s)


class Hessian(NamedTuple):
    root: Array
    """The matrix is B = root' root, which rounding cannot make indefinite."""
    is_guess: Array
    refused: Secant
    """The last trial of this line search that was refused, or zeros."""

    @classmethod
    def guess(cls, x: Array, curvature: Array) -> "Hessian":
        xp = namespace(x)
        root = xp.sqrt(curvature)[:, None, None] * np.eye(x.shape[1], dtype=x.dtype)
        return cls(root, xp.ones(len(x), bool), Secant(xp.zeros_like(x), xp.zeros_like(x)))

    def updated(self, accepted: Secant) -> "Hessian":
        """At the end of a line search: Nocedal and Wright, procedure 18.2, after a change of the matrix's size."""
        xp, was_cut = namespace(self.root), (self.refused.s != 0).any(axis=1)
        # A step that stops short of a kink shows nothing of it, and the next would head for it again.
        is_telling = self.refused.curvature() > KINK * xp.maximum(accepted.curvature(), 0)
        s, y = select(is_telling, self.refused, accepted)
        image = matvec(self.root, s)
        expected, bend = vecmat(image, self.root), dot(image, image)
        # But the curvature far up a wall says little of the place where the search is.
        y = y * xp.where(is_telling, xp.minimum(MOST_STIFFENING * bend / dot(s, y), 1), 1)[:, None]
        ratio = dot(s, y) / bend

        # The first step sets the size. Later ones soften a matrix that proves too stiff.
        first = xp.minimum(xp.maximum(ratio, LEAST_FIRST_FACTOR), MOST_FIRST_FACTOR)
        later = xp.minimum(xp.maximum(abs(y).sum(axis=1) / abs(expected).sum(axis=1), SOFTENING), 1)
        factor = xp.where(self.is_guess, first, xp.where(was_cut, 1, later))[:, None]
        expected, ratio = factor * expected, ratio[:, None] / factor

        # Where the function curves down, y would stiffen B across the step. So B only softens along it.
        trust = (1 - DAMPING) / (1 - xp.minimum(ratio, DAMPING))
        y = xp.where(ratio > 0, trust * y + (1 - trust) * expected, DAMPING * expected)
        column = image / (xp.sqrt(factor) * bend[:, None])
        row = y / xp.sqrt(xp.maximum(ratio, DAMPING)) - expected
        root = xp.sqrt(factor)[:, :, None] * self.root + column[:, :, None] * row[:, None]
        root = select(xp.isfinite(root).all(axis=(1, 2)), root, self.root)
        return Hessian(root, xp.zeros_like(was_cut), Secant(xp.zeros_like(s), xp.zeros_like(s)))
