"""The local searches: starting them, interrupting those that will not pay, and booking where they end."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.arrays import lowest, running_total, total
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.engine.ranking import Point, best_row
from jaxglob.engine.tally import FEWEST_AGREEING
from jaxglob.methods.shared import interruption
from jaxglob.local.default import default_solver
from jaxglob.local.lanes import Lanes, abandon, minimum_values, searching, trials
from jaxglob.local.solver import CONVERGED, Lane, free_variables
from jaxglob.methods.auto.effort import BREED, EVOLVE, FRESH, HOP, RESEAT, SCAN, price
from jaxglob.methods.auto.evidence import NEGLIGIBLE
from jaxglob.methods.auto.state import DESCEND, ROUNDING, SETTLE, Descents, State

# Empirical, and free of units. Besides a futile search, one is interrupted that
RETURNING, NEAR = 0.1, 0.02  # has only this share of its way to the minimum that it must beat left, and is this near.
MOST_WINDOWS = 60
KINK = 0.01  # A search ends at a kink if its last slope across the region is this share of its whole descent.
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
    given = old.vacant & (turns < task.given_starts)
    if space.x0 is not None:
        x = space.with_starts(jnp.broadcast_to(space.x0[None], starts.x.shape), turns)
        starts = select(given, Point.unknown(x), starts)
    # A scan starts at the best point, so only a gain is worth a search.
    is_worthy = (starts.value < jnp.inf) & ((state.part != SCAN) | starts.beats(state.best))
    chosen = hops | given | (old.vacant & is_worthy)
    first_step: Any = jnp.where(state.part == FRESH, FIRST_STEP_IF_FRESH, FIRST_STEP_IF_NEAR)
    is_listing = (state.part == FRESH) & ((price(task) < 2) | (state.known_count < THOROUGH_IF_DEAR))
    is_thorough = given | (is_listing & (turns % 3 == 0))
    if state.sweeping is not None:
        # The first steps of a search on a narrow peak say little of where it will end.
        is_thorough |= (state.part == RESEAT) & state.sweeping.reseating.is_fine[state.sweeping.reseating.variable]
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
    is_behind = ~_ends(lanes).beats(rival)
    is_judged = is_behind & (lanes.violation == 0) & ~descents.thorough
    gap = jnp.where(is_judged, lanes.value, 0) - jnp.where(is_judged, rival.value, 0)

    window = 2 * (min(task.space.size, 1000) + 5) * (5 if task.constrained else 1)
    is_futile, doubted, checked_value = interruption.judged(lanes, gap, window, descents.doubted, descents.checked_value)
    is_returning = is_behind & _has_reached(
        descents.starts.x, lanes.x, rival.x, task.space.length(rival.x), RETURNING
    )
    # Ripples can lie this near, so the first searches that are to count as evidence must arrive.
    is_returning &= (descents.parts != FRESH) | (state.tally.agreeing >= FEWEST_AGREEING)
    is_endless = lanes.steps >= MOST_WINDOWS * window
    lanes = abandon(lanes, is_futile | is_returning | is_endless)

    # Hops and x0 were not screened, so their starts have no value yet.
    starts = select(reply.live & (lanes.steps == 1), reply.points(), descents.starts)
    # Refilling takes steps of its own, so many lanes wait until a quarter of them can share those.
    ended = ~searching(lanes) & ~descents.vacant
    is_due = (4 * total(ended) >= len(ended)) | ~searching(lanes).any()
    work = jnp.where(reply.live, jnp.maximum(task.gradient_price, task.gradient_cost), 0)
    return state.charge(descents.parts, work)._replace(
        stage=jnp.where(is_due, SETTLE, DESCEND),
        descents=descents._replace(lanes=lanes, starts=starts, doubted=doubted, checked_value=checked_value),
    )


def settle(task: Task, state: State) -> State:
    space, descents, lanes, best = task.space, state.descents, state.descents.lanes, state.best
    starts, parts, ended = descents.starts, descents.parts, ~searching(lanes) & ~descents.vacant
    # Where the gradient is NaN a search gets nowhere, but its start still counts.
    ends = select(ended, select(starts.beats(_ends(lanes)), starts, _ends(lanes)), Point.unknown(lanes.x))
    lengths, depth = space.length(ends.x), state.evidence.depth(best.value)

    # Each end is compared with the best minimum, the walker's and all that are known.
    others = Point(
        jnp.concatenate([best.x[None], state.walker.point.x[None], state.known.x]),
        jnp.concatenate([best.value[None], state.walker.point.value[None], state.known.value]),
        jnp.concatenate(
            [best.violation[None], state.walker.point.violation[None], jnp.zeros_like(state.known.value)]
        ),
    )
    is_same = jax.vmap(lambda x, end, length: _is_same_minimum(task, x, end, length, others, depth))(
        starts.x, ends, lengths
    )
    is_at_best, is_repeat = is_same[:, 0], is_same.any(axis=1)
    has_descended = ends.beats(starts)
    is_fresh, is_evolved = ended & (parts == FRESH), ended & ((parts == EVOLVE) | (parts == BREED))
    evidence = state.evidence.after_searches(
        counted=(is_fresh | (is_evolved & is_repeat & has_descended)) & (best.value < jnp.inf),
        repeated=is_repeat & has_descended,
        confirmed=is_fresh & is_at_best & has_descended,
    )
    lowest_start = lowest(jnp.where(is_fresh & has_descended, starts.value, jnp.inf))
    evidence = evidence._replace(lowest_start=jnp.minimum(evidence.lowest_start, lowest_start))

    row = best_row(ends.value, ends.violation)
    found, part, start, gradient, length, (is_best, is_walkers) = jax.tree.map(
        lambda leaf: leaf[row], (ends, parts, starts, lanes.gradient, lengths, is_same[:, :2])
    )
    is_record = found.beats(best)
    improved = is_record & ~is_best
    is_gain = improved & found.beats(state.bar(NEGLIGIBLE))
    # Where no search can descend, the values have no scale, and the distance moved must tell.
    has_moved = (jnp.abs(found.x - best.x) > NEGLIGIBLE * length).any()
    is_gain &= (depth > 0) | has_moved | (best.violation > 0)
    slope = jnp.where(free_variables(space, found.x, gradient), jnp.abs(gradient) * length, 0).max()
    descent = jnp.where(found.value < jnp.inf, start.value, 0) - jnp.where(
        found.value < jnp.inf, found.value, 0
    )
    is_rough = (slope > KINK * descent) | ((gradient == 0).all() & ~found.beats(start))
    # On a rough function any nearby start may stall a little lower, which says nothing for the part that chose it.
    is_earned = (
        improved & (best.value < jnp.inf) & (~is_rough | (part >= EVOLVE) | (space.integer is not None))
    )

    key, draw = random.split(state.key)
    walker = select(ended[row] & (part == HOP), state.walker.arrive(draw, found, is_walkers), state.walker)
    starts_anew = (part == FRESH) & walker.is_stuck(space) & (found.value < jnp.inf)
    is_new = (ends.violation == 0) & (~is_repeat | (ends.beats(best) & ~is_at_best))
    known = state.known.add_all(space, ends.x, jnp.where(is_new, ends.value, jnp.inf))
    noise = state.noise
    if noise is not None:
        noise = noise._replace(is_due=noise.is_due | (is_record & (is_rough | noise.matters(task))))
    minima = state.minima.add_all(space, lanes.x, jnp.where(ended, minimum_values(lanes), jnp.inf))
    leader = select(is_record, found, best)
    lowest_value = jnp.where(leader.violation == 0, leader.value, jnp.inf)
    level = max(1e-6, 100 * space.eps) * evidence.depth(leader.value) + 100 * space.eps * jnp.abs(jnp.where(leader.value < jnp.inf, leader.value, 0))
    has_returned = is_at_best & ~improved & (state.tally.agreeing >= FEWEST_AGREEING)
    values = jnp.where(has_returned, lowest_value, jnp.where(ends.violation == 0, ends.value, jnp.finfo(space.dtype).max))
    tally = state.tally.following(space, state.minima, minima, lowest_value, level)
    tally = tally.counting(space, minima, ends.x, jnp.where(is_fresh & (ends.value < jnp.inf), values, jnp.inf), lowest_value, level)
    sweeping, is_reseated = state.sweeping, part == RESEAT
    if sweeping is not None:
        old = sweeping.reseating
        new = select(is_reseated, old.after_gain(jnp.inf), old.anew(state.screening.fresh_turns))
        sweeping = sweeping._replace(reseating=select(lowest_value < state.tally.floor, new, old))
    return state._replace(
        key=key,
        tally=tally,
        sweeping=sweeping,
        effort=state.effort.reward(task, part, is_earned),
        evidence=evidence.after_gain(is_gain & ~is_reseated, is_rough),
        best=leader,
        known=known,
        known_count=total(known.value < jnp.inf),
        minima=minima,
        descents=descents._replace(vacant=descents.vacant | ended),
        walker=select(improved | starts_anew, walker.moved_to(found), walker),
        noise=noise,
    ).next_part(task)


def _ends(lanes: Lane) -> Point:
    return Point(lanes.x, lanes.value, lanes.violation)


def _is_same_minimum(
    task: Task, start: jax.Array, end: Point, length: jax.Array, others: Point, depth: jax.Array
) -> jax.Array:
    """For each of `others`, whether a search came to it, or to a minimum that ties with it."""
    exists = (others.value < jnp.inf) & (end.value < jnp.inf)
    value, values = jnp.where(exists, end.value, 0), jnp.where(exists, others.value, 0)
    is_level = jnp.abs(value - values) <= 100 * task.space.eps * jnp.abs(values) + ROUNDING * depth
    is_close = _has_reached(start[None], end.x[None], others.x, length[None], 2 * RETURNING)
    return exists & (is_close | (is_level & (end.violation == others.violation)))


def _has_reached(
    start: jax.Array, x: jax.Array, goal: jax.Array, length: jax.Array, share: float
) -> jax.Array:
    """Distances are the largest difference in any variable, as a share of its length."""
    left, way = ((jnp.abs(point - goal) / length).max(axis=-1) for point in (x, start))
    return left <= jnp.minimum(share * way, NEAR)
