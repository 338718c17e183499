"""The regular simplex and its rotations (Algorithm 2 and equation 3.1 of the paper), in O(d) memory.

Count from 0. Vertex j is a shared *prefix* in the coordinates before j, a *spike* in coordinate j, and zero
after. The rotation Q turns the two end planes, (d - 2, d - 1) and (0, 1), and then the chain of planes
(k, k + 2) for k = d - 3, ..., 0. Each link finishes one coordinate and hands a *carry* t to the next:

    t[k] = cos[k] v[k] - sin[k] t[k + 2],        (Q v)[k + 2] = sin[k] v[k] + cos[k] t[k + 2].

The recurrence is linear. So a vertex's carry is that of the whole prefix, plus a difference that enters at
the spike and is multiplied by -sin at each link. A few vectors thus give every coordinate of every vertex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

LONG = 4096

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
        """The cosine and sine for each plane (k, k + 2). The last two do not exist, and turn nothing."""
        return _pad(self.cos[1:-1], 0, 2, 1), _pad(self.sin[1:-1], 0, 2)

    def run_chain(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The vector after all links, and its carry."""
        cos, sin = self.links()
        carry = _recurrence(cos * vector, -sin)
        return _pad(sin * vector, 2, -2) + _pad(cos, 2, -2, 1) * carry, carry


class ClosedForm(NamedTuple):
    """The rotated vertices, entry by entry.

    With its end planes turned, vertex j is the prefix up to a *window* of two coordinates, one for each of
    the chain's two interleaved strands. With s the strand of coordinate i, that coordinate then becomes

        shared[i] + gain[i] weight[s, j] / 2^(depth[i] - window_depth[s, j])

    up to the end of the window, `lead[s, j]` for one link beyond it, and zero from there on. Products of
    sines would underflow, so their powers of two are kept apart, as depths.
    """

    shared: jax.Array
    gain: jax.Array
    depth: jax.Array
    weight: jax.Array
    window_depth: jax.Array
    lead: jax.Array

    @classmethod
    def of(cls, rotation: Rotation) -> "ClosedForm":
        size, dtype = len(rotation.cos), rotation.cos.dtype
        cos, sin = rotation.links()
        prefix, _ = _prefix_and_spike(_count(size), size, dtype)
        shared, carry = rotation.run_chain(rotation.turn_ends(prefix))
        mantissa, depth = _products(sin)

        rows = _count(size + 1)[None]
        places = _window_start(rows, size) + _count(2)[:, None]
        prefix, spike = _prefix_and_spike(places, size, dtype)
        window = jnp.where(places < rows, prefix, jnp.where(places == rows, spike, 0))
        window = jnp.where(rows < 2, _turn(rotation.cos[0], rotation.sin[0], window), window)
        window = jnp.where(rows >= size - 2, _turn(rotation.cos[-1], rotation.sin[-1], window), window)

        def at_window(vector: jax.Array) -> jax.Array:
            return jnp.take(vector, places, mode="clip")

        weight = (at_window(cos) * window - at_window(carry)) / at_window(mantissa)
        gain = _pad(cos, 2, -2, 1) * mantissa
        return cls(shared, gain, depth, weight, at_window(depth), at_window(sin) * window)

    def vertices(self, first: jax.Array | int, count: int) -> jax.Array:
        size = len(self.shared)
        offset = _count(size)[None] - _window_start(first + _count(count), size)[:, None]

        def by_strand(table: jax.Array) -> jax.Array:
            even, odd = lax.dynamic_slice_in_dim(table, first, count, axis=1)
            return jnp.where(offset & 1 == 0, even[:, None], odd[:, None])

        decay = _half_to_the(self.depth[None] - by_strand(self.window_depth), self.gain.dtype)
        tail = self.shared[None] + self.gain[None] * by_strand(self.weight) * decay
        return jnp.where(offset < 2, tail, jnp.where(offset < 4, by_strand(self.lead), 0))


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
        size = len(weights) - 1
        prefix, spike = _prefix_and_spike(_count(size), size, weights.dtype)
        return self.rotation.apply(spike * weights[:-1] + prefix * lax.cumsum(weights[1:], reverse=True))


def _prefix_and_spike(places: jax.Array, size: int, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
    """Algorithm 2, solved."""
    later = (size - places).astype(dtype)
    spike = jnp.sqrt((size + 1) / size * later / (later + 1))
    return -spike / later, spike


def _window_start(rows: jax.Array, size: int) -> jax.Array:
    """A vertex's window starts at its spike, unless that is in an end plane."""
    return jnp.where(rows < 2, 0, jnp.minimum(rows, size - 2))


def _recurrence(terms: jax.Array, factors: jax.Array) -> jax.Array:
    """The solution of t[k] = terms[k] + factors[k] t[k + 2], in log2(d) steps that each double the reach."""
    size = len(terms)

    def double(step: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        far_terms, far_factors = (
            lax.dynamic_slice(_pad(half, 0, size), [2 << step], [size]) for half in pair
        )
        return pair[0] + pair[1] * far_terms, pair[1] * far_factors

    steps = (size - 1).bit_length() - 1
    if size < LONG:
        return lax.fori_loop(0, steps, double, (terms, factors))[0]

    # A step cannot write where it reads, so XLA would copy its results back. Of two, the second writes there.
    def twice(index: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return double(2 * index + 1, lax.optimization_barrier(double(2 * index, pair)))

    return lax.fori_loop(0, (steps + 1) // 2, twice, (terms, factors))[0]


def _products(sin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(-sin[k]) (-sin[k + 2]) ..., short of the last two, as mantissa / 2^depth with |mantissa| near 1."""
    eps = jnp.finfo(sin.dtype).eps
    # The sign comes last. The chain overwrites its own -sin, which XLA would copy if it were read here too.
    factors = -_pad(jnp.where(jnp.abs(sin) < eps, -eps, sin), 0, -2)
    depth = jnp.round(
        _recurrence(_pad(-jnp.log2(jnp.abs(factors)), 0, 2), jnp.ones(len(factors) + 2, eps.dtype))
    )
    scaled = factors * jnp.exp2(depth[:-2] - depth[2:])
    return _recurrence(_pad(jnp.zeros_like(factors), 0, 2, 1), _pad(scaled, 0, 2)), depth.astype(np.int32)


def _half_to_the(power: jax.Array, dtype: np.dtype) -> jax.Array:
    """2^-power, or 0 once that is far below rounding. A shift costs much less than an exponential."""
    integer = np.dtype(f"i{dtype.itemsize}")
    top = 1 << (8 * dtype.itemsize - 2)
    # Rounding can leave a depth one short of a later one, so there is room for a power of -1.
    shifted = lax.shift_right_logical(jnp.full(power.shape, top, integer), (power + 1).astype(integer))
    return shifted.astype(dtype) * (2 / top)


def _turn(cos: jax.Array, sin: jax.Array, pair: jax.Array) -> jax.Array:
    return jnp.stack([cos * pair[0] - sin * pair[1], sin * pair[0] + cos * pair[1]])


def _pad(vector: jax.Array, before: int, after: int, fill: float = 0) -> jax.Array:
    """Negative amounts cut."""
    return lax.pad(vector, np.asarray(fill, vector.dtype), [(before, after, 0)])


def _count(size: int) -> jax.Array:
    return lax.iota(np.int32, size)
