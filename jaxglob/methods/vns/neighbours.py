"""Neighbours along the eigenvectors of a Hessian estimate: section 2.3 of the paper."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.backend import dot
from jaxglob.engine import random
from jaxglob.local.sr1 import SR1, DenseSR1, normalised
from jaxglob.local.trust_region import stretch
from jaxglob.problem.space import Space

# An estimate from k pairs has k + 1 distinct eigenvalues, or more if the variables differ in scale.
EXTRA_LANCZOS_STEPS = 2


class Axes(NamedTuple):
    """Eigenvalues, and eigenvectors as rows, without their parts in fixed and integer variables."""

    curvatures: jax.Array
    vectors: jax.Array


def principal_axes(space: Space, key: jax.Array, hessian: SR1) -> Axes:
    """In the problem's own units: all of them for a dense estimate, and a few for a limited one."""
    units = stretch(space)
    if isinstance(hessian, DenseSR1):
        matrix = hessian.matrix / (units[:, None] * units[None])
        curvatures, columns = jnp.linalg.eigh(matrix, symmetrize_input=False)
        vectors = columns.T
    else:
        start = jnp.where(space.continuous, random.normal(key, units.shape, space.dtype), 0)
        steps = min(hessian.most_eigenvalues + EXTRA_LANCZOS_STEPS, space.size)
        curvatures, vectors = lanczos(lambda vector: hessian.times(vector / units) / units, start, steps)
    return Axes(curvatures, jnp.where(space.continuous[None], vectors, 0))


def draw_neighbours(
    space: Space, key: jax.Array, centre: jax.Array, axes: Axes, size: jax.Array, beta: jax.Array, count: int
) -> jax.Array:
    """`count` points centre +- alpha size v (equation 16), with alpha uniform in [0.75, 1].

    The axis v of curvature lambda is drawn in proportion to exp(beta lambda / size) (equation 17). The
    draws are stratified: each comes from its own share of that distribution, so few directions repeat.
    """
    # An axis counts by the share of it that is free to move.
    shares = jnp.sum(axes.vectors**2, axis=1)
    usable = shares > 1e-3
    excess = axes.curvatures - jnp.where(usable, axes.curvatures, -jnp.inf).max()
    weights = jnp.where(usable, shares * jnp.exp(beta / size * jnp.where(usable, excess, 0)), 0)

    def draw(quantile: jax.Array, uniforms: jax.Array) -> jax.Array:
        alpha, integer_choice = uniforms
        # The lower half of the quantiles goes to the directions -v, and the upper half to +v.
        backwards = quantile <= 0.5
        row = _pick(jnp.where(backwards, 2 * quantile, 2 * quantile - 1), weights)
        direction = axes.vectors[row] / jnp.sqrt(jnp.where(usable, shares, 1))[row]
        move = jnp.where(backwards, -size, size) * (0.75 + 0.25 * alpha)
        return _inside(space, centre, _or_integer_move(space, integer_choice, move, direction))

    uniforms = random.uniform(key, (count, 3), space.dtype)
    quantiles = (jnp.arange(count, dtype=space.dtype) + uniforms[0, 0]) / count
    return jax.vmap(draw)(quantiles, uniforms[:, 1:])


def lanczos(
    times: Callable[[jax.Array], jax.Array], start: jax.Array, steps: int
) -> tuple[jax.Array, jax.Array]:
    """Ritz values and vectors (as rows) of a symmetric operator. Those beyond the Krylov space are zero."""
    negligible = float(jnp.finfo(start.dtype).eps) ** 0.5

    def extend(
        carry: tuple[jax.Array, jax.Array], row: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        basis, vector = carry
        basis, image = basis.at[row].set(vector), times(vector)
        rest = normalised(image)[0]
        for _ in range(2):  # A second pass restores the orthogonality that rounding takes from the first.
            rest -= dot(dot(basis, rest), basis)
        following, length = normalised(rest)
        return (basis, jnp.where(length > negligible, following, 0)), dot(basis, image)

    empty = jnp.zeros((steps, start.size), start.dtype)
    (basis, _), lower_half = jax.lax.scan(extend, (empty, normalised(start)[0]), jnp.arange(steps))
    values, columns = jnp.linalg.eigh(lower_half, UPLO="L", symmetrize_input=False)
    return values, dot(columns.T, basis)


def _pick(uniform: jax.Array, weights: jax.Array) -> jax.Array:
    totals = jnp.cumsum(weights)
    return jnp.argmax(totals >= uniform * totals[-1])


def _or_integer_move(space: Space, uniform: jax.Array, move: jax.Array, direction: jax.Array) -> jax.Array:
    """Integer variables have no curvature, so each gets the share of moves that a uniform draw gives it."""
    if space.integer is None:
        return move * direction
    variable = _pick(uniform, (space.lower < space.upper).astype(space.dtype))
    whole_move = jnp.sign(move) * jnp.maximum(jnp.abs(move), 1)
    along_axis = jnp.where(jnp.arange(space.size) == variable, whole_move, 0)
    return jnp.where(jnp.asarray(space.integer)[variable], along_axis, move * direction)


def _inside(space: Space, centre: jax.Array, move: jax.Array) -> jax.Array:
    """The projected neighbour, or its mirror image if the bounds leave that twice as much room."""
    ahead, behind = space.project(centre + move), space.project(centre - move)
    return jnp.where(4 * jnp.sum((ahead - centre) ** 2) < jnp.sum((behind - centre) ** 2), behind, ahead)
