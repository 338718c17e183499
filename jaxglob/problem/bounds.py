"""The forms in which users write a box, read into flat vectors."""

import difflib
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxglob.problem.imaginary import as_pairs, is_complex
from jaxglob.problem.layout import NUMBERS, Layout, array_module
from jaxglob.problem.libraries.labelled import is_labelled, plain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounds:
    """The box `lower <= x <= upper`.

    Each side is a scalar, an array or a pytree shaped like the variables. A scalar stands for all the
    variables below it, and `None` or an infinity for no limit. A dict may leave names out. For a complex
    variable, a real limit holds for both of its parts, and a complex limit gives one for each.

    Example:
        >>> import numpy as np, jaxglob
        >>> box = jaxglob.Bounds(0, np.array([1.0, 2.0]))
        >>> jaxglob.minimize(lambda x: -x.sum(), bounds=box, method="multistart").x.tolist()
        [1.0, 2.0]
    """

    lower: Any
    upper: Any


class Pairs(Bounds):
    """Flat sides that came from one `(low, high)` pair a variable."""


class SciPyBounds(Protocol):
    lb: Any
    ub: Any


Limit: TypeAlias = ArrayLike | None
BoundsLike: TypeAlias = Bounds | SciPyBounds | Iterable[Iterable[Limit]] | Mapping[Any, Any] | None
"""What `bounds` and `start_region` take: `Bounds`, SciPy's, `(low, high)` pairs in a sequence, or pairs by name."""

NO_BOX = Bounds(None, None)


def read_box(box: Any, name: str, like: Any = None) -> Bounds:
    """Any accepted form of the argument called `name`, as `Bounds`. Labelled rows are matched to those of `like`."""
    if box is None:
        return NO_BOX
    if isinstance(box, Bounds):
        lower, upper = plain(box.lower, like), plain(box.upper, box.lower if like is None else like)
        return box if lower is box.lower and upper is box.upper else Bounds(lower, upper)
    if _is_scipys(box):
        return Bounds(box.lb, box.ub)
    if is_labelled(box):
        box = plain(box, like)
    if isinstance(box, Mapping):
        return Bounds(*_named_sides(box, name))
    if isinstance(box, np.ndarray | jax.Array) and box.shape[1:] == (2,) and box.dtype != object:
        return Pairs(box[:, 0], box[:, 1])
    sides = _sides_of_pairs(box)
    if sides is None:
        raise ValueError(
            f"{name} must be one (low, high) pair a variable, as in [(0, 1), (-5, 5)], pairs by name, or "
            f"jaxglob.Bounds(lower, upper) for scalars, arrays and pytrees; got {box!r:.80}."
        )
    return Pairs(*sides)


def _sides_of_pairs(box: Any) -> tuple[list[Any], list[Any]] | None:
    try:
        pairs = [(low, high) for low, high in box]
    except (TypeError, ValueError):
        return None
    if not all(type(limit) in (int, float) for pair in pairs for limit in pair):
        pairs = [(_limit(low, -np.inf), _limit(high, np.inf)) for low, high in pairs]
        if not all(_is_scalar(limit) for pair in pairs for limit in pair):
            return None
    return ([low for low, _ in pairs], [high for _, high in pairs]) if pairs else None


def _limit(limit: Any, missing: float) -> Any:
    limit = plain(limit) if is_labelled(limit) else limit
    if isinstance(limit, np.ndarray | jax.Array):
        return limit.reshape(()) if limit.size == 1 else limit
    if limit is None:
        return missing
    return float(limit) if not isinstance(limit, NUMBERS) and hasattr(limit, "__float__") else limit


