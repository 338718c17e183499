"""Choosing where local searches start: candidates of one kind are evaluated, and each vacant lane takes its best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.archive import are_same
from jaxglob.engine.arrays import first_row, running_total, total
from jaxglob.engine.large import if_needed, spread
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.engine.ranking import Point, is_better
from jaxglob.methods.auto import de
from jaxglob.methods.auto.effort import DE, FRESH, REDRAW, SCAN, price
from jaxglob.methods.auto.state import ROWS, State
from jaxglob.methods.shared.screening import DOUBLINGS, best_of_each_lane, widened

# Empirical.
FIRST_CANDIDATES = 4  # The very first search is frugal, since one often suffices.
FAMILIAR = 0.4  # Below this novelty, fresh starts avoid the known minima.
SCANS_PER_VARIABLE = 4
REDRAWN = 3
LONGEST_JUMP, SHORTEST_JUMP = 0.3, 0.003


class Screening(NamedTuple):
    key: jax.Array
    """Fixes the low-discrepancy sequences."""
    fresh: jax.Array
    scanned: jax.Array
    """How much of each sequence is used."""
    rounds: jax.Array
    fresh_turns: jax.Array
    scores: jax.Array
    """Of each lane's candidate. Lower is better."""
    last_fresh: jax.Array


def begin(key: jax.Array, x: jax.Array) -> Screening:
    zero = jnp.int32(0)
    return Screening(key, zero, zero, zero, zero, Point.unknown(x).value, x[0])


