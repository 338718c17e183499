"""Covariances from a Jacobian or a Hessian, for NumPy and JAX alike.

Each variable is scaled by its own effect, so units never decide the rank. Factorisations are kept out of
differentiation, since they have no derivative where singular values repeat, and `_with_derivatives` puts it back.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.fitting.roles import Role, assign, is_free


class Errors(NamedTuple):
    covariance: Any
    stderr: Any
    roles: Any


class Inverse(NamedTuple):
    root: Any
    """R, for the inverse R R' over the directions that are free and determined."""
    rank: Any
    roles: Any

    def errors(self, variance: Any, xp: ModuleType) -> Errors:
        """Times `variance`, with 0, NaN or infinity on the diagonal for a variable that is not free."""
        roles, free = self.roles, is_free(self.roles)
        is_infinite = (roles == int(Role.UNIDENTIFIABLE)) | (roles == int(Role.NO_SPARE_DATA))
        mark = xp.where(roles == int(Role.FIXED), 0, xp.where(is_infinite, np.inf, np.nan)).astype(
            variance.dtype
        )
        matrix = product(self.root, self.root.T, xp)
        matrix = xp.where(free[:, None] & free[None], variance * (matrix + matrix.T) / 2, 0)
        diagonal = xp.diagonal(matrix)
        stderr = xp.where(diagonal > 0, xp.sqrt(xp.where(diagonal > 0, diagonal, 1)), 0)
        return Errors(matrix + xp.diag(xp.where(free, 0, mark)), xp.where(free, stderr, mark), roles)


class Basis(NamedTuple):
    """The singular directions of a Jacobian."""

    axes: Any
    is_null: Any
    image: Any
    """J R, whose columns are orthonormal or zero."""
    weakest: Any
    """The least singular value that is not null, for columns of length 1."""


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
    unit = xp.where(is_felt, _reciprocal(effects, xp), size / xp.where(terms > 0, terms, 1))

    identity = xp.eye(len(x), dtype=x.dtype)
    normals = normals * unit[None]
    normals = normals * _reciprocal(xp.linalg.norm(constant(normals, xp), axis=1), xp)[:, None]
    along = xp.where(free[None], identity, 0)
    if len(normals):
        # Rows that agree as closely as x is known are one constraint.
        pseudo = xp.linalg.pinv(constant(normals, xp), float(np.finfo(x.dtype).eps) ** 0.45)
        along = along - product(pseudo, normals, xp)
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
    root = axes * _reciprocal(xp.where(is_null, 0, values), xp)[None]
    roles = assign(roles, free & xp.any(normals != 0, axis=0), Role.CONSTRAINED, xp)
    roles = assign(roles, free & _takes_part(vectors.T, is_null, noise, xp), Role.UNIDENTIFIABLE, xp)
    rank = xp.round(xp.trace(basis)).astype(np.int32) - xp.sum(is_null, dtype=np.int32)
    image = product(jacobian, root, xp)
    root = root if xp is np else _with_derivatives(root, product(image.T, image, xp))
    inverse = Inverse(root, rank, assign(roles, free & ~is_sound, Role.UNKNOWN, xp))
    return inverse, Basis(axes, is_null, image, xp.min(xp.where(is_null, 1, values)))


def from_hessian(x: Any, gradient: Any, hessian: Any, roles: Any, xp: ModuleType) -> Inverse:
    free, eps = is_free(roles), float(np.finfo(x.dtype).eps)
    block = free[:, None] & free[None]
    is_sound = xp.all(xp.isfinite(hessian) | ~block) & xp.all(xp.isfinite(gradient) | ~free)
    hessian, gradient = xp.where(block & is_sound, hessian, 0), xp.where(free & is_sound, gradient, 0)
    x, gradient, matrix = (constant(array, xp) for array in (x, gradient, hessian))
    diagonal = xp.abs(xp.diagonal(matrix))
    unit = xp.where(diagonal > 0, _reciprocal(xp.sqrt(diagonal), xp), 1)
    held = xp.diag(~free).astype(x.dtype)
    values, vectors = xp.linalg.eigh(unit[:, None] * (matrix + matrix.T) / 2 * unit[None] + held)

    # A curved valley of equal minima is flat only on its floor. The slope tells how far from it x is.
    offset = xp.max(xp.abs(gradient) * unit / xp.maximum(xp.abs(x) / unit, 1))
    noise = xp.minimum(16 * len(x) * eps + 30 * offset, eps**0.25)
    is_null = values <= noise
    root = unit[:, None] * vectors * _reciprocal(xp.sqrt(xp.where(is_null, 0, values)), xp)[None]
    roles = assign(roles, free & _takes_part(vectors, is_null, noise, xp), Role.UNIDENTIFIABLE, xp)
    # The minimum is more than a standard error away, or there is none.
    is_off = xp.sum(product(gradient, root, xp) ** 2) > 1
    falls = _takes_part(vectors, values < -(eps**0.25), noise, xp) | ((diagonal == 0) & (gradient != 0))
    roles = assign(roles, free & (is_off | falls), Role.NOT_A_MINIMUM, xp)
    root = root if xp is np else _with_derivatives(root, product(root.T, product(hessian, root, xp), xp))
    rank = xp.sum(free, dtype=np.int32) - xp.sum(is_null, dtype=np.int32)
    return Inverse(root, rank, assign(roles, free & ~is_sound, Role.UNKNOWN, xp))


def _with_derivatives(root: Any, information: Any) -> Any:
    """T G^-1/2 for the `root` T, where G, the `information` in the basis T, is 1 but has derivatives."""
    change = information - constant(information, jnp)
    series = jnp.eye(len(root), dtype=root.dtype) - change / 2 + 3 / 8 * product(change, change, jnp)
    return product(root, series, jnp)


def _takes_part(vectors: Any, chosen: Any, noise: Any, xp: ModuleType) -> Any:
    """The variables that the chosen columns move by more than their error."""
    return xp.sum(xp.where(chosen[None], vectors**2, 0), axis=1) > noise


def _reciprocal(values: Any, xp: ModuleType) -> Any:
    return xp.where(values > 0, 1 / xp.where(values > 0, values, 1), 0)


def constant(array: Any, xp: ModuleType) -> Any:
    return array if xp is np else jax.lax.stop_gradient(array)


def product(first: Any, second: Any, xp: ModuleType) -> Any:
    return first @ second if xp is np else jnp.matmul(first, second, precision="highest")
