"""A pytree of many small arrays in a few flat ones.

Every array that a compiled call returns costs about ten microseconds, which for a search's state is far more
than the arithmetic of a step.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.xla.switch import LIBRARY_ELEMENTS

LARGE_LEAF = 256
"""From this many elements on a leaf is a buffer by itself, so that a step which leaves it alone does not copy it."""

Buffers = list[Any]


class Place(NamedTuple):
    buffer: int
    start: int | None
    """None for a leaf that is the buffer."""
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def span(self) -> slice:
        assert self.start is not None
        return slice(self.start, self.start + math.prod(self.shape))


class Packing(NamedTuple):
    """Small leaves share buffers of integers, in which floats keep their bits. The first leaves open buffer 0."""

    structure: Any
    places: tuple[Place, ...]
    word: np.dtype

    @classmethod
    def of(
        cls, tree: Any, dtype: np.dtype, large_leaf: int = LARGE_LEAF, longest: int = LIBRARY_ELEMENTS
    ) -> "Packing":
        """For trees with the shapes of `tree`, whose floats are mostly of `dtype`.

        The defaults suit a CPU, where a longer buffer would keep the call from being one kernel.
        """
        leaves, structure = jax.tree.flatten(tree)
        places, count, filling, used = [], 0, 0, longest
        for leaf in leaves:
            kind = np.dtype(leaf.dtype)
            if not 0 < leaf.size < large_leaf or kind not in (dtype, np.int32, np.uint32, np.bool_):
                places.append(Place(count, None, leaf.shape, kind))
                count += 1
                continue
            if used + leaf.size >= longest:
                filling, count, used = count, count + 1, 0
            places.append(Place(filling, used, leaf.shape, kind))
            used += leaf.size
        return cls(structure, tuple(places), np.dtype(f"int{8 * dtype.itemsize}"))

    def pack(self, tree: Any) -> Buffers:
        """In NumPy arrays, from concrete leaves."""
        parts: dict[int, list[Any]] = {}
        for leaf, place in zip(self.structure.flatten_up_to(tree), self.places, strict=True):
            array = np.asarray(leaf, place.dtype)
            if place.start is not None:
                array = (
                    array.ravel().view(self.word)
                    if place.dtype.kind == "f"
                    else array.ravel().astype(self.word)
                )
            parts.setdefault(place.buffer, []).append(array)
        return [arrays[0] if len(arrays) == 1 else np.concatenate(arrays) for arrays in parts.values()]

    def unpack(self, buffers: Buffers) -> Any:
        """The pytree in NumPy arrays, which may be read-only."""
        arrays = list(map(np.asarray, buffers))

        def leaf(place: Place) -> np.ndarray:
            if place.start is None:
                return arrays[place.buffer]
            words = arrays[place.buffer][place.span].reshape(place.shape)
            return words.view(place.dtype) if place.dtype.kind == "f" else words.astype(place.dtype)

        return self.structure.unflatten(list(map(leaf, self.places)))

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Of the buffers."""
        last = {place.buffer: place for place in self.places}
        return [
            jax.ShapeDtypeStruct(place.shape, place.dtype)
            if place.start is None
            else jax.ShapeDtypeStruct((place.span.stop,), self.word)
            for place in last.values()
        ]

    def read(self, buffers: Buffers) -> Any:
        """`unpack`, inside a trace."""

        def leaf(place: Place) -> jax.Array:
            if place.start is None:
                return buffers[place.buffer]
            words = lax.reshape(_part(buffers[place.buffer], place.span.start, place.span.stop), place.shape)
            return _converted(words, place.dtype)

        return self.structure.unflatten(list(map(leaf, self.places)))

    def write(self, tree: Any, before: Any = None, buffers: Sequence[Any] = ()) -> dict[int, jax.Array]:
        """`pack`, inside a trace. Given the tree `before` that was read from `buffers`, only those that change."""
        leaves = self.structure.flatten_up_to(tree)
        old = [None] * len(leaves) if before is None else self.structure.flatten_up_to(before)
        written: dict[int, jax.Array] = {}
        parts: dict[int, list[jax.Array]] = {}
        ends: dict[int, int] = {}
        for leaf, same, place in zip(leaves, old, self.places, strict=True):
            if leaf is same:
                continue
            leaf = jnp.asarray(leaf, place.dtype)
            if place.start is None:
                written[place.buffer] = leaf
                continue
            if (end := ends.get(place.buffer, 0)) < place.start:
                parts.setdefault(place.buffer, []).append(_part(buffers[place.buffer], end, place.start))
            parts.setdefault(place.buffer, []).append(lax.reshape(_converted(leaf, self.word), (leaf.size,)))
            ends[place.buffer] = place.span.stop
        for index, end in ends.items():
            rest = (
                [_part(buffers[index], end, len(buffers[index]))]
                if buffers and end < len(buffers[index])
                else []
            )
            written[index] = lax.concatenate(parts[index] + rest, 0)
        return dict(sorted(written.items()))


def _part(buffer: jax.Array, start: int, stop: int) -> jax.Array:
    return lax.slice(buffer, (start,), (stop,))


def _converted(array: jax.Array, dtype: np.dtype) -> jax.Array:
    has_floats = "f" in (array.dtype.kind, dtype.kind)
    return lax.bitcast_convert_type(array, dtype) if has_floats else lax.convert_element_type(array, dtype)
