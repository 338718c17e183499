"""Booking where the descents on a general function have ended."""

import numpy as np

from jaxglob.backend import Array, on_rows, select, take
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point, best_row
from jaxglob.engine.tally import level_of
from jaxglob.local.lanes import minimum_values
from jaxglob.local.solver import steepest_slope
from jaxglob.methods.auto.descents import Descents
from jaxglob.methods.auto.effort import favours_descents, is_structured
from jaxglob.methods.auto.evidence import NEGLIGIBLE, ROUNDING
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.problem.space import Space

# Empirical.
RETURNING, NEAR = 0.1, 0.02
"""A descent has all but reached a minimum with this share of its way there left, if it is this near."""
KINK = 0.01  # A descent ends at a kink if its last slope across the region is this share of its whole fall.
NEARLY_EQUAL, NEGLIGIBLE_IF_WARY = 1e-4, 0.01
CLEAR_GAIN = 0.03  # As a share of how much higher the walk's moves usually end.
MOST_WINDOWS, MOST_STEPS_IF_STRUCTURED = 60, 1500


def window(task: Task) -> int:
    """The steps over which a descent's progress is judged."""
    return 2 * (min(task.space.size, 150) + 5) * (5 if task.constrained else 1)


def longest_descent(task: Task) -> int:
    """Where others wait for a first minimum, even the leader must pause."""
    most = MOST_WINDOWS * window(task)
    return min(most, MOST_STEPS_IF_STRUCTURED) if is_structured(task) and not task.constrained else most


def booked(
    task: Task, findings: Findings, descents: Descents, is_population: Array, is_check: Array, is_move: Array
) -> tuple[Findings, Ends]:
    """The last three arguments say for each lane what its proposer is."""
    xp, space, best, evidence = task.xp, task.space, findings.best, findings.evidence
    ends, starts, is_fresh = descents.ends(), descents.starts, descents.has_ended & descents.is_independent
    is_at_best, fell_back = (
        _is_same_minimum(task, findings, starts.x, ends, other) for other in (best, descents.rivals)
    )
    is_repeat = is_at_best | fell_back | _is_known(task, findings, descents, ends)
    has_descended = ends.beats(starts)
    evidence = evidence.after_descents(
        counted=(is_fresh | (is_population & is_repeat & has_descended)) & (best.value < np.inf),
        repeated=is_repeat & has_descended,
        confirmed=is_fresh & is_at_best & has_descended,
    )
    is_unknown = (ends.violation == 0) & (~is_repeat | (ends.beats(best) & ~is_at_best))
    evidence = evidence._replace(
        known=evidence.known.add_all(space, ends.x, xp.where(is_unknown, ends.value, np.inf))
    )

    row = best_row(ends.value, ends.violation)
    found, is_rough = (
        take(ends, row),
        _is_rough(task, findings, *take((starts, ends, descents.lanes.gradient), row)),
    )
    is_record = found.beats(best)
    is_elsewhere = is_record & ~is_at_best[row]
    # Where nothing can descend, the values have no scale, and the distance moved must tell.
    has_moved = (abs(space.offset(found.x, best.x)) > NEGLIGIBLE * space.length(found.x)).any()
    is_gain = is_elsewhere & found.beats(findings.bar(_negligible(findings))) & ~is_check[row]
    is_gain &= (findings.depth > 0) | has_moved | (best.violation > 0)
    minima, is_replaced = findings.minima.add_tracking(
        space, descents.lanes.x, xp.where(descents.has_ended, minimum_values(descents.lanes), np.inf)
    )
    # An infeasible start may lie below its end. The distance between their values is a scale all the same.
    heights = xp.maximum(starts.value, ends.value + (ends.value - starts.value))
    after = findings._replace(
        best=select(is_record, ends.best(), best),
        minima=minima,
        found_at=select(is_gain, findings.work, findings.found_at),
        lowest_start=xp.minimum(
            findings.lowest_start, xp.where(is_fresh & has_descended, heights, np.inf).min()
        ),
        evidence=select(is_gain, evidence._replace(confirmations=0, is_rough=is_rough), evidence),
    )

    level, tally = level_of(space, after.best_value, after.lowest_start), findings.tally
    if findings.vetting is not None:
        # Starts may lie many decades above the differences that matter near the minimum.
        level = xp.minimum(
            level, xp.maximum(NEARLY_EQUAL * abs(after.best.value), findings.vetting.resolution)
        )
    is_new = after.best_value < tally.floor
    tally = tally._replace(is_derived=select(is_new, ~is_fresh[row], tally.is_derived))
    after = after._replace(level=level, tally=tally.following(is_replaced, after.best_value, level))
    # Once the descents agree, one that comes near the best minimum is interrupted, and counts as if it had arrived.
    counted = select(is_at_best & ~is_elsewhere & findings.tally.agrees, best.as_batch(), ends).only(is_fresh)
    bars = descents.rivals._replace(value=descents.rivals.value - CLEAR_GAIN * findings.walker.rise)
    outcome = Ends(
        points=ends,
        is_independent=is_fresh,
        is_mine=descents.has_ended,
        fell_back=fell_back,
        is_cut_short=descents.lanes.steps >= longest_descent(task),
        has_gained=ends.beats(bars) & ~fell_back,
        origins=xp.where(is_move & descents.has_ended, descents.rivals.value, np.inf),
        running=0,
        is_record=is_record,
        is_new=is_new,
        is_elsewhere=is_elsewhere,
        is_rough=is_rough,
    )
    return after.counting(task, counted), outcome


