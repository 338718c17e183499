"""Steps for the differences of a function with few digits, as from float32, a text file or an adaptive solver.

Each variable is tried with the short step of the search. If the residuals do not follow it smoothly, a long step is
shortened until the error of its slope stops falling. That error is truncation at first, and noise at last.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.fitting.differences import POINTS, SAFETY, Columns, Slopes, jacobian_by_differences

TRIAL_POINTS = 2
"""For each variable, to learn whether its short step is smooth."""
# Empirical.
ROUGH = 1e-2
"""Slopes that err by this share are looked into."""
GROWTH = 8
"""The factor between the steps that are compared."""
GUESS = 1e-3
"""As a share of its length, the step for a variable that cannot be measured."""
LEAST_NOISE = 1e-12
"""As a share of the model's terms. Less is the ordinary rounding of float64."""


class Coarseness(NamedTuple):
    steps: np.ndarray
    """For each variable the best step of a centred difference, or zero if its short step is good."""
    noise: float = 0.0
    """The standard deviation of a residual's noise."""


class Place(NamedTuple):
    """A point with its outputs, as `jacobian_by_differences` takes them."""

    at: Columns
    x: np.ndarray
    values: np.ndarray
    rows: int
    """How many of the values are residuals."""
    lower: np.ndarray
    upper: np.ndarray

    def slopes(self, chosen: np.ndarray, most_calls: Any, steps: np.ndarray | None = None) -> Slopes:
        lower, upper = (np.where(chosen, side, self.x) for side in (self.lower, self.upper))
        return jacobian_by_differences(*self[:4], lower, upper, most_calls, np, steps)

    def all_slopes(self, steps: np.ndarray, most_calls: Any) -> Slopes:
        """With the given steps, and the usual ones in place of zeros."""
        is_long = steps > 0
        if not is_long.any():
            return self.slopes(~is_long, most_calls)
        long = self.slopes(is_long, most_calls, steps)
        usual = self.slopes(~is_long, most_calls - long.calls)
        is_unknown = (self.norms(long.errors) > self.norms(long.matrix)) & (self.norms(long.matrix) > 0)
        matrix = np.where(is_unknown[None], np.nan, long.matrix + usual.matrix)
        # As with shortened steps, the search had rougher slopes than these, and may have stopped short.
        return Slopes(matrix, long.errors + usual.errors, long.calls + usual.calls, True)

    def norms(self, columns: np.ndarray) -> np.ndarray:
        return np.linalg.norm(columns[: self.rows], axis=0)

    def doubts(self, slopes: Slopes) -> np.ndarray:
        """The relative error of each column. It is infinite for one that is zero or unknown."""
        return np.nan_to_num(self.norms(slopes.errors) / self.norms(slopes.matrix), nan=np.inf, posinf=np.inf)


@np.errstate(all="ignore")
def measure(place: Place, suspects: np.ndarray, known: Coarseness, most_calls: int) -> Coarseness:
    """At this place, for the `suspects` and the variables that are `known` to be coarse elsewhere."""
    x, width = place.x, place.upper - place.lower
    length = np.minimum(width, 6 * np.where(x == 0, 1, np.abs(x)))
    short = 0.1 * float(np.finfo(x.dtype).eps) ** 0.5 * length
    longest = np.minimum(width, 6 * np.maximum(np.abs(x), 1)) / 4
    was_coarse = known.steps > 0
    tried = suspects & ~was_coarse & (width > 0)
    most_calls -= TRIAL_POINTS * int(tried.sum())
    if most_calls < 0:
        return known
    is_rough, is_stuck = _trial(place, tried, short, longest / GROWTH)
    best, noise = _best_steps(place, is_rough | was_coarse, short, longest, most_calls)
    is_coarse = noise > 0
    if not (is_coarse | was_coarse).any():
        return known
    # A variable that has no effect here, like the rate of a term of height zero, meets the same noise elsewhere.
    steps = np.where(is_stuck, GUESS * length, known.steps)
    steps = np.where((best > 0) & (is_coarse | (steps > 0)), best, steps)
    return Coarseness(steps, noise[is_coarse].min() / place.rows**0.5 if is_coarse.any() else known.noise)


def _trial(
    place: Place, tried: np.ndarray, short: np.ndarray, long: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which variables are rough, and which have no effect over a short step.

    One is rough if two short steps rise by different amounts, or if only a long step has an effect.
    """
    x, values = place.x, place.values[:, None]
    inward = np.where(place.upper - x < x - place.lower, -1, 1).astype(x.dtype)
    near = x + inward * short
    rise = place.at(near, tried) - values
    is_stuck = place.norms(rise) == 0
    far = x + inward * np.where(is_stuck, long, 2 * short)
    bend = place.norms((place.at(far, tried) - values) * ((near - x) / (far - x))[None] - rise)
    return tried & (bend > ROUGH * place.norms(rise)), tried & is_stuck


def _best_steps(
    place: Place, wanted: np.ndarray, short: np.ndarray, steps: np.ndarray, most_calls: int
) -> tuple[np.ndarray, np.ndarray]:
    """From these `steps` down, the one whose slope errs least, and the length of the noise that it has shown."""
    best, least, noise = np.zeros_like(steps), np.ones_like(steps), np.zeros_like(steps)
    while wanted.any() and (most_calls := most_calls - POINTS * int(wanted.sum())) >= 0:
        slopes = place.slopes(wanted, np.inf, steps)
        doubts, errors = place.doubts(slopes), place.norms(slopes.errors) * steps / SAFETY
        is_better, is_last = wanted & (doubts < least), steps < GROWTH**2 * short
        best, least = np.where(is_better, steps, best), np.where(is_better, doubts, least)
        terms = np.linalg.norm(place.values[: place.rows]) + place.norms(slopes.matrix) * np.abs(place.x)
        # If the shortest step is the best, the function is narrow and not noisy.
        noise = np.where(is_better, np.where((errors > LEAST_NOISE * terms) & ~is_last, errors, 0), noise)
        wanted, steps = wanted & (is_better | (best == 0)) & ~is_last, steps / GROWTH
    return best, noise
