"""pandas and xarray objects as plain data, without importing either library."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def is_labelled(value: Any) -> bool:
    return hasattr(value, "to_numpy") or hasattr(value, "data_vars")


def labels_of(value: Any) -> list[Any] | None:
    """The names along the first axis, if it has distinct ones."""
    if not hasattr(value, "to_numpy") or not value.shape:
        return None
    index = value.indexes.get(value.dims[0]) if hasattr(value, "dims") else getattr(value, "index", None)
    names = [] if index is None else list(index)
    return (
        names if names and len(set(names)) == len(names) and all(isinstance(n, str) for n in names) else None
    )


def plain(value: Any, like: Any = None) -> Any:
    """`value` with arrays for its labelled parts, and a dict for a dataset.

    Named rows are matched to the variables `like`: they become a dict beside a dict of those names, and are put in
    order beside another labelled object.
    """
    if value is None or type(value) is np.ndarray:
        return value
    if hasattr(value, "data_vars"):
        return {name: array.to_numpy() for name, array in value.data_vars.items()}
    if not is_labelled(value):
        if not any(map(is_labelled, jax.tree.leaves(value))):
            return value
        # JAX would sort the keys.
        if type(value) is dict:
            return {key: plain(part) for key, part in value.items()}
        return jax.tree.map(lambda leaf: plain(leaf) if is_labelled(leaf) else leaf, value)
    array = _numbers(value)
    names = labels_of(value)
    if names and isinstance(like, Mapping) and not set(names).isdisjoint(like):
        return dict(zip(names, array, strict=True))
    wanted = labels_of(like)
    if names and wanted and set(names) == set(wanted):
        return array[[names.index(name) for name in wanted]]
    return array


def _numbers(value: Any) -> np.ndarray:
    """Columns of mixed or nullable types come as objects. Those that hold None are left to the caller."""
    array = np.asarray(value.to_numpy())
    return np.array(array.tolist()) if array.dtype == object else array
