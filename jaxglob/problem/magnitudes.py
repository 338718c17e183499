"""Boxes whose width is no guide to the size of a variable.

People write 1e10 to mean "no limit", and (1e-6, 1e3) for a rate that may lie in any decade. But a box of +-1e10
may also be tight, in small units. So it is searched like any other until the best point shows that the variables are
far smaller than their box. That keeps a search the same in any units, and no ordinary box is ever searched more
closely near zero.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, select

REACH = 3.0
"""Without limits, starts are drawn within this many times |x0| of x0."""

# Ratios of a box's width to the size of its variable, which is 1 where nothing else is known.
WIDE = 1e3
"""From here on the width may mislead,"""
HUGE = 1e4
"""and from this width on, one small value is evidence of that."""
DISTANT = 1e6
"""Beside an x0, such limits are too far away to set the scale,"""
ENDLESS = 1e19
"""and these are so even without one."""

KNEE = 1 / 30
"""Below this share of its guessed size, a variable in a generous box is drawn evenly."""
LOW_SHARE, LEAST_SHARE = 1e-2, 1e-6
"""Of a positive range: below the first a variable is in the low decades, and the second is its shortest length."""
FAR_SHARE = 0.5
"""Far outside the start region, a variable's length is this share of its size."""
LEAST_DEPTH, MOST_DEPTH = 7, 32
"""Logarithmic draws in (0, b) reach down to between b exp(-7) and b exp(-32)."""


class Hints(NamedTuple):
    """What the best point so far tells of the variables."""

    are_small: Array
    """Whether some are far smaller than their box."""
    are_low: Array
    """Whether a good share lie in the low decades of a positive range. A few may do so by chance."""


class Magnitudes(NamedTuple):
    """What is known of the size of each variable."""

    lower: Array
    upper: Array
    """The whole region from which starts may come. Both are finite."""
    size: Array
    """A guess: |x0|, or else the least size that the box allows, and then at least 1."""
    suspect: Array
    """Whether the box may be generous: far wider than the variable will ever be."""
    telling: Array
    """Whether it is so wide that a small best value there shows all the suspects to be generous."""
    distant: Array
    """Whether it is so wide that the first starts ignore it."""
    positive: Array
    """Whether it is a positive range over several decades."""
    levels: Array
    """Rows: the two limits after `compress`, and the least and most depth of a logarithmic draw."""

    @classmethod
    def of(
        cls,
        lower: Array,
        upper: Array,
        boxed: Array,
        x0: Array,
        integer: np.ndarray | None,
    ) -> "Magnitudes":
        """For a finite region, which was given where it is `boxed` and was guessed elsewhere. `x0` may be 0."""
        xp = namespace(lower)
        width = upper - lower
        size = xp.maximum(xp.maximum(lower, -upper), 1)
        is_huge, is_distant = width >= HUGE, width >= ENDLESS
        # Zero has no size, and a start on a limit only repeats the limit.
        is_known = (x0 != 0) & (lower < x0) & (x0 < upper)
        size = xp.where(is_known, xp.abs(x0), size)
        is_small = boxed & is_known & (width > WIDE * size)
        # One small entry among many may be chance.
        is_huge |= is_known & (_signs(is_known, is_small, 2).sum() > 0)
        is_distant |= (is_small & is_huge & (width > DISTANT * size)).any()
        suspect = boxed & (width > WIDE * size)
        telling = suspect & is_huge
        distant = telling & is_distant & (width > DISTANT * size)
        positive = boxed & (lower >= 0) & (upper > WIDE * _at_least(lower, 1, integer))

        is_floored = positive & (lower > 0)
        depth = xp.log(xp.clip(upper / xp.where(is_floored, lower, 1), 1, xp.finfo(lower.dtype).max))
        depths = xp.where(is_floored[None], depth[None], np.array([[LEAST_DEPTH], [MOST_DEPTH]], lower.dtype))
        levels = xp.concatenate([compress(xp.stack([lower, upper]), KNEE * size[None]), depths])
        return cls(lower, upper, size, suspect, telling, distant, positive, levels)

    def hints(self, best: Array, is_lost: Array | bool) -> Hints:
        is_small = self.telling & (is_lost | (WIDE * abs(best) < self.upper - self.lower))
        is_low = self.positive & (best > self.lower) & (best < LOW_SHARE * self.upper)
        return Hints(is_small.any(), _signs(self.positive, is_low, 5).sum() > 0)

    def generous(self, hints: Hints) -> Array:
        return self.distant | (self.suspect & hints.are_small)

    def draw(self, hints: Hints, unit: Array, turns: Array, even: Array) -> Array:
        """Points from rows of the unit cube, given the `even` draws from the start region.

        turn % 4   generous box                          positive range
        0          even                                  even
        1          up to 30 times the guessed size       logarithmic if the best point is low
        2          up to a size that varies by turn      even
        3          all sizes, or even if it is distant   logarithmic
        """
        xp = namespace(self.lower)
        turn = xp.asarray(_TURNS, unit.dtype)[turns % len(_TURNS)]
        kind, least_reach, reach_share, depth_share = turn.T[..., None]
        low, high, least_depth, most_depth = self.levels

        reach = least_reach + reach_share * xp.maximum(-low, high)
        low, high = xp.minimum(xp.maximum(low, -reach), high), xp.maximum(xp.minimum(high, reach), low)
        level = low + unit * (high - low)
        depth = least_depth + depth_share * (most_depth - least_depth)
        is_logarithmic = self.positive[None] & ((kind >= 3) | ((kind == 1) & hints.are_low))
        is_sized = self.generous(hints)[None] & (kind > 0) & ~(is_logarithmic & (kind >= 3))

        # One exponential serves both: it is `expand` for the first, and a share of the upper limit for the second.
        power = xp.exp(xp.where(is_sized, xp.abs(level), (unit - 1) * depth))
        sized = xp.sign(level) * (KNEE * self.size[None]) * (power - 1)
        x = xp.where(is_sized, sized, xp.where(is_logarithmic, self.upper[None] * power, even))
        whole = (1 - unit) * self.lower[None] + unit * self.upper[None]
        return xp.where(self.distant[None] & (kind == 7), whole, x)


