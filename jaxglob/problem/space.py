"""The search space as the methods see it: flat vectors, in the user's units unless `logarithms` has mapped them."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.backend import Array, if_needed, namespace
from jaxglob.problem.magnitudes import Hints, Magnitudes, Ruler
from jaxglob.problem.region import start_region
from jaxglob.problem.variables import Box, Variables


class Space(NamedTuple):
    lower: Array
    upper: Array
    """The bounds, infinite where there is no limit."""
    start_lower: Array
    start_upper: Array
    """The start region, finite and inside the bounds. Within distant limits it is the part around `x0`."""
    scale: Array
    """A positive length for each variable: the width of the start region. Near a point, use `length`."""
    x0: Array | None
    integer: np.ndarray | None
    """A static mask of the integer variables, if there are any."""
    valid: Array
    """Whether the inputs made sense. Only traced ones can get this far without doing so."""
    magnitudes: Magnitudes | None = None
    ruler: Any = None
    hints: Any = None
    """These three are None if `scale` holds everywhere."""
    starts: Array | None = None
    """If the user gave several first points, all of them as rows, of which the first is `x0`."""
    logarithmic: Any = None
    """A mask of the variables with `log_scale`, if there are any. A method never sees one."""
    periodic: Any = None
    """A mask of the variables whose two bounds are one place, their *seam*, if the search has found any."""
    table: Any = None
    """A `Table`, if the function treats its variables as rows."""
    is_open: Array = np.True_
    """Whether any of the user's bounds is infinite."""

    @classmethod
    @np.errstate(all="ignore")
    def unpack(cls, variables: Variables, box: Array) -> "Space":
        """The space for the output of `read_variables`."""
        xp, (lower, start_lower, upper, start_upper, _) = namespace(box), Box.of(box)
        starts = Box.starts(box) if variables.has_x0 else None
        integer, logarithmic = _mask(variables.integers, lower), _mask(variables.logarithmic, lower)
        valid = np.True_
        if logarithmic is not None:
            valid = ~logarithmic | (lower >= 0) | (lower == -xp.inf)
            lower = xp.where(logarithmic, xp.maximum(lower, xp.finfo(box.dtype).tiny), lower)
        start_lower, start_upper = xp.maximum(start_lower, lower), xp.minimum(start_upper, upper)
        valid &= (start_lower <= start_upper) & (start_lower < xp.inf) & (start_upper > -xp.inf)
        anchors = xp.full_like(lower[None], xp.nan)
        if starts is not None:
            # Bounds are rounded inward, so a start on a bound may be one step outside.
            slack = xp.finfo(box.dtype).eps * xp.abs(starts)
            is_inside = (lower[None] <= starts + slack) & (starts - slack <= upper[None])
            valid &= (xp.isfinite(starts) & is_inside).all(axis=0)
            anchors = xp.clip(starts, start_lower[None], start_upper[None])
        start_lower, start_upper, magnitudes, reach = start_region(
            start_lower, start_upper, anchors, integer, logarithmic
        )
        scale = xp.where(
            start_upper > start_lower, start_upper - start_lower, xp.minimum(upper - lower, reach)
        )
        scale = xp.where(scale > 0, scale, 1)

        if integer is not None:
            lower, upper = (
                xp.where(integer, xp.ceil(lower), lower),
                xp.where(integer, xp.floor(upper), upper),
            )
            valid &= lower <= upper
            start_lower, start_upper = (
                xp.clip(start_lower, lower, upper),
                xp.clip(start_upper, lower, upper),
            )
        ruler = Ruler.of(magnitudes, scale, upper - lower, integer)
        if logarithmic is not None:
            ruler = ruler.relative_where(logarithmic, lower, upper, integer)
        space = cls(
            lower, upper, start_lower, start_upper, scale, None, integer, valid.all(), magnitudes, ruler
        )
        is_open = (xp.isinf(lower) | xp.isinf(upper)).any()
        space = space._replace(hints=Hints(np.False_, np.False_), logarithmic=logarithmic, is_open=is_open)
        if starts is None:
            return space
        starts = space.project(starts)
        return space.given(starts[0])._replace(x0=starts[0], starts=starts if len(starts) > 1 else None)

    @property
    def xp(self) -> ModuleType:
        """NumPy, or inside a trace JAX."""
        return namespace(self.lower)

    @property
    def size(self) -> int:
        return self.lower.shape[0]

    @property
    def start_count(self) -> int:
        """How many first points the user gave, `x0` included."""
        return 0 if self.x0 is None else 1 if self.starts is None else len(self.starts)

    @property
    def opening_rows(self) -> int:
        """How many starts are evaluated before the search begins. A lone `x0` is the search's own first point."""
        return 0 if self.starts is None else len(self.starts)

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def continuous(self) -> Array:
        """The variables that a derivative can move: neither fixed nor integer."""
        movable = self.lower < self.upper
        return movable if self.integer is None else movable & ~self.integer

    @property
    def generous(self) -> Array:
        """The variables that are taken to be far smaller than their box."""
        return np.zeros(self.size, bool) if self.magnitudes is None else self.magnitudes.generous(self.hints)

    def takes_hints(self) -> Array:
        """Whether any best point could give a hint. None does in an ordinary box."""
        return (
            np.False_
            if self.magnitudes is None
            else (self.magnitudes.telling | self.magnitudes.positive).any()
        )

    def given(self, best: Array, is_lost: Array | bool = False) -> "Space":
        """The space in the light of the best point. A search `is_lost` if its values have told it nothing."""
        if self.magnitudes is None:
            return self
        return self._replace(hints=self.magnitudes.hints(best, is_lost))

    def measured_by(self, length: Array) -> "Space":
        """The space as one local search sees it."""
        return self.unrolled()._replace(scale=length, magnitudes=None, ruler=None, hints=None)

    def along(self, variables: Array) -> "Space":
        """The space of these variables alone."""
        whole, xp = self._replace(table=None), self.xp
        return jax.tree.map(lambda leaf: xp.asarray(leaf)[..., variables] if np.ndim(leaf) else leaf, whole)

    def joined(self, periodic: Array | None) -> "Space":
        """With these variables periodic. In NumPy a space that has none does no work for them."""
        is_plain = periodic is None or (self.xp is np and not periodic.any())
        return self if is_plain else self._replace(periodic=periodic)

    def unrolled(self) -> "Space":
        """The space in which periodic variables have no bounds. `wrap` brings its points back."""
        if self.periodic is None:
            return self
        lower = self.xp.where(self.periodic, -np.inf, self.lower)
        upper = self.xp.where(self.periodic, np.inf, self.upper)
        return self._replace(lower=lower, upper=upper, periodic=None)

    @property
    def periods(self) -> Array:
        """Zero for a variable that is not periodic."""
        xp, periodic = self.xp, self.periodic is not None and self.periodic
        return xp.where(periodic, self.upper, 0) - xp.where(periodic, self.lower, 0)

    @np.errstate(all="ignore")
    def wrap(self, x: Array) -> Array:
        """The points, with each periodic variable brought inside its bounds by whole turns."""
        if self.periodic is None:
            return x

        def wrapped() -> Array:
            xp, periods = self.xp, self.periods
            turns = xp.floor((x - self.lower) / periods)
            is_outside = self.periodic & ((x < self.lower) | (x > self.upper))
            return xp.where(is_outside, self.clip(x - turns * periods), x)

        return if_needed(self.periodic.any(), wrapped, x)

    def offset(self, x: Array, origin: Array) -> Array:
        """`x - origin`, across a seam where that is shorter."""
        return x - origin if self.periodic is None else shortest(x - origin, self.periods)

    def whole(self) -> "Space":
        """The space whose start region reaches to distant limits too."""
        if self.magnitudes is None:
            return self
        xp = self.xp
        is_cut = self.magnitudes.distant & xp.isfinite(self.magnitudes.upper - self.magnitudes.lower)
        return self._replace(
            start_lower=xp.where(is_cut, self.magnitudes.lower, self.start_lower),
            start_upper=xp.where(is_cut, self.magnitudes.upper, self.start_upper),
        )

    def length(self, x: Array) -> Array:
        """For each entry of the points `x`, the length by which work near them measures that variable.

        In an ordinary box it is `scale`. It follows |x| in a generous one, in the low decades of a positive
        range, and far outside the start region.
        """
        if self.ruler is None:
            return self.xp.broadcast_to(self.scale, x.shape)
        return self.ruler.length(self.hints, x, self.lower)

    def spread(self, unit: Array, turns: Array) -> Array:
        """Starts, from rows of the unit cube. `turns` has a whole number a row, which picks the scale of its draw.

        Every fourth turn, from 0 on, is `from_unit`, as all are in an ordinary box. The others cover the
        magnitudes inside a generous box and the decades of a positive range.
        """
        magnitudes, even = self.magnitudes, self._evenly(unit)
        if magnitudes is None:
            return self.project(even)
        is_uneven = (self.generous | magnitudes.positive).any()
        return self.project(
            if_needed(is_uneven, lambda: magnitudes.draw(self.hints, unit, turns, even), even)
        )

    def with_starts(self, x: Array, numbers: Array) -> Array:
        """The points `x`, with the user's starts in place of those whose numbers they have."""
        if self.starts is None:
            return x
        given = self.starts[self.xp.clip(numbers, 0, len(self.starts) - 1)]
        return self.xp.where((numbers < self.opening_rows)[:, None], given, x)

    def project(self, x: Array) -> Array:
        """The nearest allowed points: finite, wrapped, inside the bounds and whole where they must be."""
        xp = self.xp
        x = self.wrap(xp.where(xp.isfinite(x), x, self.start_lower))
        return self.clip(x if self.integer is None else xp.where(self.integer, xp.round(x), x))

    def clip(self, x: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(x, self.lower), self.upper)

    def from_unit(self, unit: Array) -> Array:
        """Map points of the unit cube to the start region, giving each whole number an equal share."""
        return self.project(self._evenly(unit))

    def _evenly(self, unit: Array) -> Array:
        margin = 0 if self.integer is None else 0.5 * self.integer.astype(self.dtype)
        return self.start_lower - margin + unit * (self.start_upper - self.start_lower + 2 * margin)


def shortest(offsets: Array, periods: Array) -> Array:
    """Less the whole turns. A period of zero leaves its entry as it is."""
    xp = namespace(offsets)
    return xp.where(
        periods > 0, offsets - periods * xp.round(offsets / xp.where(periods > 0, periods, 1)), offsets
    )


def _mask(positions: tuple[int, ...], like: Array) -> np.ndarray | None:
    if not positions:
        return None
    mask = np.zeros(len(like), bool)
    mask[list(positions)] = True
    return mask
