"""A loss that the user wrote, in SciPy's form: `loss(z)` gives rho, rho' and rho'' as the rows of a (3, m) array."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class OwnLoss(NamedTuple):
    """It has the three functions of a `Loss`."""

    function: Callable[[Any], Any]

    def ratio(self, xp: ModuleType, z: Any) -> Any:
        rho, first, second = self._rows(xp, z)
        # Near zero a formula such as sqrt(1 + z) - 1 has lost its digits, and the series has not.
        is_small = z < float(np.finfo(z.dtype).eps) ** (1 / 3)
        return xp.where(is_small, first - z * second / 2, (rho - self._rows(xp, xp.zeros_like(z))[0]) / z)

    def weight(self, xp: ModuleType, z: Any) -> Any:
        return self._rows(xp, z)[1]

    def curvature(self, xp: ModuleType, z: Any) -> Any:
        _, first, second = self._rows(xp, z)
        return first + 2 * z * second

    def _rows(self, xp: ModuleType, z: Any) -> Any:
        if xp is np:
            return _in_numpy(self.function, z)
        try:
            rows = jnp.asarray(self.function(z), z.dtype)
        except Exception:
            # It needs NumPy. Any other fault comes again here, where it is not wrapped in an error of XLA's.
            _in_numpy(self.function, np.ones(z.shape, z.dtype))
            return _by_callback(self.function, z)
        return _checked(rows, z)


def _in_numpy(function: Callable[[Any], Any], z: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _checked(np.ascontiguousarray(function(z.copy()), z.dtype), z)


def _checked(rows: Any, z: Any) -> Any:
    if rows.shape != (3, len(z)):
        raise ValueError(
            f"loss(z) must return rho and its first two derivatives, in shape {(3, len(z))}; got shape {rows.shape}."
        )
    return rows


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_callback(function: Callable[[Any], Any], z: jax.Array) -> jax.Array:
    # The numbers travel as bytes, because a callback's thread does not see `jax.enable_x64` and would round them.
    dtype, shape = z.dtype, (3, len(z), z.dtype.itemsize)

    def call(raw: Any) -> np.ndarray:
        return _in_numpy(function, np.array(raw).view(dtype).ravel()).view(np.uint8).reshape(shape)

    raw = jax.lax.bitcast_convert_type(z, np.uint8)
    raw = jax.pure_callback(call, jax.ShapeDtypeStruct(shape, np.uint8), raw, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(raw, dtype)


@_by_callback.defjvp
def _next_rows(function: Callable[[Any], Any], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    rows = _by_callback(function, *primals)
    return rows, jnp.stack([rows[1], rows[2], jnp.zeros_like(rows[2])]) * tangents[0][None]
