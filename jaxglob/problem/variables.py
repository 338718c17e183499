"""The arguments that describe the variables, checked and packed for a program."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.ambiguity import KeyOrder, read_pairs_or_sides
from jaxglob.problem.bounds import (
    NO_BOX,
    Bounds,
    BoundsLike,
    Pairs,
    UnknownName,
    example_of,
    flat_sides,
    is_flat,
    looks_like_box,
    spread,
)
from jaxglob.problem.imaginary import is_complex
from jaxglob.problem.layout import NUMBERS, Layout, array_module, is_traced
from jaxglob.problem.libraries.labelled import is_labelled, plain
from jaxglob.problem.libraries.modules import flax_state_in

FLOAT64_ADVICE = 'For more digits, start your program with jax.config.update("jax_enable_x64", True).'
FEWEST_NUMBERS = 100
"""In a range that had more digits as it was given."""

_REVERSED = (
    "the lower limit is above the upper. Swap them: each pair is (low, high), and whole sides go in "
    "jaxglob.Bounds(lower, upper)"
)


class Variables(NamedTuple):
    """All that is static about the variables."""

    layout: Layout
    has_x0: bool
    integers: tuple[int, ...]
    """Positions in the flat vector that take whole numbers."""
    logarithmic: tuple[int, ...] = ()
    """Those that are searched by their logarithm."""
    further_starts: int = 0
    """How many first points follow `x0`."""

    @property
    def start_count(self) -> int:
        return self.has_x0 + self.further_starts


class Box(NamedTuple):
    """The first rows of the array that `read_variables` packs."""

    lower: Any
    start_lower: Any
    upper: Any
    start_upper: Any
    x0: Any

    @classmethod
    def of(cls, packed: Any) -> "Box":
        return cls(*packed[: len(cls._fields)])

    @classmethod
    def starts(cls, packed: Any) -> Any:
        """`x0` and the further starts, which are the rest of the rows."""
        return packed[len(cls._fields) - 1 :]


def read_variables(
    x0: Any,
    bounds: BoundsLike,
    start_region: BoundsLike,
    integrality: Any,
    log_scale: Any = None,
    starts: Any = None,
    is_fit: bool = False,
) -> tuple[Variables, Any]:
    """The static description, and an array with the rows of `Box`. Without `x0`, the first start takes its place.

    Concrete values are checked here, and traced ones give the status INVALID_INPUT.
    `is_fit` says that the boxes may be written as for SciPy's `least_squares`.
    """
    points = {} if x0 is None else {"x0": x0}
    if starts is not None:
        points |= _named_starts(starts)
    like = next((value for value in (*points.values(), bounds, start_region) if _has_names(value)), None)
    limits = read_pairs_or_sides(bounds, "bounds", like, x0, is_fit)
    region = read_pairs_or_sides(start_region, "start_region", like, None, is_fit)
    if limits is region is NO_BOX and looks_like_box(x0):
        raise TypeError(
            f"x0 is {x0!r:.80}, which looks like bounds. Pass them by keyword, as bounds=. If it is a start, "
            "make it an array."
        )
    points = {name: plain(point, None if name == "x0" else like) for name, point in points.items()}
    integrality, log_scale = plain(integrality, like), plain(log_scale, like)

    example = _example(points, limits, region)
    layout = Layout.of(example, whole_numbers_vary=integrality is not None or not points)
    if isinstance(limits, Pairs) and len(limits.lower) > layout.size:
        layout = Layout.of(example, whole_numbers_vary=True)
    if layout.size == 0:
        raise ValueError("There are no variables: x0 or the bounds are empty.")
    if layout.structure.num_nodes > 2:
        order = KeyOrder(example, layout)
        limits = order.read_bounds(limits, None if x0 is None else layout.leaves(example))
        order.check("start_region", region.lower, region.upper)
        order.check("integrality", integrality)
        order.check("log_scale", log_scale)
        order.check("starts", *points.values())
    point_leaves = [_leaves_of(point, layout, name) for name, point in points.items()]
    start_leaves = jax.tree.leaves(point_leaves)
    box_leaves = _limits_in((limits.lower, limits.upper, region.lower, region.upper))
    dtype = _float_dtype(start_leaves, box_leaves)
    variables = Variables(
        layout,
        bool(points),
        _marked(integrality, layout, "integrality"),
        _marked(log_scale, layout, "log_scale"),
        max(len(points) - 1, 0),
    )

    xp = array_module(box_leaves)
    lower, upper = flat_sides(limits, layout, "bounds", xp)
    start_lower, start_upper = flat_sides(region, layout, "start_region", xp)
    exact = xp.asarray([lower, start_lower, upper, start_upper])
    if xp is np:
        _check_boxes(variables, exact)
        _check_positive(variables, exact)
    box = exact if exact.dtype == dtype else round_inward(exact, dtype)
    if xp is np and box is not exact:
        _check_resolution(variables, exact, box)

    xp = array_module([box, *start_leaves])
    rows = [xp.concatenate([xp.asarray(leaf, dtype).ravel() for leaf in leaves]) for leaves in point_leaves]
    if xp is np:
        for name, row in zip(points, rows, strict=True):
            _check_start(variables, exact, row, name)
    packed = xp.concatenate([box, xp.asarray(rows) if rows else box[:1]])
    if layout.structure.num_nodes > 2 and flax_state_in(example):
        state = jax.tree.leaves(flax_state_in(layout.bare(range(len(layout.shapes)))))
        if len(state) < len(layout.shapes):
            return holding(variables, packed, example, state)
    return variables, packed


def holding(variables: Variables, packed: Any, x0: Any, leaves: Collection[int]) -> tuple[Variables, Any]:
    """What `read_variables` gave, without the leaves with these numbers, which stay as they are in `x0`.

    A leaf is left in if `integrality` calls it a variable, or if its bounds hold it already: checkpoints have those.
    """
    layout = variables.layout
    box = Box.of(packed)
    is_left_in = np.zeros(layout.size, bool) if is_traced([packed]) else box.lower == box.upper
    is_left_in[list(variables.integers)] = True
    places = layout.split(np.arange(layout.size))
    held = [i for i in leaves if not is_left_in[places[i]].all()]
    if not held or not variables.has_x0:
        return variables, packed
    kept = np.delete(np.arange(layout.size), np.concatenate([places[i].ravel() for i in held]))
    if not kept.size:
        raise ValueError(
            "There are no variables: the functions read each field of the module only behind stop_gradient, or "
            "not at all. Remove stop_gradient from those that should vary."
        )
    integers, logarithmic = (
        tuple(np.flatnonzero(np.isin(kept, marked)).tolist())
        for marked in (variables.integers, variables.logarithmic)
    )
    layout = layout.carrying(x0, held)
    return variables._replace(layout=layout, integers=integers, logarithmic=logarithmic), packed[:, kept]


def _has_names(value: Any) -> bool:
    return value is not None and (isinstance(value, dict) or is_labelled(value))


def _named_starts(starts: Any) -> dict[str, Any]:
    if hasattr(starts, "iterrows"):
        starts = [row for _, row in starts.iterrows()]
    if (
        isinstance(starts, Mapping | str)
        or not hasattr(starts, "__iter__")
        or getattr(starts, "ndim", 1) == 0
    ):
        raise TypeError(
            f"starts must be a sequence of points, each like x0; got {starts!r:.80}. For a number of random "
            "starts, use method=jaxglob.Multistart(starts=...)."
        )
    return {f"starts[{i}]": point for i, point in enumerate(starts)}


def _example(points: dict[str, Any], limits: Bounds, region: Bounds) -> Any:
    """A value in the structure of the variables. A start that is a bare vector leaves that to the boxes."""
    if "x0" in points:
        return points["x0"]
    if not points:
        return example_of(limits, region)
    first = next(iter(points.values()))
    layout = Layout.of(first)
    if layout.structure.num_nodes == 1 and len(layout.shapes[0]) <= 1 and not (limits is region is NO_BOX):
        boxed = example_of(limits, region)
        return boxed if Layout.of(boxed).size >= layout.size else first
    return first


def _leaves_of(point: Any, layout: Layout, name: str) -> list[Any]:
    if name == "x0":
        return layout.leaves(point)
    is_vector = is_flat(point, layout) and len(point) == layout.size
    if (is_vector or (layout.size == 1 and is_flat([point], layout))) and not is_complex(point):
        return [point]
    try:
        leaves = layout.leaves(point)
        if tuple(map(np.shape, leaves)) == layout.shapes and not is_complex(leaves):
            return leaves
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} does not fit the variables, which have structure {layout.structure} and shapes "
        f"{list(layout.shapes)}; got {point!r:.80}. starts is a sequence of points, each like x0."
    )


def _limits_in(sides: Any) -> list[Any]:
    """Without what a module among them only carries."""
    leaves = jax.tree.leaves(sides)
    if all(isinstance(leaf, (*NUMBERS, np.ndarray)) for leaf in leaves):
        return [leaf for leaf in leaves if getattr(leaf, "dtype", None) != np.dtype(object)]
    return jax.tree.leaves(Layout.of(sides, whole_numbers_vary=True).leaves(sides))


def _float_dtype(start_leaves: list[Any], box_leaves: list[Any]) -> np.dtype:
    """The widest float among the arrays of `x0`, or else of the boxes, or else JAX's default."""
    for leaves in (start_leaves, box_leaves):
        widest = 0
        for leaf in leaves:
            dtype = getattr(leaf, "dtype", None)
            if dtype is None and isinstance(leaf, NUMBERS):
                continue
            if dtype is None or not (dtype.kind in "fciub" or jnp.issubdtype(dtype, jnp.floating)):
                raise TypeError(
                    f"x0, bounds and start_region must hold real numbers or complex ones; got {leaf!r:.80}."
                )
            if dtype.kind not in "iub" and not getattr(leaf, "weak_type", False):
                widest = max(widest, dtype.itemsize // (2 if dtype.kind == "c" else 1))
        if widest:
            return jax.dtypes.canonicalize_dtype(np.float64 if widest > 4 else np.float32)
    return jax.dtypes.canonicalize_dtype(np.float64)


def round_inward(exact: Any, dtype: np.dtype) -> Any:
    """Rows of lower limits and then as many of upper ones, in a narrower dtype and never wider than given."""
    half = len(exact) // 2
    xp = array_module([exact])
    with np.errstate(over="ignore"):
        nearest = exact.astype(dtype)
    inward = np.array([[1]] * half + [[-1]] * half, dtype)
    widened = xp.where(inward > 0, nearest.astype(exact.dtype) < exact, nearest.astype(exact.dtype) > exact)
    held = nearest if xp is np else jax.lax.stop_gradient(nearest)  # nextafter has no derivative
    moved = xp.nextafter(held, inward * dtype.type(np.inf))
    box = xp.where(widened, moved if xp is np else moved + xp.nan_to_num(nearest - held), nearest)
    # Equal bounds that the dtype cannot hold have no inside: take the nearest number.
    crossed = box[:half] > box[half:]
    return xp.where(xp.concatenate([crossed, crossed]), nearest, box)


def _marked(flags: Any, layout: Layout, name: str) -> tuple[int, ...]:
    if flags is None:
        return ()
    try:
        return tuple(np.flatnonzero(spread(flags, layout, 0, np, name)).tolist())
    except UnknownName:
        raise
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be concrete booleans: one for all, or one a variable ({layout.size} here), flat, by "
            f"name or in the structure of the variables; got {flags!r:.80}."
        ) from None


