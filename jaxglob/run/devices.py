"""Sharing a search among devices.

Every device runs the same search on its own copy of the state, and evaluates only its share of each batch.
One all-gather a step gives all of them every result, so they agree on the best point and the counts.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxglob.model.context import default_device, default_platform
from jaxglob.model.model import Inputs, Outputs
from jaxglob.model.programs import mesh_of


def read_devices(devices: Any) -> Mesh | None:
    """The mesh for a `Mesh`, a sequence of devices or one device."""
    if devices is None:
        return None
    if isinstance(devices, Mesh) and not devices.empty:
        return devices
    listed = list(devices) if isinstance(devices, list | tuple) else list(getattr(devices, "flat", [devices]))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"devices must be a list of devices, such as jax.devices(), or a Mesh; got {devices!r:.80}."
        )
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must be distinct and of one platform; got {devices!r:.200}.")
    return Mesh(listed, ("jaxglob",))


def is_accelerator(mesh: Mesh | None) -> bool:
    return (default_platform() if mesh is None else mesh.devices.flat[0].platform) != "cpu"


def placement(inputs: Inputs, mesh: Mesh | None = None) -> Any:
    """Where JAX runs a program on these data: None for the default device, or else the one to which they are committed.

    For data that are spread over a mesh, it is a sharding that gives each of those devices a whole copy.
    """
    if mesh is not None:
        return replicated(mesh)
    for leaf in inputs:
        if isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != {default_device()}:
            sharding = leaf.sharding
            return (
                replicated(sharding.mesh)
                if isinstance(sharding, NamedSharding)
                else min(leaf.devices(), key=id)
            )
    return None


def uploaded(tree: Any, inputs: Inputs, mesh: Mesh | None) -> Any:
    """With its NumPy arrays beside the `inputs`, so that they are not sent again with each call."""
    target = placement(inputs, mesh)
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf, target) if isinstance(leaf, np.ndarray) else leaf, tree
    )


def replicated(mesh: Any) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def jit_in_mesh(function: Callable[..., Any]) -> Any:
    """`jax.jit`, with new arrays on the explicit mesh of the inputs."""

    def in_mesh(*inputs: Any) -> Any:
        with mesh_of(inputs):
            return function(*inputs)

    in_mesh.__name__ = getattr(function, "func", function).__name__
    # An input that nothing reads may be the only one that names the mesh's devices.
    return jax.jit(in_mesh, keep_unused=jax.device_count() > 1)


def on_each_device(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    """`function`, run by every device on whole copies of its arguments. It must give all the same answer."""
    return jax.shard_map(
        function, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
    )


def evaluate_shared(evaluate: Callable[[jax.Array], Outputs], count: int, mesh: Mesh) -> Outputs:
    """The outputs of rows 0 to `count` - 1, of which this device evaluates a share.

    For use inside `on_each_device`. Rows are dealt in turn, which spreads the live ones evenly. `evaluate`
    may be given numbers beyond the last.
    """
    share = -(-count // mesh.size)
    outputs = evaluate(lax.axis_index(mesh.axis_names) + mesh.size * jnp.arange(share, dtype=jnp.int32))
    # One message for all the floats, because latency costs more than their bytes.
    packed, unpack = ravel_pytree(outputs._replace(aux=None))
    packed, aux = lax.all_gather((packed, outputs.aux), mesh.axis_names)
    return jax.tree.map(
        lambda leaf: leaf.swapaxes(0, 1).reshape(share * mesh.size, *leaf.shape[2:])[:count],
        jax.vmap(unpack)(packed)._replace(aux=aux),
    )
