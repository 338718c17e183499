"""The mark for a function that JAX cannot trace."""

import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

Errors = type[Exception] | tuple[type[Exception], ...]


@dataclass(frozen=True)
class BlackBox:
    fun: Callable[..., Any]
    workers: int | Executor | None = None
    catch: Errors = ()

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def blackbox(f: Callable[..., Any], workers: int | Executor | None = None, *, catch: Errors = ()) -> BlackBox:
    """Mark `f`, an objective or a constraint, to be called from Python, on NumPy arrays, once for each point.

    Args:
        f: Any function `f(x, *args)`.
        workers: How many processes share the points of a batch (-1 for one a core), or any
            `concurrent.futures.Executor`, which is left running. The result does not depend on them.
        catch: The exceptions of `f` that only mark a bad point, as a NaN does. Any other ends the search and
            reaches the caller, with the result so far as its attribute `best_result`.

    Example:
        >>> import math, jaxglob
        >>> simulator = jaxglob.blackbox(lambda x: x[0] - math.log(x[0]), catch=ValueError)
        >>> round(float(jaxglob.minimize(simulator, bounds=[(-2, 5)], max_evals=200).fun), 6)
        1.0
    """
    if not callable(f):
        raise TypeError(f"blackbox needs a function; got {f!r:.80}.")
    if (
        isinstance(workers, numbers.Integral)
        and not isinstance(workers, bool)
        and (workers >= 1 or workers == -1)
    ):
        workers = None if workers == 1 else int(workers)
    elif workers is not None and not isinstance(workers, Executor):
        hint = (
            " For a Dask client, pass client.get_executor(pure=False)."
            if hasattr(workers, "get_executor")
            else ""
        )
        raise ValueError(
            "workers must be a count of at least 1, -1 for one process a core, or a "
            f"concurrent.futures.Executor; got {workers!r:.80}.{hint}"
        )
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"catch must be a class of exceptions, or a tuple of them (Exception for all); got {catch!r:.80}."
        )
    return BlackBox(f.fun if isinstance(f, BlackBox) else f, workers, catch)
