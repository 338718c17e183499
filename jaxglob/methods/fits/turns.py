"""Booking where the local searches have ended, and choosing the next turn.

An independent search begins at a fresh or a given start, and re-seats the terms of its minimum until that gains
nothing, or until it meets the best value. Only its end counts as evidence.
"""

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.archive import are_same
from jaxglob.engine.arrays import lowest_row
from jaxglob.engine.protocol import Task, select
from jaxglob.engine.ranking import Point
from jaxglob.engine.rounding import TIE, diagonal_of, rounding_of_squares
from jaxglob.local.lanes import minimum_values
from jaxglob.local.solver import ABANDONED, Lane
from jaxglob.methods.fits.descending import is_cut_short
from jaxglob.methods.fits.state import FRESH, GIVEN, LAUNCH, RESEAT, RESUME, SCREEN, SURVEY, State

# Empirical.
GAIN = 1e-3  # The share of the value that a move must gain, for all variables to be swept again.
NEARLY = 0.3  # A peak is tried if its score lacks less than this share of the way from the typical score to a gain.
PASSES_IF_LEADING, FEW_VARIABLES = 3, 3  # So few that are not linear hardly make two like terms.
MOST_RESUMES, MOST_SURVEYS = 30, 3


def settle(task: Task, state: State) -> State:
    state, ends = _booked(task, state)
    state, is_over = _planned(task, state)
    # The lanes that a fresh turn leaves behind are searches of their own.
    is_followed = jnp.arange(len(ends.value), dtype=jnp.int32) == lowest_row(ends.value)
    ended = select(is_followed, state.current.as_batch(), ends)
    values = jnp.where(jnp.where(is_followed, is_over, state.is_opening), ended.value, jnp.inf)
    tally = state.tally.counting(task.space, state.minima, ended.x, values, state.best.value, state.level)
    return _next_turn(task, state._replace(tally=tally), is_over)


def _booked(task: Task, state: State) -> tuple[State, Point]:
    """The state with what the lanes have found, and their ends."""
    space, lanes, best = task.space, state.lanes, state.best
    # Where the Jacobian is NaN a search gets nowhere, but its start still counts.
    ends = Point(lanes.x, lanes.value, lanes.violation)
    ends = select((lanes.value == jnp.inf) & (lanes.steps > 0), state.candidates, ends)
    # The error of an adaptive solver can exceed the level, so the place may speak for a search too.
    is_back = (
        are_same(space, ends.x, best.x) & (ends.value > best.value) & (ends.value < (1 + GAIN) * best.value)
    )
    ends = ends._replace(value=jnp.where(is_back, best.value, ends.value))
    row = lowest_row(ends.value)
    found, level = jax.tree.map(lambda leaf: leaf[row], (ends, _level(task, lanes)))
    is_record = found.value < best.value
    is_refinement = (state.kind == RESUME) | (
        are_same(space, found.x, best.x) & (found.value > (1 - GAIN) * best.value)
    )
    improved = (found.value + level < best.value) & ~is_refinement
    best, level = select(is_record, (found, level), (best, state.level))

    is_opening = state.is_opening
    is_lower = (found.value < state.current.value) & ((state.kind != RESUME) | state.is_leading)
    has_gained = (found.value < (1 - GAIN) * state.current.value) & is_lower & (
        state.kind != RESUME
    ) | improved
    reseating = select(
        is_opening,
        state.reseating.anew(state.fresh_turns),
        select(has_gained, state.reseating.after_gain(state.current.value - found.value), state.reseating),
    )
    values = minimum_values(lanes)
    if task.on_accelerator:
        # Each minimum that is added costs a wait, and most lanes end at the same one.
        is_repeat = are_same(space, lanes.x, found.x) & (jnp.arange(len(values), dtype=jnp.int32) != row)
        values = jnp.where(is_repeat & (values[row] < jnp.inf), jnp.inf, values)
    minima, is_replaced = state.minima.add_tracking(space, lanes.x, values)
    # The old archive itself could be kept only as a copy.
    kept = minima._replace(value=jnp.where(is_replaced, jnp.inf, state.minima.value))
    tally = state.tally._replace(
        floor=jnp.where(improved, jnp.inf, jnp.minimum(state.tally.floor, best.value - level))
    )
    return state._replace(
        reseating=reseating,
        lanes=lanes._replace(
            value=jnp.full_like(lanes.value, jnp.inf),
            steps=jnp.zeros_like(lanes.steps),
            status=jnp.full_like(lanes.status, ABANDONED),
        ),
        current=select(is_opening | is_lower, found, state.current),
        is_leading=improved | (state.is_leading & ~is_opening),
        best=best,
        level=level,
        is_unfinished=jnp.where(
            is_record | (state.kind == RESUME), is_cut_short(task, lanes)[row], state.is_unfinished
        ),
        is_checked=state.is_checked & ~improved,
        minima=minima,
        tally=tally.following(space, kept, minima, best.value, level),
        fresh_turns=state.fresh_turns + jnp.int32(state.kind == FRESH),
        improved_at=jnp.where(improved, state.spent, state.improved_at),
    ), ends


