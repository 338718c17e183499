"""Where the calls of black boxes run: in this process, in a pool of our own, or on the user's executor."""

import concurrent.futures
import os
import pickle
import warnings
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.blackboxes import remote
from jaxglob.problem.blackbox import BlackBox

FAILED = object()
"""What a call gives that only marks a bad point: it raised an exception in `catch`, hung or died."""
IN_WORKER = "In the worker:\n"
"""Begins the cause of an exception that was raised in a worker. Its traceback follows."""

# An executor does not say how many workers it has. Without a batch_size, it gets this many points at once.
EXECUTOR_POINTS = 1024

# How an executor says that it has broken or cannot send something. That says nothing of a point.
_FAULTS = (BrokenExecutor, CancelledError, pickle.PickleError, TypeError, AttributeError, ImportError)

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"

# The settings of JAX that change what a function returns or raises. Each is also a context manager.
_JAX_MODES = (
    *("enable_x64", "default_matmul_precision", "numpy_rank_promotion", "numpy_dtype_promotion"),
    *("default_prng_impl", "threefry_partitionable", "debug_nans", "debug_infs"),
)
_JAX_STARTUP = ("platforms", "compilation_cache_dir", "disable_jit")


class Call(NamedTuple):
    box: BlackBox
    arguments: tuple[Any, ...]

    def run_here(self) -> Any:
        try:
            return self.box.fun(*self.arguments)
        except self.box.catch:
            return FAILED


class Workers:
    """They run each call as this process would: under its settings of JAX and NumPy, and with the same `catch`."""

    def __init__(self, boxes: Iterable[BlackBox]) -> None:
        self._pools: dict[int, Any] = {}
        self._warned: set[str] = set()
        self.capacity = 0
        """How many points to have under way at once. It is 0 if all calls run in this process."""
        for box in boxes:
            self.capacity = max(self.capacity, _capacity(box))
            _check_sendable(box)
        if self.capacity:
            errors = {kind: "warn" if mode in ("call", "log") else mode for kind, mode in np.geterr().items()}
            self._modes = _jax_settings(_JAX_MODES), errors

    def submit(self, call: Call) -> Future[Any] | None:
        """None for a call that runs in this process."""
        box = call.box
        if box.runs_here:
            return None
        from jaxglob.blackboxes.processes import ProcessPool, by_value

        arguments = box.fun, box.catch, self._modes, *call.arguments
        if isinstance(box.workers, concurrent.futures.Executor):
            return box.workers.submit(by_value(remote.call), *arguments)
        message = _pickled((_warning_filters(), arguments), "The args of the black box")
        if (count := _capacity(box)) not in self._pools:
            self._pools[count] = ProcessPool(count, _jax_environment())
        return self._pools[count].submit(message, box.timeout)

    def outcome(self, call: Call, future: Future[Any] | None) -> Any:
        """What the function returned, or FAILED."""
        if future is None:
            return call.run_here()
        if isinstance(call.box.workers, concurrent.futures.Executor):
            returned = _from_executor(call.box, future)
        else:
            returned = self._from_pool(call.box, future)
        return returned[0] if returned else FAILED

    def close(self, *, kill: bool = True) -> None:
        while self._pools:
            self._pools.popitem()[1].close(kill=kill)

    def _from_pool(self, box: BlackBox, future: Future[bytes]) -> tuple[Any, ...]:
        from jaxglob.blackboxes.processes import Hung, TerminatedWorkerError

        try:
            reply = future.result()
        except Hung:
            self._warn_once("hung", f"A call of the black box was ended after timeout={box.timeout:g} s.")
            return ()
        except TerminatedWorkerError as death:
            kinds = box.catch if isinstance(box.catch, tuple) else (box.catch,)
            if box.timeout is None and not any(issubclass(kind, BrokenExecutor) for kind in kinds):
                death.add_note(
                    "To count such a call as a bad point, give blackbox a timeout=, or "
                    "catch=concurrent.futures.BrokenExecutor."
                )
                raise
            self._warn_once("died", str(death))
            return ()
        # In this thread, since JAX arrays unpickle in the precision of the thread.
        returned, error, text = pickle.loads(reply)
        if error is not None:
            raise error from RuntimeError(IN_WORKER + text)
        return returned

    def _warn_once(self, kind: str, event: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"{event} It counts as a bad point, and so will any more.", stacklevel=2)


def _from_executor(box: BlackBox, future: Future[Any]) -> tuple[Any, ...]:
    try:
        return future.result()
    except _FAULTS:
        raise
    except box.catch:  # The executor's own verdict on a call, such as its time limit.
        return ()


def _capacity(box: BlackBox) -> int:
    if box.runs_here:
        return 0
    if isinstance(box.workers, concurrent.futures.Executor):
        return EXECUTOR_POINTS
    import loky

    return loky.cpu_count() if box.workers == -1 else box.workers or 1


def _check_sendable(box: BlackBox) -> None:
    if type(box.workers) is concurrent.futures.ProcessPoolExecutor:
        fix = "Define it at the top of a module, or give workers as a count"
        _pickled(box.fun, f"The black box {box.fun!r:.80}", pickle, fix)
    elif not (box.runs_here or isinstance(box.workers, concurrent.futures.Executor)):
        _pickled(box.fun, f"The black box {box.fun!r:.80}")


def _pickled(
    value: Any,
    name: str,
    pickler: Any = None,
    fix: str = "Let the function create that object itself, or use a ThreadPoolExecutor",
) -> bytes:
    import cloudpickle

    try:
        return (pickler or cloudpickle).dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(f"{name} cannot be sent to other processes ({error}). {fix}.") from error


def _jax_settings(names: Iterable[str]) -> dict[str, Any]:
    """Those of this thread, as plain values: one of JAX's enumerations would make a worker import it."""
    values = jax.config.values
    return {name: getattr(values[f"jax_{name}"], "value", values[f"jax_{name}"]) for name in names}


def _jax_environment() -> dict[str, str]:
    """For what a new process does with JAX before a call: its imports, and unpickling arrays."""
    settings = _jax_settings((*_JAX_MODES, *_JAX_STARTUP))
    environment = {f"JAX_{name.upper()}": str(value) for name, value in settings.items() if value is not None}
    # By default each process that uses a GPU claims three quarters of its memory.
    return environment | {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")}


def _warning_filters() -> list[Any]:
    """A library's own category would make a worker import it, which is worth it only if warnings can raise."""
    can_raise = any(
        action == "error" and kind.__module__ == "builtins" for action, _, kind, *_ in warnings.filters
    )
    return [entry for entry in warnings.filters if can_raise or entry[2].__module__ == "builtins"]
