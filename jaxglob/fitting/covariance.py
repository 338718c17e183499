"""Covariances from a Jacobian or a Hessian, for NumPy and JAX alike.

Each variable is scaled by its own effect, so units never decide the rank. Factorisations are kept out of
differentiation, since they have no derivative where singular values repeat, and `_with_derivatives` puts it back.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.fitting.roles import Role, assign, is_free, is_held


class Errors(NamedTuple):
    covariance: Any
    stderr: Any
    roles: Any


class Inverse(NamedTuple):
    root: Any
    """R, for the inverse R R' over the directions that are free and determined."""
    roles: Any


def errors_along(directions: Any, roles: Any, xp: ModuleType) -> Errors:
    """From independent moves of one standard error. A variable that has none gets 0, NaN or infinity."""
    has_error = is_free(roles) | (is_held(roles) & xp.any(directions != 0, axis=1))
    is_infinite = xp.isin(roles, np.array([Role.UNIDENTIFIABLE, Role.NO_SPARE_DATA, Role.NO_LIMIT], np.int32))
    mark = xp.where(roles == int(Role.FIXED), 0, xp.where(is_infinite, np.inf, np.nan)).astype(
        directions.dtype
    )
    matrix = xp.where(has_error[:, None] & has_error[None], product(directions, directions.T, xp), 0)
    stderr = xp.where(has_error, root_of(xp.diagonal(matrix), xp), mark)
    # In place, where that is possible, since the matrix may fill much of the memory.
    matrix += matrix.T
    matrix /= 2
    matrix += xp.diag(xp.where(has_error, 0, mark))
    return Errors(matrix, stderr, roles)


class Basis(NamedTuple):
    """The singular directions of a Jacobian."""

    axes: Any
    is_null: Any
    rank: Any
    image: Any
    """J R, whose columns are orthonormal or zero."""
    weakest: Any
    """The least singular value that is not null, for columns of length 1."""
    faint: Any
    """As R, for the null directions that are more than rounding. They give no errors, but may lead to a lower fit."""


def from_jacobian(
    x: Any, jacobian: Any, doubts: Any, normals: Any, roles: Any, noise: float, xp: ModuleType
) -> tuple[Inverse, Basis]:
    """The inverse of J'J along the constraints whose gradients are the nonzero rows of `normals`.

    A singular value counts as zero if it is below `noise`, and errors of the size of `doubts` in the entries of J
    could explain it. One row that outweighs the rest makes the first true, but not the second.
    """
    free = is_free(roles)
    is_sound = xp.all(xp.isfinite(jacobian) | ~free[None]) & xp.all(xp.isfinite(normals) | ~free[None])
    jacobian, normals = (xp.where(free[None] & is_sound, matrix, 0) for matrix in (jacobian, normals))
    triangle = xp.linalg.qr(constant(jacobian, xp), mode="r")
    effects, size = xp.linalg.norm(triangle, axis=0), xp.abs(constant(x, xp))
    # A column may be rounding alone, as that of the width of a peak whose height is all but zero.
    terms, size = xp.max(effects * size), xp.maximum(size, 1)
    is_felt = effects * size > 16 * float(np.finfo(x.dtype).eps) * terms
    unit = xp.where(is_felt, reciprocal(effects, xp), size / xp.where(terms > 0, terms, 1))

    identity = xp.eye(len(x), dtype=x.dtype)
    normals = unit_rows(normals * unit[None], xp)
    along = tangents(normals, free, xp)
    basis = constant(along, xp)
    scaled = product(triangle * xp.where(is_felt, unit, 0)[None], basis, xp)
    _, values, vectors = xp.linalg.svd(xp.concatenate([scaled, identity - basis]), full_matrices=False)

    axes = unit[:, None] * product(along, vectors.T, xp)
    felt_axes = constant(xp.where(is_felt[:, None], axes, 0), xp)
    doubts = constant(xp.where(free[None] & is_sound, doubts, 0), xp)
    responses = xp.abs(product(constant(jacobian, xp), felt_axes, xp))
    explicable = xp.sum(responses * product(doubts, xp.abs(felt_axes), xp), axis=0)
    is_rounding = values <= 16 * len(x) * float(np.finfo(x.dtype).eps)
    is_null = (values <= noise) & (is_rounding | ~(values**2 > explicable))
    root = xp.where(free[:, None], axes, 0) * reciprocal(xp.where(is_null, 0, values), xp)[None]
    roles = assign(roles, free & xp.any(normals != 0, axis=0), Role.CONSTRAINED, xp)
    roles = assign(roles, free & _takes_part(vectors.T, is_null, noise, xp), Role.UNIDENTIFIABLE, xp)
    rank = xp.round(xp.trace(basis)).astype(np.int32) - xp.sum(is_null, dtype=np.int32)
    image = product(jacobian, root, xp)
    if xp is not np:
        root = _with_derivatives(root, product(image.T, image, xp))
        image = product(jacobian, root, xp)
    inverse = Inverse(root, assign(roles, free & ~is_sound, Role.UNKNOWN, xp))
    faint = felt_axes * reciprocal(xp.where(is_null & ~is_rounding, values, 0), xp)[None]
    return inverse, Basis(axes, is_null, rank, image, xp.min(xp.where(is_null, 1, values)), faint)