def _check_positive(variables: Variables, box: np.ndarray) -> None:
    for i in variables.logarithmic:
        for name, (lower, upper) in (("bounds", box[::2, i]), ("start_region", box[1::2, i])):
            if -np.inf < lower < 0 or upper <= 0:
                raise ValueError(
                    f"log_scale needs positive variables, but {variables.layout.name(i)} has {name} ({lower}, "
                    f"{upper}). Raise the limit, or give log_scale for the other variables only."
                )


def _check_boxes(variables: Variables, box: np.ndarray) -> None:
    lows, highs = box[:2], box[2:]
    for name, lower, upper in zip(("bounds", "start_region"), lows, highs, strict=True):
        for faulty, fault in (
            (np.isnan(lower) | np.isnan(upper), "a limit is NaN. Use None or an infinity for no limit"),
            (lower > upper, _REVERSED),
            ((lower == np.inf) | (upper == -np.inf), "no finite number lies between. Check the signs"),
        ):
            for i in np.flatnonzero(faulty).tolist():
                raise ValueError(f"{name} for {variables.layout.name(i)}: ({lower[i]}, {upper[i]}); {fault}.")
    for i in np.flatnonzero(lows.max(axis=0) > highs.min(axis=0)).tolist():
        raise ValueError(
            f"start_region lies outside the bounds for {variables.layout.name(i)}. Make them overlap."
        )
    for i in variables.integers:
        if np.ceil(lows[0, i]) > np.floor(highs[0, i]):
            raise ValueError(
                f"{variables.layout.name(i)} is an integer variable, but its bounds ({lows[0, i]}, "
                f"{highs[0, i]}) hold no whole number. Widen them."
            )


