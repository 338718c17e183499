"""Leaving a minimum by moving one term of the model to another place.

Each variable in turn is swept over its range. At each of the best peaks of that sweep, the variables that act together
with it are drawn afresh, and a local search starts from the best draw. So a period is tried with the phase that suits
it, and a wasted peak with another width as well as another position. A long sweep is wasted while the rest of the
model is wrong, so it pauses now and then, and the variable that has had least goes next.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, cond, namespace, put, select, take, when
from jaxglob.engine import random
from jaxglob.engine.protocol import Reply, Task
from jaxglob.methods.auto.draws import spread
from jaxglob.methods.auto.sweeps.sweep import ROWS, Peaks, Sweep
from jaxglob.methods.auto.sweeps.terms import Terms

# Empirical.
FIRST_BATCHES, LONGER = 16, 3
"""A sweep pauses after so many batches, and then when it has grown by this factor."""
FINE_BATCHES = 6  # A variable whose sweep takes more is never drawn at random: no draw would land in a basin.
MOST_BATCHES = 32  # In one step of NumPy.
REDRAWN = 2.5  # How many variables a draw moves, on average.
PEAKS_A_DOUBLING = 1.2
"""One peak is tried after a single batch, and this many more each time that the sweep doubles."""
UPSET = 4
"""A gain elsewhere in the model is taken to move the scores of a sweep by up to this many times itself."""
MOST_WHOLE = 1000  # An integer variable with no more values than this has them all tried.
PERIODIC = 0.02  # A variable may be an angle if the values at its bounds agree to this share of their range.


class Reseating(NamedTuple):
    sweeps: Sweep
    margins: Array
    """For each variable, by how much its place beats the others that its sweep has seen."""
    needed: Array
    """For each variable, the batches that its latest sweep had taken when it paused."""
    passes: Array
    """Over all variables, since the last gain. From the second on, a sweep begins with a draw."""
    turn: Array
    """Picks the scale on which the ranges are covered."""
    variable: Array
    base: Array
    """The variable that is swept, and the point through which."""
    batches_left: Array
    peaks: Peaks
    tries: Array
    """How many more of those peaks may be tried."""

    @classmethod
    def begin(cls, task: Task) -> "Reseating":
        xp, space, zero = task.xp, task.space, np.int32(0)
        return cls(
            sweeps=Sweep.begin(task),
            margins=xp.full(space.size, xp.inf, space.dtype),
            needed=xp.zeros(space.size, np.int32),
            passes=zero,
            turn=zero,
            variable=zero,
            base=space.start_lower,
            batches_left=zero,
            peaks=Peaks.none(task),
            tries=zero,
        )

    @property
    def is_sweeping(self) -> Array:
        return self.batches_left > 0

    @property
    def is_fine(self) -> Array:
        return self.needed > FINE_BATCHES

    @property
    def is_moved(self) -> Array:
        return np.arange(len(self.base)) == self.variable

    @property
    def points(self) -> Array:
        """Those of the longest sweep."""
        return ROWS * self.sweeps.batches.max()

    def anew(self, task: Task, turn: Array) -> "Reseating":
        """For an unrelated minimum."""
        return self.begin(task)._replace(needed=self.needed, turn=task.xp.asarray(turn, np.int32))

    def after_gain(self, task: Task, gain: Array) -> "Reseating":
        """Short sweeps are due again, and the long ones whose outcome so large a gain may change."""
        xp = task.xp
        others = xp.where(self.margins > UPSET * gain, self.margins - UPSET * gain, 0)
        margins = xp.where(self.is_moved, self.margins + gain, others)
        is_upset = ~self.is_fine | ~(self.is_moved | (margins > 0))
        return self._replace(margins=margins, passes=np.int32(0))._again(task, is_upset)

    def planned(self, task: Task, terms: Terms, bar: Array, passes: Array) -> "Reseating":
        """With only the work that remains: peaks that score below `bar`, and sweeps until `passes` are done."""
        state = self._replace(tries=self.tries * (self.peaks.scores[0] < bar))

        def next_pass() -> Reseating:
            # A further pass differs only by its draws, and repeats no long sweep.
            is_drawn = terms.searched(task) & ~self.is_fine
            has_company = (terms.coupled & is_drawn & ~np.eye(len(is_drawn), dtype=bool)).any(axis=1)
            again = has_company & (self.sweeps.batches <= FIRST_BATCHES)
            return state._again(task, again)._replace(passes=self.passes + again.any())

        return when((self.passes + 1 < passes) & ~state.has_work(task, terms), next_pass, state)

    def has_work(self, task: Task, terms: Terms) -> Array:
        return (self.tries > 0) | self.is_sweeping | self._is_due(task, terms).any()

    def advanced(self, task: Task, key: Array, terms: Terms, x: Array) -> "Reseating":
        """Ready for the next batch or peak, or else for the next sweep through `x`."""
        xp, space, batches = task.xp, task.space, self.sweeps.batches

        def next_sweep() -> Reseating:
            draws = random.uniform(key, (3, space.size), space.dtype)
            variable = xp.where(self._is_due(task, terms), batches + draws[0], xp.inf).argmin()
            company = terms.with_variable(variable)

            def with_draw() -> Array:
                drawn = spread(space, draws[2:], (self.turn + self.passes + variable)[None], np.True_)[0]
                return xp.where(_some(company & ~terms.linear & ~self.is_fine, draws[1]), drawn, x)

            # A height of zero would hide the variable that is swept.
            margin = 1e-3 * xp.minimum(space.length(x), space.upper - space.lower)
            inside = xp.minimum(xp.maximum(x, space.lower + margin), space.upper - margin)
            return self._replace(
                variable=variable,
                base=xp.where(company & terms.linear, inside, when(self.passes > 0, with_draw, x)),
                batches_left=xp.maximum(FIRST_BATCHES, (LONGER - 1) * batches[variable]),
                peaks=Peaks.none(task),
            )

        return when((self.tries == 0) & ~self.is_sweeping, next_sweep, self)

    def candidates(self, task: Task, key: Array, terms: Terms) -> Array:
        """The next points of the sweep, or the draws at its best peak, of which the first draws nothing."""
        xp, space, numbers = task.xp, task.space, np.arange(ROWS)

        def along() -> Array:
            unit = self._sweep.batch(ROWS * self._batches_a_step(task), random.uniform(key, (), space.dtype))
            swept = spread(space, unit[:, None], (self.turn + self.passes)[None], np.False_)
            return xp.where(self.is_moved, swept, self.base)

        def around() -> Array:
            unit, lottery = random.uniform(key, (2, ROWS, space.size), space.dtype)
            is_drawable = terms.with_variable(self.variable) & ~terms.linear & ~self.is_fine
            seat = xp.where(self.is_moved, self.peaks.places[0], self.base)
            drawn = spread(space, unit, self.turn + self.passes + numbers, np.True_)
            return xp.where((numbers > 0)[:, None] & _some(is_drawable, lottery), drawn, seat)

        return cond(self.is_sweeping, along, around)

    def swept(
        self,
        task: Task,
        reply: Reply,
        places: Array,
        scores: Array,
        easing: Array = 1,
        value: Array = 0,
        enough: Array = -np.inf,
    ) -> "Reseating":
        """After a step whose rows point to these `places` of the variable, with these `scores`.

        `value` is the score of the base, and a score below `enough` is tried at once. See `Sweep.stepped` for `easing`.
        """
        xp, x, origin, sweep = task.xp, reply.x[:, self.variable], self.base[self.variable], self._sweep
        # The peak on which the sweep began leads back to the same minimum.
        peaks = self.peaks.joined(places, scores, (abs(x - origin) < _spacing(x)) & (self.passes == 0))
        is_wrapped = (sweep.batches == 0) & _wraps(reply, x, origin)
        peaks = when(is_wrapped, lambda: peaks.led_by(x[0] + x[-1] - origin), peaks)
        sweep = sweep.stepped(reply, x, reply.gradient[:, self.variable], easing, self._is_whole(task))
        (first, second), left, is_fine = (
            peaks.scores[:2],
            self.batches_left - len(x) // ROWS,
            sweep.batches > FINE_BATCHES,
        )
        sweeps = Sweep(
            *(put(whole, self.variable, own) for whole, own in zip(self.sweeps, sweep, strict=True))
        )
        state = self._replace(sweeps=sweeps, batches_left=left, peaks=peaks)

        def pause() -> Reseating:
            margin = xp.minimum(self.margins[self.variable], xp.where(first > value, first, second) - value)
            return state._replace(
                margins=put(self.margins, self.variable, margin),
                needed=put(self.needed, self.variable, sweep.batches),
                batches_left=np.int32(0),
                tries=1 + (PEAKS_A_DOUBLING * xp.log2(peaks.batches)).astype(np.int32),
            )

        return when(sweep.is_complete | (left <= 0) | ((first < enough) & is_fine), pause, state)

    def refined(
        self, task: Task, reply: Reply, value: Array, slope: Array, curvature: Array
    ) -> tuple[Array, Array]:
        """For each row, the place and the value after a Newton step that goes at most halfway to the next row."""
        xp, x = task.xp, reply.x[:, self.variable]
        reach, lower, upper = (
            _spacing(x) / 2,
            task.space.lower[self.variable],
            task.space.upper[self.variable],
        )
        step = xp.where(curvature > 0, -slope / curvature, 0)
        step = xp.minimum(xp.maximum(step, xp.maximum(-reach, lower - x)), xp.minimum(reach, upper - x))
        return x + step, value + step * (slope + step * curvature / 2)

    def seated(self) -> "Reseating":
        """Without the peak that has just been tried."""
        return self._replace(
            peaks=self.peaks.without_best(), tries=self.tries - (self.tries > 0).astype(np.int32)
        )

    @property
    def _sweep(self) -> Sweep:
        return take(self.sweeps, self.variable)

    def _batches_a_step(self, task: Task) -> int:
        """A step of NumPy costs as much as hundreds of cheap points, so those of a long sweep grow with it."""
        if task.xp is not np:
            return 1
        done, needed = int(self.sweeps.batches[self.variable]), int(self.needed[self.variable])
        # A short sweep that is made again is made at once.
        batches = needed if done == 0 and needed <= FIRST_BATCHES else done // FINE_BATCHES
        return max(1, min(batches, task.lanes, MOST_BATCHES))

    def _is_whole(self, task: Task) -> Array:
        space = task.space
        if space.integer is None:
            return None
        return (self.is_moved & space.integer & (space.start_upper - space.start_lower <= MOST_WHOLE)).any()

    def _is_due(self, task: Task, terms: Terms) -> Array:
        return terms.searched(task) & ~self.sweeps.is_complete

    def _again(self, task: Task, chosen: Array) -> "Reseating":
        sweeps = select(chosen, Sweep.begin(task), self.sweeps)
        return self._replace(sweeps=sweeps, margins=task.xp.where(chosen, np.inf, self.margins))


def _spacing(x: Array) -> Array:
    """For each point of a sweep's batch, the distance to the further of its neighbours."""
    xp, gaps = namespace(x), abs(x[1:] - x[:-1])
    return xp.concatenate([gaps[:1], xp.maximum(gaps[1:], gaps[:-1]), gaps[-1:]])


def _wraps(reply: Reply, x: Array, origin: Array) -> Array:
    """From a batch over the whole range, whether an angle is held at one bound and could go on from the other."""
    xp = namespace(x)
    values = xp.where(reply.sound, reply.value, 0)
    is_periodic = abs(values[0] - values[-1]) < PERIODIC * (values.max() - values.min())
    return is_periodic & (xp.minimum(origin - x[0], x[-1] - origin) < 1e-6 * (x[-1] - x[0]))


def _some(allowed: Array, lottery: Array) -> Array:
    """For each row of the `lottery`, a few of the `allowed` variables, and at least one."""
    xp = namespace(lottery)
    lottery, share = xp.where(allowed, lottery, 2), xp.minimum(REDRAWN / xp.maximum(allowed.sum(), 1), 0.8)
    return allowed & (lottery <= xp.maximum(share, lottery.min(axis=-1, keepdims=True)))
