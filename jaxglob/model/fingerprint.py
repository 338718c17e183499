"""A key that two jaxprs share only if they compute the same, whichever Python functions they came from.

What cannot be read from the program is known by its identity, so that a doubt costs a compilation and no more.
"""

import enum
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive

from jaxglob.model.opaque import RULES, Same, callback_key, expanded, rules_of
from jaxglob.problem.signature import Static


class Fingerprint(NamedTuple):
    structure: tuple[Any, ...]
    arrays: tuple[Any, ...]
    """Those inside the program. They may share the memory of the user's, and so change at any time."""
    rules: tuple[Same, ...]
    """Its rules of differentiation in Python. What they compute shows only in the derivative's own jaxpr."""


class Contents:
    """What some arrays held when it was made."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = arrays
        self.key = tuple(map(_content, arrays))

    def are_unchanged(self) -> bool:
        return tuple(map(_content, self.arrays)) == self.key


# The functions of jax.numpy, and all that the user jitted, bring the same inner jaxprs to every trace.
_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(*jaxprs: Jaxpr) -> Fingerprint:
    """It covers the shapes of the constants of these jaxprs themselves, and not their values."""
    reader = _Reader()
    return reader.finished(tuple(map(reader.jaxpr, jaxprs)))


def fingerprint_with_constants(closed: Any) -> Fingerprint:
    if (known := _known.get(closed)) is None:
        reader = _Reader()
        reader.arrays.extend(getattr(closed, "consts", ()))
        known = _known[closed] = reader.finished(reader.jaxpr(getattr(closed, "jaxpr", closed)))
    return known


def as_text(structure: Any, without: tuple[str, ...] = ("name",)) -> str:
    """A fingerprint's structure, less these parameters and the Python objects, which may be new in each trace."""
    node = structure.value if isinstance(structure, Static) else structure
    if isinstance(node, tuple):
        is_left_out = len(node) == 2 and isinstance(node[0], str) and node[0] in without
        return "" if is_left_out else f"({','.join(as_text(part, without) for part in node)})"
    if isinstance(node, ShapedArray):
        return f"{node.dtype}{node.shape}"
    return str(node) if isinstance(node, int | str | enum.Enum | np.generic | np.dtype | Primitive) else ""


class _Reader:
    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.rules: list[Same] = []

    def finished(self, structure: tuple[Any, ...]) -> Fingerprint:
        return Fingerprint(structure, tuple(self.arrays), tuple(self.rules))

    def jaxpr(self, jaxpr: Jaxpr) -> tuple[Any, ...]:
        numbers = {variable: i for i, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        parts: list[Any] = [len(jaxpr.constvars), *(variable.aval for variable in numbers)]

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return numbers[atom]
            self.arrays.append(atom.val)
            return atom.aval

        for equation in jaxpr.eqns:
            parts.append((equation.primitive, *map(read, equation.invars), *self._parameters(equation)))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        return *parts, *map(read, jaxpr.outvars)

    def _parameters(self, equation: JaxprEqn) -> list[Any]:
        params = equation.params
        if not params:
            return []
        self.rules.extend(rules_of(equation))
        if (program := expanded(equation)) is not None:
            return [self._parameter(program)]
        return [
            (name, callback_key(value) if name == "callback" else self._parameter(value))
            for name, value in params.items()
            if name not in RULES
        ]

    def _parameter(self, value: Any) -> Any:
        if value is None or type(value) in (int, str):
            return value
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = fingerprint_with_constants(value)
            self.arrays.extend(inner.arrays)
            self.rules.extend(inner.rules)
            return inner.structure
        if type(value) is tuple:
            return tuple(map(self._parameter, value))
        if isinstance(value, tuple) and hasattr(value, "_fields"):  # such as the programs of a linear solve
            return type(value), *map(self._parameter, value)
        if isinstance(value, float):
            return float, value.hex()
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return value.dtype, value.shape
        # JAX demands that parameters can be hashed, and its own caches take equal ones to be the same.
        return Static(value)


def _content(array: Any) -> Any:
    try:
        return np.asarray(array).tobytes()
    except TypeError:  # a random key or a tracer
        return Same(array)
