"""The search space as the methods see it: flat vectors, in the user's units unless `logarithms` has mapped them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.magnitudes import Hints, Magnitudes, Ruler
from jaxglob.problem.region import start_region
from jaxglob.problem.variables import Box, Variables


class Unpadded(NamedTuple):
    """What a padded problem was, as data."""

    n: Any
    start_count: Any
    logarithmic: Any
    """A mask, or None if the plan has it."""


class Space(NamedTuple):
    lower: jax.Array
    upper: jax.Array
    """The bounds, infinite where there is no limit."""
    start_lower: jax.Array
    start_upper: jax.Array
    """The start region, finite and inside the bounds. Within distant limits it is the part around `x0`."""
    scale: jax.Array
    """A positive length for each variable: the width of the start region. Near a point, use `length`."""
    x0: jax.Array | None
    """In a padded space it is always some point, and `has_x0` says whether the user gave it."""
    integer: np.ndarray | None
    """A static mask of the integer variables, if there are any."""
    valid: jax.Array
    """Whether the inputs made sense. Only traced ones can get this far without doing so."""
    magnitudes: Magnitudes | None = None
    ruler: Any = None
    hints: Any = None
    """These three are None if `scale` holds everywhere."""
    starts: jax.Array | None = None
    """If the user gave several first points, all of them as rows, of which the first is `x0`."""
    logarithmic: Any = None
    """A mask of the variables with `log_scale`, if there may be any. A method never sees one."""
    unpadded: Unpadded | None = None

    @classmethod
    def unpack(cls, variables: Variables, box: jax.Array, unpadded: Unpadded | None = None) -> "Space":
        """The space for the output of `read_variables`."""
        lower, start_lower, upper, start_upper, _ = Box.of(box)
        starts = Box.starts(box) if variables.has_x0 else None
        integer, logarithmic = _mask(variables.integers, lower), _mask(variables.logarithmic, lower)
        has_x0 = variables.has_x0 if unpadded is None else unpadded.start_count > 0
        if unpadded is not None and unpadded.logarithmic is not None:
            logarithmic = unpadded.logarithmic
        valid = jnp.bool_(True)
        if logarithmic is not None:
            valid = ~logarithmic | (lower >= 0) | (lower == -jnp.inf)
            lower = jnp.where(logarithmic, jnp.maximum(lower, jnp.finfo(box.dtype).tiny), lower)
        start_lower, start_upper = jnp.maximum(start_lower, lower), jnp.minimum(start_upper, upper)
        valid &= (start_lower <= start_upper) & (start_lower < jnp.inf) & (start_upper > -jnp.inf)
        anchors = jnp.full_like(lower[None], jnp.nan)
        if starts is not None:
            # Bounds are rounded inward, so a start on a bound may be one step outside.
            slack = jnp.finfo(box.dtype).eps * jnp.abs(starts)
            is_inside = (lower[None] <= starts + slack) & (starts - slack <= upper[None])
            valid &= (jnp.isfinite(starts) & is_inside).all(axis=0) | jnp.logical_not(has_x0)
            anchors = jnp.where(has_x0, jnp.clip(starts, start_lower[None], start_upper[None]), anchors)
        start_lower, start_upper, magnitudes, reach = start_region(
            start_lower, start_upper, anchors, integer, logarithmic
        )
        scale = jnp.where(
            start_upper > start_lower, start_upper - start_lower, jnp.minimum(upper - lower, reach)
        )
        scale = jnp.where(scale > 0, scale, 1)

        if integer is not None:
            lower, upper = (
                jnp.where(integer, jnp.ceil(lower), lower),
                jnp.where(integer, jnp.floor(upper), upper),
            )
            valid &= lower <= upper
            start_lower, start_upper = (
                jnp.clip(start_lower, lower, upper),
                jnp.clip(start_upper, lower, upper),
            )
        ruler = Ruler.of(magnitudes, scale, upper - lower, integer)
        if logarithmic is not None:
            ruler = ruler.relative_where(logarithmic, lower, upper, integer)
        space = cls(
            lower, upper, start_lower, start_upper, scale, None, integer, valid.all(), magnitudes, ruler
        )
        no_hints = Hints(jnp.bool_(False), jnp.bool_(False))
        space = space._replace(hints=no_hints, logarithmic=logarithmic, unpadded=unpadded)
        if starts is None:
            return space
        starts = space.project(jnp.where(has_x0, starts, start_lower[None]))
        hints = Hints(*(hint & has_x0 for hint in space.given(starts[0]).hints))
        return space._replace(x0=starts[0], starts=starts if len(starts) > 1 else None, hints=hints)

    @property
    def size(self) -> int:
        """The length of a point, with any padding."""
        return self.lower.shape[0]

    @property
    def n(self) -> Any:
        """The number of variables, which in a padded space is traced."""
        return self.size if self.unpadded is None else self.unpadded.n

    @property
    def is_padding(self) -> Any:
        return np.arange(self.size, dtype=np.int32) >= self.n

    def for_n(self, formula: Callable[[int], Any]) -> Any:
        """`formula(n)`, for a formula in Python or NumPy. A padded space looks it up in a table."""
        if self.unpadded is None:
            return formula(self.size)
        table = np.array([formula(n) for n in range(1, self.size + 1)])
        table = table.astype(self.dtype if table.dtype.kind == "f" else np.int32)
        return jax.lax.dynamic_index_in_dim(table, self.n - 1, keepdims=False, allow_negative_indices=False)

    @property
    def start_count(self) -> Any:
        """How many first points the user gave, `x0` included."""
        if self.unpadded is not None:
            return self.unpadded.start_count
        return 0 if self.x0 is None else 1 if self.starts is None else len(self.starts)

    @property
    def has_x0(self) -> Any:
        return self.start_count > 0

    @property
    def opening_rows(self) -> Any:
        """How many starts are evaluated before the search begins. A lone `x0` is the search's own first point."""
        count = self.start_count
        return count * (count > 1) if isinstance(count, int) else jnp.where(count > 1, count, 0)

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def continuous(self) -> jax.Array:
        """The variables that a derivative can move: neither fixed nor integer."""
        movable = self.lower < self.upper
        return movable if self.integer is None else movable & ~self.integer

    @property
    def generous(self) -> jax.Array:
        """The variables that are taken to be far smaller than their box."""
        return jnp.zeros(self.size, bool) if self.magnitudes is None else self.magnitudes.generous(self.hints)

    def is_open(self) -> jax.Array:
        """Whether any bound is infinite."""
        return (jnp.isinf(self.lower) | jnp.isinf(self.upper)).any()

    def takes_hints(self) -> jax.Array:
        """Whether any best point could give a hint. None does in an ordinary box."""
        if self.magnitudes is None:
            return jnp.bool_(False)
        return (self.magnitudes.telling | self.magnitudes.positive).any()

    def spreads_unevenly(self) -> jax.Array:
        """Whether `spread` can differ from `from_unit`."""
        if self.magnitudes is None:
            return jnp.bool_(False)
        return (self.generous | self.magnitudes.positive).any()

    def given(self, best: jax.Array, is_lost: jax.Array | bool = False) -> "Space":
        """The space in the light of the best point. A search `is_lost` if its values have told it nothing."""
        if self.magnitudes is None:
            return self
        return self._replace(hints=self.magnitudes.hints(best, is_lost))

    def measured_by(self, length: jax.Array) -> "Space":
        """The space as one local search sees it."""
        return self._replace(scale=length, magnitudes=None, ruler=None, hints=None)

    def whole(self) -> "Space":
        """The space whose start region reaches to distant limits too."""
        if self.magnitudes is None:
            return self
        is_cut = self.magnitudes.distant & jnp.isfinite(self.magnitudes.upper - self.magnitudes.lower)
        return self._replace(
            start_lower=jnp.where(is_cut, self.magnitudes.lower, self.start_lower),
            start_upper=jnp.where(is_cut, self.magnitudes.upper, self.start_upper),
        )

    def length(self, x: jax.Array) -> jax.Array:
        """For each entry of the points `x`, the length by which work near them measures that variable.

        In an ordinary box it is `scale`. It follows |x| in a generous one, in the low decades of a positive
        range, and far outside the start region.
        """
        if self.ruler is None:
            return jnp.broadcast_to(self.scale, x.shape)
        return self.ruler.length(self.hints, jnp.asarray(x), self.lower)

    def spread(self, unit: jax.Array, turns: jax.Array) -> jax.Array:
        """Starts, from rows of the unit cube. `turns` has a whole number a row, which picks the scale of its draw.

        Every fourth turn, from 0 on, is `from_unit`, as all are in an ordinary box. The others cover the
        magnitudes inside a generous box and the decades of a positive range.
        """
        if self.magnitudes is None:
            return self.from_unit(unit)
        return self.project(self.magnitudes.draw(self.hints, unit, turns, self._evenly(unit)))

    def with_starts(self, x: jax.Array, numbers: jax.Array) -> jax.Array:
        """The points `x`, with the user's starts in place of those whose numbers they have."""
        if self.starts is None:
            return x
        given = self.starts[jnp.clip(numbers, 0, len(self.starts) - 1)]
        return jnp.where((numbers < self.opening_rows)[:, None], given, x)

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest allowed points: finite, inside the bounds and whole where they must be."""
        with jax.numpy_rank_promotion("allow"):
            x = jnp.where(jnp.isfinite(x), x, self.start_lower)
            if self.integer is not None:
                x = jnp.where(self.integer, jnp.round(x), x)
            return jnp.clip(x, self.lower, self.upper)

    def from_unit(self, unit: jax.Array) -> jax.Array:
        """Map points of the unit cube to the start region, giving each whole number an equal share."""
        return self.project(self._evenly(unit))

    def _evenly(self, unit: jax.Array) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            if self.integer is None:
                return self.start_lower + unit * (self.start_upper - self.start_lower)
            margin = 0.5 * self.integer.astype(self.dtype)
            return self.start_lower - margin + unit * (self.start_upper - self.start_lower + 2 * margin)


def _mask(positions: tuple[int, ...], like: jax.Array) -> np.ndarray | None:
    if not positions:
        return None
    mask = np.zeros(len(like), bool)
    mask[list(positions)] = True
    return mask