def _planned(task: Task, state: State) -> tuple[State, jax.Array]:
    """The state with the re-seating that remains, and whether the independent search is over."""
    value, reseating = state.current.value, state.reseating
    bar = (1 - GAIN) * value + NEARLY * jnp.maximum(reseating.peaks.typical - value, 0)
    has_many_terms = state.searched(task) > FEW_VARIABLES
    passes = jnp.where(state.is_leading & has_many_terms & ~task.is_dear, PASSES_IF_LEADING, 1)
    reseating = reseating.planned(task, state.survey.terms, bar, passes)
    has_met_best = (value <= state.best.value + state.level) & ~state.is_leading
    is_done = ~reseating.has_work(task, state.survey.terms)
    is_over = is_done | has_met_best | (value == jnp.inf) | (state.launched < task.space.start_count)
    # A search that is behind may not spend all that is allowed on one sweep.
    is_over |= (
        ~state.is_leading & (reseating.tries == 0) & (reseating.points(state.rows) > task.allowance // 2)
    )
    return state._replace(
        reseating=reseating, is_checked=state.is_checked | (is_done & state.is_leading)
    ), is_over


def _next_turn(task: Task, state: State, is_over: jax.Array) -> State:
    key, draw = random.split(state.key)
    survey = state.survey
    has_new_best = state.is_leading & (state.improved_at == state.spent)
    wants_survey = ~is_over & (
        (survey.surveyed == 0) | (has_new_best & (survey.surveyed < MOST_SURVEYS * task.space.n))
    )
    resumes = (
        state.is_unfinished & (state.kind != RESUME) & (state.kind != GIVEN) & (state.resumes < MOST_RESUMES)
    )
    kind = jnp.where(wants_survey, SURVEY, jnp.where(is_over, FRESH, RESEAT))
    kind = jnp.where(state.launched < task.space.start_count, GIVEN, jnp.where(resumes, RESUME, kind))
    advanced = state.reseating.advanced(task, draw, survey.terms, state.current.x)
    return state._replace(
        stage=jnp.where((kind == GIVEN) | (kind == RESUME), LAUNCH, SCREEN),
        kind=kind,
        key=key,
        reseating=select(kind == RESEAT, advanced, state.reseating),
        candidates=Point.unknown(state.candidates.x),
        current=select(is_over, Point.unknown(state.current.x), state.current),
        is_leading=state.is_leading & ~is_over,
        resumes=state.resumes + (kind == RESUME).astype(jnp.int32),
    )


def _level(task: Task, lanes: Lane) -> jax.Array:
    value = jnp.where(lanes.value < jnp.inf, lanes.value, 0)
    rounding = rounding_of_squares(lanes.x, value, jax.vmap(diagonal_of)(lanes.memory.curvature))
    return max(1e-5, task.space.eps**0.5) * value + TIE * rounding
