"""A scan of one variable over its whole range, as fine as the function needs at each place.

Between two points h apart, the slopes promise a change of about |g| h. If the values change far less, the function
has turned in between, and the ratio of the two is roughly the angle by which it has (Rice 1944). The step follows
that angle, as that of an ODE solver follows its error. A sweep works inward from both ends of the range, always from
the end with the longer step. So one that is cut short has covered as much of the range as it could.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace, put
from jaxglob.engine.protocol import Reply, Task

ROWS = 16
"""The points in a batch. Several batches may be taken in one step."""
PEAKS = 16
"""How many are kept."""

# Empirical. Angles are in radians.
ANGLE, WIDEST_ANGLE = 1.3, 2.6  # From one point to the next. A batch with a wider angle is done again.
STEEPEST = 4.0  # So is one in which a single slope promises this many times the largest change.
SHORTEST_BATCH = 1e-7  # As a share of the range. What needs less is noise.
POLE = 1e-3  # A period near zero has endless basins, so this share of the range around zero is left out.


class Sweep(NamedTuple):
    """Of one variable, or with an entry for each. Lengths are shares of the range."""

    low: Array
    high: Array
    """The ends of the part that is still to do."""
    from_low: Array
    from_high: Array
    """The length of the next batch from each."""
    batches: Array

    @classmethod
    def begin(cls, task: Task) -> "Sweep":
        xp, size = task.xp, task.space.size
        ones = xp.ones(size, task.space.dtype)
        return cls(0 * ones, ones, ones, ones, xp.zeros(size, np.int32))

    @property
    def is_complete(self) -> Array:
        shortest = max(SHORTEST_BATCH, 64 * float(np.finfo(self.low.dtype).eps))
        return (self.low >= self.high) | ((self.from_low < shortest) & (self.from_high < shortest))

    def batch(self, rows: int, jitter: Array) -> Array:
        """The next points, in order from their end. `jitter`, from 0 to 1, shifts all but the first and last."""
        xp, (is_upward, length) = namespace(jitter), self._next(rows)
        numbers = xp.arange(rows, dtype=jitter.dtype)
        numbers = numbers + xp.where((numbers > 0) & (numbers < rows - 1), (jitter - 0.5) / 2, 0)
        way = length * numbers / (rows - 1)
        return xp.where(is_upward, self.low + way, self.high - way)

    def stepped(
        self,
        reply: Reply,
        x: Array,
        slopes: Array,
        easing: Array,
        is_whole: Array,
    ) -> "Sweep":
        """After a batch in which the variable had the values `x`. `easing` is the share of the angle that counts.

        A variable that `is_whole` has no slope to go by, so none of its values may be skipped.
        """
        xp, (is_upward, length), left = namespace(x), self._next(len(x)), self.high - self.low
        angle, is_steep = _turning(reply, x, slopes, easing)
        if is_whole is not None:
            angle = xp.where(is_whole, WIDEST_ANGLE / 2 * abs(xp.diff(x)).max(initial=0.5), angle)
            is_steep &= ~is_whole
        is_resolved, is_all = (angle < WIDEST_ANGLE) & ~is_steep, length >= left
        ratio = ANGLE / xp.maximum(angle, ANGLE / 4)
        following = (
            length
            * (ROWS - 1)
            / (len(x) - 1)
            * xp.where(is_resolved, xp.sqrt(ratio), xp.minimum(ratio, 1 / 3))
        )
        zero_is_ahead = (x[0] * (x[-1] - x[0]) <= 0) & (abs(x[0]) * length <= 1.01 * abs(x[-1] - x[0]) * left)
        is_done = (is_all & is_resolved) | ((left < POLE) & zero_is_ahead)
        return Sweep(
            low=xp.where(is_done, 1, self.low + xp.where(is_resolved & is_upward, length, 0)),
            high=self.high - xp.where(is_resolved & ~is_upward, length, 0),
            from_low=xp.where(is_upward | is_all, following, self.from_low),
            from_high=xp.where(~is_upward | is_all, following, self.from_high),
            batches=self.batches + len(x) // ROWS,
        )

    def _next(self, rows: int) -> tuple[Array, Array]:
        """Whether the next batch starts from the low end, and its length."""
        xp, left = namespace(self.low), self.high - self.low
        length = xp.maximum(self.from_low, self.from_high) * ((rows - 1) / (ROWS - 1))
        return self.from_low >= self.from_high, xp.where(1.1 * length > left, left, length)


class Peaks(NamedTuple):
    """The best places that a sweep has seen since its last pause, best first. A lower score is better."""

    places: Array
    scores: Array
    typical: Array
    """The mean score of all its points."""
    batches: Array

    @classmethod
    def none(cls, task: Task) -> "Peaks":
        zeros = task.xp.zeros(PEAKS, task.space.dtype)
        return cls(zeros, zeros + np.inf, zeros[0], np.int32(0))

    def joined(self, places: Array, scores: Array, is_barred: Array) -> "Peaks":
        """With the points of a step that score lower than both neighbours."""
        xp, count, edge = namespace(scores), len(scores) // ROWS, np.full(1, np.inf, scores.dtype)
        mean, batches = xp.where(scores < xp.inf, scores, self.typical).mean(), self.batches + count
        padded = xp.concatenate([edge, scores, edge])
        scores = xp.where((scores <= padded[:-2]) & (scores < padded[2:]) & ~is_barred, scores, xp.inf)
        places, scores = xp.concatenate([self.places, places]), xp.concatenate([self.scores, scores])
        kept = scores.argsort(stable=True)[:PEAKS]
        return Peaks(
            places[kept], scores[kept], self.typical + (mean - self.typical) * count / batches, batches
        )

    def led_by(self, place: Array) -> "Peaks":
        xp = namespace(self.scores)
        return self._replace(
            places=put(xp.roll(self.places, 1), 0, place), scores=put(xp.roll(self.scores, 1), 0, -np.inf)
        )

    def without_best(self) -> "Peaks":
        xp = namespace(self.scores)
        return self._replace(
            places=put(xp.roll(self.places, -1), -1, 0), scores=put(xp.roll(self.scores, -1), -1, np.inf)
        )


def _turning(reply: Reply, x: Array, slopes: Array, easing: Array) -> tuple[Array, Array]:
    """The usual angle from point to point, and whether some place needs a far shorter step than the rest."""
    xp = namespace(x)
    is_sound, values = reply.sound[1:] & reply.sound[:-1], xp.where(reply.sound, reply.value, 0)
    widths, changes = x[1:] - x[:-1], xp.where(is_sound, values[1:] - values[:-1], 0)
    first, second, size = slopes[:-1] * widths, slopes[1:] * widths, abs(changes)
    promised = xp.where(is_sound, (abs(first) + abs(second)) / 2, 0)
    rounding = 100 * xp.finfo(x.dtype).eps * abs(values[1:]) + xp.finfo(x.dtype).tiny
    # A wall is steep without turning.
    is_monotone = (xp.sign(first) == xp.sign(changes)) & (xp.sign(second) == xp.sign(changes))
    is_monotone &= xp.minimum(abs(first), abs(second)) <= size
    logarithms = xp.log(xp.minimum(xp.maximum(promised / (size + rounding), 1), 1e8))
    ratio = xp.exp(xp.where(is_monotone, 0, logarithms).mean())
    steepest = xp.where(is_monotone & (size >= size.max() / 2), 0, promised - rounding).max()
    return 1.1 * easing * xp.sqrt(ratio**2 - 1), easing * steepest > STEEPEST * size.max()
