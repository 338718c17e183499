"""A Jacobian by differences that is good enough to tell its rank."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import repeat, when
from jaxglob.fitting.covariance import constant

POINTS = 3
"""For each variable: one to learn its effect, and two for the slope."""
MOST_RETRIES = 3
"""Of the two, with a shorter step. They are made only where the budget has room."""

# A bend is the step over the length in which the slope changes by its own size.
SLIGHT, SHARP = 1e-3, 0.3
SAFETY = 10
"""How many times its estimate the error of a slope may be."""


Columns = Callable[[Any, Any], Any]
"""Given `(coordinates, wanted)`, it has as column i the outputs at x with entry i moved to `coordinates[i]`."""


class Slopes(NamedTuple):
    matrix: Any
    errors: Any
    """A bound on the error of each entry."""
    calls: Any
    were_shortened: Any


class _Best(NamedTuple):
    """For each variable, the pair of points that bent least, and the step to try next if one is `wanted`."""

    slopes: Slopes
    bend: Any
    step: Any
    wanted: Any


def jacobian_by_differences(
    at: Columns,
    x: Any,
    values: Any,
    count: int,
    lower: Any,
    upper: Any,
    most_calls: Any,
    xp: ModuleType,
    steps: Any = None,
) -> Slopes:
    """Second-order differences inside the bounds, with a column of zeros where they are equal.

    The outputs are `values` at `x` itself, and the first `count` are residuals. Any `steps` are taken as they are.
    """
    eps, room = float(np.finfo(x.dtype).eps), xp.maximum(upper - x, x - lower)
    share, movable, size = eps ** (1 / 3), room > 0, xp.abs(x)

    def quotients(step: Any, wanted: Any) -> tuple[Any, Any]:
        moved = xp.clip(x + step, lower, upper)
        step = xp.where(moved != x, moved - x, 1)
        return step[None], xp.where(wanted[None], at(moved, wanted) - values[:, None], 0) / step[None]

    def inward(step: Any) -> Any:
        step = xp.minimum(step, room / 2)
        return xp.where(x + 2 * step <= upper, step, -step)

    def norms(columns: Any) -> Any:
        return xp.linalg.norm(constant(columns[:count], xp), axis=0)

    # It differs from the usual step, so that it adds a fourth point to the three of the slope.
    usual = share * xp.where(size > 0, size, 1) if steps is None else steps
    aside, probe = quotients(0.6 * inward(usual), movable)
    effects = xp.where(xp.isfinite(norms(probe)), norms(probe), 0)
    # |x| is too short a length for an offset near zero, and too long for the position of a narrow peak. The length
    # over which a variable changes the residuals by the size of the model's terms corrects it.
    terms = xp.maximum(_median_of_positive(effects * size, xp), norms(values))
    natural = xp.where(effects > 0, terms, 0) / xp.where(effects > 0, effects, 1)
    longest = 1e3 * xp.maximum(size, 1)
    length = xp.clip(xp.maximum(xp.minimum(size, natural), 1e-3 * natural), 1e-3 * size, longest)
    blur = eps * xp.maximum(size, natural)

    def attempt(best: _Best) -> _Best:
        step = inward(best.step)
        is_centred = (lower <= x - step) & (x - step <= upper)
        near, first = quotients(step, best.wanted)
        far, second = quotients(xp.where(is_centred, -step, 2 * step), best.wanted)
        # The slope at x of the parabola through the three points.
        bending = _ratio(second - first, far - near, xp)
        matrix = first - near * bending
        # The cubic through the fourth has another slope, by about the truncation and the noise of this one.
        cubic = _ratio(_ratio(probe - first, aside - near, xp) - bending, aside - far, xp) * far
        rounding = (
            eps * (xp.sum(xp.abs(matrix) * size[None], axis=1) + xp.abs(values))[:, None] / xp.abs(near)
        )
        errors = SAFETY * (xp.fmin(xp.abs(cubic), xp.abs(bending)) * xp.abs(near) + rounding)

        bend = _ratio(2 * xp.abs(near[0]) * norms(bending), norms(matrix), xp)
        bend = xp.where(norms(matrix) > 0, bend, np.inf)
        is_better = best.wanted & ~(bend > best.bend)
        least = xp.where(is_better, bend, best.bend)
        # This step balances rounding against truncation, on the length that the bend has shown.
        shorter = xp.cbrt(xp.abs(step) / xp.clip(bend, eps, 2)) ** 2 * xp.cbrt(blur)
        is_too_long = (least > xp.where(is_better, SLIGHT, SHARP)) & (3 * shorter < xp.abs(step))
        slopes = Slopes(
            xp.where(is_better[None], matrix, best.slopes.matrix),
            xp.where(is_better[None], constant(errors, xp), best.slopes.errors),
            best.slopes.calls + 2 * xp.sum(best.wanted, dtype=np.int32),
            best.slopes.were_shortened | xp.any(is_better & (best.bend > bend) & (best.step < first_step)),
        )
        responds = (norms(first) != 0) | (norms(second) != 0)
        wanted = best.wanted & responds & is_too_long & (steps is None)
        return _Best(slopes, least, constant(xp.where(wanted, shorter, best.step), xp), wanted)

    def if_wanted(_: Any, best: _Best) -> _Best:
        calls = 2 * xp.sum(best.wanted, dtype=np.int32)
        goes_on = (calls > 0) & (best.slopes.calls + calls <= most_calls)
        return when(goes_on, lambda: attempt(best), best)

    first_step = share * xp.where(natural > 0, length, xp.maximum(size, 1)) if steps is None else steps
    first_step = constant(first_step, xp)
    nothing = Slopes(
        xp.zeros_like(probe), xp.zeros_like(probe), xp.sum(movable, dtype=np.int32), xp.asarray(False)
    )
    best = _Best(nothing, xp.full_like(x, np.inf), first_step, movable)
    best = repeat(xp, 1 + MOST_RETRIES, if_wanted, best)
    is_unresolved = best.wanted & (best.bend > SHARP)
    return best.slopes._replace(matrix=xp.where(is_unresolved[None], np.nan, best.slopes.matrix))


def _ratio(above: Any, below: Any, xp: ModuleType) -> Any:
    return xp.where(below == 0, 0, above / xp.where(below == 0, 1, below))


def _median_of_positive(sizes: Any, xp: ModuleType) -> Any:
    return xp.sort(sizes)[len(sizes) - 1 - xp.sum(sizes > 0) // 2]
