"""A fixed buffer of the best distinct minima."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, for_rows, if_needed, on_rows, put, when
from jaxglob.problem.space import Space

CAPACITY = 32


class Archive(NamedTuple):
    """Rows are in no order, and the empty ones have an infinite value."""

    x: Array
    value: Array

    @classmethod
    def empty(cls, space: Space) -> "Archive":
        xp = space.xp
        return cls(xp.zeros((CAPACITY, space.size), space.dtype), xp.full(CAPACITY, xp.inf, space.dtype))

    @property
    def count(self) -> Array:
        return (self.value < np.inf).sum()

    def twins(self, space: Space, x: Array, value: Array) -> Array:
        """Which rows hold this minimum, or a copy of it whose rows are exchanged, turned or shifted."""
        is_filled = self.value < np.inf
        if space.xp is np:
            is_twin = put(is_filled, is_filled, are_same(space, self.x[is_filled], x))
        else:
            is_twin = is_filled & are_same(space, self.x, x)
        if space.table is None:
            return is_twin

        def are_alike(_: Array, points: Array) -> Array:
            outline = space.table.outline(x)
            return abs(space.table.outline(points) - outline).max(axis=1) <= _nearness(space) * outline[-1]

        return is_twin | on_rows(self._ties(space, value), are_alike, space.xp.zeros(CAPACITY, bool), self.x)

    def nearest(self, space: Space, x: Array, allowed: Array) -> Array:
        """For each point, the number of the nearest row among those that it is `allowed`."""
        xp = space.xp
        filled = np.s_[: 1 + np.flatnonzero(self.value < np.inf).max(initial=0) if xp is np else None]
        if len(x) <= CAPACITY:
            offsets = space.offset(self.x[filled], x[:, None]) / space.length(x)[:, None]
            distances = dot(offsets, offsets)
        else:
            # One product of matrices in place of an offset for each pair. It rounds least near the lowest row.
            origin = self.x[self.value.argmin()]
            rows, points = (space.offset(each, origin) / space.length(origin) for each in (self.x[filled], x))
            distances = dot(rows, rows) - 2 * points @ rows.T
        return xp.where(allowed[..., filled], distances, np.inf).argmin(axis=1)

    def add(self, space: Space, x: Array, value: Array) -> "Archive":
        """Put a minimum in place of its twin, or else of the worst row, if it is lower than that.

        Minima that tie give way first once it is full. An infinite value adds nothing.
        """
        return when(value < np.inf, lambda: self._with(space, x, value)[0], self)

    def add_all(self, space: Space, x: Array, values: Array) -> "Archive":
        """Add each row of a batch whose value is finite."""
        return self.add_tracking(space, x, values)[0]

    def add_tracking(self, space: Space, x: Array, values: Array) -> tuple["Archive", Array]:
        """As `add_all`, and which rows now hold another minimum."""

        def add(row: Array, carry: tuple[Archive, Array]) -> tuple[Archive, Array]:
            archive, is_new = carry[0]._with(space, x[row], values[row])
            return archive, carry[1] | is_new

        is_tried = self._shortlist(space, x, values) if len(x) > CAPACITY else values < np.inf
        return for_rows(is_tried, add, (self, space.xp.zeros(CAPACITY, bool)))

    def _shortlist(self, space: Space, x: Array, values: Array) -> Array:
        """The few rows of a large batch that may enter: the lowest, without those that repeat a minimum.

        Sorting by value, and among ties by a projection of the point, puts the copies of a minimum side by side.
        """
        xp, values = space.xp, space.xp.append(self.value, values)
        weights = xp.cos(xp.arange(space.size, dtype=space.dtype)) / space.length(self.x[self.value.argmin()])
        # Copies whose rows are exchanged have other projections.
        marks = xp.append(dot(self.x, weights), dot(x, weights)) * (space.table is None)

        order = values.argsort()
        is_rise = ~(xp.diff(values[order], prepend=-np.inf) <= self._tie(space, values[order]))
        order = order[xp.lexsort((marks[order], is_rise.cumsum()))]
        is_other = is_rise | (xp.diff(marks[order], prepend=-np.inf) > _nearness(space))
        groups, is_finite = is_other.cumsum() - 1, values[order] < np.inf

        is_listed = put(xp.zeros(len(values) + 1, bool), xp.where(order < CAPACITY, groups, -1), True)[groups]
        # Minima that tie give way to those that do not.
        places = xp.where(
            is_rise, is_rise.cumsum(), (is_rise & is_finite).sum() + (is_other & ~is_rise).cumsum()
        )
        is_chosen = is_other & is_finite & ~is_listed & (places <= CAPACITY)
        return put(is_chosen, order, is_chosen)[CAPACITY:]

    def _with(self, space: Space, x: Array, value: Array) -> tuple["Archive", Array]:
        xp, is_twin = space.xp, self.twins(space, x, value)

        def without_repeats() -> tuple[Array, Array]:
            is_repeat = xp.tril(self._ties(space, self.value[:, None]), -1).any(axis=1)
            is_new = ~self._ties(space, value).any()
            worst = xp.where(is_repeat | ~is_repeat.any(), self.value, -np.inf).argmax()
            return worst, is_new & (is_repeat.any() | (value < self.value[worst]))

        row = xp.where(is_twin.any(), is_twin.argmax(), self.value.argmax())
        is_full = ~is_twin.any() & (self.count == CAPACITY)
        row, is_lower = if_needed(is_full, without_repeats, (row, value < self.value[row]))
        archive = when(is_lower, lambda: Archive(put(self.x, row, x), put(self.value, row, value)), self)
        return archive, (xp.arange(CAPACITY) == row) & is_lower & ~is_twin

    def _ties(self, space: Space, value: Array) -> Array:
        """Which rows have this value."""
        return (value < np.inf) & (abs(self.value - value) <= self._tie(space, value))

    def _tie(self, space: Space, value: Array) -> Array:
        """The largest difference from this value that is a tie. Near zero, the other minima give the scale."""
        xp = space.xp
        spread = xp.where(self.value < np.inf, abs(self.value - self.value.min()), 0).max()
        return space.eps**0.6 * xp.maximum(abs(value), space.eps**0.2 * spread)

    def led_by(self, space: Space, x: Array, value: Array, hits: Array) -> tuple["Archive", Array]:
        """This point and then the other minima in order, with `hits` in that order. Empty rows repeat the point."""
        xp, is_first = space.xp, self.twins(space, x, value)
        others = xp.where(is_first, xp.inf, self.value)
        order = others.argsort(stable=True)[:-1]
        values, is_filled = others[order], others[order] < xp.inf
        points = xp.concatenate([x[None], self.x])[xp.append(0, xp.where(is_filled, order + 1, 0))]
        hits = xp.append(xp.where(is_first, hits, 0).sum(), xp.where(is_filled, hits[order], 0))
        return Archive(points, xp.append(value, values)), hits.astype(np.int32)


def are_same(space: Space, points: Array, x: Array) -> Array:
    """For each point, whether it is so near to `x` in every variable that two minima there are one."""
    return (abs(space.offset(points, x)) < _nearness(space) * space.length(x)).all(axis=-1)


def _nearness(space: Space) -> float:
    return max(1e-3, 10 * space.eps**0.5)
