"""Finding the variables in which a function has kinks, which its Hessian does not see."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.backend import while_loop
from jaxglob.fitting.covariance import reciprocal, root_of

EXCESS = 1.5
"""A kink makes the mean curvature over a step this many times larger than that at its middle and ends."""
LEAST_RISE = 1e-6
"""Of a negative log-likelihood. Less may be rounding."""
TURNS = 7
"""Each halves the error in the logarithm of the step."""


class Kinks(NamedTuple):
    found: Any
    curvature: Any
    """For those found, the mean over about two standard errors to each side."""
    jump: Any
    """Of the slope near x, also where it is too slight to count as a kink."""


def find_kinks(
    probe: Callable[[Any], tuple[Any, Any]], box: Any, free: Any, curvature: Any, xp: ModuleType
) -> Kinks:
    """`probe(ends)` gives the slope and the curvature in each variable i, with it alone moved to `ends[i]`."""
    x = box.x
    curvature = xp.where(xp.isfinite(curvature), xp.abs(curvature), 0)

    def turn(state: tuple[Any, Any, Kinks]) -> tuple[Any, Any, Kinks]:
        count, step, kinks = state
        ends = xp.stack(
            [x - xp.minimum(step, (x - box.lower) / 2), x + xp.minimum(step, (box.upper - x) / 2)]
        )
        slopes, bends = (
            map(np.array, zip(*map(probe, ends), strict=True)) if xp is np else jax.lax.map(probe, ends)
        )
        span = ends[1] - ends[0]
        mean = (slopes[1] - slopes[0]) * reciprocal(span, xp)
        rises = xp.isfinite(mean) & (mean * span**2 > LEAST_RISE)
        smooth = xp.maximum(xp.max(xp.abs(bends), axis=0), curvature)
        found = xp.where(count == 0, free & rises & (mean > EXCESS * smooth), kinks.found)
        jump = xp.where((count == 0) & rises & (mean > smooth), (mean - smooth) * span, kinks.jump)
        # A step that saw no rise lay between two kinks, and the next goes further.
        step = xp.where(rises, 2 * reciprocal(root_of(mean, xp), xp), 2 * step)
        return count + 1, xp.where(found, step, 0), Kinks(found, xp.where(rises, mean, kinks.curvature), jump)

    def goes_on(state: tuple[Any, Any, Kinks]) -> Any:
        return (state[0] < TURNS) & xp.any(state[2].found)

    # A quarter of a standard error, or without curvature a step long enough to leave a flat floor.
    step = 1 / xp.maximum(4 * xp.sqrt(curvature), 2 / xp.maximum(xp.abs(x), 1))
    state = np.int32(0), xp.where(free, step, 0), Kinks(free, curvature, xp.zeros_like(x))
    return while_loop(xp, goes_on, turn, state)[2]
