"""Computing in float64 while JAX's x64 setting is off, wherever a call allows it."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.api.placing import where_sooner
from jaxglob.api.preparing import Call, prepare, traced
from jaxglob.checkpoint.resuming import stored_identity
from jaxglob.model.context import default_platform, is_transformed
from jaxglob.model.conversions import may_switch_x64, with_new_views
from jaxglob.model.narrowing import has_narrowed_tracers, refuse_narrowed, refuse_narrowing
from jaxglob.model.programs import trace

Outcome = TypeVar("Outcome")

_HAVE_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
_SEQUENCES = ("bounds", "start_region", "starts", "constraints")

# Threads share JAX's conversion of an array, so none may trace in one precision while another does in the other.
_tracing = threading.RLock()


def reusable(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that can be read twice, which `bounds=zip(lower, upper)` would not survive."""
    return {
        name: list(value) if name in _SEQUENCES and isinstance(value, Iterator) else value
        for name, value in options.items()
    }


def in_precision(run: Callable[[Call], Outcome], fun: Any, x0: Any, **options: Any) -> Outcome:
    """`run` the call that the arguments of `minimize` make: in float64, or else on data that float32 can hold."""
    run = functools.partial(where_sooner, run)
    if jax.enable_x64.value:
        return run(traced(prepare(fun, x0, **options)))
    options = reusable(options)
    # Inside a trace, x64 would clash with the arrays of the caller.
    if default_platform() in _HAVE_FLOAT64 and not is_transformed():
        with jax.enable_x64(True):
            call = prepare(fun, x0, **options)
        if call.on_host:
            return run(call)  # A black box runs under the user's settings.
        with _tracing:
            wide = _traced_in_float64(call)
        if wide is not None:
            return _run_in_float64(run, _on_sound_data(wide))
    with _tracing:
        call = traced(prepare(fun, x0, **options))
        if call.model is not None:
            refuse_narrowing(call.functions, call.model, call.inputs)
    return run(_on_sound_data(call))


def _on_sound_data(call: Call) -> Call:
    if call.model is not None:
        refuse_narrowed(call.model, call.inputs)
    if (is_ruined := has_narrowed_tracers(call.inputs)) is None:
        return call
    # A budget of 0 gives the status INVALID_INPUT.
    return call._replace(
        settings=call.settings._replace(budget=jnp.where(is_ruined, 0, call.settings.budget))
    )


def _traced_in_float64(call: Call) -> Call | None:
    is_chosen = (
        call.functions.dtype == np.float32
        or stored_identity(call.monitor.checkpoint).get("dtype") == "float32"
    )
    if is_chosen or not may_switch_x64(call.functions):
        return None
    # The function may be written for float32, as a loop is that carries such an array.
    with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
        call = traced(call)
    if call.model is not None:
        return None if call.model.traits.depends_on_x64 else call
    gc.collect()  # The error's frames may hold conversions.
    trace(call.functions._replace(dtype=np.dtype(np.float32)))  # It raises if precision was not the cause.
    return None


def _run_in_float64(run: Callable[[Call], Outcome], call: Call) -> Outcome:
    if (callback := call.monitor.callback) is not None:
        call = call._replace(monitor=call.monitor._replace(callback=functools.partial(_outside, callback)))
    call = call._replace(inputs=with_new_views(call.inputs))
    try:
        with jax.enable_x64(True):
            return _in_numpy(run(call))
    except BaseException as error:
        if "best_result" in vars(error):
            vars(error)["best_result"] = _in_numpy(vars(error)["best_result"])
        raise


def _outside(callback: Callable[[Any], Any], result: Any) -> None:
    with jax.enable_x64(False):
        callback(_in_numpy(result))


def _in_numpy(tree: Any) -> Any:
    """Outside the scope, JAX would round its 64-bit arrays at their first use."""

    def convert(leaf: Any) -> Any:
        is_plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)
        return np.array(jax.device_get(leaf))[()] if is_plain else leaf

    return jax.tree.map(convert, tree)