def _check_resolution(variables: Variables, exact: np.ndarray, box: np.ndarray) -> None:
    """Refuse a range in which rounding has left few numbers, or none."""
    with np.errstate(over="ignore", invalid="ignore"):
        least = np.fmax(np.finfo(box.dtype).tiny, FEWEST_NUMBERS * np.spacing(np.abs(box[:2])))
        closed = (exact[:2] < exact[2:]) & ~(box[2:] - box[:2] >= least)
    for row, i in np.argwhere(closed).tolist():
        raise ValueError(
            f"{('bounds', 'start_region')[row]} for {variables.layout.name(i)}: {box.dtype} cannot resolve the "
            f"range ({exact[row, i]}, {exact[row + 2, i]}). {FLOAT64_ADVICE} Then give no float32 arrays in x0 "
            "or the bounds. Or shift and scale the variable."
        )


def _check_start(variables: Variables, box: np.ndarray, start: np.ndarray, name: str) -> None:
    # Compared in the dtype of x0, so that a start on a bound is not refused for its rounding.
    with np.errstate(over="ignore"):
        lower, upper = box[::2].astype(start.dtype)
    for i in np.flatnonzero(~(np.isfinite(start) & (lower <= start) & (start <= upper))).tolist():
        raise ValueError(
            f"{name} must be finite and inside the bounds, but {variables.layout.name(i)} = {start[i]} with bounds "
            f"({lower[i]}, {upper[i]}). Move it inside, or leave it out."
        )
    for i in (i for i in variables.logarithmic if start[i] <= 0):
        raise ValueError(
            f"log_scale needs positive variables, but {name} has {variables.layout.name(i)} = {start[i]}. Start "
            "above zero."
        )
