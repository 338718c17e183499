"""Leaving a minimum by moving one term of the model to another place.

Each variable in turn is swept over its range. At each of the best peaks of that sweep, the variables that act together
with it are drawn afresh, and a local search starts from the best draw. So a period is tried with the phase that suits
it, and a wasted peak with another width as well as another position. A long sweep is wasted while the rest of the
model is wrong, so it pauses now and then, and the variable that has had least goes next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.arrays import lowest, lowest_row, total
from jaxglob.engine.protocol import Reply, Task, select
from jaxglob.methods.shared.screening import spread
from jaxglob.methods.shared.sweep import Peaks, Sweep

# Empirical.
ROWS = 16
FIRST_BATCHES, LONGER = 16, 3
"""A sweep pauses after so many batches, and then when it has grown by this factor."""
FINE_BATCHES = 6  # A variable whose sweep takes more is never drawn at random: no draw would land in a basin.
REDRAWN = 2.5  # How many variables a draw moves, on average.
PEAKS_A_DOUBLING = 1.2
"""One peak is tried after a single batch, and this many more each time that the sweep doubles."""
UPSET = 4
"""A gain elsewhere in the model is taken to move the scores of a sweep by up to this many times itself."""
MOST_WHOLE = 1000  # An integer variable with no more values than this has them all tried.
PERIODIC = 0.02  # A variable may be an angle if the values at its bounds agree to this share of their range.


class Terms(NamedTuple):
    """What is known of how the variables act."""

    linear: jax.Array
    coupled: jax.Array | None
    """For each pair, whether they act together. None if all may."""

    def searched(self, task: Task) -> jax.Array:
        return (task.space.lower < task.space.upper) & ~self.linear

    def with_variable(self, variable: jax.Array) -> jax.Array:
        others = jnp.arange(len(self.linear), dtype=jnp.int32) != variable
        return others if self.coupled is None else others & self.coupled[variable]


class Reseating(NamedTuple):
    sweeps: Sweep
    margins: jax.Array
    """For each variable, by how much its place beats the others that its sweep has seen."""
    is_fine: jax.Array
    passes: jax.Array
    """Over all variables, since the last gain. From the second on, a sweep begins with a draw."""
    turn: jax.Array
    """Picks the scale on which the ranges are covered."""
    variable: jax.Array
    base: jax.Array
    """The variable that is swept, and the point through which."""
    batches_left: jax.Array
    peaks: Peaks
    tries: jax.Array
    """How many more of those peaks may be tried."""

    @classmethod
    def begin(cls, task: Task) -> "Reseating":
        space, zero = task.space, jnp.int32(0)
        return cls(
            sweeps=Sweep.begin(space.size, space.dtype),
            margins=jnp.full(space.size, jnp.inf, space.dtype),
            is_fine=jnp.zeros(space.size, bool),
            passes=zero,
            turn=zero,
            variable=zero,
            base=space.start_lower,
            batches_left=zero,
            peaks=Peaks.none(space.dtype),
            tries=zero,
        )

    @property
    def is_sweeping(self) -> jax.Array:
        return self.batches_left > 0

    def points(self, rows: int) -> jax.Array:
        """Those of the longest sweep."""
        return rows * self.sweeps.batches.max()

    def anew(self, turn: jax.Array) -> "Reseating":
        """For an unrelated minimum."""
        return self._again(jnp.ones_like(self.is_fine))._replace(
            tries=jnp.int32(0), passes=jnp.int32(0), turn=turn
        )

    def after_gain(self, gain: jax.Array | float) -> "Reseating":
        """Short sweeps are due again, and the long ones whose outcome so large a gain may change."""
        margins = jnp.where(
            self._is_moved,
            self.margins + gain,
            jnp.where(self.margins > UPSET * gain, self.margins - UPSET * gain, 0),
        )
        is_upset = ~self.is_fine | ~(self._is_moved | (margins > 0))
        return self._replace(margins=margins, passes=jnp.int32(0))._again(is_upset)

    def planned(
        self, task: Task, terms: Terms, bar: jax.Array | float, passes: jax.Array | int
    ) -> "Reseating":
        """With only the work that remains: peaks that score below `bar`, and sweeps until `passes` are done."""
        state = self._replace(tries=jnp.where(lowest(self.peaks.scores) < bar, self.tries, 0))
        # A further pass differs only by its draws, and repeats no long sweep.
        is_drawn = terms.searched(task) & ~self.is_fine
        has_company = total(is_drawn) > is_drawn.astype(jnp.int32)
        if terms.coupled is not None:
            has_company = (terms.coupled & is_drawn[None] & ~jnp.eye(len(is_drawn), dtype=bool)).any(axis=1)
        goes_on = ~state.has_work(task, terms) & (self.passes + 1 < passes)
        again = goes_on & has_company & (self.sweeps.batches <= FIRST_BATCHES)
        return state._again(again)._replace(passes=self.passes + again.any().astype(jnp.int32))

    def has_work(self, task: Task, terms: Terms) -> jax.Array:
        return (self.tries > 0) | self.is_sweeping | self._is_due(task, terms).any()

    def advanced(self, task: Task, key: jax.Array, terms: Terms, x: jax.Array) -> "Reseating":
        """Ready for the next peak, or else for the next sweep through `x`."""
        space, batches = task.space, self.sweeps.batches
        draws = random.uniform(key, (3, space.size), space.dtype, space.n)
        variable = lowest_row(
            jnp.where(self._is_due(task, terms), batches.astype(space.dtype) + draws[0], jnp.inf)
        )
        company = terms.with_variable(variable)
        is_drawn = (self.passes > 0) & _some(company & ~terms.linear & ~self.is_fine, draws[1])
        base = jnp.where(
            is_drawn, spread(space, draws[2:], (self.turn + self.passes + variable)[None], True)[0], x
        )
        # A height of zero would hide the variable that is swept.
        margin = 1e-3 * jnp.minimum(space.length(x), space.upper - space.lower)
        begun = self._replace(
            variable=variable,
            base=jnp.where(
                company & terms.linear, jnp.clip(x, space.lower + margin, space.upper - margin), base
            ),
            batches_left=jnp.maximum(FIRST_BATCHES, (LONGER - 1) * batches[variable]),
            peaks=Peaks.none(space.dtype),
        )
        return select(self.tries > 0, self, begun)

    def candidates(self, task: Task, key: jax.Array, terms: Terms, rows: int) -> jax.Array:
        """A batch of the sweep, or the draws at its best peak, of which the first draws nothing."""
        space, numbers = task.space, jnp.arange(rows, dtype=jnp.int32)
        unit, lottery = random.uniform(key, (2, rows, space.size), space.dtype, space.n)
        unit = jnp.where(self.is_sweeping, self._sweep.batch(rows, unit[0, 0])[:, None], unit)
        turns = self.turn + self.passes + jnp.where(self.is_sweeping, 0, numbers)
        is_drawable = terms.with_variable(self.variable) & ~terms.linear & ~self.is_fine
        is_drawn = (numbers > 0)[:, None] & jax.vmap(_some, (None, 0))(is_drawable, lottery)
        seat = jnp.where(self._is_moved, self.peaks.places[lowest_row(self.peaks.scores)], self.base)
        is_changed = jnp.where(self.is_sweeping, self._is_moved[None], is_drawn)
        return jnp.where(is_changed, spread(space, unit, turns, ~self.is_sweeping), seat[None])

    def swept(
        self,
        task: Task,
        reply: Reply,
        places: jax.Array,
        scores: jax.Array,
        easing: jax.Array | float = 1,
        value: jax.Array | float = 0,
        enough: jax.Array | float = -jnp.inf,
    ) -> "Reseating":
        """After a batch whose rows point to these `places` of the variable, with these `scores`.

        `value` is the score of the base, and a score below `enough` is tried at once. See `Sweep.stepped` for `easing`.
        """
        x, origin = self.column(reply.x), self.base[self.variable]
        # The peak on which the sweep began leads back to the same minimum.
        is_own = (jnp.abs(x - origin) < _spacing(x)) & (self.passes == 0)
        is_wrapped = (self._sweep.batches == 0) & _wraps(reply, x, origin)
        peaks = self.peaks.joined(places, scores, is_own, task.on_accelerator)
        peaks = select(is_wrapped, peaks.with_peak(x[0] + x[-1] - origin), peaks)
        sweep = self._sweep.stepped(reply, x, self.column(reply.gradient), easing, self._is_whole(task))
        first, second = lowest(peaks.scores), lowest(peaks.without_best().scores)
        pauses = (
            sweep.is_complete | (self.batches_left == 1) | ((first < enough) & (sweep.batches > FINE_BATCHES))
        )
        tries = 1 + (PEAKS_A_DOUBLING * jnp.log2(peaks.batches.astype(x.dtype))).astype(jnp.int32)
        is_pausing, margin = self._is_moved & pauses, jnp.where(first > value, first, second) - value
        return self._replace(
            sweeps=select(self._is_moved, jax.tree.map(lambda leaf: leaf[None], sweep), self.sweeps),
            margins=jnp.where(is_pausing, jnp.minimum(self.margins, margin), self.margins),
            is_fine=jnp.where(is_pausing, sweep.batches > FINE_BATCHES, self.is_fine),
            batches_left=jnp.where(pauses, 0, self.batches_left - 1),
            peaks=peaks,
            tries=jnp.where(pauses, tries, 0),
        )

    def refined(
        self, task: Task, reply: Reply, value: jax.Array, slope: jax.Array, curvature: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """For each row, the place and the value after a Newton step that goes at most halfway to the next row."""
        x = self.column(reply.x)
        reach, lower, upper = (
            _spacing(x) / 2,
            task.space.lower[self.variable],
            task.space.upper[self.variable],
        )
        step = jnp.where(curvature > 0, -slope / jnp.where(curvature > 0, curvature, 1), 0)
        step = jnp.clip(step, jnp.maximum(-reach, lower - x), jnp.minimum(reach, upper - x))
        return x + step, value + step * (slope + step * curvature / 2)

    def seated(self) -> "Reseating":
        """Without the peak that has just been tried."""
        return self._replace(peaks=self.peaks.without_best(), tries=self.tries - 1)

    def column(self, rows: jax.Array) -> jax.Array:
        """The entries of the variable that is swept."""
        return jax.lax.dynamic_index_in_dim(rows, self.variable, 1, False, allow_negative_indices=False)

    @property
    def _is_moved(self) -> jax.Array:
        return jnp.arange(len(self.base), dtype=jnp.int32) == self.variable

    @property
    def _sweep(self) -> Sweep:
        return jax.tree.map(lambda leaf: leaf[self.variable], self.sweeps)

    def _is_whole(self, task: Task) -> jax.Array | None:
        space = task.space
        if space.integer is None:
            return None
        return (self._is_moved & space.integer & (space.start_upper - space.start_lower <= MOST_WHOLE)).any()

    def _is_due(self, task: Task, terms: Terms) -> jax.Array:
        return terms.searched(task) & ~self.sweeps.is_complete

    def _again(self, chosen: jax.Array) -> "Reseating":
        sweeps = select(chosen, Sweep.begin(len(chosen), self.base.dtype), self.sweeps)
        return self._replace(sweeps=sweeps, margins=jnp.where(chosen, jnp.inf, self.margins))


def rows_for(lanes: int) -> int:
    """The points in a batch: at least four a lane."""
    return ROWS * -(-4 * lanes // ROWS)


def _spacing(x: jax.Array) -> jax.Array:
    """For each point of a sweep's batch, the distance to the further of its neighbours."""
    gaps = jnp.pad(jnp.abs(jnp.diff(x)), 1)
    return jnp.maximum(gaps[1:], gaps[:-1])


def _wraps(reply: Reply, x: jax.Array, origin: jax.Array) -> jax.Array:
    """From a batch over the whole range, whether an angle is held at one bound and could go on from the other."""
    values = jnp.where(reply.sound, reply.value, 0)
    is_periodic = jnp.abs(values[0] - values[-1]) < PERIODIC * (values.max() - values.min())
    return is_periodic & (jnp.minimum(origin - x[0], x[-1] - origin) < 1e-6 * (x[-1] - x[0]))


def _some(allowed: jax.Array, lottery: jax.Array) -> jax.Array:
    """A few of the `allowed` variables, and at least one."""
    lottery = jnp.where(allowed, lottery, 2)
    share = jnp.minimum(REDRAWN / jnp.maximum(total(allowed), 1).astype(lottery.dtype), 0.8)
    return allowed & (lottery <= jnp.maximum(share, lottery.min()))