def from_hessian(
    x: Any, gradient: Any, hessian: Any, normals: Any, roles: Any, xp: ModuleType
) -> tuple[Inverse, Any]:
    """The inverse of a finite Hessian along the constraints whose gradients are the nonzero rows of `normals`.

    With it come the valleys: columns along which the function is flat.
    """
    free, eps = is_free(roles), float(np.finfo(x.dtype).eps)
    x, gradient = constant(x, xp), constant(xp.where(free, gradient, 0), xp)
    diagonal = xp.abs(xp.diagonal(constant(hessian, xp)))
    unit = xp.where(free, xp.where(diagonal > 0, reciprocal(xp.sqrt(diagonal), xp), 1), 0)
    normals = unit_rows(normals * unit[None], xp)
    is_constrained, scaled_gradient = xp.any(normals != 0, axis=0), gradient * unit

    matrix = unit[:, None] * constant(hessian, xp)
    matrix *= unit[None]
    if len(normals):
        along = tangents(normals, free, xp)
        basis = constant(along, xp)
        scaled_gradient = product(basis, scaled_gradient, xp)
        matrix = product(basis, product(matrix, basis, xp), xp)
        matrix -= basis
    # The directions that are held get a curvature of 1, so that none counts as flat.
    matrix += xp.diag(~free | bool(len(normals))).astype(x.dtype)
    values, root = _eigenvectors(matrix, xp)
    del matrix

    # A curved valley of equal minima is flat only on its floor. The slope tells how far from it x is.
    offset = xp.max(xp.abs(scaled_gradient) / xp.maximum(xp.abs(x) * reciprocal(unit, xp), 1))
    noise = xp.minimum(16 * len(x) * eps + 30 * offset, eps**0.25)
    is_null = values <= noise
    roles = assign(roles, is_constrained, Role.CONSTRAINED, xp)
    roles = assign(roles, free & _takes_part(root, is_null, noise, xp), Role.UNIDENTIFIABLE, xp)
    is_sloping = (diagonal == 0) & (gradient != 0) & ~is_constrained
    falls = _takes_part(root, values < -(eps**0.25), noise, xp) | is_sloping

    root = product(along, root, xp) if len(normals) else root
    root *= unit[:, None]
    valleys = root[:, is_null] if xp is np else xp.where(is_null[None], root, 0)
    root *= reciprocal(xp.sqrt(xp.where(is_null, 0, values)), xp)[None]
    # The minimum is more than a standard error away, or there is none.
    is_off = xp.sum(product(gradient, root, xp) ** 2) > 1
    roles = assign(roles, free & (is_off | falls), Role.NOT_A_MINIMUM, xp)
    root = root if xp is np else _with_derivatives(root, product(root.T, product(hessian, root, xp), xp))
    return Inverse(root, roles), valleys


def tangents(normals: Any, free: Any, xp: ModuleType) -> Any:
    """The projection onto the moves of the `free` variables that are orthogonal to the unit `normals`."""
    along = xp.diag(free.astype(normals.dtype))
    if not len(normals):
        return along
    # Rows that agree as closely as x is known are one constraint.
    pseudo = xp.linalg.pinv(constant(normals, xp), float(np.finfo(normals.dtype).eps) ** 0.45)
    return along - product(pseudo, normals, xp)


def _eigenvectors(matrix: Any, xp: ModuleType) -> tuple[Any, Any]:
    if xp is not np:
        return xp.linalg.eigh(matrix)
    from scipy import linalg

    # It works inside the matrix, where NumPy's needs three more of that size.
    return linalg.eigh(matrix.T, overwrite_a=True, check_finite=False)


def _with_derivatives(root: Any, information: Any) -> Any:
    """T G^-1/2 for the `root` T, where G, the `information` in the basis T, is 1 but has derivatives."""
    change = information - constant(information, jnp)
    series = jnp.eye(len(root), dtype=root.dtype) - change / 2 + 3 / 8 * product(change, change, jnp)
    return product(root, series, jnp)


def _takes_part(vectors: Any, chosen: Any, noise: Any, xp: ModuleType) -> Any:
    """The variables that the chosen columns move by more than their error."""
    return product(vectors**2, chosen.astype(vectors.dtype), xp) > noise


def unit_rows(matrix: Any, xp: ModuleType) -> Any:
    return matrix * reciprocal(xp.linalg.norm(constant(matrix, xp), axis=1), xp)[:, None]


def root_of(values: Any, xp: ModuleType) -> Any:
    """The square root, or 0 with a finite derivative."""
    return xp.where(values > 0, xp.sqrt(xp.where(values > 0, values, 1)), 0)


def reciprocal(values: Any, xp: ModuleType) -> Any:
    return xp.where(values > 0, 1 / xp.where(values > 0, values, 1), 0)


def constant(array: Any, xp: ModuleType) -> Any:
    return array if xp is np else jax.lax.stop_gradient(array)


def product(first: Any, second: Any, xp: ModuleType) -> Any:
    return first @ second if xp is np else jnp.matmul(first, second, precision="highest")
