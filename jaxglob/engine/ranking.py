"""The one order on points: the less violating first, and then the lower."""

from typing import NamedTuple

from jaxglob.backend import Array, namespace


def is_better(value: Array, violation: Array, other_value: Array, other_violation: Array) -> Array:
    return (violation < other_violation) | ((violation == other_violation) & (value < other_value))


def best_row(values: Array, violations: Array) -> Array:
    """Along the last axis. Ties go to the earlier row."""
    xp = namespace(values)
    is_least = violations == violations.min(axis=-1, keepdims=True)
    return xp.where(is_least, values, xp.inf).argmin(axis=-1)


def best_first(values: Array, violations: Array) -> Array:
    """The row numbers in order."""
    return namespace(values).lexsort((values, violations))


def ranks(values: Array, violations: Array) -> Array:
    """Each row's place in the order, from 0."""
    return best_first(values, violations).argsort()


class Point(NamedTuple):
    """An evaluated point, or a batch of them."""

    x: Array
    value: Array
    violation: Array

    @classmethod
    def unknown(cls, x: Array) -> "Point":
        """Points that any finite value beats."""
        xp = namespace(x)
        infinity = xp.full(x.shape[:-1], xp.inf, x.dtype)
        return cls(x, infinity, infinity)

    def beats(self, other: "Point") -> Array:
        return is_better(self.value, self.violation, other.value, other.violation)

    def as_batch(self) -> "Point":
        return Point(self.x[None], self.value[None], self.violation[None])

    def only(self, chosen: Array) -> "Point":
        """With the rows that are not chosen unknown."""
        xp = namespace(self.x)
        return Point(self.x, xp.where(chosen, self.value, xp.inf), xp.where(chosen, self.violation, xp.inf))

    def best(self) -> "Point":
        row = best_row(self.value, self.violation)
        # A view would keep the whole batch alive.
        return Point(self.x[row].copy(), self.value[row], self.violation[row])
