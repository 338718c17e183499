"""Choosing where local searches start: each lane takes the best of its candidates."""

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.arrays import total
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.engine.ranking import Point
from jaxglob.engine.rounding import diagonal_of, rounding_of_squares
from jaxglob.methods.fits.projection import Freedom, Projection, project
from jaxglob.methods.fits.state import FRESH, LAUNCH, RESEAT, SCREEN, SETTLE, SURVEY, State
from jaxglob.methods.shared.reseating import Reseating
from jaxglob.methods.shared.screening import best_of_each_lane, spread
from jaxglob.problem.space import Space

# Empirical.
FORESIGHT = 2.0  # How far a variable that is not linear may step when a start is judged.
APPROACH = 0.999  # A height that is solved for stops short of zero, which would hide its term.
DRAWS_IF_DEAR = 6
CATCHING_UP = 0.3  # The share of its gap to the best value that a peak may leave, to be tried at once.
NOISY = 0.01  # A value is of no use if this share of it is rounding.


def ask(task: Task, state: State) -> tuple[State, Query]:
    space, rows, (key, draw) = task.space, state.rows, random.split(state.key)
    numbers = jnp.arange(rows, dtype=jnp.int32)
    is_sweeping = (state.kind == RESEAT) & state.reseating.is_sweeping
    live = is_sweeping | ~task.is_dear | (numbers < DRAWS_IF_DEAR * len(state.doubted))

    def anywhere() -> Query:
        return Query(
            fresh(space, state.sequence, rows * state.fresh_turns + numbers, state.fresh_turns), live
        )

    def reseated() -> Query:
        return Query(state.reseating.candidates(task, draw, state.survey.terms, rows), live)

    index = jnp.where(state.kind == SURVEY, 2, jnp.int32(state.kind == RESEAT))
    query = jax.lax.switch(
        index, [anywhere, reseated, lambda: state.survey.query(task, draw, state.best.x, rows)]
    )
    return state._replace(key=key), query


def tell(task: Task, state: State, reply: Reply) -> State:
    reseating, terms, lanes = state.reseating, state.survey.terms, len(state.doubted)
    is_surveying, is_sweeping = state.kind == SURVEY, (state.kind == RESEAT) & reseating.is_sweeping
    is_moved = (jnp.arange(task.space.size, dtype=jnp.int32) == reseating.variable) & (state.kind == RESEAT)
    projection = project(task, reply, _freedom(task, state, reply, is_sweeping, is_moved), is_moved)

    solved = jnp.where(terms.linear[None], reply.x + projection.step, reply.x)
    points = Point(solved, projection.value, reply.violation)
    by_lane = jax.tree.map(
        lambda leaf: leaf[: len(leaf) // lanes * lanes].reshape(-1, lanes, *leaf.shape[1:]).swapaxes(0, 1),
        points,
    )
    survey = select(is_surveying, state.survey.told(task, reply), state.survey)
    reseating = select(
        is_sweeping,
        _swept(task, state, reply, projection),
        select(state.kind == RESEAT, reseating.seated(), reseating),
    )
    goes_on = jnp.where(is_surveying, survey.is_under_way(task), reseating.is_sweeping)
    return state._replace(
        stage=jnp.where(is_surveying | is_sweeping, jnp.where(goes_on, SCREEN, SETTLE), LAUNCH),
        survey=survey,
        reseating=reseating,
        candidates=best_of_each_lane(by_lane, by_lane.value)[0],
        spent=state.spent + total(reply.live),
    )


def fresh(space: Space, key: jax.Array, numbers: jax.Array, turn: jax.Array) -> jax.Array:
    """Low-discrepancy points. Without bounds, every third turn looks nearer to zero than the guess."""
    unit = random.low_discrepancy(key, numbers, space.size, space.dtype)
    x = spread(space, unit, jnp.full_like(numbers, turn), True)
    shrunk = x * 1e-4 ** random.uniform(random.fold_in(key, numbers[0]), x.shape, space.dtype, space.n)
    is_inside = (space.lower[None] <= shrunk) & (shrunk <= space.upper[None])
    has_zero = ~jnp.isfinite(space.upper - space.lower) & (space.start_lower <= 0) & (space.start_upper >= 0)
    return jnp.where(has_zero[None] & is_inside & (turn % 3 == 1), shrunk, x)


def _freedom(task: Task, state: State, reply: Reply, is_sweeping: jax.Array, is_moved: jax.Array) -> Freedom:
    """In a sweep every other variable steps freely, so that the score does not depend on a phase or a height.

    A start is judged within the bounds. A drawn variable whose term has a height is held, since its column of J is as
    wrong as that height. The others that are not linear take a damped step.
    """
    space, terms = task.space, state.survey.terms
    is_drawn = (state.kind == FRESH) | is_moved | terms.with_variable(state.reseating.variable)
    is_held = is_drawn & (state.survey.coupled & terms.linear[None]).any(axis=1)
    length, value = space.length(reply.x), jnp.where(reply.sound, reply.value, 0)[:, None]
    stiffness = jax.vmap(diagonal_of)(reply.curvature)
    damping = jnp.sqrt(value) * jnp.sqrt(stiffness + value / length / length) / (FORESIGHT**2 * length)
    return Freedom(
        free=jnp.where(is_sweeping, ~is_moved, ~is_held)[None],
        damping=jnp.where(is_sweeping | terms.linear[None], 0, damping),
        lower=jnp.where(is_sweeping, -jnp.inf, APPROACH * (space.lower[None] - reply.x)),
        upper=jnp.where(is_sweeping, jnp.inf, APPROACH * (space.upper[None] - reply.x)),
    )


def _swept(task: Task, state: State, reply: Reply, projection: Projection) -> Reseating:
    reseating, current, best = state.reseating, state.current.value, state.best.value
    places, scores = reseating.refined(task, reply, *projection[1:])
    # What the other variables make up for needs no points: the phase of a wave takes up the distance to its epoch.
    diagonals = jax.vmap(diagonal_of)(reply.curvature)
    whole = reseating.column(diagonals)
    shares = jnp.where(whole > 0, projection.curvature / jnp.where(whole > 0, whole, 1), 1)
    # A search that is behind need not sweep on once it sees a way to the best value.
    enough = jnp.where(state.is_leading, -jnp.inf, best + CATCHING_UP * (current - best))
    # Huge terms that cancel leave only noise, in which a sweep would see endless basins.
    rounding = rounding_of_squares(reply.x, jnp.where(reply.sound, reply.value, 0), diagonals)
    reply = reply._replace(sound=reply.sound & (rounding <= NOISY * reply.value))
    scores = jnp.where(reply.sound & (scores < jnp.inf), scores, jnp.inf)
    return reseating.swept(task, reply, places, scores, jnp.sqrt(shares.mean()), current, enough)
