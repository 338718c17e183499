"""Arguments that can be read in two ways. If only one reading makes sense it is taken, and otherwise neither."""

import functools
from typing import Any

import jax
import numpy as np

from jaxglob.problem.bounds import Bounds, Pairs, is_flat, read_box
from jaxglob.problem.imaginary import is_complex
from jaxglob.problem.layout import Layout, is_traced


def read_pairs_or_sides(box: Any, name: str, like: Any, start: Any, is_fit: bool) -> Bounds:
    """As `read_box`, where `box` may also be SciPy's `(lower, upper)`. The box must hold `start`, if there is one."""
    is_couple = type(box) is tuple and len(box) == 2
    try:
        pairs = read_box(box, name, like)
    except ValueError:
        if not (is_fit and is_couple):
            raise
        return read_box(Bounds(*box), name, like)
    if type(box) not in (list, tuple) or len(box) != 2 or not _means_sides(box, pairs, name, start, is_fit):
        return pairs
    return Pairs(*map(list, zip(pairs.lower, pairs.upper, strict=True)))


def _means_sides(box: Any, pairs: Bounds, name: str, start: Any, is_fit: bool) -> bool:
    """For two variables, two pairs and two sides have one shape."""
    limits = [*pairs.lower, *pairs.upper]
    has_tuples = any(isinstance(part, tuple) for part in box)
    is_written_as_sides = type(box) is tuple and not has_tuples
    # SciPy's sides hold neither.
    if is_complex(limits) or any(limit is None for part in box for limit in part):
        return False
    if is_traced(limits):
        if is_written_as_sides:
            raise _pairs_or_sides(name, "a", "b", "c", "d")
        return False
    a, c, b, d = map(float, limits)
    fixed = (a == b) + (c == d)
    is_suspect = is_written_as_sides or (is_fit and type(box) is tuple) or fixed == 2
    if not (is_suspect and a < c and b < d and b != c and _holds([a, b], [c, d], start)):
        return False
    if not (a <= b and c <= d and _holds([a, c], [b, d], start)):
        return True
    # A pair in a tuple may well fix a variable, but hardly all of them.
    if start is None and type(box) is tuple and fixed > has_tuples:
        return True
    raise _pairs_or_sides(name, *(f"{limit:.12g}" for limit in (a, b, c, d)))


def _pairs_or_sides(name: str, a: str, b: str, c: str, d: str) -> ValueError:
    # A list of tuples that fixes both variables is in doubt too.
    pairs = f"jaxglob.Bounds([{a}, {c}], [{b}, {d}])" if (a, c) == (b, d) else f"[({a}, {b}), ({c}, {d})]"
    return ValueError(
        f"{name} can be read in two ways. If x[0] lies in ({a}, {b}), write {pairs}. If it lies in ({a}, {c}), "
        f"as SciPy's least_squares would have it, write jaxglob.Bounds([{a}, {b}], [{c}, {d}])."
    )


def _holds(lower: Any, upper: Any, start: Any) -> bool:
    """False only if the start is known to lie outside."""
    leaves = jax.tree.leaves(start)
    if not leaves or is_traced(jax.tree.leaves((lower, upper, leaves))) or is_complex([lower, upper, leaves]):
        return True
    try:
        x = np.concatenate([np.asarray(leaf, float).ravel() for leaf in leaves])
        # None becomes NaN, which excludes nothing.
        return not np.any((x < np.asarray(lower, float)) | (x > np.asarray(upper, float)))
    except (TypeError, ValueError):
        return True


class KeyOrder:
    """JAX sorts a dict by its keys, while a flat list may be meant for the keys as they were written."""

    def __init__(self, example: Any, layout: Layout) -> None:
        self._example, self._layout = example, layout

    @functools.cached_property
    def _leaves(self) -> list[int]:
        """Their numbers, in the written order."""
        numbers = range(len(self._layout.shapes))
        has_dict = any(map(_is_dict, jax.tree.leaves(self._example, _is_dict)))
        return _as_written(self._example, self._layout.bare(numbers)) if has_dict else list(numbers)

    def check(self, name: str, *values: Any) -> None:
        """Refuse a flat list that means something else in the written order."""
        if any(self._in_written_order(value) is not value for value in values):
            places = self._layout.split(np.arange(self._layout.size))
            names = [self._layout.name(places[i].flat[0]) for i in self._leaves if places[i].size]
            raise ValueError(
                f"{name}: a flat list may be meant for the variables as you wrote them ({', '.join(names):.120}), "
                "or for their keys in sorted order, which is JAX's. Give it by name, in a dict, or write the keys "
                "of the variables in sorted order."
            )

    def read_bounds(self, box: Bounds, start: Any) -> Bounds:
        """A `start` that only one reading holds decides between them."""
        written = type(box)(self._in_written_order(box.lower), self._in_written_order(box.upper))
        if written.lower is not box.lower or written.upper is not box.upper:
            fitting = [each for each in (box, written) if _holds(each.lower, each.upper, start)]
            if len(fitting) == 1:
                return fitting[0]
            self.check("bounds", box.lower, box.upper)
        return box

    def _in_written_order(self, value: Any) -> Any:
        """`value` itself if the order makes no difference."""
        layout = self._layout
        if not is_flat(value, layout) or self._leaves == sorted(self._leaves):
            return value
        places = layout.split(np.arange(layout.size))
        order = np.concatenate([places[i].ravel() for i in self._leaves])
        if len(value) < layout.size:
            order = layout.numbers[order[~layout.imaginary[order]]]
        entries = list(value)
        moved = [entries[i] for i in np.argsort(order)]
        is_same = all(
            a is b or (not is_traced([a, b]) and a == b) for a, b in zip(moved, entries, strict=True)
        )
        return value if is_same else moved


def _as_written(node: Any, numbered: Any) -> list[int]:
    """The numbers of the leaves, which `numbered` holds in the structure of `node`."""
    if numbered is None or jax.tree_util.all_leaves([numbered]):
        return [] if numbered is None else [int(numbered)]
    if _is_dict(node):
        return [i for key in node for i in _as_written(node[key], numbered[key])]
    return [i for pair in zip(_children(node), _children(numbered), strict=True) for i in _as_written(*pair)]


def _is_dict(node: Any) -> bool:
    return isinstance(node, dict)


def _children(node: Any) -> list[Any]:
    return jax.tree.leaves(node, is_leaf=lambda child: child is not node)
