"""The names that JAX does not promise to keep. Each is None if it is gone, and its user then does without."""

import importlib
from typing import Any

import jax


def find(*paths: str) -> Any:
    """The first of these dotted names that exists."""
    for path in paths:
        module, _, name = path.rpartition(".")
        try:
            return getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            continue
    return None


# JAX 0.10 has it only in the second place.
xla_metadata_call = find(
    "jax.experimental.xla_metadata.xla_metadata_call", "jax.experimental.scheduling_groups.xla_metadata_call"
)
serialize = find("jax.experimental.serialize_executable.serialize")
deserialize_and_load = find("jax.experimental.serialize_executable.deserialize_and_load")
register_backend_cache = find("jax.extend.backend.register_backend_cache")
_trace_state, _outside_traces = find("jax.extend.core.get_opaque_trace_state"), find("jax.core.eval_context")


def is_transformed(*arguments: Any) -> bool:
    """Whether this is inside `jit`, `vmap` or `grad`, even if no argument is traced: `fun` may close over a tracer."""
    if _trace_state is None or _outside_traces is None:
        # Under `jit` even a constant is traced. The other two matter only if they reach an argument.
        leaves = [jax.lax.iota(int, 1), *jax.tree.leaves(arguments)]
        return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    current = _trace_state()
    with _outside_traces():
        return current != _trace_state()
