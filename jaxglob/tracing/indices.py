"""JAX reads `x[2]` of two entries as `x[1]`, unless it is told to check."""

import contextlib
import threading
from typing import Any

import jax

_SETTING = "jax_check_static_indices"


class _CheckedIndices(contextlib.AbstractContextManager[None]):
    """JAX offers the setting only for the whole process, so it stays on until the last thread has left."""

    def __init__(self) -> None:
        self._lock, self._inside, self._before = threading.Lock(), 0, False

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
