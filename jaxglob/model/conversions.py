"""Keeping JAX's conversions of the user's NumPy arrays from outliving a trace.

JAX converts such an array to its current precision once, and uses that conversion for as long as anything holds it,
even after x64 has been switched. A program that meets it then is ill-typed, or reads the narrowed data.
"""

import gc
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxglob.model.equations import rewritten
from jaxglob.model.fingerprint import fingerprint
from jaxglob.model.programs import Functions, Trace, trace


def may_switch_x64(functions: Functions) -> bool:
    """With x64 off: whether the functions can be traced with it on, and leave no conversion behind.

    An inner `jit` keeps those that it closes over, and so does a rule of differentiation.
    """
    objective = functions.objective
    if objective.vector is not None:  # The rules in a model of the noise are ours, and close over nothing.
        objective = objective._replace(vector=lambda _, xp: xp.zeros(1))
    try:
        traced = trace(functions._replace(objective=objective, dtype=np.dtype(np.float32)))
    except Exception:
        traced = None
    if traced is None:
        gc.collect()  # The error's frames may hold some.
        return True
    inner = fingerprint(*(part.closed.jaxpr for part in traced.parts))
    if inner.rules or any(isinstance(array, np.ndarray) and array.ndim for array in inner.arrays):
        return False
    conversions = list(map(weakref.ref, arrays_in(traced)))
    del traced, inner
    return all(conversion() is None for conversion in conversions)


def with_new_views(inputs: Iterable[Any]) -> list[Any]:
    """JAX may hold a narrow conversion of an array in `args`, but has none of a new view."""
    return [each.view() if isinstance(each, np.ndarray) else each for each in inputs]


def arrays_in(traced: Trace) -> list[Any]:
    """The NumPy arrays among its constants."""
    return [each for part in traced.parts for each in part.closed.consts if isinstance(each, np.ndarray)]


def with_own_literals(traced: Trace) -> Trace:
    """For a program that is kept. An array without axes is written into it."""

    def is_array(atom: Any) -> bool:
        return isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)

    def copied(atom: Any) -> Any:
        return Literal(atom.val.copy(), atom.aval) if is_array(atom) else atom

    def rule(jaxpr: Jaxpr) -> list[JaxprEqn]:
        return [
            each.replace(invars=list(map(copied, each.invars))) if any(map(is_array, each.invars)) else each
            for each in jaxpr.eqns
        ]

    def own(part: Any) -> Any:
        return part and part._replace(closed=part.closed.replace(jaxpr=rewritten(part.closed.jaxpr, rule)))

    return traced._replace(
        objective=own(traced.objective), constraints=own(traced.constraints), jac=own(traced.jac)
    )
