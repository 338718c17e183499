"""Booking where the local searches have ended."""

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.arrays import lowest, total
from jaxglob.engine.protocol import Task, select
from jaxglob.engine.ranking import Point, best_row
from jaxglob.engine.tally import counted_values, level_of
from jaxglob.local.lanes import minimum_values, searching
from jaxglob.local.solver import free_variables
from jaxglob.methods.auto.descending import RETURNING, ends_of, has_reached
from jaxglob.methods.auto.effort import CMAES, DE, FRESH, HOP, RESEAT, favours_searches
from jaxglob.methods.auto.evidence import NEGLIGIBLE
from jaxglob.methods.auto.state import ROUNDING, State

# Empirical.
KINK = 0.01  # A search ends at a kink if its last slope across the region is this share of its whole descent.


def settle(task: Task, state: State) -> State:
    space, descents, lanes, best = task.space, state.descents, state.descents.lanes, state.best
    starts, parts, ended = descents.starts, descents.parts, ~searching(lanes) & ~descents.vacant
    # Where the gradient is NaN a search gets nowhere, but its start still counts.
    ends = select(ended, select(starts.beats(ends_of(lanes)), starts, ends_of(lanes)), Point.unknown(lanes.x))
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
    is_fresh, is_evolved = ended & (parts == FRESH), ended & ((parts == CMAES) | (parts == DE))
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
    # Dear functions mostly hold an adaptive solver, whose error would pass for a kink after a short descent.
    descent = jnp.where(favours_searches(task), jnp.maximum(descent, depth), descent)
    is_rough = (slope > KINK * descent) | ((gradient == 0).all() & ~found.beats(start))
    # On a rough function any nearby start may stall a little lower, which says nothing for the part that chose it.
    is_earned = (
        improved & (best.value < jnp.inf) & (~is_rough | (part >= CMAES) | (space.integer is not None))
    )
    # Where searches are few, small gains along a flat direction would win their finder most of them.
    is_earned &= ~favours_searches(task)

    key, draw = random.split(state.key)
    walker = select(ended[row] & (part == HOP), state.walker.arrive(draw, found, is_walkers), state.walker)
    starts_anew = (part == FRESH) & walker.is_stuck(space) & (found.value < jnp.inf)
    is_new = (ends.violation == 0) & (~is_repeat | (ends.beats(best) & ~is_at_best))
    known = state.known.add_all(space, ends.x, jnp.where(is_new, ends.value, jnp.inf))
    noise = state.noise
    if noise is not None:
        noise = noise._replace(is_due=noise.is_due | (is_record & (is_rough | noise.matters(task))))
    minima, is_replaced = state.minima.add_tracking(
        space, lanes.x, jnp.where(ended, minimum_values(lanes), jnp.inf)
    )
    settled = state._replace(
        key=key,
        effort=state.effort.reward(task, part, is_earned),
        evidence=evidence.after_gain(is_gain & (part != RESEAT), is_rough),
        best=select(is_record, found, best),
        known=known,
        known_count=total(known.value < jnp.inf),
        minima=minima,
        descents=descents._replace(vacant=descents.vacant | ended),
        walker=select(improved | starts_anew, walker.moved_to(found), walker),
        noise=noise,
    )
    # Once the searches agree, one that comes near the best minimum is interrupted, and counts as if it had arrived.
    ends = select(is_at_best & ~improved & state.tally.agrees, best.as_batch(), ends)
    fresh = select(is_fresh, ends, Point.unknown(ends.x))
    # The old archive itself could be kept only as a copy.
    kept = minima._replace(value=jnp.where(is_replaced, jnp.inf, state.minima.value))
    return _tallied(task, settled, kept, fresh, found, part).next_part(task)


def _tallied(task: Task, state: State, before: Archive, fresh: Point, found: Point, part: jax.Array) -> State:
    """With the ends of `fresh` searches counted, and the chain moved on. `part` has `found` the lowest end."""
    space, tally = task.space, state.tally
    best = jnp.where(state.best.violation == 0, state.best.value, jnp.inf)
    level = level_of(space, best, state.evidence.lowest_start)
    is_new = best < tally.floor
    tally = tally._replace(is_derived=jnp.where(is_new, part != FRESH, tally.is_derived))
    tally = tally.following(space, before, state.minima, best, level)
    x, values = fresh.x, counted_values(fresh.value, fresh.violation)

    if (chain := state.chain) is not None:
        is_own = (part == RESEAT) & (found.value < chain.point.value - level)
        follows = (part == FRESH) & (found.value > best + level) & (found.value < jnp.inf)
        follows &= chain.may_follow(task) & ~tally.agrees & ~state.evidence.is_rough
        moved = chain.moved_to(select(is_new, state.best, found), is_own, is_new, state.screening.fresh_turns)
        chain = select(is_new | (is_own & chain.is_following) | follows, moved, chain).planned(task)
        has_arrived = chain.point.value <= best + level
        is_over = chain.is_following & (has_arrived | ~chain.has_work(task))
        # The fresh search from which a chain sets out is counted where that chain ends.
        values = jnp.where(follows & (values == found.value), jnp.inf, values)
        x = jnp.concatenate([x, chain.point.x[None]])
        values = jnp.append(values, jnp.where(is_over, chain.point.value, jnp.inf))
        state = state._replace(chain=select(is_over, chain.ended(has_arrived), chain))
    return state._replace(tally=tally.counting(space, state.minima, x, values, best, level))


def _is_same_minimum(
    task: Task, start: jax.Array, end: Point, length: jax.Array, others: Point, depth: jax.Array
) -> jax.Array:
    """For each of `others`, whether a search came to it, or to a minimum that ties with it."""
    exists = (others.value < jnp.inf) & (end.value < jnp.inf)
    value, values = jnp.where(exists, end.value, 0), jnp.where(exists, others.value, 0)
    is_level = jnp.abs(value - values) <= 100 * task.space.eps * jnp.abs(values) + ROUNDING * depth
    is_close = has_reached(start[None], end.x[None], others.x, length[None], 2 * RETURNING)
    return exists & (is_close | (is_level & (end.violation == others.violation)))
