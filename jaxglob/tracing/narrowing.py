"""With x64 off, JAX narrows 64-bit data without a word. This refuses the data that would not survive it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxglob.tracing.conversions import arrays_in, may_switch_x64
from jaxglob.tracing.model import Inputs, Model
from jaxglob.tracing.programs import Functions, trace

# Rounding may take this share of the range of a series. A date, which loses whole fractions of its unit, may lose less.
MOST_LOST, MOST_LOST_OF_A_DATE, DATE_ROUNDING = 1e-3, 1e-5, 1 / 16
LEVEL = 1e-10
"""A series whose range is below this share of its size is constant, but for the rounding that made it."""
LEAST_OFFSET = 1e4
"""Of a series that is narrow already. Below it, one that is nearly constant is more likely a step or a weight."""
MOST_COLUMNS = 16
"""Of a table whose columns are separate series."""


def refuse_narrowing(functions: Functions, model: Model, inputs: Inputs) -> None:
    given = jax.tree.leaves((functions.args, functions.data))
    known = set(map(id, given))
    inner = [array for contents in model.contents for array in contents.arrays]
    enclosed = [array for array in (*inputs, *inner) if _is_series(array) and id(array) not in known]
    originals = _before_narrowing(functions) if enclosed else []
    harms = [(array, _harm(array)) for array in (*given, *(originals or ())) if _is_series(array)]
    harms += [(array, _signs_of_harm(np.asarray(array))) for array in enclosed if originals is None]
    for array, harm in harms:
        if harm:
            raise ValueError(
                f"JAX would narrow an array of shape {array.shape} to 32 bits: {harm}. Subtract its offset or change "
                'its units in NumPy, or start your program with jax.config.update("jax_enable_x64", True).'
            )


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
    for series in _series_in(array.real):
        is_constant = np.ptp(series) <= LEVEL * np.abs(series).max()
        if not is_constant and (loss := _loss(series, np.abs(series - series.astype(np.float32)).max())):
            return loss
    return None


def _signs_of_harm(array: np.ndarray) -> str | None:
    """For an array that JAX has narrowed already."""
    if array.dtype == np.int32 and np.ptp(array.astype(np.int64)) > 2**31:
        return "its whole numbers would wrap round"
    for series in _series_in(array) if array.dtype == np.float32 else ():
        size = np.abs(series).max()
        error = np.spacing(size) / 2
        if (
            size >= LEAST_OFFSET
            and (np.ptp(series) > 0 or error >= DATE_ROUNDING)
            and (loss := _loss(series, error))
        ):
            return loss
    return None


def _loss(series: np.ndarray, error: float) -> str | None:
    spread = np.ptp(series.astype(np.float64))
    if error <= (MOST_LOST_OF_A_DATE if error >= DATE_ROUNDING else MOST_LOST) * spread:
        return None
    return f"values near {series[0]:.8g} that span about {spread:.3g} would move by up to {error:.3g}"


def _series_in(array: np.ndarray) -> Iterator[np.ndarray]:
    """Their finite entries."""
    is_table = array.ndim == 2 and min(array.shape) <= MOST_COLUMNS < max(array.shape)
    for series in (array if len(array) <= MOST_COLUMNS else array.T) if is_table else [array]:
        if (finite := series[np.isfinite(series)]).size > 1:
            yield finite
