"""The standard error of a function of the parameters, to first order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.fitting.covariance import product
from jaxglob.fitting.roles import Role, is_free, is_held
from jaxglob.model.context import exact_products
from jaxglob.model.indices import checked_indices
from jaxglob.problem.layout import Layout


class Derived(NamedTuple):
    """The outcome of `Fit.derived`. Both are in the structure that the function returns."""

    value: Any
    stderr: Any


def propagate(
    function: Callable[[Any], Any], x: Any, stderr: Any, roles: Any, directions: Any, is_null: Any
) -> Derived:
    """`directions` is as in `Details`. Lengths along them lose no digits where g C g' would, as for a line in dates."""
    layout, dtype = Layout.of(stderr), directions.dtype
    is_carried = {"is_leaf": lambda error: error is None}

    def at(vector: jax.Array) -> tuple[Any, Any]:
        point = jax.tree.map(
            lambda new, old: old if new is None else new, layout.unflatten(vector), x, **is_carried
        )
        with checked_indices:
            value = jax.tree.map(_real, function(point))
        return value, value

    def error(slopes: jax.Array) -> jax.Array:
        rows = slopes.reshape(-1, layout.size).astype(dtype)

        def reads(chosen: Any) -> jax.Array:
            return jnp.any((rows != 0) & chosen[None], axis=1)

        is_lost = roles == int(Role.UNIDENTIFIABLE)
        is_pinned = is_held(roles) & jnp.isnan(layout.flatten(stderr, jnp, dtype))
        is_endless = roles == int(Role.NO_LIMIT)
        moves = is_free(roles) | is_lost | is_endless | (is_held(roles) & ~is_pinned)
        moving = jnp.where(moves[None], rows, 0)
        variance, of_others = (
            jnp.sum(product(part, jnp.where(is_null[None], 0, directions), jnp) ** 2, axis=1)
            for part in (moving, jnp.where(is_endless[None], 0, moving))
        )
        result = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), variance)
        # The data may determine a combination of variables that they do not determine one by one.
        valleys = jnp.where(is_lost[:, None] & is_null[None], directions, 0)
        left, whole = (
            jnp.sum(product(*pair, jnp) ** 2, axis=1)
            for pair in ((moving, valleys), (abs(moving), abs(valleys)))
        )
        is_open = (left > float(np.finfo(dtype).eps) ** 0.5 * whole) | reads(roles == int(Role.NO_SPARE_DATA))
        # Where the likelihood has levelled off in a variable, most quantities have too, and keep their errors.
        is_open |= variance > 1.2 * of_others
        is_unknown = reads((roles > int(Role.NO_SPARE_DATA)) & ~is_endless) | (
            reads(is_pinned) & ~reads(moves)
        )
        return jnp.where(is_open, np.inf, jnp.where(is_unknown, np.nan, result)).reshape(slopes.shape[:-1])

    vector = layout.flatten(without_carried(x, stderr), jnp, dtype)
    try:
        with exact_products():
            try:
                jacobian, value = jax.jacfwd(at, has_aux=True)(vector)
            except (TypeError, NotImplementedError):
                jacobian, value = jax.jacrev(at, has_aux=True)(vector)
    except jax.errors.JAXTypeError as failure:
        raise TypeError(
            "The error of a derived quantity needs its derivative, and JAX cannot trace the function. Write it "
            "with jax.numpy and jnp.where in place of NumPy, math and `if`."
        ) from failure
    return Derived(value, jax.tree.map(error, jacobian))


def without_carried(x: Any, stderr: Any) -> Any:
    """Where a module carries a leaf that is no variable, its error is None."""
    return jax.tree.map(
        lambda error, leaf: None if error is None else leaf, stderr, x, is_leaf=lambda e: e is None
    )


def _real(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    if leaf.dtype.kind == "c":
        raise TypeError("A derived quantity must be real. Return its real and imaginary parts separately.")
    return leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.astype(float)
