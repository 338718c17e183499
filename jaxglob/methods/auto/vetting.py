"""Looking closely at a new record, since the lowest values of a function may belong to no minimum.

At a pole, at a component that has collapsed onto one datum, and where rounding error has taken over, the value jumps
when the point moves in its last digits. At a minimum it does not, even at a kink or beside a wall.
"""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, select, take
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point, best_row
from jaxglob.local.solver import steepest_slope
from jaxglob.methods.auto.descents import Descents
from jaxglob.methods.auto.findings import Findings

AGAIN, BACK, ONWARD, SHORT_WAY, FAR_BACK, OUTWARD, INWARD = 0, slice(1, 4), slice(4, 7), 7, 8, 9, 10
"""The points of a test."""

# Empirical.
NUDGES, ROUNDINGS = (1, 3, 10), 16
LEAST_JUMP = 1e-4  # As a share of the size of the values.
SHARPEST_ROOT = 0.2  # At a cusp the value rises as a root of the distance, with at least this power.
SHEER = 0.5
CLEAR = 100  # Once a record has failed, a gain must be so many times the jump.
RISES = 100  # The resolution, as a multiple of how much higher the function is a short way back.
STEEP = 100  # A slope over one length, as a multiple of the value.


class Vetting(NamedTuple):
    failed: Array
    """The place of the last record that has failed."""
    passed: Array = np.inf
    """The value of the last that has passed. The next three fields describe it."""
    resolution: Array = np.inf
    """Values that differ by this much are not the same minimum."""
    is_steep: Array = False
    is_unattained: Array = False
    """Whether the function goes on falling steeply there, and whether it does so ever more slowly, without end."""
    singular: Array = 0
    """How many records have failed."""
    vouched: Array = np.inf
    """From the first of them on, the result is only what the search vouches for. This is its value."""
    vouches: Array = False
    """Whether the best minimum is being evaluated again for that purpose."""
    next_stage: Array = 0

    @property
    def is_wary(self) -> Array:
        """Whether any record has failed."""
        return self.singular > 0

    @property
    def has_no_minimum(self) -> Array:
        return self.is_wary & ((self.vouched == np.inf) | self.is_steep)


def has_doubts(findings: Findings, descents: Descents) -> Array:
    """Whether the lowest end would be a record, and has yet to be tested."""
    end, bar = descents.ends().best(), findings.best._replace(value=findings.best.value - findings.level)
    return end.beats(bar) & (end.violation == 0) & (end.value != findings.vetting.passed)


def is_behind(findings: Findings) -> Array:
    """Whether the best minimum has yet to be vouched for."""
    vetting, value = findings.vetting, findings.best.value
    return vetting.is_wary & (value < np.inf) & (value != vetting.vouched)


def ask(task: Task, findings: Findings, descents: Descents) -> tuple[Findings, Query]:
    """For the points of a test, or else for the best minimum."""
    ends, vouches = descents.ends(), ~has_doubts(findings, descents)
    row = best_row(ends.value, ends.violation)
    x = select(vouches, findings.best.x, ends.x[row])
    start, length = descents.starts.x[row], descents.lanes.zoom.length[row]
    points, is_needed = _probes(task, start, x, length, findings.vetting.is_wary)
    live = select(vouches, np.arange(len(points)) == AGAIN, is_needed)
    return findings._replace(vetting=findings.vetting._replace(vouches=vouches)), Query(points, live)


def tell(task: Task, findings: Findings, descents: Descents, reply: Reply) -> tuple[Findings, Descents]:
    """A descent that fails is forgotten, and so are all others that were on their way to a pole."""
    ends, old = descents.ends(), findings.vetting
    row, is_falling = best_row(ends.value, ends.violation), _are_falling(task, findings, descents, ends)
    judged = _judged(task, findings, *take((descents.starts, ends, is_falling), row), reply.value)
    new = select(old.vouches, old._replace(vouched=findings.best.value, vouches=np.False_), judged)
    has_failed = (new.singular > old.singular) & ((np.arange(len(ends.x)) == row) | is_falling)
    return findings._replace(vetting=new), descents._replace(is_vacant=descents.is_vacant | has_failed)


def _are_falling(task: Task, findings: Findings, descents: Descents, ends: Point) -> Array:
    """Whether each end lies far below the usual values, on a steep slope. The probes may pass a pole by."""
    lanes, (usual, size) = descents.lanes, _usual(task, findings, descents.starts)
    slope, gain = steepest_slope(task.space, lanes.x, lanes.gradient), usual - ends.value
    return (gain > STEEP * size) & (slope > STEEP * gain) & (not task.constrained)


def _usual(task: Task, findings: Findings, start: Point) -> tuple[Array, Array]:
    """The value of the best minimum, and the size of such values. Until there is one, the start stands in."""
    value = task.xp.where(findings.best_value < np.inf, findings.best.value, start.value)
    return value, task.xp.maximum(select(findings.best_value < np.inf, findings.depth, 0.0), abs(value))


