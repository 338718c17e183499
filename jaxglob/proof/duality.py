"""Lower bounds on a sum of squares, from the form r = c + A d + B q +- e of its residuals.

For any vector v, the Cauchy-Schwarz inequality gives, since no entry of q is larger than 1,

    |v| |r| >= v.r >= v.c - |v|.e - sum |B'v| + (A'v).d.

Only `Linear.tilted`, which evaluates this, and its two users need be rigorous. The rest merely looks for a good v.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.proof.affine import Form, middle_and_radius
from jaxglob.proof.elementary import LARGEST_LINEAR, UNDERFLOW
from jaxglob.proof.intervals import ROUNDING, Interval

# These are empirical.
REWEIGHTINGS = 3
BEND_WEIGHT = 0.3
"""The part of the second-order terms that the search for v treats as error. Most of them cancel in B'v."""


class Linear(NamedTuple):
    """c, A, B and e. Here the boxes are the first axis, and the residuals the last, as matrix products want them."""

    centre: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    error: np.ndarray
    is_known: np.ndarray
    """False where a residual has no form, and its least size stands in for it."""

    @classmethod
    def of(cls, form: Form, variables: int, boxes: np.ndarray) -> "Linear":
        def rows(array: Any) -> np.ndarray:
            return np.broadcast_to(array, form.range.lo.shape).T[boxes]

        size = rows(np.abs(form.centre) + form.radius)
        is_known = size < LARGEST_LINEAR
        least = np.minimum(rows(form.range.smallest), LARGEST_LINEAR)
        slopes = np.stack(
            [np.where(is_known, rows(form.terms.get(j, 0.0)), 0) for j in range(variables)], axis=1
        )
        pairs = [
            np.where(is_known, rows(term), 0) for key, term in form.terms.items() if isinstance(key, tuple)
        ]
        bends = np.stack(pairs, axis=1) if pairs else slopes[:, :0]
        # A sum of k products errs by at most k roundings of the sizes of its terms, and UNDERFLOW covers underflow.
        rounding = (size.shape[1] + variables + len(pairs) + 8) * ROUNDING / 2 * np.where(
            is_known, size, least
        ) + UNDERFLOW
        error = np.where(is_known, rows(form.error), 0) + rounding
        return cls(np.where(is_known, rows(form.centre), least), slopes, bends, error, is_known)

    def at(self, d: np.ndarray) -> np.ndarray:
        return self.centre + (d.T[:, None] @ self.slopes)[:, 0]

    def tilted(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For several vectors in each box: `length`, `level` and `tilt` with length |r| >= level + tilt.d."""
        v = v / np.abs(v).max(axis=-1, keepdims=True)  # So that its length cannot underflow.
        length = np.sqrt((v * v).sum(axis=-1)) * (1 + (v.shape[-1] + 8) * ROUNDING)
        level = (v @ self.centre[..., None] - np.abs(v) @ self.error[..., None])[..., 0]
        return length, level - np.abs(v @ self.bends.mT).sum(axis=-1), v @ self.slopes.mT

    def bound(self, v: np.ndarray) -> np.ndarray:
        """NaN where v is of no use."""
        length, level, tilt = self.tilted(v[:, None])
        least = np.maximum(level - np.abs(tilt).sum(axis=-1), 0) / length
        return np.where(least < UNDERFLOW, 0, least**2)[:, 0]

    def contracted(self, box: Interval, vectors: np.ndarray, cut: float) -> Interval:
        """The part of each box in which the sum of squares can be below `cut`. Vector j limits variable j."""
        length, level, tilt = self.tilted(vectors)
        own = np.diagonal(tilt, axis1=1, axis2=2)
        others = (np.abs(tilt) * (1 - np.eye(tilt.shape[1]))).sum(axis=-1)
        edge = np.clip((np.sqrt(cut) * length - level + others) / own, -2, 2).T
        middle, radius = middle_and_radius(box)
        place, rounding = middle + radius * edge, 2 * ROUNDING * (np.abs(middle) + 2 * radius) + UNDERFLOW
        lo = np.where(own.T < 0, np.fmax(box.lo, place - rounding), box.lo)
        return Interval(lo, np.where(own.T > 0, np.fmin(box.hi, place + rounding), box.hi))


class Dual(NamedTuple):
    bound: np.ndarray
    box: Interval
    """It is empty where nothing is left."""
    step: np.ndarray
    """The d at which the linear model is lowest."""
    residuals: np.ndarray
    """The v of the bound: roughly the smallest residuals that the box allows."""


def solve(linear: Linear, box: Interval, cut: float) -> Dual:
    """The best v is the residual of the fit that minimises |max(|c + A d| - e, 0)|, found here by reweighting."""
    c, slopes = linear.centre, linear.slopes
    e = linear.error + BEND_WEIGHT * np.abs(linear.bends).sum(axis=1)
    identity, typical = np.eye(slopes.shape[1])[..., None], np.sqrt(cut / c.shape[1])
    # At first the weights go as 1 / e^2, so that the rows which are known worst do not swamp the rest.
    size = first_size = typical / (1 + 0.1 * e / typical)
    bound, penalties = np.zeros(len(c)), None
    for _ in range(REWEIGHTINGS):
        weights = size / (size + e)
        weighted = weights[:, None] * slopes
        normal = np.ascontiguousarray((weighted @ slopes.mT).transpose(1, 2, 0))
        gradient = np.ascontiguousarray((weighted @ c[..., None])[..., 0].T)
        least = 1e-13 * np.diagonal(normal).T + 1e-12 * cut
        penalties = least + 0.1 * np.abs(gradient) + cut if penalties is None else penalties
        penalties = _keeping_inside(
            _inverse(normal + identity * np.fmax(penalties, least)), gradient, penalties, least
        )
        inverse = _inverse(normal + identity * penalties)
        step = -(inverse * gradient).sum(axis=1)
        v = weights * linear.at(step)
        bound = np.fmax(bound, linear.bound(v))
        size = np.abs(v) + 1e-3 * first_size
    # These vectors touch, at its ends along each variable, the ellipsoid in which the linear model is below the cut.
    reach = np.sqrt(np.maximum(cut - bound, 1e-9 * cut)[:, None] / np.abs(np.diagonal(inverse)))
    pushes = (inverse.transpose(2, 0, 1) * reach[..., None]) @ weighted
    above, below = (linear.contracted(box, v[:, None] + sign * pushes, cut) for sign in (1, -1))
    return Dual(bound, above.meet(below), np.clip(np.nan_to_num(step), -1, 1), v)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination, for positive definite matrices whose last axis is the batch. It never raises."""
    for k, unit in enumerate(np.eye(len(matrix))[..., None]):
        matrix = matrix - (matrix[:, k] - unit)[:, None] * ((matrix[k] + unit) / matrix[k, k])
    return matrix


def _keeping_inside(
    inverse: np.ndarray, gradient: np.ndarray, penalties: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Two sweeps of coordinate ascent on the multipliers of d_j^2 <= 1, each step a rank-one update."""
    step, penalties = -(inverse * gradient).sum(axis=1), np.fmax(penalties, least)
    for j in [*range(len(step))] * 2:
        pivot = inverse[j, j]
        change = np.maximum(
            (np.abs(step[j]) - 1) / pivot, np.maximum(least[j] - penalties[j], -0.999 / pivot)
        )
        column = inverse[j] * (change / (1 + change * pivot))
        step, inverse = step - step[j] * column, inverse - column[:, None] * inverse[j]
        penalties[j] += change
    return np.fmax(penalties, least)
