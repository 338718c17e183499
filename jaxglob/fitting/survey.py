"""Assessing a fit at concrete points, within the evaluations that the budget has left."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxglob.engine.result import History, Result
from jaxglob.fitting import digits, linearising
from jaxglob.fitting.assessing import Assessment, Solution, assess
from jaxglob.fitting.differences import POINTS, Slopes
from jaxglob.fitting.digits import Coarseness
from jaxglob.fitting.linearising import Counted, Sample
from jaxglob.fitting.noise import Noise
from jaxglob.fitting.secants import neighbours, with_secants
from jaxglob.problem.layout import Layout

LUCK = 6
"""Empirical: by how many deviations of its noise the lowest of many values may be too low."""
MOST_STEPS, MOST_RISES = 20, 2


class Visit(NamedTuple):
    x: np.ndarray
    value: Any
    output: Any
    assessment: Assessment


@dataclasses.dataclass
class Survey:
    noise: Noise
    by_differences: bool
    solution: Solution
    sampler: Counted
    equality: np.ndarray
    coarseness: Coarseness
    visits: int = 0

    def at(self, x: np.ndarray, sample: Sample) -> Visit:
        solution, slopes = self.solution._replace(x=x), None
        with np.errstate(all="ignore"):
            if self.by_differences:
                slopes = self._slopes(
                    linearising.sampled_place(self.sampler, x, sample, *solution.limits(np))
                )
                # However the search ended, with few digits it is worth the last steps.
                solution = solution._replace(
                    has_converged=solution.has_converged | self.coarseness.steps.any()
                )
            sample, slopes = self._with_secants(solution, sample, slopes)
            found = assess(self.noise, solution, sample, slopes, self.equality, np)
            return Visit(x, np.sum(self.noise(sample.scored, np) ** 2), sample.output, found)

    def polished(self, start: Visit) -> Visit:
        """The lowest of a series of full Gauss-Newton steps, for a fit that is ill-conditioned or has few digits.

        The search solves with J'J, in which a direction that is 1e8 times weaker than the rest is lost to rounding.
        These steps factorise J itself. One along a narrow, curved valley leaves its floor, and the next ones return
        to it, so a rise is allowed.
        """
        # Of values within the function's noise the later counts as lower, since the search chose a lucky one.
        blur = LUCK * 2 * float(start.value) ** 0.5 * self.coarseness.noise
        best, here, rises = start, start, 0
        for _ in range(MOST_STEPS):
            if here.assessment.step is None or rises >= MOST_RISES:
                break
            if (there := self._visit(here.x + here.assessment.step)) is None:
                break
            rises += not there.value < here.value
            best, here = there if there.value < best.value + blur else best, there
        return best

    def _visit(self, x: np.ndarray) -> Visit | None:
        if 1 + POINTS * len(x) * self.by_differences + self.solution.integer.sum() > self._spare_calls:
            return None
        x = np.clip(x, self.solution.lower, self.solution.upper).astype(self.solution.x.dtype)
        sample = next(self.sampler([x]))
        self.visits += 1
        return (
            None if sample.output is None or not np.isfinite(sample.values(np)).all() else self.at(x, sample)
        )

    @property
    def _spare_calls(self) -> int:
        return int(self.solution.spare_calls) - self.sampler.calls

    def _with_secants(self, solution: Solution, sample: Sample, slopes: Slopes | None) -> tuple[Sample, Any]:
        integers = tuple(np.flatnonzero(solution.integer & (solution.lower < solution.upper)).tolist())
        if not 0 < len(integers) <= self._spare_calls:
            return sample, slopes
        points = neighbours(solution, integers, np)
        # A neighbour at which the function fails is no place for the integer to be.
        outputs = [
            sample.output if each.output is None else each.output for each in self.sampler(list(points))
        ]
        return with_secants(self.noise, sample, slopes, points - solution.x[None], outputs, np)

    def _slopes(self, place: digits.Place) -> Slopes:
        """At the first place, it measures the digits of the variables whose slopes are in doubt."""
        known = self.coarseness
        slopes = place.all_slopes(known.steps, self._spare_calls)
        if self.visits:
            return slopes
        # Enough must be left to take the slopes again, and for one step.
        most_calls = self._spare_calls - 1 - 2 * POINTS * len(place.x)
        self.coarseness = digits.measure(place, place.doubts(slopes) > digits.ROUGH, known, most_calls)
        return (
            slopes if self.coarseness is known else place.all_slopes(self.coarseness.steps, self._spare_calls)
        )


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
