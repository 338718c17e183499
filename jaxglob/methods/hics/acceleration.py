"""The acceleration, which is not in the paper: between sampling and moving, probe down the simplex gradient.

If no probe of a radius or more is the best point so far, the simplex's mirror image is sampled too, and the
probes are repeated with the central difference.
"""

import numpy as np

from jaxglob.backend import Array, dot, put, select, when
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point, best_row
from jaxglob.methods.hics import sampling
from jaxglob.methods.hics.gradient import downhill, linear_rises, probe_lengths
from jaxglob.methods.hics.state import MOVE, SAMPLE, START, State

# The probes' stage also evaluates the start, because each further stage compiles the objective again.
PROBE = START


def ask_vertices(task: Task, state: State) -> tuple[State, Query]:
    return sampling.ask_vertices(task, state, state.survey.mirrored)


def tell_vertices(task: Task, state: State, reply: Reply) -> State:
    chunk = sampling.next_chunk(task, state)

    def written(table: Array, entries: Array) -> Array:
        return put(table, chunk.rows, task.xp.where(chunk.fresh, entries, table[chunk.rows]))

    survey = state.survey._replace(
        heights=written(state.survey.heights, _height(task, state.centre, reply)),
        spans=written(state.survey.spans, _spans(task, state, reply.x)),
    )
    return sampling.tell_vertices(task, state._replace(survey=survey), reply, then=PROBE)


def ask_probes(task: Task, state: State) -> tuple[State, Query]:
    """At the start there is no gradient, and this asks for the centre."""
    survey, centre = state.survey, state.centre
    rises = linear_rises(survey.heights, _height(task, centre, centre), survey.spans)
    # With the mirror image this is a central difference, in which all curvature cancels.
    combined = select(survey.mirrored, survey.first_rises - rises, rises)
    direction = downhill(task.space, centre.x, state.simplex, combined)
    lengths = probe_lengths(task.space)
    points = centre.x + lengths[:, None] * (state.radius * state.stretch * direction)
    live = task.xp.where(state.simplices == 0, np.arange(len(lengths)) == 0, (direction != 0).any())
    return state._replace(survey=survey._replace(first_rises=rises)), Query(points, live)


def tell_probes(task: Task, state: State, reply: Reply) -> State:
    found = reply.points().best()
    at_start = state.simplices == 0
    is_far = task.xp.asarray(probe_lengths(task.space) >= 1)
    leapt = found.beats(state.best) & is_far[best_row(reply.value, reply.violation)]
    needs_mirror = ~leapt & ~state.survey.mirrored & ~at_start
    return state._replace(
        stage=select(needs_mirror, SAMPLE, MOVE),
        centre=select(at_start, found, state.centre),
        best=select(found.beats(state.best), found, state.best),
        escaped=state.escaped | (is_far & reply.points().beats(state.centre)).any(),
        sampled=0,
        survey=state.survey._replace(mirrored=needs_mirror),
    )


def _height(task: Task, centre: Point, points: Point | Reply) -> Array:
    """What the search is lowering from this centre."""
    if not task.constrained:
        return points.value
    return select(centre.violation > 0, points.violation, points.value)


def _spans(task: Task, state: State, points: Array) -> Array:
    """The squared lengths of the steps, in radii. They are 1 unless the space has moved the points."""
    space, x = task.space, state.centre.x
    axes = state.radius * state.stretch
    may_have_moved = ((x - axes < space.lower) | (x + axes > space.upper) | ~space.continuous).any()

    def measured() -> Array:
        steps = (points - x) * (1 / axes)
        return dot(steps, steps)

    return when(may_have_moved, measured, task.xp.ones(len(points), space.dtype))
