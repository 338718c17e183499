"""The arguments of a user's function: what can be traced, and what is passed as it is."""

from typing import Any

import jax
import numpy as np

_TRACEABLE = (np.ndarray, float, int, np.number, np.bool_, complex, jax.Array)


class Static:
    """Any object as a cache key: compared by equality if it can be hashed, or else by identity."""

    __slots__ = ("_key", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (Static, id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def as_args(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is a single argument."""
    return args if type(args) is tuple else (args,)


def is_number(leaf: Any) -> bool:
    """Whether JAX can take `leaf` as an input."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
    return isinstance(leaf, _TRACEABLE)
