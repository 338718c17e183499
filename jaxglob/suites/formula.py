"""What the source modules use to write a problem's functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.constraints import Equality, Inequality


class Formula(NamedTuple):
    """The functions of a catalogue problem. Its box, minimum and erratum are in `data/`."""

    fun: Callable[..., jax.Array]
    args: tuple[Any, ...] = ()
    constraints: tuple[Inequality | Equality, ...] = ()


def like(x: jax.Array, constant: Any) -> jax.Array:
    """The constant in the dtype of x, so that float64 tables do not promote a float32 search."""
    return jnp.asarray(constant, x.dtype)


def indices(x: jax.Array) -> jax.Array:
    """1, ..., n in the dtype of x."""
    return like(x, np.arange(1, x.size + 1))


def product(matrix: Any, x: jax.Array) -> jax.Array:
    """matrix @ x at full precision on every device."""
    return jnp.matmul(like(x, matrix), x, precision="highest")


def _affine(x: jax.Array, matrix: jax.Array, limits: jax.Array) -> jax.Array:
    return product(matrix, x) - like(x, limits)


def at_most(matrix: Any, limits: Any) -> tuple[Inequality]:
    """The constraints matrix @ x <= limits."""
    return (Inequality(_affine, args=(np.array(matrix, float), np.array(limits, float))),)
