"""Solving the linearised optimality conditions: step onto the constraints, and then minimise along them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.api.faces import MOST_DENSE, ROUNDINGS, Face, dot

Operator = Callable[[jax.Array], jax.Array]


class Solution(NamedTuple):
    step: jax.Array
    """Of the variables and then the multipliers."""
    has_converged: jax.Array
    is_met: jax.Array
    """Whether nothing of the sides was left out."""


class System(NamedTuple):
    """The conditions at one face, in its scaled units."""

    face: Face
    hessian: Operator
    stiffness: jax.Array
    """For each variable, the size of its row of the Hessian. The rounding of that row is in proportion."""

    @classmethod
    def of(cls, face: Face, hessian: Operator, batch_size: int | None) -> "System":
        size, dtype = len(face.x), face.x.dtype
        if size <= MOST_DENSE:
            matrix = lax.map(hessian, jnp.eye(size, dtype=dtype), batch_size=min(batch_size or size, size))
            return cls(face, functools.partial(dot, matrix), face.spread(jnp.abs(matrix).sum(axis=1)))
        rows = lax.map(hessian, pattern((3, size), dtype))
        return cls(face, hessian, face.spread(jnp.abs(rows).max(axis=0)))

    def solve(
        self, sides: jax.Array, floor: jax.Array | float = 0, most_products: float = math.inf
    ) -> Solution:
        """Flat directions are left out. So are nearly flat ones, if the side is within `floor` along them."""
        face, size = self.face, len(self.face.x)
        eps = float(jnp.finfo(sides.dtype).eps)
        top, bottom = sides[:size], sides[size:]
        step = dot(face.inverse, bottom)
        # Projecting twice leaves no rounding across the constraints, which no step along them could remove.
        side = face.along(face.along(top - self.hessian(step) if bottom.size else top))
        if size <= MOST_DENSE:
            further, has_converged = _solve_dense(self, side, floor), jnp.bool_(True)
        else:
            further, has_converged = _solve_matrix_free(self, side, floor, int(min(10 * size, most_products)))
        step += face.along(further)
        remainder = top - self.hessian(step)
        terms = self.stiffness * jnp.abs(step).max() + face.spread(jnp.abs(top))
        is_met = jnp.all(jnp.abs(face.along(remainder)) <= eps**0.25 * terms)
        is_met &= jnp.all(
            jnp.abs(dot(face.normals, step) - bottom) <= eps**0.25 * jnp.abs(bottom).max(initial=0)
        )
        return Solution(jnp.concatenate([step, dot(face.inverse.T, remainder)]), has_converged, is_met)

    def reduced(self, vector: jax.Array) -> jax.Array:
        return self.face.along(self.hessian(self.face.along(vector)))


def pattern(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Numbers between 1/2 and 1 in size that follow no rule of the user's problem."""
    index = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.float32)
    wave = jnp.cos(1e3 * jnp.sin(index)).reshape(shape)
    return ((wave + jnp.where(wave < 0, -1, 1)) / 2).astype(dtype)


def _solve_dense(system: System, side: jax.Array, floor: jax.Array | float) -> jax.Array:
    """By a pseudo-inverse. A negative curvature counts as positive, so that no Newton step leads to a saddle."""
    identity, eps = jnp.eye(side.size, dtype=side.dtype), float(jnp.finfo(side.dtype).eps)
    matrix = jax.vmap(system.reduced)(identity)
    # Filling the blocked directions and making the diagonal one keeps units from deciding the rank.
    largest = jnp.abs(matrix).max()
    matrix += jnp.where(largest > 0, largest, 1) * (identity - jax.vmap(system.face.along)(identity))
    diagonal = jnp.abs(jnp.diagonal(matrix))
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    curvatures, axes = jnp.linalg.eigh(unit[:, None] * matrix * unit[None])
    order = jnp.argsort(jnp.abs(curvatures))
    curvatures, axes = jnp.abs(curvatures)[order], unit[:, None] * axes[:, order]
    is_flat = curvatures <= eps**0.9 * curvatures.max()
    # The shortest step in those units could be a very long one along the flat directions, which come first.
    basis = jnp.where(is_flat[None], jnp.linalg.qr(axes)[0], 0)

    def across(vector: jax.Array) -> jax.Array:
        return vector - dot(basis, dot(vector, basis))

    # Factor by factor: in the inverse as a matrix, the rounding of a nearly flat direction would swamp the others.
    parts = dot(across(side), axes)
    is_lost = (curvatures < eps**0.5) & (jnp.abs(parts) <= dot(floor * jnp.ones_like(side), jnp.abs(axes)))
    return across(dot(axes, jnp.where(is_flat | is_lost, 0, parts / jnp.where(is_flat, 1, curvatures))))


class _Descent(NamedTuple):
    products: jax.Array
    step: jax.Array
    residual: jax.Array
    direction: jax.Array
    is_blocked: jax.Array
    """Whether it has met a direction without positive curvature."""
    best: jax.Array
    error: jax.Array
    """The step that has left the least residual, and that residual as a share of its equation's terms."""


def _solve_matrix_free(
    system: System, side: jax.Array, floor: jax.Array | float, most_products: int
) -> tuple[jax.Array, jax.Array]:
    """By conjugate gradients, and whether they converged. JAX's own do not tell, and may run off."""
    side = jnp.where(system.stiffness > 0, side, 0)
    eps, size = float(jnp.finfo(side.dtype).eps), jnp.abs(side).max()
    size = jnp.where(size > 0, size, 1)

    def error_of(step: jax.Array, residual: jax.Array) -> jax.Array:
        # Row by row, so that stiff variables do not hide the others. A step that has run off excuses nothing.
        terms = jnp.minimum(system.stiffness * jnp.abs(step).max() + jnp.abs(side / size), 1)
        counts = jnp.abs(residual) > floor / size
        return jnp.where(counts, jnp.abs(residual) / jnp.where(counts, terms, 1), 0).max()

    def goes_on(state: _Descent) -> jax.Array:
        return (state.products < most_products) & (state.error > ROUNDINGS * eps) & ~state.is_blocked

    def descend(old: _Descent) -> _Descent:
        image, power = system.reduced(old.direction), dot(old.residual, old.residual)
        curvature = dot(old.direction, image)
        is_blocked = ~(curvature > 4 * eps * dot(old.direction, system.stiffness * old.direction))
        length = jnp.where(is_blocked, 0, power / curvature)
        step, residual = old.step + length * old.direction, old.residual - length * image
        direction = residual + dot(residual, residual) / power * old.direction
        error = error_of(step, residual)
        best = jnp.where(error < old.error, step, old.best)
        return _Descent(
            old.products + 1, step, residual, direction, is_blocked, best, jnp.fmin(error, old.error)
        )

    zero, start = jnp.zeros_like(side), side / size
    first = _Descent(jnp.int32(0), zero, start, start, jnp.bool_(False), zero, error_of(zero, start))
    last = lax.while_loop(goes_on, descend, first)
    # Along a flat direction no step removes what the error of x has put there.
    return size * last.best, last.error <= jnp.where(last.is_blocked, eps**0.25, eps ** (2 / 3))
