"""Re-seating the terms of the best minimum, for likelihoods with a period or with like terms.

With no Jacobian to solve for a phase, a fine sweep meets the true period at whatever phase it has. The value there may
be low, high or ordinary, but then some slope is not. So a place is scored by how far the value and the slopes lie from
what is usual along the sweep, as in Rao's score test.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.arrays import total
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.methods.auto.state import SETTLE, SWEEP, State, unknown_terms
from jaxglob.methods.shared.reseating import FINE_BATCHES, Reseating, rows_for

# Empirical.
MOST_VARIABLES = 32
FIRST_SHARE = 20  # The first pass comes when one in so many of the allowed evaluations is spent, if not before.
FADING = 0.1


class Sweeping(NamedTuple):
    reseating: Reseating
    usual: jax.Array
    scatter: jax.Array
    """Running means of the value and each slope along the sweep, and of their distance from that mean."""
    spent: jax.Array
    due_at: jax.Array
    """The work of the other parts at which the next pass begins."""


def applies(task: Task) -> bool:
    return task.space.size <= MOST_VARIABLES and task.gradient_cost == 1 and not task.constrained


def begin(task: Task) -> Sweeping:
    zeros = jnp.zeros(task.space.size + 1, task.space.dtype)
    due_at = jnp.where(task.is_dear, jnp.iinfo(jnp.int32).max, task.allowance // FIRST_SHARE)
    return Sweeping(Reseating.begin(task), zeros, zeros, jnp.int32(0), due_at)


def ask(task: Task, state: State) -> tuple[State, Query]:
    (key, draw), rows = random.split(state.key), rows_for(len(state.descents.vacant))
    x = state.sweeping.reseating.candidates(task, draw, unknown_terms(task), rows)
    return state._replace(key=key), Query(x)


def tell(task: Task, state: State, reply: Reply) -> State:
    old, reseating = state.sweeping, state.sweeping.reseating
    is_read = jnp.append(True, unknown_terms(task).with_variable(reseating.variable))[None] & reply.sound[:, None]
    readings = jnp.where(is_read, jnp.concatenate([reply.value[:, None], reply.gradient], axis=1), old.usual[None])
    is_first = reseating.peaks.batches == 0
    usual = jnp.where(is_first, readings.mean(axis=0), old.usual)
    distances = jnp.abs(readings - usual[None])
    scatter = old.scatter + jnp.where(is_first, 1, FADING) * (distances.mean(axis=0) - old.scatter)
    surprises = jnp.sum((distances / jnp.where(scatter > 0, scatter, 1)[None]) ** 2, axis=1)
    depth = state.evidence.depth(state.best.value)
    heights = (reply.value - state.best.value) / jnp.where(depth > 0, depth, 1)
    is_fine = reseating.sweeps.batches[reseating.variable] >= FINE_BATCHES
    scores = jnp.where(reply.sound, jnp.where(is_fine, -surprises, heights), jnp.inf)

    swept = reseating.swept(reply, reseating.column(reply.x), scores)
    sweeping = old._replace(
        reseating=select(reseating.is_sweeping, swept, reseating.seated()),
        usual=usual + FADING * (readings.mean(axis=0) - usual),
        scatter=scatter,
        spent=old.spent + total(reply.live),
    )
    state = state._replace(sweeping=sweeping, stage=jnp.where(swept.is_sweeping, SWEEP, SETTLE))
    return select(reseating.is_sweeping, state, state.launching(reply.points().best()))
