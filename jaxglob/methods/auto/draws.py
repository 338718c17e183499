"""Candidates for starts, on scales that change from turn to turn, and the choice among them."""

from jaxglob.backend import Array, namespace, take
from jaxglob.engine.ranking import Point, best_row
from jaxglob.problem.space import Space

DECADE = 8
"""Empirical. In a positive range whose ends differ by this factor, small values are as plausible as large ones."""
DOUBLINGS = 10


def spread(space: Space, unit: Array, turns: Array, is_draw: Array) -> Array:
    """As `Space.spread`, and each variable still rises with its entry of `unit`.

    A sweep, which pays for each basin, is widened by at most 8. For a random draw, every fourth turn is logarithmic
    in a positive range, where a narrow width would be rare.
    """
    xp, lower, upper = space.xp, space.start_lower, space.start_upper
    is_positive = is_draw & (turns % 4 == 2)[:, None] & (lower > 0) & (upper > DECADE * lower)
    scaled = xp.where(is_positive, xp.expm1(unit * xp.log(upper / lower)) / (upper / lower - 1), unit)
    is_open, wide = widened(space, unit, turns, turns // 3 % xp.where(is_draw, DOUBLINGS, 3))
    return space.spread(xp.where(is_open, wide, scaled), turns)


def widened(space: Space, unit: Array, turns: Array, doublings: Array) -> tuple[Array, Array]:
    """Which entries look beyond the start region, and `unit` widened by 2 to the power of 1 + `doublings` for them.

    Variables that lack a bound do so at every third turn, since a guess is often wrong by a factor.
    """
    is_open = ~space.xp.isfinite(space.upper - space.lower) & (turns % 3 == 2)[:, None]
    return is_open, 0.5 + (unit - 0.5) * (2 << doublings).astype(space.dtype)[:, None]


def best_of_each(places: int, candidates: Point, scores: Array) -> tuple[Point, Array]:
    """The candidates of each place are consecutive rows. The lowest score wins among the most feasible."""
    rows = best_row(scores.reshape(places, -1), candidates.violation.reshape(places, -1))
    return take((candidates, scores), rows + len(scores) // places * namespace(scores).arange(places))
