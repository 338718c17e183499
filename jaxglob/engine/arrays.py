"""Products, and reductions over the rows of a batch."""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.xla.reductions import FEW_ROWS, fused_combination, fused_sum, has_own_loops
from jaxglob.xla.switch import writes_out


def dot(first: jax.Array, second: jax.Array) -> jax.Array:
    """A product of vectors or matrices, which a GPU must not round to TF32. With a matrix it is no reduction."""
    if first.ndim == second.ndim == 1 and has_own_loops(len(first)):
        return fused_sum(first * second)
    return lax.dot(first, second, precision="highest")


def combination(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """The weighted sum of a few rows."""
    is_fused = len(rows) <= FEW_ROWS and has_own_loops(rows.shape[1])
    return fused_combination(weights, rows) if is_fused else dot(weights, rows)


@jax.jit
def lowest(values: jax.Array) -> jax.Array:
    return functools.reduce(lax.min, jnp.unstack(values)) if writes_out(len(values)) else values.min()


@jax.jit
def total(counts: jax.Array) -> jax.Array:
    """The sum over rows, of booleans or whole numbers."""
    counts = counts.astype(jnp.int32)
    return (
        functools.reduce(lax.add, jnp.unstack(counts))
        if writes_out(len(counts))
        else counts.sum(0, jnp.int32)
    )


@jax.jit
def running_total(counts: jax.Array) -> jax.Array:
    counts = counts.astype(jnp.int32)
    if not writes_out(len(counts)):
        return jnp.cumsum(counts, dtype=jnp.int32)
    return jnp.stack(list(itertools.accumulate(jnp.unstack(counts), lax.add)))


@jax.jit
def first_row(chosen: jax.Array) -> jax.Array:
    """The first chosen row, or else the last."""
    return lowest(jnp.where(chosen, jnp.arange(len(chosen), dtype=jnp.int32), len(chosen) - 1))


@jax.jit
def lowest_row(values: jax.Array) -> jax.Array:
    """The first row with the lowest value. None may be NaN."""
    if not writes_out(len(values)):
        return first_row(values == values.min())
    row, (best, *others) = jnp.int32(0), jnp.unstack(values)
    for index, value in enumerate(others, 1):
        row, best = lax.select(value < best, jnp.int32(index), row), lax.select(value < best, value, best)
    return row
