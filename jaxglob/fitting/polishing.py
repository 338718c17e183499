"""The last steps of a fit that is too ill-conditioned for the search, or has too few digits.

The search solves with J'J, in which a direction that is 1e8 times weaker than the rest is lost to rounding. A
polynomial in dates has one, and so has a point with a tiny sigma. These steps factorise J itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglob.engine.result import History, Result
from jaxglob.fitting.assessing import Assessment
from jaxglob.problem.layout import Layout

MOST_STEPS, MOST_RISES = 20, 2


class Visit(NamedTuple):
    x: np.ndarray
    value: Any
    output: Any
    assessment: Assessment


def polished(visit: Callable[[np.ndarray], Visit | None], start: Visit, blur: float) -> Visit:
    """The lowest of a series of full Gauss-Newton steps. `visit` gives None for a bad point or a spent budget.

    A step along a narrow, curved valley leaves its floor, and the next ones return to it. So a rise is allowed.
    Of values within the `blur` of the function's noise the later counts as lower, since the search chose a lucky one.
    """
    best, here, rises = start, start, 0
    for _ in range(MOST_STEPS):
        if here.assessment.step is None or rises >= MOST_RISES:
            break
        if (there := visit(here.x + here.assessment.step)) is None:
            break
        rises += not there.value < here.value
        best, here = there if there.value < best.value + blur else best, there
    return best


def moved_to(result: Result, layout: Layout, best: Visit, nfev: Any) -> dict[str, Any]:
    """The fields of `result` that change when `best` takes the place of its point, after `nfev` evaluations."""
    values: Any = np.array(result.minima.fun)
    rows = np.hstack([np.reshape(leaf, (len(values), -1)) for leaf in layout.leaves(result.minima.x)])
    rows[0], values[0] = best.x, best.value
    counts: Any = np.array(result.history.nfev)
    bests: Any = np.array(result.history.fun)
    first_unused = min(len(np.unique(counts)), len(counts) - 1)
    counts[first_unused:], bests[first_unused:] = nfev, best.value
    return {
        "x": layout.unflatten(best.x),
        "fun": values[0],
        "minima": result.minima._replace(x=layout.unflatten(rows), fun=values),
        "history": History(counts, np.maximum(bests, values[0])),
    }
