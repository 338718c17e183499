"""The settings of JAX under which a call runs."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def cpu_device() -> Any:
    """None if JAX was started without that backend."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def default_platform() -> str:
    chosen: Any = jax.default_device.value
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def is_transformed() -> bool:
    """Whether this is inside `jit`, `vmap` or `grad`, even if no argument is traced: `fun` may close over a tracer."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX keeps `dtype`, with x64 on or off. No function of the user's may run in it."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def exact_products() -> contextlib.AbstractContextManager[Any]:
    """A context for tracing the user's functions, or their rules of differentiation, which JAX traces later.

    `vmap` makes a matrix product of `A @ x`, and a GPU rounds that to TF32 unless told otherwise. A precision that
    the user chose stays, be it JAX's setting or that of one product.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def own_settings() -> contextlib.ExitStack:
    """A context in which our programs run despite `jax.disable_jit` or a transfer guard, and may mark things by NaN."""
    # Not a generator's context, which writes to the user's exception, and a frozen dataclass refuses that.
    stack = contextlib.ExitStack()
    for context in (jax.disable_jit, jax.debug_nans, jax.debug_infs):
        stack.enter_context(context(False))
    stack.enter_context(jax.transfer_guard("allow"))
    return stack
