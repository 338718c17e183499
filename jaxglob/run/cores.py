"""Sharing work among the cores of a CPU. XLA runs a loop on one of them, so only calls from several threads can."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.model.context import is_transformed, own_settings

PARTS_A_CORE = 4
"""Of a batch. Its members differ in length, so a core that ends early takes another part."""


def count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def submit(work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """To another thread. It may call compiled programs, which keep all the settings of JAX but x64."""
    x64 = jax.enable_x64.value

    def with_settings() -> Any:
        with jax.enable_x64(x64), own_settings():
            return work(*arguments)

    return _pool(os.getpid()).submit(with_settings)


def sharing_batches(program: Callable[..., Any]) -> Callable[..., Any]:
    """`program`, with the members of a `vmap` shared among the cores, unless a trace is recording it."""
    sharing = jax.custom_batching.custom_vmap(program)

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def jaxglob_part(structure: Any, axes: tuple[Any, ...], members: jax.Array, leaves: list[Any]) -> Any:
        def member(number: jax.Array) -> Any:
            own = [leaf if axis is None else leaf[number] for leaf, axis in zip(leaves, axes, strict=True)]
            return program(*structure.unflatten(own))

        return jax.lax.map(member, members)

    @sharing.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        axes = tuple(0 if has_axis else None for has_axis in jax.tree.leaves(is_batched))
        if is_transformed() or min(size, count()) < 2:
            result = jax.vmap(program, jax.tree.unflatten(structure, axes))(*arguments)
        else:
            length = -(-size // (PARTS_A_CORE * count()))
            # The last part is filled with repeats, so that one program serves all.
            parts = np.minimum(np.arange(size + -size % length, dtype=np.int32), size - 1).reshape(-1, length)
            compiled = jaxglob_part.lower(structure, axes, parts[0], leaves).compile()
            result = _joined(_each(lambda part: jax.block_until_ready(compiled(part, leaves)), parts), size)
        return result, jax.tree.map(lambda _: True, result)

    return sharing


def _each(run: Callable[[Any], Any], parts: np.ndarray) -> list[Any]:
    futures = [submit(run, part) for part in parts]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Any], size: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:size], *parts)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each `process`, because a fork has none of its parent's threads."""
    return ThreadPoolExecutor(count(), "jaxglob")
