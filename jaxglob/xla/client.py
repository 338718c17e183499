"""Where programs run, and a CPU device of our own, whose calls run in the calling thread.

JAX hands all but the tiniest calls to another thread. That costs two to three times as much as a whole step of a
search, and lets only one call run at a time. The setting against it is global, so we leave it alone.
"""

import contextlib
import functools
import threading
from typing import Any

import jax

from jaxglob.xla import switch
from jaxglob.xla.unstable import find

_one_client = threading.Lock()
"""Programs and arrays of two clients do not mix."""


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def stepping_device(on_accelerator: bool) -> Any:
    """Where the programs that Python alternates should run."""
    device = default_device()
    if device.platform != "cpu" and not on_accelerator:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            device = jax.local_devices(backend="cpu")[0]
    with _one_client:
        return (_own_device() or device) if device.platform == "cpu" and switch.is_on() else device


@functools.cache
def _own_device() -> Any:
    # JAX has no public way to ask for it, so a jaxlib that lacks this one costs only time.
    try:
        return find("jaxlib.xla_client.make_cpu_client")(asynchronous=False).local_devices()[0]
    except (AttributeError, TypeError):
        return None
