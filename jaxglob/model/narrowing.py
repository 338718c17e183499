"""With x64 off, JAX narrows 64-bit data without a word. This finds the data that do not survive it."""

import contextlib
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.model.conversions import arrays_in, may_switch_x64
from jaxglob.model.model import Inputs, Model
from jaxglob.model.programs import Functions, trace

# Rounding may take this share of the range of a series. A date, which loses whole fractions of its unit, may lose less.
MOST_LOST, MOST_LOST_OF_A_DATE, DATE_ROUNDING = 1e-3, 1e-4, 1 / 16
LEVEL = 1e-10
"""A series whose range is below this share of its size is constant, but for the rounding that made it."""
MOST_COLUMNS = 16
"""Of a table whose columns are separate series."""
FEWEST_DATES, MOST_FETCHED = 8, 2**20
"""The entries of an array that is judged after its narrowing, and of one that is read from its device for that."""

_ADVICE = 'Subtract its offset or change its units in NumPy, or call jax.config.update("jax_enable_x64", True) first.'


def refuse_narrowing(functions: Functions, model: Model, inputs: Inputs) -> None:
    """For a call that stays in float32."""
    given = jax.tree.leaves((functions.args, functions.data))
    known = set(map(id, given))
    enclosed = [array for array in _data(model, inputs) if _is_series(array) and id(array) not in known]
    originals = _before_narrowing(functions) if enclosed else []
    harms = [(array, _harm(array)) for array in (*given, *(originals or ())) if _is_series(array)]
    harms += [(array, _signs_of_harm(np.asarray(array))) for array in enclosed if originals is None]
    for array, harm in harms:
        if harm:
            raise ValueError(
                f"JAX would narrow an array of shape {array.shape} to 32 bits: {harm}. {_ADVICE}"
            )


def refuse_narrowed(model: Model, inputs: Inputs) -> None:
    """Dates that were rounded before the call, as by `jnp.asarray`."""
    for array in filter(_may_hold_dates, _data(model, inputs)):
        is_traced = isinstance(array, jax.core.Tracer)
        if is_traced or array.size > MOST_FETCHED or not getattr(array, "is_fully_addressable", True):
            continue
        if _holds_rounded_dates(np.asarray(jax.device_get(array)), np):
            raise ValueError(
                f"An array of shape {array.shape} has differences too small beside its size for float32, which has "
                f"rounded them away. {_ADVICE}"
            )


def has_narrowed_tracers(inputs: Inputs) -> Any:
    """As `refuse_narrowed`, for the arguments of the user's `jit`. None if there are none to look at."""
    traced = [array for array in inputs if isinstance(array, jax.core.Tracer) and _may_hold_dates(array)]
    flags = [_holds_rounded_dates(jax.lax.stop_gradient(array), jnp) for array in traced]
    return jnp.stack(flags).any() if flags else None


def _data(model: Model, inputs: Inputs) -> list[Any]:
    return [*inputs, *(array for contents in model.contents for array in contents.arrays)]


def _before_narrowing(functions: Functions) -> list[Any] | None:
    """The arrays that the functions close over, which only a trace with x64 on shows."""
    if may_switch_x64(functions):
        for dtype in (np.float64, np.float32):
            with contextlib.suppress(Exception), jax.enable_x64(True):
                return list(map(np.asarray, arrays_in(trace(functions._replace(dtype=np.dtype(dtype))))))
    return None


def _is_series(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind in "iufc" and array.size > 1


def _harm(array: np.ndarray) -> str | None:
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype:
        return None
    if array.dtype.kind in "iu":
        wrapped = array[array.astype(narrow) != array]
        return f"{wrapped[0]} would wrap round" if wrapped.size else None
    largest = np.abs(array[np.isfinite(array)]).max(initial=0)
    if largest > np.finfo(np.float32).max or 0 < largest < np.finfo(np.float32).tiny:
        return f"a size of {largest:.3g} is beyond the range of float32"
    for row in _as_series(array.real):
        series = row[np.isfinite(row)]
        if not series.size or (spread := np.ptp(series)) <= LEVEL * np.abs(series).max():
            continue
        error = np.abs(series - series.astype(np.float32)).max()
        if error > (MOST_LOST_OF_A_DATE if error >= DATE_ROUNDING else MOST_LOST) * spread:
            return f"values near {series[0]:.8g} that span {spread:.3g} would move by up to {error:.3g}"
    return None


def _signs_of_harm(array: np.ndarray) -> str | None:
    """For one of NumPy's that is known only as JAX has narrowed it."""
    if array.dtype == np.int32 and np.ptp(array.astype(np.int64)) > 2**31:
        return "its whole numbers would wrap round"
    if _may_hold_dates(array) and _holds_rounded_dates(array, np, may_be_level=True):
        return "its differences would be rounded away"
    return None


def _may_hold_dates(array: Any) -> bool:
    return getattr(array, "dtype", None) == np.float32 and array.size >= FEWEST_DATES


def _holds_rounded_dates(array: Any, xp: ModuleType, may_be_level: bool = False) -> Any:
    rows = _as_series(array)
    is_finite = xp.isfinite(rows)
    low, high = xp.where(is_finite, rows, np.inf).min(axis=1), xp.where(is_finite, rows, -np.inf).max(axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        error = xp.spacing(xp.minimum(xp.abs(low), xp.abs(high))) / 2
        spread = high - low
        return xp.any(
            (error >= DATE_ROUNDING) & (error > MOST_LOST_OF_A_DATE * spread) & ((spread > 0) | may_be_level)
        )


def _as_series(array: Any) -> Any:
    """As rows."""
    if array.ndim == 2 and min(array.shape) <= MOST_COLUMNS < max(array.shape):
        return array if len(array) <= MOST_COLUMNS else array.T
    return array.reshape(1, -1)
