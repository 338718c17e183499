"""Measuring in a new process, which has its own peak memory, its own devices and nothing compiled."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter
from typing import Any

import jax


def in_fresh_process(function: Callable[..., Any], *arguments: Any, **config: Any) -> Any:
    """`function(*arguments)`, with the JAX options `config` set first."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_configured, config, function, *arguments).result()


def _configured(config: dict[str, Any], function: Callable[..., Any], *arguments: Any) -> Any:
    for name, value in {"jax_enable_compilation_cache": False, **config}.items():
        jax.config.update(name, value)
    return function(*arguments)


def peak_mib() -> int:
    return round(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
    )


def timed(
    function: Callable[..., Any],
    *arguments: Any,
    repeats: int = 1,
    clock: Callable[[], float] = perf_counter,
    **options: Any,
) -> tuple[Any, float]:
    """The finished output of a call, and its shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        output = jax.block_until_ready(function(*arguments, **options))
        times.append(clock() - start)
    return output, min(times)
