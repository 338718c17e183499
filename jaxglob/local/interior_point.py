"""Convex quadratic programs with elastic constraints, solved by a primal-dual interior-point method.

Every lane takes about the same few iterations, however many constraints come and go, and redundant ones do no harm.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import (
    Array,
    diagonal,
    dot,
    linear_solve,
    matvec,
    namespace,
    on_rows,
    select,
    vecmat,
    while_loop,
)

# All of these are empirical.
MOST_ITERATIONS = 30
FIRST_BARRIER = 0.1
ACCURACY = 1e-3
"""A program is solved when no more than this share of its decrease can be missing."""
MOST_MARGIN = 0.01
"""The share of the way to the nearest limit that a step leaves. It shrinks as the iterates converge."""


class Program(NamedTuple):
    """The saddle point of g'd + d'Bd / 2 + y'(c + Jd): least in the step d and greatest in the multipliers y.

    Both lie in a box, lower <= (d, y) <= upper. A multiplier in [0, w] makes its row an inequality whose violation
    costs w a unit, and one in [-w, w] makes it an equality. So there is a solution even if the rows contradict each
    other. The caller scales the numbers to about 1.
    """

    hessian: Array
    gradient: Array
    jacobian: Array
    constraints: Array
    lower: Array
    upper: Array

    def split(self, both: Array) -> tuple[Array, Array]:
        """The part that belongs to d, and that of y."""
        size = self.gradient.shape[-1]
        return both[..., :size], both[..., size:]

    def slopes(self, point: Array) -> Array:
        """The derivative in d, and minus that in y. At the solution each is zero or presses against a limit."""
        d, y = self.split(point)
        in_d = self.gradient + matvec(self.hessian, d) + vecmat(y, self.jacobian)
        return namespace(d).concatenate([in_d, -self.constraints - matvec(self.jacobian, d)], axis=1)

    def decrease(self, point: Array, slopes: Array) -> Array:
        """Of the quadratic plus the cost of the violations, from no step to that of `point`."""
        xp, d = namespace(point), self.split(point)[0]
        least, most = self.split(self.lower)[1], self.split(self.upper)[1]
        before, after = (xp.maximum(least * c, most * c) for c in (self.constraints, -self.split(slopes)[1]))
        return (before - after).sum(axis=1) - dot(d, self.gradient + 0.5 * matvec(self.hessian, d))


class Iterate(NamedTuple):
    point: Array
    slopes: Array
    gaps: Array
    """The distances of (d, y) to the lower and to the upper limits, along the second axis."""
    forces: Array
    """The multipliers of those limits. On the central path every gap times its force is the same, the barrier."""
    iterations_left: Array


def solve(program: Program, guess: Array) -> Iterate:
    """From a guess of (d, y)."""
    return while_loop(
        namespace(guess),
        lambda last: (last.iterations_left > 0).any(),
        lambda last: on_rows(last.iterations_left > 0, _improved, last, program),
        _first(program, guess),
    )


def _first(program: Program, guess: Array) -> Iterate:
    """The guess, moved inside until each limit that it presses against is about on the central path."""
    xp, (lower, upper) = namespace(guess), program[-2:]
    pressure = xp.maximum(abs(program.slopes(guess)), FIRST_BARRIER**0.5)
    margin = xp.minimum(FIRST_BARRIER / pressure, (upper - lower) / 4)
    point = xp.minimum(xp.maximum(guess, lower + margin), upper - margin)
    gaps = xp.maximum(xp.stack([point - lower, upper - point], axis=1), margin[:, None])
    slopes = program.slopes(point)
    forces = xp.maximum(FIRST_BARRIER / gaps, _both_ways(slopes))
    return Iterate(point, slopes, gaps, forces, xp.full(len(point), MOST_ITERATIONS, np.int32))


def _improved(last: Iterate, program: Program) -> Iterate:
    """One step of Mehrotra's predictor and corrector: Nocedal and Wright, algorithm 16.4."""
    xp, gaps, forces = namespace(last.point), last.gaps, last.forces
    eps, stiffness, products = float(np.finfo(gaps.dtype).eps), forces / gaps, _total(gaps * forces)
    barrier = products / gaps[0].size
    matrix, weights = _normal_matrix(program, stiffness.sum(axis=1), barrier[:, 0], eps)

    def newton(targets: Array) -> tuple[Array, Array, Array]:
        """The changes that make gaps * forces = targets, and the multiple of them at which one reaches zero."""
        pulls = targets / gaps
        for_d, for_y = program.split(pulls[:, 0] - pulls[:, 1] - last.slopes)
        side = for_d - vecmat(weights * for_y, program.jacobian)
        d = linear_solve(matrix, side[:, :, None])[:, :, 0]
        widening = _both_ways(xp.concatenate([d, weights * (for_y + matvec(program.jacobian, d))], axis=1))
        growth = pulls - forces - stiffness * widening
        shrinkage = -xp.minimum(widening / gaps, growth / forces).min(axis=(1, 2), keepdims=True)
        return widening, growth, 1 / xp.maximum(shrinkage, eps)

    widening, growth, reach = newton(0.0)
    length = xp.minimum(reach, 1)
    share_left = _total((gaps + length * widening) * (forces + length * growth)) / products
    widening, growth, reach = newton(share_left**3 * barrier - length * widening * growth)
    length = xp.minimum(reach * (1 - xp.minimum(xp.maximum(share_left, eps**0.5), MOST_MARGIN)), 1)
    point = last.point + length[:, 0] * widening[:, 0]
    gaps, forces = gaps + length * widening, forces + length * growth

    # By convexity, the slopes times the room that they point into bound what is left to gain.
    slopes = program.slopes(point)
    missing = (xp.maximum(_both_ways(slopes), 0) * gaps).sum(axis=(1, 2))
    allowed = ACCURACY * xp.maximum(program.decrease(point, slopes), 0) + eps
    is_rounding = (gaps * forces).sum(axis=(1, 2)) <= 1e-3 * allowed
    left = xp.where((missing <= allowed) | is_rounding, 0, last.iterations_left - 1)
    new = Iterate(point, slopes, gaps, forces, left)
    return select(xp.isfinite(missing), new, last._replace(iterations_left=0 * left))


def _normal_matrix(program: Program, stiffness: Array, barrier: Array, eps: float) -> tuple[Array, Array]:
    """Newton's matrix for d once y is eliminated, B + J'WJ plus a diagonal, and the weights W.

    The weights are limited, or rounding would wipe out B. That damps the step and leaves the solution as it is.
    """
    xp, (of_d, of_y) = namespace(stiffness), program.split(stiffness)
    curvature = diagonal(program.hessian).mean(axis=1, keepdims=True) + barrier
    weights = 1 / (of_y + eps**0.6 / curvature)
    rows = xp.sqrt(weights)[:, :, None] * program.jacobian
    matrix = program.hessian + rows.mT @ rows
    added = of_d + 16 * eps * diagonal(matrix)
    return matrix + np.eye(of_d.shape[1], dtype=matrix.dtype) * added[:, None], weights


def _both_ways(change: Array) -> Array:
    """What a change of (d, y) does to the two gaps."""
    return change[:, None] * np.array([[1], [-1]], change.dtype)


def _total(pairs: Array) -> Array:
    return pairs.sum(axis=(1, 2), keepdims=True)