def _negligible(findings: Findings) -> Array:
    """Rounding error that has shown itself would lengthen the search with one small gain after another."""
    is_wary = np.False_ if findings.vetting is None else findings.vetting.is_wary
    return select(is_wary, NEGLIGIBLE_IF_WARY, NEGLIGIBLE)


def has_reached(space: Space, start: Array, x: Array, goal: Array, length: Array, share: float) -> Array:
    """Distances are the largest difference in any variable, as a share of its length."""
    left, way = ((abs(space.offset(point, goal)) / length).max(axis=-1) for point in (x, start))
    return (left <= share * way) & (left <= NEAR)


def _is_same_minimum(task: Task, findings: Findings, start: Array, end: Point, other: Point) -> Array:
    """Whether a descent came to the other minimum, or to one that ties with it."""
    is_level = (
        abs(end.value - other.value) <= 100 * task.space.eps * abs(other.value) + ROUNDING * findings.depth
    )
    is_close = has_reached(task.space, start, end.x, other.x, task.space.length(end.x), 2 * RETURNING)
    return (
        (other.value < np.inf)
        & (end.value < np.inf)
        & (is_close | (is_level & (end.violation == other.violation)))
    )


def _is_known(task: Task, findings: Findings, descents: Descents, ends: Point) -> Array:
    known = findings.evidence.known

    def compare(_: Array, start: Array, ends: Point) -> Array:
        nearest = known.nearest(task.space, ends.x, known.value < np.inf)
        most_level = abs(known.value - ends.value[:, None]).argmin(axis=1)
        rows = task.xp.stack([nearest, most_level])
        others = Point(known.x[rows], known.value[rows], 0)
        return _is_same_minimum(task, findings, start, ends, others).any(axis=0)

    return on_rows(descents.has_ended, compare, descents.has_ended, descents.starts.x, ends)


def _is_rough(task: Task, findings: Findings, start: Point, end: Point, gradient: Array) -> Array:
    xp, slope = task.xp, steepest_slope(task.space, end.x, gradient)
    fall = xp.where(end.value < np.inf, start.value - end.value, 0)
    # Dear functions mostly hold an adaptive solver, whose error would pass for a kink after a short descent.
    fall = xp.maximum(fall, findings.depth) if favours_descents(task) else fall
    return (slope > KINK * fall) | ((gradient == 0).all() & ~end.beats(start))
