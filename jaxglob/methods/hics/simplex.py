"""The regular simplex and its rotations (Algorithm 2 and equation 3.1 of the paper), in O(d) memory.

Count from 0. Vertex j is a shared *prefix* in the coordinates before j, a *spike* in coordinate j, and zero
after. The rotation Q turns the two end planes, (d - 2, d - 1) and (0, 1), and then the chain of planes
(k, k + 2) for k = d - 3, ..., 0. Each link finishes one coordinate and hands a *carry* t to the next:

    t[k] = cos[k] v[k] - sin[k] t[k + 2],        (Q v)[k + 2] = sin[k] v[k] + cos[k] t[k + 2].

The recurrence is linear. So a vertex's carry is that of the whole prefix, plus a difference that enters at
the spike and is multiplied by -sin at each link. A few vectors thus give every coordinate of every vertex.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, repeat

# In fewer dimensions the end planes overlap, and the vertices are rotated as any vectors are.
LEAST_CLOSED_FORM = 4


class Rotation(NamedTuple):
    """The Q of equation 3.1, as the cosines and sines of its d angles. It turns the vectors along the last axis."""

    cos: Array
    sin: Array

    def apply(self, vector: Array) -> Array:
        return vector if len(self.cos) == 1 else self.run_chain(self.turn_ends(vector))[0]

    def turn_ends(self, vector: Array) -> Array:
        xp = namespace(vector)
        vector = xp.concatenate([vector[..., :-2], _turn(self.cos[-1], self.sin[-1], vector[..., -2:])], -1)
        return xp.concatenate([_turn(self.cos[0], self.sin[0], vector[..., :2]), vector[..., 2:]], -1)

    def links(self) -> tuple[Array, Array]:
        """The cosine and sine for each plane (k, k + 2). The last two do not exist, and turn nothing."""
        return _extended(self.cos[1:-1], 1), _extended(self.sin[1:-1], 0)

    def run_chain(self, vector: Array) -> tuple[Array, Array]:
        """The vector after all links, and its carry."""
        cos, sin = self.links()
        carry = _recurrence(cos * vector, -sin)
        return _shifted(sin * vector, 0) + _shifted(cos, 1) * carry, carry


class ClosedForm(NamedTuple):
    """The rotated vertices, entry by entry.

    With its end planes turned, vertex j is the prefix up to a *window* of two coordinates, one for each of
    the chain's two interleaved strands. With s the strand of coordinate i, that coordinate then becomes

        shared[i] + gain[i] weight[j, s] / 2^(depth[i] - window_depth[j, s])

    up to the end of the window, `lead[j, s]` for one link beyond it, and zero from there on. Products of
    sines would underflow, so their powers of two are kept apart, as depths.
    """

    shared: Array
    gain: Array
    depth: Array
    weight: Array
    window_depth: Array
    lead: Array

    @classmethod
    def of(cls, rotation: Rotation) -> "ClosedForm":
        xp = namespace(rotation.cos)
        size = len(rotation.cos)
        dtype = rotation.cos.dtype
        cos, sin = rotation.links()
        prefix, _ = _prefix_and_spike(_count(xp, size), size, dtype)
        shared, carry = rotation.run_chain(rotation.turn_ends(prefix))
        mantissa, depth = _products(sin)

        rows = _count(xp, size + 1)[:, None]
        places = _window_start(rows, size) + _count(xp, 2)
        prefix, spike = _prefix_and_spike(places, size, dtype)
        window = xp.where(places < rows, prefix, xp.where(places == rows, spike, 0))
        window = xp.where(rows < 2, _turn(rotation.cos[0], rotation.sin[0], window), window)
        window = xp.where(rows >= size - 2, _turn(rotation.cos[-1], rotation.sin[-1], window), window)

        weight = (cos[places] * window - carry[places]) / mantissa[places]
        gain = _shifted(cos, 1) * mantissa
        return cls(shared, gain, depth, weight, depth[places], sin[places] * window)

    def vertices(self, rows: Array) -> Array:
        xp = namespace(self.shared)
        size = len(self.shared)
        offset = _count(xp, size) - _window_start(rows, size)[:, None]
        is_even = offset & 1 == 0

        def by_strand(table: Array) -> Array:
            return xp.where(is_even, table[rows, :1], table[rows, 1:])

        decay = _half_to_the(self.depth - by_strand(self.window_depth), self.gain.dtype)
        tail = self.shared + self.gain * by_strand(self.weight) * decay
        return xp.where(offset < 2, tail, xp.where(offset < 4, by_strand(self.lead), 0))


class Simplex(NamedTuple):
    """The d + 1 unit vectors Q a_j."""

    rotation: Rotation
    closed_form: ClosedForm | None

    @classmethod
    def rotated(cls, angles: Array) -> "Simplex":
        xp = namespace(angles)
        rotation = Rotation(xp.cos(angles), xp.sin(angles))
        return cls(rotation, ClosedForm.of(rotation) if len(angles) >= LEAST_CLOSED_FORM else None)

    def vertices(self, rows: Array) -> Array:
        """The vertices with these numbers, in O(d) each."""
        if self.closed_form is not None:
            return self.closed_form.vertices(rows)
        cos = self.rotation.cos
        return self.combine(namespace(cos).eye(len(cos) + 1, dtype=cos.dtype)[rows])

    def combine(self, weights: Array) -> Array:
        """The sum of `weights[..., j]` times vertex j, without building any."""
        size = weights.shape[-1] - 1
        prefix, spike = _prefix_and_spike(_count(namespace(weights), size), size, weights.dtype)
        later = weights[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        return self.rotation.apply(spike * weights[..., :-1] + prefix * later)


def _prefix_and_spike(places: Array, size: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Algorithm 2, solved."""
    later = (size - places).astype(dtype)
    spike = namespace(places).sqrt((size + 1) / size * later / (later + 1))
    return -spike / later, spike