def ask_region(task: Task, state: State, key: jax.Array) -> Query:
    """Points of a low-discrepancy sequence over the start region, or for a scan, one variable of such a point."""
    space, screening, is_scan = task.space, state.screening, state.part == SCAN
    live, turn = _vacant_rows(state), screening.fresh_turns
    if state.de is not None:
        live = jnp.where(state.part == DE, de.wanted(task, state), live)
        turn = jnp.where(state.part == DE, state.de.runs, turn)
    numbers = running_total(live) - 1 + jnp.where(is_scan, screening.scanned, screening.fresh)
    # The variables take turns in a scan, and each covers its range ever more evenly.
    sweeps, variables = numbers // space.n, numbers % space.n
    phases = random.uniform(screening.key, (1, space.size), space.dtype)
    swept = phases + random.low_discrepancy(screening.key, sweeps // 2, 1, space.dtype)
    swept -= jnp.floor(swept)  # `% 1` would call a library for each entry.
    unit = jnp.where(is_scan, swept, random.low_discrepancy(screening.key, numbers, space.size, space.dtype))
    is_open, wide = widened(space, unit, turn[None], turn[None] % DOUBLINGS)
    drawn = spread(task, jnp.where(is_open & ~is_scan, wide, unit), jnp.where(is_scan, sweeps // 2, turn))

    x = jnp.repeat(state.descents.starts.x, ROWS, axis=0)
    jumped = jnp.where((sweeps % 2 == 0)[:, None], drawn, x + _jumps(task, state, key))
    is_moved = variables[:, None] == jnp.arange(space.size, dtype=jnp.int32)[None]
    return Query(jnp.where(is_scan, jnp.where(is_moved, jumped, x), drawn), live)


def ask_redraws(task: Task, state: State, key: jax.Array) -> Query:
    """The best minimum with a few variables drawn afresh, and all that are at a bound, as those of a wasted term are.

    A lane's candidates move the same variables, or else screening would favour those that change least.
    """
    space, best, (choice_key, draw_key) = task.space, state.best.x, random.split(key)
    lottery = random.uniform(choice_key, (len(state.descents.vacant), space.size), space.dtype, space.n)
    lottery = jnp.where(space.is_padding[None], 2, lottery)
    share = space.for_n(lambda n: min(REDRAWN / n, 0.5))
    moves = lottery <= jnp.maximum(share, lottery.min(axis=1, keepdims=True))
    moves |= (space.continuous & ((best <= space.lower) | (best >= space.upper)))[None]
    drawn = space.from_unit(random.uniform(draw_key, (state.rows, space.size), space.dtype, space.n))
    return Query(jnp.where(jnp.repeat(moves, ROWS, axis=0), drawn, best[None]), _vacant_rows(state))


def tell(task: Task, state: State, reply: Reply) -> tuple[State, jax.Array]:
    """The state, and whether the starts are chosen."""
    screening, old, is_mine = state.screening, state.descents.starts, state.part <= REDRAW
    may_be_old = jnp.equal(state.part, REDRAW)  # Whole numbers are often drawn as they were.
    is_old = may_be_old & if_needed(task, may_be_old.any, lambda: are_same(task.space, reply.x, state.best.x))
    candidates = select(is_old, Point.unknown(reply.x), reply.points())
    by_lane = jax.tree.map(
        lambda leaf: leaf.reshape(-1, ROWS, *leaf.shape[1:]), (candidates, _scores(task, state, candidates))
    )
    found, scores = best_of_each_lane(*by_lane)
    old_scores = jnp.where(screening.rounds == 0, old.value, screening.scores)
    is_chosen = is_mine & is_better(scores, found.violation, old_scores, old.violation)
    starts = select(is_chosen, found, old)

    rounds = screening.rounds + jnp.int32(is_mine)
    done = is_mine & (rounds >= _rounds(task, state))
    is_fresh, used = state.part == FRESH, total(reply.live)
    is_drawn = is_fresh
    if state.de is not None:
        is_drawn |= (state.part == DE) & state.de.population.is_filling
    screening = screening._replace(
        fresh=screening.fresh + jnp.where(is_drawn, used, 0),
        scanned=screening.scanned + jnp.where(state.part == SCAN, used, 0),
        rounds=jnp.where(done, 0, rounds),
        fresh_turns=screening.fresh_turns + (done & is_fresh).astype(jnp.int32),
        scores=jnp.where(is_chosen, scores, old_scores),
        last_fresh=jnp.where(is_fresh, starts.x[first_row(state.descents.vacant)], screening.last_fresh),
    )
    return state._replace(screening=screening, descents=state.descents._replace(starts=starts)), done


def _scores(task: Task, state: State, candidates: Point) -> jax.Array:
    """The values, until fresh starts keep returning to known minima. Then the height above the best over the
    squared distance to the nearest minimum, which is level all over a bowl and low in any dent in its side."""
    space, best, is_avoiding = task.space, state.best, _is_avoiding(state)
    length = space.length(best.x)[None]

    def nearer(row: jax.Array, nearest: jax.Array) -> jax.Array:
        return jnp.minimum(
            nearest, jnp.sum(((candidates.x - state.known.x[row][None]) / length) ** 2, axis=1)
        )

    furthest = jnp.full_like(candidates.value, space.n)
    nearest = jax.lax.fori_loop(jnp.int32(0), jnp.where(is_avoiding, state.known_count, 0), nearer, furthest)
    height = candidates.value - jnp.where(is_avoiding, best.value, 0)
    return jnp.where(is_avoiding, height / jnp.maximum(nearest, space.eps), candidates.value)


def _is_avoiding(state: State) -> jax.Array:
    return (state.part == FRESH) & (state.evidence.novelty < FAMILIAR) & (state.best.violation == 0)


def _rounds(task: Task, state: State) -> jax.Array:
    """A scan visits every variable. Where searches are dear or have nothing new to tell, more is screened."""
    scan = task.space.for_n(lambda n: -(-SCANS_PER_VARIABLE * (min(n, 250) + 1) // ROWS))
    is_blank = state.evidence.is_blank(task, state.known_count) & (state.screening.fresh_turns > 2)
    fresh = jnp.where(is_blank, 8, jnp.where(_is_avoiding(state), jnp.where(price(task) < 2, 2, 4), 1))
    return jnp.where(state.part == SCAN, scan, jnp.where(state.part == FRESH, fresh, 1)).astype(jnp.int32)


def _vacant_rows(state: State) -> jax.Array:
    places = jnp.arange(state.rows, dtype=jnp.int32) % ROWS
    is_frugal = (state.launched == 0) & (state.screening.fresh == 0)
    return jnp.repeat(state.descents.vacant, ROWS) & ~(is_frugal & (places >= FIRST_CANDIDATES))


def _jumps(task: Task, state: State, key: jax.Array) -> jax.Array:
    """Every other sweep of a scan stays near, with lengths spread over two decades."""
    space = task.space
    unit = 2 * random.uniform(key, (state.rows, 1), space.dtype) - 1
    jumps = LONGEST_JUMP * (SHORTEST_JUMP / LONGEST_JUMP) ** jnp.abs(unit) * space.length(state.best.x)[None]
    if space.integer is not None:
        jumps = jnp.where(space.integer[None], jnp.maximum(jumps, 1), jumps)
    return jnp.sign(unit) * jumps
