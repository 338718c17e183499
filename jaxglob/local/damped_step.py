"""The step that minimises a quadratic model inside a ball and a box."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.engine.arrays import dot, lowest_row
from jaxglob.engine.protocol import Task, select

MOST_FACTORISATIONS = 40
SLACK = 1.1
"""A step may be this many times the radius."""
LOOP_SIZE = 40
"""Up to this many variables a plain loop, which fuses into one CPU kernel, is quicker than a library call."""
FEW_VARIABLES, VERY_FEW = 8, 4
"""Up to either number of variables an accelerator factorises that many times, rather than wait for the host to count.
Empirical: with fewer factorisations, searches along several bounds crawl."""


class Subproblem(NamedTuple):
    """Minimise g.z + z.(A + S) z / 2 over the `free` entries of z, with |z| <= 1 and lower <= z <= upper."""

    gradient: jax.Array
    matrix: jax.Array
    """A, which is positive semidefinite but for rounding."""
    correction: jax.Array
    """S, which is left out if it makes the sum indefinite."""
    free: jax.Array
    lower: jax.Array
    upper: jax.Array


class Solution(NamedTuple):
    step: jax.Array
    free: jax.Array
    """The entries that no side of the box has stopped."""
    damping: jax.Array
    failures: jax.Array
    """Factorisations that met a matrix which was not positive definite."""
    tries_left: jax.Array
    """Zero once it has finished."""

    def matrix(self, problem: Subproblem) -> jax.Array:
        return problem.matrix + jnp.where(self.failures == 0, problem.correction, 0)


def solve(task: Task, problem: Subproblem) -> Solution:
    """Raise the damping d until the solution of (A + S + d I) z = -g is in the ball, by Newton's method on
    1 / |z(d)| (Moré 1978, section 5). Walk towards it, hold what meets the box there, and solve for the rest.

    The gradient should have length 1, so that the first damping is negligible.
    """
    gradient, eps = problem.gradient, task.space.eps
    identity = jnp.eye(len(gradient), dtype=gradient.dtype)

    def improve(last: Solution) -> tuple[Solution, jax.Array]:
        """With the point that it aimed at, drawn into the ball."""
        free, matrix = last.free, last.matrix(problem)
        # The ridge outweighs the rounding of a singular matrix, whatever the scale of each variable.
        ridge = 4 * eps * 10 ** last.failures.astype(gradient.dtype)
        damped = matrix + identity * (last.damping + ridge * matrix)
        root = _inverse_root(task, jnp.where(free[:, None] & free[None], damped, identity))
        side = jnp.where(free, gradient + dot(matrix, jnp.where(free, 0, last.step)), 0)
        goal = -dot(dot(root, side), root)
        length = jnp.sqrt(dot(goal, goal))
        bent = dot(root, goal / length)

        way = jnp.where(free, goal - last.step, 0)
        wall = jnp.clip(goal, problem.lower, problem.upper)
        is_outside = free & (wall != goal)
        shares = jnp.where(is_outside, (wall - last.step) / jnp.where(is_outside, way, 1), 1)
        stopped = is_outside & (shares <= shares.min())
        last = last._replace(tries_left=last.tries_left - 1)
        walked = last._replace(
            step=jnp.where(stopped, wall, last.step + shares.min() * way),
            free=free & ~stopped,
            tries_left=jnp.where(shares.min() < 1, last.tries_left, 0),
        )
        stiffer = last._replace(damping=last.damping + (length - 1) / dot(bent, bent))
        failed = last._replace(failures=last.failures + 1)
        aim = jnp.where(free, goal / jnp.maximum(length, 1), last.step)
        return select(jnp.isfinite(length), select(length > SLACK, stiffer, walked), failed), aim

    damping, tries = jnp.asarray(eps, gradient.dtype), jnp.int32(MOST_FACTORISATIONS)
    first = Solution(jnp.zeros_like(gradient), problem.free, damping, jnp.int32(0), tries)
    if not _is_written_out(task):
        return lax.while_loop(lambda last: last.tries_left > 0, lambda last: improve(last)[0], first)
    solution = first
    aims: list[jax.Array] = []
    for _ in range(VERY_FEW if len(gradient) <= VERY_FEW else FEW_VARIABLES):
        improved, aim = improve(solution)
        solution, aims = select(solution.tries_left > 0, improved, solution), [*aims, aim]
    return select(solution.tries_left > 0, _best_along(problem, solution, aims), solution)


def _is_written_out(task: Task) -> bool:
    return task.on_accelerator and task.space.size <= FEW_VARIABLES


def _best_along(problem: Subproblem, unfinished: Solution, aims: list[jax.Array]) -> Solution:
    """The lowest point on the ways to the `aims`, projected on the box. The way down the gradient ensures a gain."""
    downhill = jnp.where(problem.free, -problem.gradient, 0) / len(problem.gradient) ** 0.5
    ends = jnp.stack([unfinished.step, downhill, *aims])
    ends = jnp.clip(jnp.where(jnp.isfinite(ends), ends, 0), problem.lower[None], problem.upper[None])
    slopes, bends = dot(ends, problem.gradient), jnp.sum(dot(ends, unfinished.matrix(problem)) * ends, axis=1)
    shares = jnp.where(bends > 0, jnp.clip(-slopes / jnp.where(bends > 0, bends, 1), 0, 1), 1)
    step = (shares[:, None] * ends)[lowest_row(shares * (slopes + shares * bends / 2))]
    return unfinished._replace(step=step, free=problem.free & (problem.lower < step) & (step < problem.upper))


def _inverse_root(task: Task, matrix: jax.Array) -> jax.Array:
    """The inverse W of the Cholesky factor, so that W'W inverts the matrix. Not finite if there is none."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if (task.on_accelerator and not _is_written_out(task)) or size > LOOP_SIZE:
        return lax.linalg.triangular_solve(jnp.linalg.cholesky(matrix), identity, left_side=True, lower=True)
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(j: jax.Array | int, table: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(table, j, allow_negative_indices=False)
        row *= lax.rsqrt(lax.dynamic_index_in_dim(row, j, axis=1, allow_negative_indices=False))
        return jnp.where(rows == j, row, table - jnp.where(rows > j, row[:, :size].T * row, 0))

    table = jnp.concatenate([matrix, identity], axis=1)
    if task.on_accelerator:
        for j in range(size):
            table = eliminate(j, table)
        return table[:, size:]
    # The rows of the padding are those of the identity already.
    return lax.fori_loop(jnp.int32(0), jnp.int32(task.space.n), eliminate, table)[:, size:]
