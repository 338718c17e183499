"""NumPy or JAX: all that differs between the two.

The engine, the methods and the local solvers are written once, against the namespace `xp` of their arrays. In NumPy a
choice is an `if`, so rare work costs nothing. In JAX it is traced, and both outcomes get the dtypes of the old value.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array = Any
"""Of NumPy or of JAX."""
Tree = TypeVar("Tree")

LONG_ON_CPU, LONG = 2**14, 2**23
"""From this many elements on, no work is light."""
LONG_ROW = 64
"""XLA fuses a sum of products with its neighbours. From this length on, a true product is several times quicker."""
_OF_NUMPY = (np.ndarray, np.generic)
_ON_HOST = (*_OF_NUMPY, int, float)


def namespace(array: Array) -> ModuleType:
    return np if isinstance(array, _ON_HOST) else jnp


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` over a pytree, with `condition` matched to the leading axes of each leaf."""
    xp = namespace(condition)
    if xp is np and not getattr(condition, "ndim", 0):
        return chosen if condition else otherwise

    def where(first: Array, second: Array) -> Array:
        if first is second:
            return first
        trailing = max(getattr(first, "ndim", 0), getattr(second, "ndim", 0)) - condition.ndim
        return xp.where(condition[(..., *(None,) * trailing)], first, second)

    return (
        where(chosen, otherwise) if isinstance(chosen, np.ndarray) else jax.tree.map(where, chosen, otherwise)
    )


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if the `condition` holds. It does not run if not."""
    if namespace(condition) is np:
        return compute() if condition else otherwise
    otherwise = jax.tree.map(jnp.asarray, otherwise)
    return lax.cond(condition, lambda: cast_like(compute(), otherwise), lambda: otherwise)


def if_needed(condition: Array, compute: Callable[[], Tree], otherwise: Tree, reads: Array = None) -> Tree:
    """As `when`, for light work in a hot loop. A program does it regardless, since a GPU waits at every choice.

    How light it is follows from the size of the outcome, or of a larger array that it `reads`.
    """
    if namespace(condition) is np or (size := _largest((otherwise, reads))) > LONG:
        return when(condition, compute, otherwise)
    if size <= LONG_ON_CPU:
        return select(condition, cast_like(compute(), otherwise), otherwise)
    traced_once = jax.jit(lambda: cast_like(compute(), otherwise))
    return lax.platform_dependent(
        cpu=lambda: when(condition, traced_once, otherwise),
        default=lambda: select(condition, traced_once(), otherwise),
    )


def cond(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Only one of the two runs. In a trace both outcomes get the dtypes of the second."""
    if namespace(condition) is np:
        return if_true() if condition else if_false()
    second = jax.jit(if_false)
    blank = jax.tree.map(jnp.zeros_like, second.eval_shape())
    return lax.cond(condition, lambda: cast_like(if_true(), blank), lambda: cast_like(second(), blank))


def while_loop(
    xp: ModuleType, goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], carry: Tree
) -> Tree:
    if xp is np:
        while goes_on(carry):
            carry = step(carry)
        return carry
    return lax.while_loop(goes_on, lambda old: cast_like(step(old), old), jax.tree.map(jnp.asarray, carry))


