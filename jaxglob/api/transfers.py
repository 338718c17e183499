"""Moving the inputs of a solve to and from its devices, where JAX would refuse to."""

import contextlib
from typing import Any

import jax
from jax.sharding import Mesh

from jaxglob.engine.settings import Settings
from jaxglob.model.model import Inputs
from jaxglob.run.devices import replicated


def reading_on_host() -> contextlib.AbstractContextManager[Any]:
    """A context for checking `x0`, the bounds and the key, which may be on a device, despite a transfer guard."""
    return jax.transfer_guard_device_to_host("allow")


def is_guarded() -> bool:
    return jax.transfer_guard_host_to_device.value not in (None, "allow")


def spread(tree: Any, mesh: Mesh | None) -> Any:
    """`tree`, with its JAX arrays whole on each device of the mesh."""

    def move(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        split_explicitly = any(jax.typeof(leaf).sharding.spec)
        return (jax.sharding.reshard if split_explicitly else jax.device_put)(leaf, everywhere)

    everywhere = mesh and replicated(mesh)
    return tree if mesh is None else jax.tree.map(move, tree)


def upload(settings: Settings, inputs: Inputs, args: Any, mesh: Mesh | None) -> tuple[Settings, Inputs]:
    """Under a transfer guard, all that is not on a device yet is put there explicitly.

    NumPy arrays in the objective's `args` are left alone: they are what a guard is there to catch.
    """
    given = set(map(id, jax.tree.leaves(args)))

    def put(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf, mesh and replicated(mesh))

    return jax.tree.map(put, settings), [leaf if id(leaf) in given else put(leaf) for leaf in inputs]
