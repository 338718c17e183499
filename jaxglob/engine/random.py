"""Random numbers that are the same in NumPy and in JAX, and that add little to a program.

A draw is a counter passed through a keyed integer hash (three rounds of Wellons's "lowbias32" xorshift-multiply). They
suit a search, not cryptography or statistics. As in JAX, use a key once: to draw or to split.
"""

import math
from typing import Any

import numpy as np

from jaxglob.backend import Array, namespace

Shape = tuple[int, ...]

_STEPS = (np.sqrt([2, 3, 5, 7, 11, 13]) % 1 * 2**32).astype(np.uint32)


def split(key: Array, count: int = 2) -> Array:
    return bits(key, (count, 2))


def fold_in(key: Array, number: Array) -> Array:
    """`split(key, count)[number]`, for any count. An array of numbers gives an array of keys."""
    counters = 2 * namespace(key).asarray(number).astype(np.uint32)[..., None] + np.arange(2, dtype=np.uint32)
    return _hash(counters, key[0], key[1])


def bits(key: Array, shape: Shape) -> Array:
    """With an array of keys, the draws of each follow its axes."""
    counters = namespace(key).arange(math.prod(shape), dtype=np.uint32)
    return _hash(counters, key[..., :1], key[..., 1:]).reshape(key.shape[:-1] + shape)


def uniform(key: Array, shape: Shape, dtype: Any) -> Array:
    """Draws from the open interval (0, 1)."""
    return _to_unit(bits(key, shape), dtype)


def normal(key: Array, shape: Shape, dtype: Any) -> Array:
    """By formula 26.2.23 of Abramowitz and Stegun, which inverts the distribution to 5e-4. No draw is zero."""
    xp, unit = namespace(key), uniform(key, shape, np.float32)
    t = xp.sqrt(-2 * xp.log(xp.minimum(unit, 1 - unit)))
    denominator = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    numerator = xp.maximum(t * denominator - (2.515517 + t * (0.802853 + t * 0.010328)), 1e-7)
    return (xp.where(unit < 0.5, -numerator, numerator) / denominator).astype(dtype)


def integers(key: Array, shape: Shape, count: Array) -> Array:
    """Draws from 0, ..., count - 1."""
    return (bits(key, shape) >> 1).astype(np.int32) % count


def low_discrepancy(key: Array, indices: Array, size: int, dtype: Any) -> Array:
    """Points `indices` of the sequence frac(shift + index * sqrt(prime)) in the unit cube of `size` dimensions.

    The key sets the shift. Among many roots some have nearly the same fraction, and their coordinates would move
    together for hundreds of points. So those beyond the sixth are independent draws.
    """
    shifts, numbers = bits(key, (size,)), indices.astype(np.uint32)[:, None]
    words = shifts[: len(_STEPS)] + numbers * _STEPS[:size]
    if size > len(_STEPS):
        words = namespace(key).concatenate([words, _hash(numbers, shifts[len(_STEPS) :], key[1])], axis=1)
    return _to_unit(words, dtype)


def _hash(word: Array, first: Array, second: Array) -> Array:
    for round_key in (first, second, first + np.uint32(0x9E3779B9)):
        word = word + round_key
        word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
        word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
        word ^= word >> 16
    return word


def _to_unit(words: Array, dtype: Any) -> Array:
    # 23 bits and a half are exact in float32, so neither end is ever reached.
    return ((words >> 9).astype(dtype) + 0.5) / 2**23
