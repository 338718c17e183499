"""Running the stages of a method in XLA's loops."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.solvers.packing import Buffers, Packing
from jaxglob.solvers.parts import NONE

Carry = TypeVar("Carry")

LARGE_LEAF, LONGEST_BUFFER = 2048, 2**20
"""In elements. Packing larger leaves copies more, and spares no further launch."""


def repeat_stages(
    steps: Sequence[Callable[[Carry], Carry]],
    due: Callable[[Carry], jax.Array],
    carry: Carry,
    equals: Callable[[jax.Array, int], Any] = lambda number, wanted: number == wanted,
) -> Carry:
    """Take the step of the stage that is `due`, until that is NONE.

    Each stage is a loop of its own, so a hot loop holds no other stage's work, and under `vmap` a stage that no
    member is in costs nothing.
    """

    def is_due(index: int, carry: Carry) -> jax.Array:
        return equals(due(carry), index)

    def each_stage(carry: Carry) -> Carry:
        for index, step in enumerate(steps):
            carry = lax.while_loop(functools.partial(is_due, index), step, carry)
        return carry

    return lax.while_loop(lambda carry: due(carry) != NONE, each_stage, carry)


def repeat_packed(
    steps: Sequence[Callable[[Carry], Carry]],
    due: Callable[[Carry], jax.Array],
    carry: Carry,
    dtype: np.dtype,
) -> Carry:
    """As `repeat_stages`, with the small arrays in a few buffers, since a GPU launches about one kernel an array."""
    first = jax.tree.map(jnp.asarray, (due(carry).astype(np.int32), carry))
    if any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in jax.tree.leaves(first)):
        return repeat_stages(steps, due, carry)
    packing = Packing.of(first, dtype, LARGE_LEAF, LONGEST_BUFFER)

    def packed(step: Callable[[Carry], Carry], buffers: Buffers) -> Buffers:
        before = packing.read(buffers)
        after = step(before[1])
        written = packing.write((due(after), after), before, buffers)
        return [written.get(index, buffer) for index, buffer in enumerate(buffers)]

    packed_steps = [functools.partial(packed, step) for step in steps]
    buffers = repeat_stages(packed_steps, lambda buffers: buffers[0][0], list(packing.write(first).values()))
    return packing.read(buffers)[1]


@jax.custom_batching.custom_vmap
def in_any_member(flag: jax.Array) -> jax.Array:
    """Under `vmap`, one flag for the whole batch.

    With one for each member, a `cond` would run both branches, and a loop would keep its old state beside the new.
    """
    return flag


in_any_member.def_vmap(lambda _size, _axes, flags: (in_any_member(flags.any()), False))
