"""The mark for a function that JAX cannot trace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class BlackBox:
    fun: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def blackbox(f: Callable[..., Any]) -> BlackBox:
    """Mark `f` to be called from Python, on NumPy arrays, once for each point."""
    if not callable(f):
        raise TypeError(f"blackbox needs a function; got {f!r:.80}.")
    return BlackBox(f)
