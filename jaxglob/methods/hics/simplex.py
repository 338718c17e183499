"""The regular simplex and its rotations (Algorithm 2 and equation 3.1 of Huang and Jiang), in O(d) memory.

Count from 0. Vertex j is a shared *prefix* in the coordinates before j, a *spike* in coordinate j, and zero after.
The rotation Q turns the two end planes, (d - 2, d - 1) and (0, 1), and then the chain of planes (k, k + 2) for
k = d - 3, ..., 0. Each link of the chain finishes one coordinate and hands a *carry* t to the next:

    t[k] = cos[k] v[k] - sin[k] t[k + 2],        (Q v)[k + 2] = sin[k] v[k] + cos[k] t[k + 2].

The recurrence is linear. So a vertex's carry is that of the whole prefix, plus a difference that enters at the spike
and is multiplied by -sin at each link. That gives every coordinate of every vertex from a few vectors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# In fewer dimensions the end planes overlap, and the vertices are rotated one by one.
LEAST_CLOSED_FORM = 4


class Rotation(NamedTuple):
    """The Q of equation 3.1, as the cosines and sines of its d angles."""

    cos: jax.Array
    sin: jax.Array

    def apply(self, vector: jax.Array) -> jax.Array:
        return vector if len(vector) == 1 else self.run_chain(self.turn_ends(vector))[0]

    def turn_ends(self, vector: jax.Array) -> jax.Array:
        vector = jnp.concatenate([vector[:-2], _turn(self.cos[-1], self.sin[-1], vector[-2:])])
        return jnp.concatenate([_turn(self.cos[0], self.sin[0], vector[:2]), vector[2:]])

    def links(self) -> tuple[jax.Array, jax.Array]:
        """The cosine and sine for each plane (k, k + 2). The last two planes do not exist, and turn nothing."""
        return jnp.pad(self.cos[1:-1], (0, 2), constant_values=1), jnp.pad(self.sin[1:-1], (0, 2))

    def run_chain(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The vector after all links, and its carry."""
        cos, sin = self.links()
        carry = _recurrence(cos * vector, -sin)
        return _two_later(sin * vector, 0) + _two_later(cos, 1) * carry, carry


class ClosedForm(NamedTuple):
    """Coordinate i of vertex j is `shared[i] + gain[i] weight[j] / 2^(depth[i] - entry_depth[j])` up to its
    spike, then `lead[j]` for one link, and then zero.

    The chain couples coordinates of one parity only, so what belongs to a vertex has a row for even i and one for
    odd. Products of sines would underflow, so their powers of two are kept apart, as depths.
    """

    shared: jax.Array
    gain: jax.Array
    depth: jax.Array
    weight: jax.Array
    entry_depth: jax.Array
    lead: jax.Array

    @classmethod
    def of(cls, rotation: Rotation) -> "ClosedForm":
        size, dtype = len(rotation.cos), rotation.cos.dtype
        prefix, spike = _prefix_and_spike(size, dtype)
        cos, sin = rotation.links()
        shared, carry = rotation.run_chain(rotation.turn_ends(jnp.asarray(prefix)))
        mantissa, depth = _products(-sin)

        # With its end planes turned, a vertex is the prefix up to a window of two coordinates.
        rows = np.arange(size + 1)
        start = np.where(rows < 2, 0, np.minimum(rows, size - 2))
        places = np.stack([start, start + 1])
        window = np.where(places < rows, prefix[places], np.where(places == rows, spike[places], 0))
        first = _turn(rotation.cos[0], rotation.sin[0], window[:, :2])
        last = _turn(rotation.cos[-1], rotation.sin[-1], window[:, -3:])
        turned = jnp.concatenate([first, window[:, 2:-3], last], axis=1)

        is_odd = (start % 2 == 1)[None]
        entry, turned = np.where(is_odd, places[::-1], places), jnp.where(is_odd, turned[::-1], turned)
        weight = (cos[entry] * turned - carry[entry]) / mantissa[entry]
        return cls(shared, _two_later(cos, 1) * mantissa, depth, weight, depth[entry], sin[entry] * turned)

    def vertices(self, first: jax.Array | int, count: int) -> jax.Array:
        size = len(self.shared)
        rows, columns = first + lax.iota(np.int32, count)[:, None], lax.iota(np.int32, size)[None]
        past_window = columns - jnp.where(rows < 2, 0, jnp.minimum(rows, size - 2)) - 1

        def by_parity(table: jax.Array) -> jax.Array:
            even, odd = lax.dynamic_slice_in_dim(table, first, count, axis=1)
            return jnp.where(columns & 1 == 0, even[:, None], odd[:, None])

        decay = _half_to_the(self.depth[None] - by_parity(self.entry_depth), self.gain.dtype)
        tail = self.shared[None] + self.gain[None] * by_parity(self.weight) * decay
        return jnp.where(past_window <= 0, tail, jnp.where(past_window <= 2, by_parity(self.lead), 0))


