"""Compiling for an H100 on a machine without one. It needs JAX's CUDA plugin and `ptxas`."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from jaxglob.engine import memory

CARD = memory.Limit(85e9, "an H100 has")


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """What is traced in here takes the widths and the branches of an accelerator."""
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(memory, "_device_limit", lambda *_: CARD),
    ):
        yield


def compiled(function: Callable[..., Any], arguments: Any) -> jax.stages.Compiled:
    """Only the shapes of `arguments` are read."""
    description = Path(__file__).with_name("h100.textproto").read_text()
    (device,) = topologies.get_topology_desc(
        "h100", "cuda", target_config=description, topology="1x1x1"
    ).devices
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments
    )
    # Autotuning would run kernels on the card.
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": "0"})


def bytes_needed(program: jax.stages.Compiled) -> int:
    sizes = program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return held + sizes.temp_size_in_bytes
