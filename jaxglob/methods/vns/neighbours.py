"""Neighbours along the eigenvectors of a Hessian estimate: section 2.3 of the paper."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.local.sr1 import SR1, DenseSR1, normalised
from jaxglob.local.trust_region import stretch
from jaxglob.problem.space import Space

# An estimate from k pairs has k + 1 distinct eigenvalues; the extra steps are for variables of unequal scales.
EXTRA_LANCZOS_STEPS = 2


def draw_neighbours(
    space: Space,
    key: jax.Array,
    centre: jax.Array,
    hessian: SR1,
    size: jax.Array,
    beta: jax.Array,
    count: int,
) -> jax.Array:
    """`count` points centre +- alpha size v (equation 16), with alpha uniform in [0.75, 1].

    The eigenvector v of the eigenvalue lambda is drawn in proportion to exp(beta lambda / size) (equation 17).
    """
    units = stretch(space)

    def draw(key: jax.Array) -> jax.Array:
        lanczos_key, draw_key, integer_key = random.split(key, 3)
        if isinstance(hessian, DenseSR1):
            # This is the same for every neighbour, so vmap computes it once.
            curvatures, columns = jnp.linalg.eigh(hessian.matrix / units[:, None] / units[None])
            vectors = columns.T
        else:
            start = jnp.where(space.continuous, random.normal(lanczos_key, centre.shape, space.dtype), 0)
            steps = min(hessian.most_eigenvalues + EXTRA_LANCZOS_STEPS, space.size)
            curvatures, vectors = lanczos(lambda vector: hessian.times(vector / units) / units, start, steps)
        vectors = jnp.where(space.continuous[None], vectors, 0)
        choice, side, alpha = random.uniform(draw_key, (3,), space.dtype)
        row = _pick(choice, _weights(curvatures, jnp.sum(vectors**2, axis=1), beta / size))
        move = jnp.where(side < 0.5, -size, size) * (0.75 + 0.25 * alpha)
        return _inside(space, centre, _or_integer_move(space, integer_key, move, normalised(vectors[row])[0]))

    return jax.vmap(draw)(random.split(key, count))


def lanczos(
    times: Callable[[jax.Array], jax.Array], start: jax.Array, steps: int
) -> tuple[jax.Array, jax.Array]:
    """Ritz values, and Ritz vectors as rows, of a symmetric operator. Rows past the end of the Krylov space are zero."""
    negligible = float(jnp.finfo(start.dtype).eps) ** 0.5

    def dot(first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.matmul(first, second, precision="highest")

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


def _weights(curvatures: jax.Array, shares: jax.Array, sharpness: jax.Array) -> jax.Array:
    """A softmax over the directions, each counted by the share of it that is free to move."""
    usable = shares > 1e-3
    excess = curvatures - jnp.where(usable, curvatures, -jnp.inf).max()
    return jnp.where(usable, shares * jnp.exp(sharpness * jnp.where(usable, excess, 0)), 0)


def _pick(uniform: jax.Array, weights: jax.Array) -> jax.Array:
    totals = jnp.cumsum(weights)
    return jnp.argmax(totals >= uniform * totals[-1])


def _or_integer_move(space: Space, key: jax.Array, move: jax.Array, direction: jax.Array) -> jax.Array:
    """Integer variables have no curvature, so each gets the share of the moves that a uniform draw would give it."""
    if space.integer is None:
        return move * direction
    variable = _pick(random.uniform(key, (), space.dtype), (space.lower < space.upper).astype(space.dtype))
    whole_move = jnp.sign(move) * jnp.maximum(jnp.abs(move), 1)
    along_axis = jnp.where(jnp.arange(space.size) == variable, whole_move, 0)
    return jnp.where(jnp.asarray(space.integer)[variable], along_axis, move * direction)


def _inside(space: Space, centre: jax.Array, move: jax.Array) -> jax.Array:
    """The projected neighbour, or its mirror image if the bounds leave that twice as much room."""
    ahead, behind = space.project(centre + move), space.project(centre - move)
    return jnp.where(2 * normalised(ahead - centre)[1] < normalised(behind - centre)[1], behind, ahead)