class Simplex(NamedTuple):
    """The d + 1 unit vectors Q a_j."""

    rotation: Rotation
    closed_form: ClosedForm | None

    @classmethod
    def rotated(cls, angles: jax.Array) -> "Simplex":
        rotation = Rotation(jnp.cos(angles), jnp.sin(angles))
        return cls(rotation, ClosedForm.of(rotation) if len(angles) >= LEAST_CLOSED_FORM else None)

    def vertices(self, first: jax.Array | int, count: int) -> jax.Array:
        """Vertices `first`, ..., `first + count - 1`, as rows, in O(count d)."""
        if self.closed_form is not None:
            return self.closed_form.vertices(first, count)
        identity = jnp.eye(len(self.rotation.cos) + 1, dtype=self.rotation.cos.dtype)
        return jax.vmap(self.combine)(lax.dynamic_slice_in_dim(identity, first, count))

    def combine(self, weights: jax.Array) -> jax.Array:
        """The sum of `weights[j]` times vertex j, without building any."""
        prefix, spike = _prefix_and_spike(len(weights) - 1, weights.dtype)
        return self.rotation.apply(spike * weights[:-1] + prefix * lax.cumsum(weights[1:], reverse=True))


def _prefix_and_spike(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 2, solved."""
    later = np.arange(size, 0, -1.0)
    spike = np.sqrt((size + 1) * later / (size * (later + 1)))
    return (-spike / later).astype(dtype), spike.astype(dtype)


def _turn(cos: jax.Array, sin: jax.Array, pair: jax.Array | np.ndarray) -> jax.Array:
    return jnp.stack([cos * pair[0] - sin * pair[1], sin * pair[0] + cos * pair[1]])


def _two_later(vector: jax.Array, fill: float) -> jax.Array:
    return jnp.pad(vector[:-2], (2, 0), constant_values=fill)


def _recurrence(terms: jax.Array, factors: jax.Array) -> jax.Array:
    """The solution of t[k] = terms[k] + factors[k] t[k + 2], in log2(d) steps that each double the reach."""
    size = len(terms)

    def double(step: jax.Array, pair: jax.Array) -> jax.Array:
        ahead = lax.dynamic_slice_in_dim(jnp.pad(pair, ((0, 0), (0, size))), 2 << step, size, axis=1)
        return jnp.stack([pair[0] + pair[1] * ahead[0], pair[1] * ahead[1]])

    return lax.fori_loop(0, (size - 1).bit_length() - 1, double, jnp.stack([terms, factors]))[0]


def _products(factors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """factors[k] factors[k + 2] ..., short of the last two, as a mantissa near 1 in size and a depth of halvings."""
    eps = jnp.finfo(factors.dtype).eps
    is_last = np.arange(len(factors)) >= len(factors) - 2
    factors = jnp.where(is_last, 1, jnp.where(jnp.abs(factors) < eps, eps, factors))
    depth = jnp.round(_recurrence(-jnp.log2(jnp.abs(factors)), jnp.ones_like(factors)))
    scaled = factors * jnp.exp2(depth - jnp.pad(depth[2:], (0, 2)))
    return _recurrence(jnp.asarray(is_last, factors.dtype), scaled), depth.astype(np.int32)


def _half_to_the(power: jax.Array, dtype: np.dtype) -> jax.Array:
    """2^-power, or 0 once that is far below rounding. A shift costs much less than an exponential."""
    integer = np.dtype(f"i{dtype.itemsize}")
    top = 1 << (8 * dtype.itemsize - 2)
    # Rounding can leave a depth one short of a later one, so there is room for a power of -1.
    shifted = lax.shift_right_logical(jnp.full(power.shape, top, integer), (power + 1).astype(integer))
    return shifted.astype(dtype) * (2 / top)