class Ruler(NamedTuple):
    """The length of a variable at x is slope * |x|, kept within a floor and a ceiling.

    In an ordinary box both are its width. The floor is never zero, since a variable may pass through zero.
    """

    slope: Array
    ceiling: Array
    floor: Array
    floor_if_small: Array
    floor_if_low: Array
    """The last holds above the lower bound. On it, the size of a variable says nothing."""

    @classmethod
    def of(cls, magnitudes: Magnitudes, scale: Array, width: Array, integer: np.ndarray | None) -> "Ruler":
        """For the width of the start region, and that of the bounds."""
        xp = namespace(scale)
        is_doubted = magnitudes.suspect | magnitudes.positive
        stays_inside = is_doubted & ~magnitudes.distant
        floors = xp.stack([2 * REACH * magnitudes.size, LEAST_SHARE * magnitudes.upper])
        applies = xp.stack([magnitudes.suspect, magnitudes.positive])
        floors = xp.minimum(xp.where(applies, _at_least(floors, 2 * REACH, integer), xp.inf), scale[None])
        return cls(
            xp.where(is_doubted, 2 * REACH, xp.full_like(scale, FAR_SHARE)),
            xp.where(stays_inside, scale, xp.maximum(FAR_SHARE * width, scale)),
            scale,
            *floors,
        )

    def relative_where(
        self, chosen: np.ndarray, lower: Array, upper: Array, integer: np.ndarray | None
    ) -> "Ruler":
        """With lengths in proportion to the chosen variables, which are positive."""
        xp = namespace(lower)
        slope = xp.minimum(upper / lower - 1, 2 * REACH)
        floor = _at_least(slope * lower, 2 * REACH, integer)
        relative = Ruler(slope, xp.full_like(slope, xp.inf), floor, floor, floor)
        return select(chosen & (slope > 0), relative, self)

    def least(self) -> Array:
        """The shortest length at any point, under any hints."""
        return namespace(self.floor).minimum(self.floor_if_small, self.floor_if_low)

    def length(self, hints: Hints, x: Array, lower: Array) -> Array:
        xp = namespace(self.floor)
        floor = select(hints.are_small, self.floor_if_small, self.floor)
        floor = xp.where(hints.are_low & (x > lower), xp.minimum(floor, self.floor_if_low), floor)
        return xp.minimum(xp.maximum(floor, self.slope * abs(x)), self.ceiling)


def _at_least(sizes: Array, least: float, integer: np.ndarray | None) -> Array:
    """Whole numbers have no decades below 1."""
    if integer is None:
        return sizes
    xp = namespace(sizes)
    return xp.where(integer, xp.maximum(sizes, least), sizes)


def _signs(counted: Array, chosen: Array, share: int) -> Array:
    """Terms whose sum is positive if more than one in `share` of the counted are chosen."""
    return share * chosen.astype(np.int32) - counted.astype(np.int32)


def _plan_turns() -> np.ndarray:
    """For each turn: its kind, how far draws in a generous box reach, and how deep those in (0, b)."""
    turns = np.arange(64)
    kind = np.where(turns % 8 == 7, 7, turns % 4)
    # Multiples of the golden ratio fill (0, 1) evenly, and their powers favour the moderate sizes.
    share = ((turns // 4 * 0.618034 + 0.5) % 1) ** 2
    least_reach = np.log1p(np.where(kind == 1, 30, 3) / KNEE)
    return np.stack([kind, least_reach, np.select([kind == 1, kind == 2], [0, share**2], 1), share], axis=1)


_TURNS = _plan_turns()


def compress(x: Array, knee: Array) -> Array:
    """sign(x) log(1 + |x| / knee), which is linear below the knee and logarithmic above it."""
    xp = namespace(x)
    return xp.sign(x) * xp.log1p(xp.minimum(xp.abs(x) / knee, xp.finfo(x.dtype).max / 4))


def expand(level: Array, knee: Array) -> Array:
    xp = namespace(level)
    return xp.sign(level) * knee * xp.expm1(abs(level))
