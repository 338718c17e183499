"""Moving a landscape. The amounts are arguments, so all instances share one compiled program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglob.suites.formula import like, product

Objective = Callable[..., jax.Array]


@functools.cache
def shifted(fun: Objective) -> Objective:
    def shifted_fun(x: jax.Array, old: jax.Array, new: jax.Array, *args: Any) -> jax.Array:
        return fun(like(x, old) + (x - like(x, new)), *args)

    return shifted_fun


@functools.cache
def rotated(fun: Objective) -> Objective:
    def rotated_fun(x: jax.Array, pivot: jax.Array, rotation: jax.Array, *args: Any) -> jax.Array:
        pivot = like(x, pivot)
        return fun(pivot + product(rotation, x - pivot), *args)

    return rotated_fun


def random_rotation(rng: np.random.Generator, dim: int) -> np.ndarray:
    """An orthogonal matrix, uniformly distributed: QR of a Gaussian matrix, with its signs fixed."""
    q, r = np.linalg.qr(rng.standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))


def off_centre_fractions(rng: np.random.Generator, dim: int) -> np.ndarray:
    """Positions along a box's sides, uniform on [0.1, 0.4] and [0.6, 0.9]."""
    return 0.5 + rng.choice([-1, 1], dim) * rng.uniform(0.1, 0.4, dim)


def cut_box(
    lower: np.ndarray, upper: np.ndarray, point: np.ndarray, fractions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move the nearer face of each side in, until `point` is at least as far off centre as `fractions`."""
    below, above = point - lower, upper - point
    near = np.minimum(fractions, 1 - fractions)
    odds = near / (1 - near)
    cut_lower = np.where(below == above, fractions < 0.5, below < above)
    return (
        np.where(cut_lower, np.maximum(lower, point - odds * above), lower),
        np.where(cut_lower, upper, np.minimum(upper, point + odds * below)),
    )
