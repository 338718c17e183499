"""JAX reads `x[2]` of two entries as `x[1]`, and jaxglob refuses it."""

import contextlib
import threading
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxglob.model.equations import variables_in

_SETTING = "jax_check_static_indices"
_RESHAPES = frozenset(("convert_element_type", "broadcast_in_dim", "reshape", "squeeze"))


class _CheckedIndices(contextlib.AbstractContextManager[None]):
    """JAX offers the setting only for the whole process, so it stays on until the last thread has left."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._before = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = getattr(jax.config, _SETTING)
                jax.config.update(_SETTING, True)
            self._inside += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                jax.config.update(_SETTING, self._before)


checked_indices = _CheckedIndices()
"""A context in which JAX checks the indices that are Python's integers."""


def check_given_indices(closed: Any, numbers: list[Any]) -> None:
    """Refuse `x[groups]` too, for indices that a function of x and `numbers` closed over or got as arguments."""
    jaxpr = closed.jaxpr
    given = dict(zip((*jaxpr.constvars, *jaxpr.invars[1:]), (*closed.consts, *numbers), strict=True))
    variables = {jaxpr.invars[0]}
    shifted = set()
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inputs = variables_in(equation.invars)
        if not inputs or not equation.outvars:
            continue
        first = inputs[0]
        output = equation.outvars[0]
        if first in variables and name in ("slice", "reshape"):
            variables.add(output)
        elif first in given and name in _RESHAPES:
            given[output] = given[first]
        # JAX counts a negative index from the end by select_n(i < 0, i, i + size).
        elif first in given and name == "add":
            shifted.add(output)
        elif name == "select_n" and len(inputs) == 3 and inputs[1] in given and inputs[2] in shifted:
            given[output] = given[inputs[1]]
        elif first in variables:
            for index, size in _indices(equation):
                _check(None if isinstance(index, Literal) else given.get(index), size)


def _indices(equation: JaxprEqn) -> list[tuple[Any, int]]:
    """Each that the equation would clamp unasked, with the size of its axis."""
    (array, *indices), params = equation.invars, equation.params
    shape: Any = getattr(array.aval, "shape", ())
    if equation.primitive.name == "dynamic_slice":
        return list(zip(indices, shape, strict=True))
    if equation.primitive.name == "gather" and params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = params["dimension_numbers"].start_index_map
        return [(indices[0], shape[axes[0]])] if len(axes) == 1 else []
    return []


def _check(indices: Any, size: int) -> None:
    if (
        indices is None
        or isinstance(indices, jax.core.Tracer)
        or not getattr(indices, "is_fully_addressable", True)
    ):
        return
    with jax.transfer_guard_device_to_host("allow"):
        indices = np.asarray(indices).ravel()
    for index in indices[indices >= size]:
        raise IndexError(f"index {index} out of bounds for an axis of size {size}")