def _window_start(rows: Array, size: int) -> Array:
    """A vertex's window starts at its spike, unless that is in an end plane."""
    xp = namespace(rows)
    return xp.where(rows < 2, 0, xp.minimum(rows, size - 2))


def _recurrence(terms: Array, factors: Array) -> Array:
    """The solution of t[k] = terms[k] + factors[k] t[k + 2], in log2(d) steps that each double the reach.

    The last two factors, or the last two terms, must be zero.
    """
    xp = namespace(terms)
    size = len(factors)

    def double(step: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        terms, factors = pair
        far = xp.minimum(_count(xp, size) + (2 << step), size - 1)
        return terms + factors * terms.take(far, axis=-1), factors * factors.take(far)

    return repeat(xp, (size - 1).bit_length() - 1, double, (terms, factors))[0]


def _products(sin: Array) -> tuple[Array, Array]:
    """(-sin[k]) (-sin[k + 2]) ..., short of the last two, as mantissa / 2^depth with |mantissa| near 1."""
    xp = namespace(sin)
    eps = np.finfo(sin.dtype).eps
    factors = xp.where(abs(sin) < eps, eps, -sin)[:-2]
    depth = xp.round(_recurrence(_extended(-xp.log2(abs(factors)), 0), xp.ones_like(sin)))
    scaled = factors * xp.exp2(depth[:-2] - depth[2:])
    return _recurrence(_extended(xp.zeros_like(factors), 1), _extended(scaled, 0)), depth.astype(np.int32)


def _half_to_the(power: Array, dtype: np.dtype) -> Array:
    """2^-power, or 0 once that is far below rounding. A shift costs much less than an exponential."""
    top = 1 << (8 * dtype.itemsize - 2)
    # Rounding can leave a depth one short of a later one, so there is room for a power of -1.
    return (top >> (power + 1).astype(f"i{dtype.itemsize}")).astype(dtype) * (2 / top)


def _turn(cos: Array, sin: Array, pairs: Array) -> Array:
    first, second = pairs[..., 0], pairs[..., 1]
    return namespace(pairs).stack([cos * first - sin * second, sin * first + cos * second], axis=-1)


def _extended(vector: Array, fill: float) -> Array:
    """With two more entries at the end."""
    return namespace(vector).concatenate([vector, np.full(2, fill, vector.dtype)])


def _shifted(vectors: Array, fill: float) -> Array:
    """With every entry one link on, at k + 2."""
    start = np.full((*vectors.shape[:-1], 2), fill, vectors.dtype)
    return namespace(vectors).concatenate([start, vectors[..., :-2]], axis=-1)


def _count(xp: ModuleType, size: int) -> Array:
    return xp.arange(size, dtype=np.int32)
