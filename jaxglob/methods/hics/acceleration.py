"""The acceleration, which is not in the paper: between sampling and moving, probe down the simplex gradient.

If no probe of a radius or more is the best point so far, the simplex's mirror image is sampled too, and the
probes are repeated with the central difference.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.backend import select
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point, best_row
from jaxglob.methods.hics import sampling
from jaxglob.methods.hics.gradient import downhill, linear_rises, probe_lengths
from jaxglob.methods.hics.state import MOVE, SAMPLE, START, State

# The probes' stage also evaluates the start, because each further stage compiles the objective again.
PROBE = START


def ask_vertices(task: Task, state: State) -> tuple[State, Query]:
    return sampling.ask_vertices(task, state, jnp.where(state.survey.mirrored, -1.0, 1.0))


def tell_vertices(task: Task, state: State, reply: Reply) -> State:
    chunk = sampling.next_chunk(task, state)

    def written(table: jax.Array, entries: jax.Array) -> jax.Array:
        entries = jnp.where(chunk.fresh, entries, lax.dynamic_slice(table, [chunk.first], [chunk.size]))
        return lax.dynamic_update_slice(table, entries, [chunk.first])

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
    combined = jnp.where(survey.mirrored, survey.first_rises - rises, rises)
    direction = downhill(task.space, centre.x, state.simplex, combined)
    lengths = probe_lengths(task.space)
    points = centre.x[None] + lengths[:, None] * (state.radius * state.stretch * direction)[None]
    live = jnp.where(state.simplices == 0, np.arange(len(lengths)) == 0, (direction != 0).any())
    return state._replace(survey=survey._replace(first_rises=rises)), Query(points, live)


def tell_probes(task: Task, state: State, reply: Reply) -> State:
    found, at_start = reply.points().best(), state.simplices == 0
    is_far = jnp.asarray(probe_lengths(task.space) >= 1)
    leapt = found.beats(state.best) & is_far[best_row(reply.value, reply.violation)]
    needs_mirror = ~leapt & ~state.survey.mirrored & ~at_start
    return state._replace(
        stage=jnp.where(needs_mirror, SAMPLE, MOVE),
        centre=select(jnp.asarray(at_start), found, state.centre),
        best=select(found.beats(state.best), found, state.best),
        escaped=state.escaped | (is_far & reply.points().beats(state.centre)).any(),
        sampled=0,
        survey=state.survey._replace(mirrored=needs_mirror),
    )


def _height(task: Task, centre: Point, points: Point | Reply) -> jax.Array:
    """What the search is lowering from this centre."""
    if not task.constrained:
        return points.value
    return jnp.where(centre.violation > 0, points.violation, points.value)


def _spans(task: Task, state: State, points: jax.Array) -> jax.Array:
    space, x, axes = task.space, state.centre.x, state.radius * state.stretch
    may_have_moved = ((x - axes < space.lower) | (x + axes > space.upper) | ~space.continuous).any()

    def measured() -> jax.Array:
        return jnp.sum(((points - x[None]) * (1 / axes)[None]) ** 2, axis=1)

    # Measuring takes a pass over the batch. On an accelerator the host would wait to learn whether to skip it.
    if task.on_accelerator:
        return jnp.where(may_have_moved, measured(), 1)
    return lax.cond(may_have_moved, measured, lambda: jnp.ones(len(points), space.dtype))