def _probes(task: Task, start: Array, x: Array, length: Array, is_wary: Array) -> tuple[Array, Array]:
    """With which of them are needed. The way back to the start is the likeliest to avoid a wall."""
    xp, space = task.xp, task.space
    beyond = x - xp.clip(x, space.start_lower, space.start_upper)
    is_open = abs(xp.where(beyond > 0, space.upper, space.lower)) == np.inf
    beyond = xp.where(is_open & (abs(beyond) > space.scale), beyond, 0)

    way = space.offset(start, x) / length
    # A variable that has stayed where it was may be at a wall on either side, so at first it is left there.
    # Far outside the start region it is likelier that rounding has taken its slope away.
    uneven = xp.cos(xp.arange(space.size, dtype=space.dtype))
    is_moved_too = (way == 0) & (is_wary | ~way.any() | (beyond != 0))
    way = xp.where(is_moved_too, uneven * select(way.any(), abs(way).max(), 1), way)
    way = way * space.continuous
    way = (way / abs(way).max(initial=np.finfo(space.dtype).tiny) + xp.sign(way) / 3) * length
    nudge = xp.sign(way) * xp.maximum(space.eps**0.75 * abs(way), ROUNDINGS * space.eps * abs(x))
    nudge *= 1 + uneven / 2  # Or two atoms that coincide would move together.
    near = [x + sign * factor * nudge for sign in (1, -1) for factor in NUDGES]

    # The descent may have shortened its own lengths.
    back = space.eps**0.25 * way
    points = xp.stack([x, *near, x + back, x + back * space.length(x) / length, x + beyond, x - beyond])
    return points, (np.arange(len(points)) < OUTWARD) | beyond.any()


def _judged(
    task: Task, findings: Findings, start: Point, end: Point, is_falling: Array, values: Array
) -> Vetting:
    xp, eps, old = task.xp, task.space.eps, findings.vetting
    rises, fall = values - end.value, start.value - end.value
    changes = xp.where(rises < np.inf, abs(rises), 0)
    depth, value = select(
        findings.best_value < np.inf, (findings.depth, findings.best.value), (fall, end.value)
    )
    size, least = xp.maximum(depth, abs(value)), max(LEAST_JUMP, 30 * eps**0.5)

    gain, is_wary = findings.best_value - end.value, old.is_wary
    jump = _jump(task, rises, changes, is_wary)
    harmless = select(is_wary, xp.minimum(least * size, gain / CLEAR), least * size)
    at_a_cusp = (NUDGES[-1] * eps**0.5) ** SHARPEST_ROOT * changes[FAR_BACK]
    does_jump = jump > xp.maximum(harmless, at_a_cusp)
    is_random = changes[AGAIN] > least * changes[BACK].max()

    # A descent may stall short of a pole. Nearly all of its fall then lies in the last bit of the way.
    drop = -xp.minimum(rises[BACK], rises[ONWARD]).min()
    is_sheer = changes[FAR_BACK] > SHEER * xp.maximum(fall, size)
    is_steep = drop > STEEP * NUDGES[-1] * eps**0.75 * xp.maximum(fall, abs(end.value))
    usual, usual_size = _usual(task, findings, start)
    is_deep = (end.value < usual - STEEP * usual_size) & (drop > least * usual_size)
    is_plunging = (is_steep & is_sheer & (drop > least * size)) | (is_deep & (is_steep | is_falling))
    # Where a search has run off into rounding error, some point would pass every test in the end.
    to_failed, to_best = (abs((end.x - x) / task.space.scale).max() for x in (old.failed, findings.best.x))
    is_tainted = is_wary & (rises[INWARD] < np.inf) & (findings.best_value < np.inf) & (to_failed < to_best)
    is_singular = (does_jump | is_plunging | is_tainted | (is_wary & is_falling)) & ~is_random

    level = 100 * eps * size
    is_unattained = (rises[OUTWARD] <= level) & (rises[INWARD] > level)
    # The gain that has just been made must stay visible.
    coarsest = xp.maximum(findings.level, gain / 2)
    passed = old._replace(
        passed=end.value,
        resolution=xp.minimum(RISES * changes[SHORT_WAY], coarsest),
        is_steep=is_steep & is_sheer,
        is_unattained=is_unattained,
    )
    return select(is_singular, old._replace(failed=end.x, singular=old.singular + 1), passed)


def _jump(task: Task, rises: Array, changes: Array, is_wary: Array) -> Array:
    """A wall on one side is no jump. But of the many false records that follow a first, some look so by chance."""
    xp, back, onward = task.xp, changes[BACK].max(), changes[ONWARD].max()
    has_two_sides = (rises[BACK].min() < np.inf) & (rises[ONWARD].min() < np.inf)
    may_be_wall = has_two_sides & ~is_wary & ((back < onward) | (changes[FAR_BACK] > back / 2))
    # Rounding error can also come in wider steps, mostly far outside the start region. A short way back is then lower.
    is_suspect = (is_wary | (rises[INWARD] < np.inf)) & (not task.constrained)
    dip = select(is_suspect, -xp.minimum(rises[SHORT_WAY], rises[FAR_BACK]), 0.0)
    return xp.maximum(select(may_be_wall, xp.minimum(back, onward), xp.maximum(back, onward)), dip)