def repeat(xp: ModuleType, count: Array, step: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`carry = step(number, carry)` for each number below `count`."""
    return while_loop(
        xp, lambda pair: pair[0] < count, lambda pair: (pair[0] + 1, step(*pair)), (np.int32(0), carry)
    )[1]


def for_rows(chosen: Array, step: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`carry = step(row, carry)` for each chosen row in turn."""
    xp = namespace(chosen)
    rows = chosen.nonzero()[0] if xp is np else jnp.argsort(~chosen)
    return repeat(xp, chosen.sum(), lambda number, old: step(rows[number], old), carry)


def on_rows(chosen: Array, update: Callable[..., Tree], tree: Tree, *others: Any) -> Tree:
    """`update(tree, *others)` in the chosen rows of every leaf. NumPy does no work for the rest."""
    if namespace(chosen) is not np and len(chosen) == 1 and _largest(tree) > LONG_ON_CPU:
        # A choice would copy the row. A loop that runs once, or not at all, changes it in place.
        return repeat(jnp, chosen.sum(dtype=np.int32), lambda _, old: update(old, *others), tree)
    if namespace(chosen) is not np:
        return select(chosen, cast_like(update(tree, *others), tree), tree)
    rows = chosen.nonzero()[0]
    if len(rows) in (0, len(chosen)):
        return update(tree, *others) if len(rows) else tree
    return jax.tree.map(lambda old, new: put(old, rows, new), tree, update(*take((tree, *others), rows)))


def take(tree: Tree, index: Any) -> Tree:
    """That row, or those rows, of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(array: Array, index: Any, entry: Array) -> Array:
    """A copy with `array[index] = entry`."""
    if namespace(array) is not np:
        return array.at[index].set(jnp.asarray(entry, array.dtype))
    array = array.copy()
    array[index] = entry
    return array


def cast_like(new: Any, old: Tree) -> Tree:
    """`new` in the dtypes of `old`. Parts that have not changed cost nothing."""
    if new is old:
        return old
    if isinstance(old, _OF_NUMPY):
        is_alike = type(new) is type(old) and new.dtype is old.dtype
        return new if is_alike else np.asarray(new, old.dtype)[()]  # type: ignore[return-value]
    if isinstance(old, tuple):
        return getattr(old, "_make", tuple)(map(cast_like, new, old))  # type: ignore[return-value]
    if isinstance(old, jax.Array):
        return new if jnp.issubdtype(old.dtype, jax.dtypes.extended) else jnp.asarray(new, old.dtype)  # type: ignore[return-value]
    return jax.tree.map(cast_like, new, old)


def dot(first: Array, second: Array) -> Array:
    """Of the vectors along the last axis."""
    is_numpy = namespace(first) is np and namespace(second) is np
    return np.vecdot(first, second) if is_numpy else jnp.sum(first * second, axis=-1)


def matvec(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    if namespace(matrices) is np and namespace(vectors) is np:
        return (matrices @ vectors[..., None])[..., 0]
    if matrices.shape[-1] >= LONG_ROW:
        return jnp.einsum("...ij,...j->...i", matrices, vectors, precision="highest")
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def vecmat(vectors: Array, matrices: Array) -> Array:
    if namespace(matrices) is np and namespace(vectors) is np:
        return (vectors[..., None, :] @ matrices)[..., 0, :]
    if matrices.shape[-1] >= LONG_ROW:
        return jnp.einsum("...i,...ij->...j", vectors, matrices, precision="highest")
    return jnp.sum(vectors[..., None] * matrices, axis=-2)


def diagonal(matrices: Array) -> Array:
    if namespace(matrices) is np:
        return matrices.diagonal(axis1=-2, axis2=-1)
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(axis=-1)


def cholesky(matrices: Array) -> Array:
    """The lower factor of each, or NaN for one that is not positive definite."""
    if namespace(matrices) is not np:
        return lax.linalg.cholesky(matrices, symmetrize_input=False)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan) if matrices.ndim == 2 else np.stack([*map(cholesky, matrices)])


def inverse_root(matrices: Array) -> Array:
    """The inverse W of each Cholesky factor, so that W'W inverts the matrix. It is not finite if there is none."""
    factors, identity = cholesky(matrices), np.eye(matrices.shape[-1], dtype=matrices.dtype)
    if namespace(matrices) is not np:
        identities = jnp.broadcast_to(identity, factors.shape)
        return lax.linalg.triangular_solve(factors, identities, left_side=True, lower=True)
    exists = np.isfinite(factors).all(axis=(-2, -1), keepdims=True)
    # The transpose is upper triangular, so no pivot is chosen, and none is zero.
    return np.where(exists, np.linalg.inv(np.where(exists, factors.mT, identity)).mT, np.nan)


def linear_solve(matrices: Array, sides: Array) -> Array:
    """For positive definite matrices. The solution for any other may not be finite."""
    if namespace(matrices) is not np:
        return jax.scipy.linalg.cho_solve((cholesky(matrices), True), sides)
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        roots = inverse_root(matrices)
        return roots.mT @ (roots @ sides)


def _largest(tree: Any) -> int:
    return max(map(np.size, jax.tree.leaves(tree)), default=0)
