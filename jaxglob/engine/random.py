"""Random numbers that fuse into the kernel that uses them.

On a CPU every `jax.random` call is a loop of its own, which costs about as much time as a whole step of a
local search and adds to compilation. These draws are a counter passed through a keyed integer hash (three
rounds of Wellons's "lowbias32" xorshift-multiply). They suit a search, not cryptography or statistics. As in JAX,
use a key once: to draw or to split.

Where the last axis is padded, `width` is its true length. The other entries are then as without padding.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.engine.large import stored

Shape = tuple[int, ...]

_STEPS = (np.sqrt([2, 3, 5, 7, 11, 13]) % 1 * 2**32).astype(np.uint32)


def split(key: jax.Array, count: int = 2) -> jax.Array:
    return bits(key, (count, 2))


def fold_in(key: jax.Array, number: jax.Array) -> jax.Array:
    """`split(key, count)[number]`, for any count."""
    return _hash(2 * number.astype(np.uint32) + np.arange(2, dtype=np.uint32), key[0], key[1])


def bits(key: jax.Array, shape: Shape, width: Any = None) -> jax.Array:
    if isinstance(width, jax.Array):
        table = math.prod(shape[:-1]), shape[-1]
        row, column = (lax.broadcasted_iota(np.uint32, table, axis) for axis in range(2))
        counter = row * width.astype(np.uint32) + column
    else:
        counter = lax.iota(np.uint32, math.prod(shape))
    return _hash(counter.reshape(shape), key[0], key[1])


def uniform(key: jax.Array, shape: Shape, dtype: Any, width: Any = None) -> jax.Array:
    """Draws from the open interval (0, 1)."""
    return _to_unit(bits(key, shape, width), dtype)


def normal(key: jax.Array, shape: Shape, dtype: Any, width: Any = None) -> jax.Array:
    """By formula 26.2.23 of Abramowitz and Stegun, which inverts the distribution to 5e-4. No draw is zero.

    It ends in a division, which XLA does once. A product it would repeat, hash and all, in each kernel that reads it.
    """
    unit = uniform(key, shape, np.float32, width)
    t = jnp.sqrt(-2 * jnp.log(jnp.minimum(unit, 1 - unit)))
    denominator = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    numerator = jnp.maximum(t * denominator - (2.515517 + t * (0.802853 + t * 0.010328)), 1e-7)
    return (jnp.where(unit < 0.5, -numerator, numerator) / denominator).astype(dtype)


def integers(key: jax.Array, shape: Shape, count: jax.Array | int) -> jax.Array:
    """Draws from 0, ..., count - 1."""
    return lax.rem((bits(key, shape) >> 1).astype(np.int32), jnp.broadcast_to(jnp.int32(count), shape))


def low_discrepancy(key: jax.Array, indices: jax.Array, size: int, dtype: Any) -> jax.Array:
    """Points `indices` of the sequence frac(shift + index * sqrt(prime)) in the unit cube of `size` dimensions.

    The key sets the shift. Among many roots some have nearly the same fraction, and their coordinates would move
    together for hundreds of points. So those beyond the sixth are independent draws.
    """
    shifts, numbers = bits(key, (1, size)), indices.astype(np.uint32)[:, None]
    words = shifts[:, : len(_STEPS)] + numbers * _STEPS[None, :size]
    if size > len(_STEPS):
        words = stored(lax.dynamic_update_slice(_hash(numbers, stored(shifts), key[1]), words, (0, 0)))
    return _to_unit(words, dtype)


@jax.jit
def _hash(word: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    for round_key in (first, second, first + np.uint32(0x9E3779B9)):
        word = word + round_key
        word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
        word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
        word ^= word >> 16
    return word


def _to_unit(words: jax.Array, dtype: Any) -> jax.Array:
    # 23 bits and a half are exact in float32, so neither end is ever reached.
    return ((words >> 9).astype(dtype) + 0.5) / 2**23