def _named_sides(entry: Any, name: str) -> tuple[Any, Any]:
    """The lower and upper pytrees of pairs by name. In a pair, a limit may be an array. A number is both."""
    if entry is None:
        return -np.inf, np.inf
    if isinstance(entry, Bounds) or _is_scipys(entry):
        box = read_box(entry, name)
        return -np.inf if box.lower is None else box.lower, np.inf if box.upper is None else box.upper
    entry = plain(entry) if is_labelled(entry) else entry
    if isinstance(entry, Mapping):
        entry = {
            key: (part, part) if part is not None and _is_scalar(part) else part
            for key, part in entry.items()
        }
        sides = {key: _named_sides(part, f"{name}[{key!r}]") for key, part in entry.items()}
        return {key: side[0] for key, side in sides.items()}, {key: side[1] for key, side in sides.items()}
    is_array = isinstance(entry, np.ndarray | jax.Array) and entry.shape[-1:] == (2,)
    if is_array and entry.dtype != object:
        return entry[..., 0], entry[..., 1]
    if not (is_array or isinstance(entry, list | tuple)) or len(entry) == 0:
        raise ValueError(f"{name} must be a (low, high) pair, in which None is no limit; got {entry!r:.80}.")
    has_parts = any(isinstance(part, tuple | Mapping | Bounds) for part in entry)
    if len(entry) == 2 and not has_parts and (isinstance(entry, tuple) or all(map(_is_scalar, entry))):
        return _side(entry[0], -np.inf), _side(entry[1], np.inf)
    if any(part is not None and _is_scalar(part) for part in entry):
        raise ValueError(f"{name} must be a (low, high) pair, or a list of pairs; got {entry!r:.80}.")
    lows, highs = zip(*(_named_sides(part, f"{name}[{i}]") for i, part in enumerate(entry)), strict=True)
    return list(lows), list(highs)


def _side(side: Any, missing: float) -> Any:
    if isinstance(side, list):
        return [_side(part, missing) for part in side]
    return missing if side is None else plain(side)


def looks_like_box(x0: Any) -> bool:
    """Whether a start is more likely a box, which SciPy's global solvers take in its place."""

    def is_range(pair: Any) -> bool:
        is_pair = type(pair) is tuple and len(pair) == 2 and _are_numbers(pair)
        return is_pair and not is_complex(pair) and pair[0] < pair[1]

    are_ranges = type(x0) in (list, tuple) and len(x0) > 0 and all(map(is_range, x0))
    return are_ranges or isinstance(x0, Bounds) or _is_scipys(x0)


def example_of(*boxes: Bounds) -> Any:
    """When there is no `x0`, a value like it: the most detailed side, with what the other sides add by name."""
    sides = [side for box in boxes for side in (box.lower, box.upper) if side is not None]
    if not sides:
        raise ValueError(
            "Give at least one of x0, bounds and start_region, so that there is a place to start."
        )
    return _most_detailed(sides)


def _most_detailed(sides: list[Any]) -> Any:
    def detail(side: Any) -> tuple[int, ...]:
        layout = Layout.of(side, whole_numbers_vary=True)
        return layout.size, layout.structure.num_nodes, len(layout.shapes[0]) if layout.shapes else 0

    named = [side for side in sides if type(side) is dict]
    if named:
        keys = dict.fromkeys(key for side in named for key in side)
        sides = [{key: _most_detailed([side[key] for side in named if key in side]) for key in keys}, *sides]
    sides = [np.zeros(len(s), complex if is_complex(s) else float) if _is_flat_list(s) else s for s in sides]
    return max(sides, key=detail)


def flat_sides(box: Bounds, layout: Layout, name: str, xp: ModuleType) -> tuple[Any, Any]:
    """The lower and upper limit of every entry of the flat vector."""
    if isinstance(box, Pairs) and len(box.lower) == 1 < layout.size:
        box = Bounds(box.lower[0], box.upper[0])
    if isinstance(box, Pairs) and len(box.lower) not in (layout.size, layout.number_count):
        raise ValueError(
            f"{name} has {len(box.lower)} (low, high) pairs for {layout.number_count} variables. Give one pair a "
            "variable, or jaxglob.Bounds(lower, upper)."
        )
    try:
        return spread(box.lower, layout, -np.inf, xp, name), spread(box.upper, layout, np.inf, xp, name)
    except UnknownName:
        raise
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} does not fit the variables, which have structure {layout.structure} and shapes "
            f"{list(layout.shapes)}. Give numbers in that structure, or scalars. ({error})"
        ) from None


class UnknownName(ValueError):
    """An argument names a variable that there is not."""


