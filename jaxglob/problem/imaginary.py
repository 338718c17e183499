"""Complex numbers as pairs of real ones, and values that are complex only in their type."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NOT_REAL = "Return a real quantity, such as its .real or its abs."
_ROUNDING = 100
"""Empirical: an imaginary part of fewer epsilons than this may be the rounding of terms of order 1."""


def is_complex(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(is_complex, value))
    return isinstance(value, complex) or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def as_pairs(value: Any) -> Any:
    """With the real and the imaginary part along a new last axis."""
    xp = jnp if isinstance(value, jax.core.Tracer) else np
    return xp.stack([xp.real(value), xp.imag(value)], axis=-1)


def from_pairs(pairs: Any) -> Any:
    # Not a + 1j * b, in which an infinite or NaN b spoils a.
    if isinstance(pairs, jax.Array):
        return jax.lax.complex(*jnp.unstack(pairs, axis=-1))
    return np.ascontiguousarray(pairs).view(np.result_type(pairs, np.complex64))[..., 0]


def real_part(value: Any, xp: ModuleType, name: str, may_vanish: bool = False) -> Any:
    """NaN where the imaginary part is more than rounding. For concrete values, a clear case is an error.

    `may_vanish` is for a constraint, whose real part is near 0 at a solution and so gives no scale.
    """
    eps = float(np.finfo(value.dtype).eps)
    with np.errstate(invalid="ignore"):
        excess = abs(value.imag) - eps ** (1 / 3) * abs(value.real) - may_vanish * eps**0.5
    if xp is np and (excess > _ROUNDING * eps).any():
        raise TypeError(f"{name} returned complex numbers that are not real: {value!s:.80}. {NOT_REAL}")
    return xp.where(excess <= 0, value.real, np.nan)
