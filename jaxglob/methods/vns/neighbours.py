"""Neighbours along the eigenvectors of a Hessian estimate: section 2.3 of the paper."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, matvec, namespace, put, repeat, select, vecmat
from jaxglob.engine import random
from jaxglob.local.sr1 import SR1, DenseSR1, normalised
from jaxglob.local.trust_region import stretch
from jaxglob.problem.space import Space

# An estimate from k pairs has k + 1 distinct eigenvalues, or more if the variables differ in scale.
EXTRA_LANCZOS_STEPS = 2


class Axes(NamedTuple):
    """Eigenvalues, and eigenvectors as rows, without their parts in fixed and integer variables."""

    curvatures: Array
    vectors: Array


def principal_axes(space: Space, key: Array, hessian: SR1) -> Axes:
    """In the problem's own units: all of them for a dense estimate, and a few for a limited one."""
    xp = space.xp
    units = stretch(space)
    if isinstance(hessian, DenseSR1):
        curvatures, vectors = _eigenpairs(hessian.matrix / (units[:, None] * units))
    else:
        start = xp.where(space.continuous, random.normal(key, units.shape, space.dtype), 0)
        steps = min(hessian.most_eigenvalues + EXTRA_LANCZOS_STEPS, space.size)
        curvatures, vectors = lanczos(lambda vector: hessian.times(vector / units) / units, start, steps)
    return Axes(curvatures, xp.where(space.continuous, vectors, 0))


def draw_neighbours(
    space: Space, key: Array, centre: Array, axes: Axes, size: Array, beta: Array, count: int
) -> Array:
    """`count` points centre +- alpha size v (equation 16), with alpha uniform in [0.75, 1].

    The axis v of curvature lambda is drawn in proportion to exp(beta lambda / size) (equation 17). The
    draws are stratified: each comes from its own share of that distribution, so few directions repeat.
    """
    # An axis counts by the share of it that is free to move.
    xp = space.xp
    shares = dot(axes.vectors, axes.vectors)
    usable = shares > 1e-3
    excess = axes.curvatures - xp.where(usable, axes.curvatures, -xp.inf).max()
    weights = xp.where(usable, shares * xp.exp(beta / size * xp.where(usable, excess, 0)), 0)

    uniforms = random.uniform(key, (count, 3), space.dtype)
    quantiles = (xp.arange(count, dtype=space.dtype) + uniforms[0, 0]) / count
    # The lower half of the quantiles goes to the directions -v, and the upper half to +v.
    backwards = quantiles <= 0.5
    rows = _pick(xp.where(backwards, 2 * quantiles, 2 * quantiles - 1), weights)
    directions = axes.vectors[rows] / xp.sqrt(xp.where(usable, shares, 1))[rows, None]
    moves = xp.where(backwards, -size, size) * (0.75 + 0.25 * uniforms[:, 1])
    return _inside(space, centre, _or_integer_moves(space, uniforms[:, 2], moves[:, None], directions))


def lanczos(times: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array]:
    """Ritz values and vectors (as rows) of a symmetric operator. Those beyond the Krylov space are zero."""
    xp = namespace(start)
    negligible = float(np.finfo(start.dtype).eps) ** 0.5

    def extend(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, lower_half, vector = carry
        basis = put(basis, row, vector)
        image = times(vector)
        rest = normalised(image)[0]
        for _ in range(2):  # A second pass restores the orthogonality that rounding takes from the first.
            rest = rest - vecmat(matvec(basis, rest), basis)
        following, length = normalised(rest)
        return basis, put(lower_half, row, matvec(basis, image)), xp.where(length > negligible, following, 0)

    empty = xp.zeros((steps, start.size), start.dtype), xp.zeros((steps, steps), start.dtype)
    basis, lower_half, _ = repeat(xp, steps, extend, (*empty, normalised(start)[0]))
    values, vectors = _eigenpairs(lower_half + xp.tril(lower_half, -1).T)
    return values, vectors @ basis


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """With the vectors as rows. NumPy would raise an error for an estimate that has overflowed."""
    xp = namespace(matrix)
    values, columns = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    return values, columns.T


def _pick(uniforms: Array, weights: Array) -> Array:
    totals = weights.cumsum()
    return (totals >= uniforms[:, None] * totals[-1]).argmax(axis=1)


def _or_integer_moves(space: Space, uniforms: Array, moves: Array, directions: Array) -> Array:
    """Integer variables have no curvature, so each gets the share of moves that a uniform draw gives it."""
    if space.integer is None:
        return moves * directions
    xp = space.xp
    variables = _pick(uniforms, (space.lower < space.upper).astype(space.dtype))
    whole_moves = xp.sign(moves) * xp.maximum(abs(moves), 1)
    along_axes = xp.where(xp.arange(space.size) == variables[:, None], whole_moves, 0)
    return select(xp.asarray(space.integer)[variables], along_axes, moves * directions)


def _inside(space: Space, centre: Array, moves: Array) -> Array:
    """The projected neighbours, or their mirror images where the bounds leave those twice as much room."""
    ahead, behind = space.project(centre + moves), space.project(centre - moves)
    is_cramped = 4 * ((ahead - centre) ** 2).sum(axis=1) < ((behind - centre) ** 2).sum(axis=1)
    return select(is_cramped, behind, ahead)
