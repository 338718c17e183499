"""Sharing a search among devices.

Every device runs the same search on its own copy of the state, and evaluates only its share of each batch.
One all-gather a step gives all of them every result, so they agree on the best point and the counts.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxglob.tracing.model import Inputs, Outputs
from jaxglob.tracing.programs import mesh_of
from jaxglob.xla.client import default_device
from jaxglob.xla.switch import default_platform

LEAST_UPLOADED = 1024
"""Smaller arrays go with each call, which is quicker than a transfer of their own."""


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


def is_on_default_device(mesh: Mesh | None, inputs: Inputs) -> bool:
    """Whether everything is on the only device that a solver is compiled for."""
    if mesh is not None or not jax.sharding.get_abstract_mesh().empty:
        return False
    default = {default_device()}
    return all(leaf.devices() == default for leaf in inputs if isinstance(leaf, jax.Array))


def has_one_device() -> bool:
    return jax.device_count() == 1 and default_device().platform == jax.default_backend()


def placement(inputs: Inputs) -> Any:
    """Where JAX runs a program on these data: None for the default device, or else the one to which they are committed.

    For data that are spread over a mesh, it is a sharding that gives each of those devices a whole copy.
    """
    for leaf in inputs:
        if isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != {default_device()}:
            sharding = leaf.sharding
            return (
                replicated(sharding.mesh)
                if isinstance(sharding, NamedSharding)
                else min(leaf.devices(), key=id)
            )
    return None


def uploaded(inputs: Inputs, mesh: Mesh | None, device: Any) -> Inputs:
    """With the large NumPy arrays on their device."""
    target = replicated(mesh) if mesh else device
    return [
        jax.device_put(leaf, target) if isinstance(leaf, np.ndarray) and leaf.size >= LEAST_UPLOADED else leaf
        for leaf in inputs
    ]


def replicated(mesh: Any) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def jit_in_mesh(function: Callable[..., Any], donated: tuple[int, ...] = ()) -> Any:
    """`jax.jit`, with new arrays on the explicit mesh of the inputs."""

    @functools.wraps(function)
    def in_mesh(*inputs: Any) -> Any:
        with mesh_of(inputs):
            return function(*inputs)

    # An input that nothing reads may be the only one that names the mesh's devices.
    return jax.jit(in_mesh, keep_unused=True, donate_argnums=donated)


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
