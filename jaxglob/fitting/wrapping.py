"""Changing the value that the user's function returns, whatever comes with it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxglob.problem.blackbox import BlackBox


def changed(fun: Any, change: Callable[[Any, Any], Any], options: Mapping[str, Any]) -> Any:
    """`fun`, with `change(value, x)` in place of the value or the residuals among what it returns."""
    if isinstance(fun, BlackBox):
        return dataclasses.replace(fun, fun=changed(fun.fun, change, options))
    return functools.partial(_call, fun, change, bool(options.get("has_aux")) + (options.get("jac") is True))


def _call(fun: Any, change: Any, depth: int, x: Any, *args: Any) -> Any:
    # A black box may write to its argument.
    output = fun(jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, x), *args)
    return _with_first(output, depth, lambda value: change(value, x))


def _with_first(output: Any, depth: int, change: Callable[[Any], Any]) -> Any:
    """What is not a pair is left as it is, for the search to refuse."""
    if not depth:
        return change(output)
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    return (_with_first(output[0], depth - 1, change), output[1]) if is_pair else output
