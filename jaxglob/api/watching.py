"""The arguments that put Python in charge of a search, checked."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglob.engine.result import Result
from jaxglob.model.context import is_transformed


def refuse_transformations(feature: str, fix: str) -> None:
    if is_transformed():
        raise TypeError(
            f"{feature} needs Python to run during the search, so it cannot be used under jax.jit, "
            f"jax.vmap or jax.grad. Call it outside them, or {fix}."
        )


def read_loop(loop: Any, on_host: bool) -> str:
    if loop not in ("auto", "python", "compiled"):
        raise ValueError(f"loop must be 'auto', 'python' or 'compiled'; got {loop!r:.80}.")
    if on_host and loop == "compiled":
        raise ValueError(
            "loop='compiled' cannot call a black box. Leave loop out, or write fun with jax.numpy."
        )
    return loop


def read_max_time(max_time: Any) -> float | None:
    if max_time is None:
        return None
    if isinstance(max_time, np.ndarray | jax.Array) and max_time.ndim == 0:
        max_time = max_time.item()
    if isinstance(max_time, bool) or not isinstance(max_time, numbers.Real) or not float(max_time) >= 0:
        raise ValueError(f"max_time must be a number of seconds, at least 0, or None; got {max_time!r:.80}.")
    return float(max_time)


def read_callback(callback: Any) -> Callable[[Result], Any] | None:
    if callback is None:
        return None
    if parameter_names(callback) == ["intermediate_result"] and not _takes_one_argument(callback):
        return lambda result: callback(intermediate_result=result)
    if not _takes_one_argument(callback):
        raise TypeError(
            "callback must be a function of one argument, the result so far, which has x, fun and nfev; got "
            f"{callback!r:.80}. To end the search, it raises StopIteration."
        )
    return callback


def parameter_names(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True
