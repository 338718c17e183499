"""The local searches: starting them, and interrupting those that will not pay."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.arrays import running_total, total
from jaxglob.engine.large import if_needed, largest_size
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.engine.ranking import Point
from jaxglob.local.default import default_solver
from jaxglob.local.lanes import Lanes, abandon, searching, trials
from jaxglob.local.solver import CONVERGED, Lane
from jaxglob.methods.auto.effort import FRESH, HOP, RESEAT, SCAN, price
from jaxglob.methods.auto.state import DESCEND, SETTLE, Descents, State
from jaxglob.methods.shared import interruption

# Empirical, and free of units.
RETURNING, NEAR = 0.1, 0.02
"""A search is interrupted with only this share of its way to the minimum that it must beat left, if it is this near."""
MOST_WINDOWS = 60
FIRST_STEP_IF_FRESH, FIRST_STEP_IF_NEAR = 0.1, 0.03
THOROUGH_IF_DEAR = 4  # With dear gradients, only so many minima are worth listing.


def begin(task: Task, x: jax.Array) -> Descents:
    everywhere = jnp.ones(len(x), bool)
    return Descents(
        lanes=abandon(Lanes.of(task, default_solver(task)).start(x), everywhere),
        vacant=everywhere,
        starts=Point.unknown(x),
        parts=jnp.full(len(x), FRESH),
        thorough=everywhere,
        doubted=~everywhere,
        checked_value=Point.unknown(x).value,
    )


def launch(task: Task, state: State) -> State:
    space, old, (key, draw) = task.space, state.descents, random.split(state.key)
    turns = state.launched + running_total(old.vacant) - 1
    # Screening hops would favour the shortest, so they start unseen.
    hops = old.vacant & (state.part == HOP)
    starts = select(hops, Point.unknown(state.walker.hop(space, draw, len(hops))), old.starts)
    given = old.vacant & (turns < space.start_count)
    if space.x0 is not None:
        x = space.with_starts(jnp.broadcast_to(space.x0[None], starts.x.shape), turns)
        starts = select(given, Point.unknown(x), starts)
    # A scan starts at the best point, so only a gain is worth a search.
    is_worthy = (starts.value < jnp.inf) & ((state.part != SCAN) | starts.beats(state.best))
    chosen = hops | given | (old.vacant & is_worthy)
    first_step: Any = jnp.where(state.part == FRESH, FIRST_STEP_IF_FRESH, FIRST_STEP_IF_NEAR)
    is_listing = (state.part == FRESH) & ((price(task) < 2) | (state.known_count < THOROUGH_IF_DEAR))
    is_thorough = given | (is_listing & (turns % 3 == 0))
    if state.chain is not None:
        # The first steps of a search on a narrow peak say little of where it will end, and rivals should be listed.
        reseating = state.chain.reseating
        is_worthwhile = reseating.is_fine[reseating.variable] | ((reseating.passes == 0) & ~task.is_dear)
        is_thorough |= (state.part == RESEAT) & is_worthwhile
    descents = old._replace(
        lanes=Lanes.of(task, default_solver(task, first_step)).refill(old.lanes, chosen, starts.x),
        starts=starts,
        vacant=old.vacant & ~chosen,
        parts=jnp.where(chosen, state.part, old.parts),
        thorough=jnp.where(chosen, is_thorough, old.thorough),
        doubted=old.doubted & ~chosen,
        checked_value=jnp.where(chosen, jnp.inf, old.checked_value),
    )
    state = state._replace(
        key=key, descents=descents, launched=state.launched + jnp.maximum(total(chosen), 1)
    )
    # Lanes that the user's starts leave vacant are filled first.
    is_ready = searching(descents.lanes).any() & ~(given.any() & descents.vacant.any())
    # With nothing to search, settling finds nothing to book, and goes on to the next part.
    return state._replace(stage=jnp.where(is_ready, DESCEND, SETTLE))


def ask(task: Task, state: State) -> tuple[State, Query]:
    query = trials(state.descents.lanes)
    return state, query if state.noise is None else query._replace(least_step=state.noise.step)


def tell(task: Task, state: State, reply: Reply) -> State:
    descents = state.descents
    lanes = Lanes.of(task, default_solver(task)).advance(descents.lanes, reply)
    if state.noise is not None and not task.constrained:
        # Differences can tell nothing within their own step.
        is_within = (jnp.abs(lanes.trial - lanes.x) < state.noise.step * lanes.zoom.length).all(axis=1)
        is_over = (
            searching(lanes) & is_within & ~lanes.zoom.is_new & (lanes.steps > 1) & state.noise.matters(task)
        )
        lanes = lanes._replace(status=jnp.where(is_over, CONVERGED, lanes.status))

    rival = select(descents.parts == HOP, state.walker.point.as_batch(), state.best.as_batch())
    if state.chain is not None:
        rival = select(descents.parts == RESEAT, state.chain.point.as_batch(), rival)
    is_behind = ~ends_of(lanes).beats(rival)
    is_judged = is_behind & (lanes.violation == 0) & ~descents.thorough
    gap = jnp.where(is_judged, lanes.value, 0) - jnp.where(is_judged, rival.value, 0)

    window = task.space.for_n(lambda n: 2 * (min(n, 1000) + 5) * (5 if task.constrained else 1))
    is_futile, doubted, checked_value = interruption.judged(
        lanes, gap, window, descents.doubted, descents.checked_value
    )
    is_returning = is_behind & if_needed(
        task,
        is_behind.any,
        lambda: has_reached(descents.starts.x, lanes.x, rival.x, task.space.length(rival.x), RETURNING),
    )
    # Ripples can lie this near, so the first searches that are to count as evidence must arrive.
    is_returning &= (descents.parts != FRESH) | state.tally.agrees
    is_endless = lanes.steps >= MOST_WINDOWS * window
    lanes = abandon(lanes, is_futile | is_returning | is_endless)

    # Hops and x0 were not screened, so their starts have no value yet.
    starts = select(reply.live & (lanes.steps == 1), reply.points(), descents.starts)
    # Refilling takes steps of its own, so many lanes wait until a quarter of them can share those.
    ended = ~searching(lanes) & ~descents.vacant
    is_due = (4 * total(ended) >= len(ended)) | ~searching(lanes).any()
    work = jnp.where(reply.live, jnp.int32(task.gradient_price), 0)
    return state.charge(descents.parts, work)._replace(
        stage=jnp.where(is_due, SETTLE, DESCEND),
        descents=descents._replace(lanes=lanes, starts=starts, doubted=doubted, checked_value=checked_value),
    )


def ends_of(lanes: Lane) -> Point:
    return Point(lanes.x, lanes.value, lanes.violation)


def has_reached(
    start: jax.Array, x: jax.Array, goal: jax.Array, length: jax.Array, share: float
) -> jax.Array:
    """Distances are the largest difference in any variable, as a share of its length."""
    left, way = (largest_size((point - goal) / length) for point in (x, start))
    return left <= jnp.minimum(share * way, NEAR)
