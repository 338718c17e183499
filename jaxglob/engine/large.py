"""Forms of common operations that neither copy nor allocate when the rows are long."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.xla.switch import LIBRARY_ELEMENTS, steers_kernels

if TYPE_CHECKING:
    from jaxglob.engine.protocol import Task

Tree = TypeVar("Tree")

LONG = LIBRARY_ELEMENTS
"""From this length on, moving a row costs more than launching a kernel on a CPU."""


def with_row(rows: jax.Array, index: jax.Array, row: jax.Array, wanted: jax.Array) -> jax.Array:
    """`rows` with one replaced if `wanted`, in place. A choice between two whole arrays would move every row."""
    old = lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
    new = jnp.where(wanted, row, old)
    # Without the barrier XLA may repeat the update inside a reader, and copy the old rows for it.
    return lax.optimization_barrier(
        lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False)
    )


def largest_size(values: jax.Array) -> jax.Array:
    """The largest absolute value along the last axis, or NaN if there is one."""
    return jnp.abs(values).max(axis=-1)


def stored(tree: Tree) -> Tree:
    """Long rows that a CPU writes to memory once. Each reader would otherwise compute them again."""
    if not steers_kernels():
        return tree
    return jax.tree.map(lambda leaf: lax.optimization_barrier(leaf) if _is_long(leaf) else leaf, tree)


def tied(tree: Tree, anchor: jax.Array) -> Tree:
    """`tree`, whose long rows XLA now takes to depend on `anchor`."""
    return lax.optimization_barrier((tree, anchor))[0] if any(map(_is_long, jax.tree.leaves(tree))) else tree


def _is_long(array: jax.Array) -> bool:
    return array.ndim > 0 and array.shape[-1] >= LONG


def if_needed(
    task: "Task",
    is_needed: Callable[[], jax.Array],
    compute: Callable[[], Tree],
    otherwise: Callable[[], Tree] | None = None,
) -> Tree:
    """`compute()`, for which `otherwise()` or else zeros will do unless it `is_needed()`.

    A CPU skips it if the rows are long. On an accelerator, or for short rows, the choice would cost more than it saves.
    """
    if task.on_accelerator or task.space.size < LONG:
        return compute()
    return lax.cond(
        is_needed(), compute, otherwise or (lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))
    )


def spread(task: "Task", unit: jax.Array, turns: jax.Array) -> jax.Array:
    """`Space.spread`, which in an ordinary box need not compute the other kinds of draw."""
    space = task.space
    return if_needed(
        task, space.spreads_unevenly, lambda: space.spread(unit, turns), lambda: space.from_unit(unit)
    )
