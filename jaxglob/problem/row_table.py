"""The variables as a table whose rows are alike, as the atoms of a cluster or the terms of a sum are."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, namespace, put

FEWEST_ROWS, MOST_ENTRIES = 3, 2**15
MOST_COORDINATES = 3
"""An array with no more rows than this, and more columns, has a point in each column."""


class Piece(NamedTuple):
    """Evenly spaced entries of the flat vector, in the shape in which the function uses them."""

    start: int
    stride: int
    shape: tuple[int, ...]

    @property
    def entries(self) -> np.ndarray:
        return self.start + self.stride * np.arange(math.prod(self.shape)).reshape(self.shape)

    def tables(self) -> list[np.ndarray]:
        """Its entries as rows, in each way that makes sense. The likelier comes first."""
        entries, first, last = self.entries, self.shape[0], self.shape[-1]
        by_first, by_last = entries.reshape(first, -1), entries.reshape(-1, last).T
        if first <= MOST_COORDINATES < last:
            return [entries.reshape(first, -1).T, by_first]
        if len(self.shape) > 2 and last <= MOST_COORDINATES:
            return [by_last.T, by_first]
        return [by_first, by_last]


class Table(NamedTuple):
    size: int
    """The number of rows."""
    columns: tuple[range, ...]
    """Of indices into the flat vector."""

    @classmethod
    def of(cls, pieces: Iterable[Piece], variables: int) -> "Table | None":
        """From the pieces that share the axis that covers most variables, if that is at least half of them."""
        if variables > MOST_ENTRIES:
            return None
        columns: dict[int, list[np.ndarray]] = {}
        is_taken: dict[int, np.ndarray] = {}
        for piece in sorted(dict.fromkeys(pieces), key=lambda piece: -len(piece.shape)):
            for table in piece.tables() if piece.shape and all(piece.shape) else ():
                taken = is_taken.setdefault(len(table), np.zeros(variables, bool))
                if len(table) >= FEWEST_ROWS and not taken[table].any():
                    taken[table] = True
                    columns.setdefault(len(table), []).extend(table.T)
        sizes = [size for size in columns if len(columns[size]) > 1]
        size = max(sizes, key=lambda size: size * len(columns[size]), default=0)
        if not size or 2 * size * len(columns[size]) < variables:
            return None
        return cls(size, tuple(range(each[0], each[-1] + 1, each[1] - each[0]) for each in columns[size]))

    @property
    def width(self) -> int:
        return len(self.columns)

    def rows(self, x: Array) -> Array:
        """Of each point along the last axis."""
        return x[..., _indices(self)]

    def filled(self, x: Array, rows: Array) -> Array:
        """The points with these rows."""
        return put(x, (..., _indices(self)), rows)

    def outline(self, x: Array) -> Array:
        """The distances of the rows from their centre, in order. Exchanging, turning and shifting rows keeps them."""
        xp, rows = namespace(x), self.rows(x)
        offsets = rows - rows.mean(axis=-2, keepdims=True)
        return xp.sort(xp.sqrt(dot(offsets, offsets)), axis=-1)


def distances(first: Array, second: Array) -> Array:
    """From each row of the first to each row of the second."""
    centre = second.mean(axis=0)
    first, second = first - centre, second - centre
    return namespace(first).sqrt(abs(dot(first, first)[:, None] + dot(second, second) - 2 * first @ second.T))


@functools.lru_cache(maxsize=16)
def _indices(table: Table) -> np.ndarray:
    return np.array(table.columns, np.int32).T
