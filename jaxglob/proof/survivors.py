"""What can be said of a batch of boxes: a lower bound on each, the part that is left, and where to split it."""

from typing import NamedTuple

import numpy as np

from jaxglob.proof import duality
from jaxglob.proof.affine import middle_and_radius
from jaxglob.proof.backward import propagate
from jaxglob.proof.elementary import LARGEST_LINEAR
from jaxglob.proof.expanding import expand
from jaxglob.proof.intervals import ROUNDING, TINY, Interval, outward, sum_of_squares
from jaxglob.proof.tape import Tape


class Survivors(NamedTuple):
    """The boxes that may hold a point below the cut. The last axis of each array runs over them."""

    places: np.ndarray
    """In the batch."""
    bound: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    """No point that was cut away is below the cut."""
    blame: np.ndarray
    """How much each variable keeps the bound from the truth."""
    guess: np.ndarray
    promise: np.ndarray
    """A low point, and a rough upper bound on its value."""


def bound_boxes(tape: Tape, box: Interval, cut: float) -> Survivors | None:
    """By ranges, then by a backward pass, and then by affine forms. Each stage sees what the last one left."""
    ranges = tape.ranges(box)
    residuals = ranges[tape.output]
    bound = sum_of_squares(residuals).lo
    # One residual can use only the room that the others leave.
    room = np.sqrt(
        np.maximum(cut * (1 + 8 * ROUNDING) - bound, 0) + residuals.smallest**2 * (1 + 4 * ROUNDING)
    )
    limits, is_empty = propagate(tape, ranges, outward(-room, room))
    places = np.flatnonzero((bound < cut) & ~is_empty)
    if not len(places):
        return None
    return _by_forms(tape, _columns(_narrowed(box, limits), places), places, cut)


def _by_forms(tape: Tape, box: Interval, places: np.ndarray, cut: float) -> Survivors | None:
    form = expand(tape, box)
    bound = sum_of_squares(form.range).lo
    if not len(kept := np.flatnonzero(bound < cut)):
        return None
    box, linear = _columns(box, kept), duality.Linear.of(form, len(box.lo), kept)
    dual = duality.solve(linear, box, cut)
    bound, smaller = np.maximum(bound[kept], dual.bound), _narrowed(box, dual.box)

    parts = [np.broadcast_to(form.blame.get(j, 0.0), form.range.lo.shape).T[kept] for j in range(len(box.lo))]
    # The slopes decide where nothing else does, as between two whole numbers of a linear model.
    blame = np.fmin(np.stack(parts), LARGEST_LINEAR) + 1e-9 * np.abs(linear.slopes).transpose(1, 0, 2)
    blame = (blame / (blame.sum(axis=0) + 3 * (np.abs(dual.residuals) + np.sqrt(cut)))).sum(axis=-1)
    blame = np.nan_to_num(blame * (smaller.hi - smaller.lo) / (box.hi - box.lo + TINY))

    middle, radius = middle_and_radius(box)
    guess = np.clip(middle + radius * dual.step, smaller.lo, smaller.hi)
    largest = np.where(linear.is_known, np.abs(linear.at(dual.step)) + linear.error, LARGEST_LINEAR)
    is_open = (bound < cut) & (smaller.lo <= smaller.hi).all(axis=0)
    survivors = places[kept], bound, smaller.lo, smaller.hi, blame, guess, (largest**2).sum(axis=-1)
    return Survivors(*(array[..., is_open] for array in survivors)) if is_open.any() else None


def _columns(x: Interval, places: np.ndarray) -> Interval:
    return Interval(x.lo.take(places, axis=-1), x.hi.take(places, axis=-1))


def _narrowed(box: Interval, limit: Interval) -> Interval:
    """An end that moves to 0 takes the sign of +0, which is the zero that a variable has."""
    lo = np.where(limit.lo > box.lo, limit.lo + 0.0, box.lo)
    return Interval(lo, np.where(limit.hi < box.hi, limit.hi + 0.0, box.hi))