def is_flat(side: Any, layout: Layout) -> bool:
    """Whether `side` has one entry for each of the flat vector, or one for both parts of a complex number."""
    is_vector = side.ndim == 1 if isinstance(side, np.ndarray | jax.Array) else _is_flat_list(side)
    return is_vector and len(side) in (layout.size, layout.number_count)


def spread(side: Any, layout: Layout, missing: float, xp: ModuleType, name: str) -> Any:
    """One float a variable, from a scalar, a flat vector or a prefix of the variables' pytree."""
    if side is None:
        return np.full(layout.size, missing)
    if not is_flat(side, layout):
        template = layout.bare([np.broadcast_to(0.0, shape) for shape in layout.shapes])
        return xp.concatenate(_spread_below(side, template, missing, name))
    if not isinstance(side, np.ndarray | jax.Array) or side.dtype == object:
        side = [missing if limit is None else limit for limit in side]
    if len(side) == layout.size:
        return _real_limits(side, xp)
    return _for_both_parts(side, xp)[layout.numbers, layout.imaginary.astype(int)]


def _real_limits(side: Any, xp: ModuleType) -> Any:
    if is_complex(side):
        raise TypeError("a complex limit needs a complex variable, so make x0 complex")
    return xp.asarray(side, float)


def _for_both_parts(side: Any, xp: ModuleType) -> Any:
    """With a new last axis, for the real and the imaginary part."""
    if isinstance(side, list | tuple):
        return xp.stack([_for_both_parts(part, xp) for part in side])
    return xp.asarray(as_pairs(side) if is_complex(side) else xp.stack([side, side], axis=-1), float)


def _spread_below(side: Any, template: Any, missing: float, name: str) -> list[Any]:
    if template is None:
        return []
    if isinstance(template, np.ndarray):
        xp, side = array_module(jax.tree.leaves(side)), _side(side, missing)
        if is_complex(template):
            return [xp.broadcast_to(_for_both_parts(side, xp), (*template.shape, 2)).ravel()]
        return [xp.broadcast_to(_real_limits(side, xp), template.shape).ravel()]
    node: Any
    children, node = jax.tree.flatten_with_path(template, is_leaf=lambda child: child is not template)
    keys = [getattr(key, "key", getattr(key, "name", getattr(key, "idx", None))) for (key,), _ in children]
    is_wrapper = len(children) == 1 and not isinstance(template, Mapping | list | tuple)
    if _is_scalar(side) or getattr(side, "shape", None) == (1,):
        sides = [side] * len(children)
    elif isinstance(side, Mapping):
        _refuse_unknown(side, keys, name)
        sides = [side.get(key) for key in keys]
    elif is_wrapper and isinstance(side, np.ndarray | jax.Array | list):
        # Flax keeps each array in a node of its own.
        sides = [side]
    elif type(side) in (list, tuple) and isinstance(template, list | tuple) and len(side) == len(children):
        sides = list(side)
    else:
        sides = node.flatten_up_to(side)
    return [
        part
        for limit, key, (_, child) in zip(sides, keys, children, strict=True)
        for part in _spread_below(limit, child, missing, f"{name}[{key!r}]")
    ]


def _refuse_unknown(side: Mapping[Any, Any], keys: list[Any], name: str) -> None:
    for key in (key for key in side if key not in keys):
        guess = "".join(
            f" Did you mean {close!r}?" for close in difflib.get_close_matches(str(key), [*map(str, keys)], 1)
        )
        raise UnknownName(f"{name} names {key!r}, which is not among the variables {keys}.{guess}")


def _is_flat_list(side: Any) -> bool:
    return type(side) in (list, tuple) and all(map(_is_scalar, side))


def _is_scipys(box: Any) -> bool:
    # Importing scipy.optimize is slow, and whoever holds its Bounds has done so already.
    return "scipy.optimize" in sys.modules and isinstance(box, sys.modules["scipy.optimize"].Bounds)


def _are_numbers(values: Any) -> bool:
    return all(isinstance(value, NUMBERS) for value in values)


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, NUMBERS) or getattr(value, "shape", None) == ()
