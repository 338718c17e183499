"""Compiling programs ahead of their calls, side by side, for the device on which Python steps."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxglob.solvers.threads import threads


def compile_for(device: Any, name: str, function: Callable[..., Any], *operands: Any) -> Future[Any]:
    """Trace `function` here and now, and compile it in another thread. Of `operands` only the shapes count."""
    # JAX has no one name for this sharding in all the versions that we support.
    sharding = jax.device_put(False, device).sharding

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)

    def program(*operands: Any) -> Any:
        return function(*operands)

    program.__name__ = f"jaxglob_{name}"
    lowered = jax.jit(program, out_shardings=sharding).lower(*jax.tree.map(placed, operands))
    return in_thread(lowered.compile)


def precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX keeps `dtype`, with x64 on or off. No function of the user's may run in it."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def own_settings() -> contextlib.ExitStack:
    """A context in which our programs run despite `jax.disable_jit` or a transfer guard, and may mark things by NaN."""
    # Not a generator's context, which writes to the user's exception, and a frozen dataclass refuses that.
    stack = contextlib.ExitStack()
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        stack.enter_context(jax.disable_jit(False))
    for flag in (jax.debug_nans, jax.debug_infs):
        if flag.value:
            stack.enter_context(flag(False))
    config: Any = jax.config
    if config.jax_transfer_guard_host_to_device or config.jax_transfer_guard_device_to_host:
        stack.enter_context(jax.transfer_guard("allow"))
    return stack


def in_thread(function: Callable[[], Any]) -> Future[Any]:
    """Start `function` with this thread's setting of x64, which JAX keeps for each thread."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call() -> Any:
        with jax.enable_x64(x64), own_settings():
            return function()

    return threads(os.getpid()).submit(call)
