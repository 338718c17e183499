"""The step that minimises a quadratic model inside a ball and a box."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import (
    Array,
    dot,
    inverse_root,
    matvec,
    namespace,
    on_rows,
    repeat,
    select,
    vecmat,
    while_loop,
)
from jaxglob.engine.protocol import Task

MOST_FACTORISATIONS = 40
IN_A_PART = 6
"""Empirical. Nine subproblems in ten need no more factorisations."""
SLACK = 1.1
"""A step may be this many times the radius."""


class Subproblem(NamedTuple):
    """In each lane, minimise g.z + z.(A + S) z / 2 over the `free` entries, with |z| <= 1 and lower <= z <= upper."""

    gradient: Array
    matrix: Array
    """A, which is positive semidefinite but for rounding."""
    correction: Array
    """S, which is left out if it makes the sum indefinite."""
    free: Array
    lower: Array
    upper: Array


class Solution(NamedTuple):
    step: Array
    free: Array
    """The entries that no side of the box has stopped."""
    damping: Array
    failures: Array
    """Factorisations that met a matrix which was not positive definite."""
    tries_left: Array
    """Zero once it has finished."""

    @classmethod
    def blank(cls, x: Array) -> "Solution":
        """A finished one for each row."""
        xp = namespace(x)
        zero = xp.zeros(len(x), np.int32)
        return cls(xp.zeros_like(x), xp.zeros(x.shape, bool), xp.zeros(len(x), x.dtype), zero, zero)

    def matrix(self, problem: Subproblem) -> Array:
        return problem.matrix + (self.failures == 0)[:, None, None] * problem.correction


def solve(task: Task, problem: Subproblem, earlier: Solution | None = None) -> Solution:
    """Raise the damping d until the solution of (A + S + d I) z = -g is in the ball, by Newton's method on
    1 / |z(d)| (Moré 1978, section 5). Walk towards it, hold what meets the box there, and solve for the rest.

    The gradient should have length 1, so that the first damping is negligible. With an `earlier` solution only a part
    of the work is done, whose length is fixed. It goes on in the lanes where that one is unfinished.
    """
    xp, gradient, eps = task.xp, problem.gradient, task.space.eps
    identity = xp.eye(gradient.shape[1], dtype=gradient.dtype)

    def improve(last: Solution, problem: Subproblem) -> Solution:
        free, matrix = last.free, last.matrix(problem)
        # The ridge outweighs the rounding of a singular matrix, whatever the scale of each variable.
        ridge = 4 * eps * 10 ** last.failures.astype(matrix.dtype)
        damped = matrix + identity * (last.damping[:, None, None] + ridge[:, None, None] * matrix)
        root = inverse_root(xp.where(free[:, :, None] & free[:, None], damped, identity))
        side = xp.where(free, problem.gradient + matvec(matrix, xp.where(free, 0, last.step)), 0)
        goal = -vecmat(matvec(root, side), root)
        length = xp.sqrt(dot(goal, goal))
        bent = matvec(root, goal / length[:, None])
        has_failed, is_long = ~xp.isfinite(length), (length > SLACK) & (length < xp.inf)
        walks = ~has_failed & ~is_long

        way, wall = (
            xp.where(free, goal - last.step, 0),
            xp.minimum(xp.maximum(goal, problem.lower), problem.upper),
        )
        is_outside = free & (wall != goal) & walks[:, None]
        shares = xp.where(is_outside, (wall - last.step) / way, 1)
        share = shares.min(axis=1, keepdims=True)
        stopped = is_outside & (shares <= share)
        return Solution(
            step=select(walks, xp.where(stopped, wall, last.step + share * way), last.step),
            free=free & ~stopped,
            damping=xp.where(is_long, last.damping + (length - 1) / dot(bent, bent), last.damping),
            failures=last.failures + has_failed,
            tries_left=xp.where(walks & ~(share[:, 0] < 1), 0, last.tries_left - 1),
        )

    def improved(last: Solution) -> Solution:
        return on_rows(last.tries_left > 0, improve, last, problem)

    zero = xp.zeros(len(gradient), np.int32)
    damping = xp.full(len(gradient), eps, gradient.dtype)
    first = Solution(xp.zeros_like(gradient), problem.free, damping, zero, zero + MOST_FACTORISATIONS)
    if earlier is None:
        return while_loop(xp, lambda last: last.tries_left.any(), improved, first)
    return repeat(
        xp, IN_A_PART, lambda _, last: improved(last), select(earlier.tries_left > 0, earlier, first)
    )
