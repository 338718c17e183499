"""A scan of one variable over its whole range, as fine as the function needs at each place.

Between two points h apart, the slopes promise a change of about |g| h. If the values change far less, the function
has turned in between, and the ratio of the two is roughly the angle by which it has (Rice 1944). The step follows
that angle, as that of an ODE solver follows its error. A sweep works inward from both ends of the range, always from
the end with the longer step. So one that is cut short has covered as much of the range as it could.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.arrays import lowest_row
from jaxglob.engine.protocol import Reply

PEAKS = 16
"""How many are kept."""

# Empirical. Angles are in radians.
ANGLE, WIDEST_ANGLE = 1.3, 2.6  # From one point to the next. A batch with a wider angle is done again.
STEEPEST = 4.0  # So is one in which a single slope promises this many times the largest change.
SHORTEST_BATCH = 1e-7  # As a share of the range. What needs less is noise.
POLE = 1e-3  # A period near zero has endless basins, so this share of the range around zero is left out.


class Sweep(NamedTuple):
    """Of one variable, or with an entry for each. Lengths are shares of the range."""

    low: jax.Array
    high: jax.Array
    """The ends of the part that is still to do."""
    from_low: jax.Array
    from_high: jax.Array
    """The length of the next batch from each."""
    batches: jax.Array

    @classmethod
    def begin(cls, size: int, dtype: jnp.dtype) -> "Sweep":
        ones = jnp.ones(size, dtype)
        return cls(0 * ones, ones, ones, ones, jnp.zeros(size, jnp.int32))

    @property
    def is_complete(self) -> jax.Array:
        shortest = max(SHORTEST_BATCH, 64 * float(jnp.finfo(self.low.dtype).eps))
        return (self.low >= self.high) | (jnp.maximum(self.from_low, self.from_high) < shortest)

    def batch(self, rows: int, jitter: jax.Array) -> jax.Array:
        """The next points, in order from their end. `jitter`, from 0 to 1, shifts all but the first and last."""
        is_upward, length = self._next()
        numbers = jnp.arange(rows, dtype=jitter.dtype)
        numbers += jnp.where((numbers > 0) & (numbers < rows - 1), (jitter - 0.5) / 2, 0)
        way = length * numbers / (rows - 1)
        return jnp.where(is_upward, self.low + way, self.high - way)

    def stepped(
        self,
        reply: Reply,
        x: jax.Array,
        slopes: jax.Array,
        easing: jax.Array | float,
        is_whole: jax.Array | None,
    ) -> "Sweep":
        """After a batch in which the variable had the values `x`. `easing` is the share of the angle that counts.

        A variable that `is_whole` has no slope to go by, so none of its values may be skipped.
        """
        (is_upward, length), left = self._next(), self.high - self.low
        angle, is_steep = _turning(reply, x, slopes, easing)
        if is_whole is not None:
            angle = jnp.where(is_whole, WIDEST_ANGLE / 2 * jnp.clip(jnp.abs(jnp.diff(x)).max(), 0.5), angle)
            is_steep &= ~is_whole
        is_resolved, is_all = (angle < WIDEST_ANGLE) & ~is_steep, length >= left
        ratio = ANGLE / jnp.maximum(angle, ANGLE / 4)
        following = length * jnp.where(is_resolved, jnp.sqrt(ratio), jnp.minimum(ratio, 1 / 3))
        zero_is_ahead = (x[0] * (x[-1] - x[0]) <= 0) & (
            jnp.abs(x[0]) * length <= 1.01 * jnp.abs(x[-1] - x[0]) * left
        )
        is_done = (is_all & is_resolved) | ((left < POLE) & zero_is_ahead)
        return Sweep(
            low=jnp.where(is_done, 1, self.low + jnp.where(is_resolved & is_upward, length, 0)),
            high=self.high - jnp.where(is_resolved & ~is_upward, length, 0),
            from_low=jnp.where(is_upward | is_all, following, self.from_low),
            from_high=jnp.where(~is_upward | is_all, following, self.from_high),
            batches=self.batches + 1,
        )

    def _next(self) -> tuple[jax.Array, jax.Array]:
        """Whether the next batch starts from the low end, and its length."""
        length, left = jnp.maximum(self.from_low, self.from_high), self.high - self.low
        return self.from_low >= self.from_high, jnp.where(1.1 * length > left, left, length)


class Peaks(NamedTuple):
    """The best places that a sweep has seen since its last pause, in no order. A lower score is better."""

    places: jax.Array
    scores: jax.Array
    typical: jax.Array
    """The mean score of all its points."""
    batches: jax.Array

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Peaks":
        return cls(
            jnp.zeros(PEAKS, dtype), jnp.full(PEAKS, jnp.inf, dtype), jnp.zeros((), dtype), jnp.int32(0)
        )

    def joined(
        self, places: jax.Array, scores: jax.Array, is_barred: jax.Array, at_once: bool = False
    ) -> "Peaks":
        """With the points of a batch that score lower than both neighbours."""
        mean, batches = jnp.where(scores < jnp.inf, scores, self.typical).mean(), self.batches + 1
        peaks = self._replace(
            typical=self.typical + (mean - self.typical) / batches.astype(mean.dtype), batches=batches
        )
        padded, rows = jnp.pad(scores, 1, constant_values=jnp.inf), jnp.arange(len(scores), dtype=jnp.int32)
        scores = jnp.where((scores <= padded[:-2]) & (scores < padded[2:]) & ~is_barred, scores, jnp.inf)
        if at_once:
            # An accelerator would wait for the host at each round of the loop below.
            highest, kept = jax.lax.top_k(-jnp.concatenate([self.scores, scores]), PEAKS)
            return peaks._replace(places=jnp.concatenate([self.places, places])[kept], scores=-highest)

        def keep_lowest(carry: tuple[Peaks, jax.Array]) -> tuple[Peaks, jax.Array]:
            peaks, waiting = carry
            row = lowest_row(waiting)
            return peaks.with_peak(places[row], waiting[row]), jnp.where(rows == row, jnp.inf, waiting)

        return jax.lax.while_loop(
            lambda carry: carry[1].min() < carry[0].scores.max(), keep_lowest, (peaks, scores)
        )[0]

    def with_peak(self, place: jax.Array, score: jax.Array | float = -jnp.inf) -> "Peaks":
        """With this peak in place of the worst."""
        is_worst = jnp.arange(PEAKS, dtype=jnp.int32) == lowest_row(-self.scores)
        return self._replace(
            places=jnp.where(is_worst, place, self.places), scores=jnp.where(is_worst, score, self.scores)
        )

    def without_best(self) -> "Peaks":
        is_best = jnp.arange(PEAKS, dtype=jnp.int32) == lowest_row(self.scores)
        return self._replace(scores=jnp.where(is_best, jnp.inf, self.scores))


def _turning(
    reply: Reply, x: jax.Array, slopes: jax.Array, easing: jax.Array | float
) -> tuple[jax.Array, jax.Array]:
    """The usual angle from point to point, and whether some place needs a far shorter step than the rest."""
    is_sound, values = reply.sound[1:] & reply.sound[:-1], jnp.where(reply.sound, reply.value, 0)
    widths, changes = jnp.diff(x), jnp.where(is_sound, jnp.diff(values), 0)
    first, second, size = slopes[:-1] * widths, slopes[1:] * widths, jnp.abs(changes)
    promised = jnp.where(is_sound, (jnp.abs(first) + jnp.abs(second)) / 2, 0)
    rounding = 100 * jnp.finfo(x.dtype).eps * jnp.abs(values[1:]) + jnp.finfo(x.dtype).tiny
    # A wall is steep without turning.
    is_monotone = (jnp.sign(first) == jnp.sign(changes)) & (jnp.sign(second) == jnp.sign(changes))
    is_monotone &= jnp.minimum(jnp.abs(first), jnp.abs(second)) <= size
    logarithms = jnp.log(jnp.clip(promised / (size + rounding), 1, 1e8))
    ratio = jnp.exp(jnp.where(is_monotone, 0, logarithms).mean())
    steepest = jnp.where(is_monotone & (size >= size.max() / 2), 0, promised - rounding).max()
    return 1.1 * easing * jnp.sqrt(ratio**2 - 1), easing * steepest > STEEPEST * size.max()
