"""The sweeps of a chain, for likelihoods with a period or with like terms.

With no Jacobian to solve for a phase, a fine sweep meets the true period at whatever phase it has. The value there may
be low, high or ordinary, but then some slope is not. So a place is scored by how far the value and the slopes lie from
what is usual along the sweep, as in Rao's score test.
"""

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.arrays import total
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.methods.auto.chain import Chain, unknown_terms
from jaxglob.methods.auto.state import SETTLE, SWEEP, State
from jaxglob.methods.shared.reseating import FINE_BATCHES, rows_for

# Empirical.
FADING = 0.1  # The weight of one batch in what is usual.
CLOSER = 1.5  # The first batches are so much finer, since the trend of a wide range hides its ripples.


def ask(task: Task, state: State) -> tuple[State, Query]:
    (key, draw), rows = random.split(state.key), rows_for(len(state.descents.vacant))
    x = state.chain.reseating.candidates(task, draw, unknown_terms(task), rows)
    return state._replace(key=key), Query(x)


def tell(task: Task, state: State, reply: Reply) -> State:
    (chain, surprises), reseating = _surprised(task, state.chain, reply), state.chain.reseating
    x, values = reseating.column(reply.x), jnp.where(reply.sound, reply.value, 0)
    places, values = reseating.refined(task, reply, values, *_parabolas(x, values, reply.sound))
    depth = state.evidence.depth(chain.point.value)
    heights = (values - chain.point.value) / jnp.where(depth > 0, depth, 1)
    is_fine = reseating.sweeps.batches[reseating.variable] >= FINE_BATCHES
    # In a fine sweep the scores lie between -1 and 0, unless the place is lower than the chain's own.
    scores = jnp.where(heights < 0, heights - 1, jnp.where(is_fine, -surprises / (1 + surprises), heights))

    easing = jnp.where(is_fine, 1, CLOSER).astype(x.dtype)
    swept = reseating.swept(task, reply, places, jnp.where(reply.sound, scores, jnp.inf), easing)
    chain = chain._replace(
        reseating=select(reseating.is_sweeping, swept, reseating.seated()),
        spent=chain.spent + total(reply.live),
    )
    state = state._replace(chain=chain, stage=jnp.where(swept.is_sweeping, SWEEP, SETTLE))
    return select(reseating.is_sweeping, state, state.launching(reply.points().best()))


def _surprised(task: Task, chain: Chain, reply: Reply) -> tuple[Chain, jax.Array]:
    """The chain with this batch in its means, and each row's squared distance from them."""
    others = unknown_terms(task).with_variable(chain.reseating.variable)
    is_read = jnp.append(True, others)[None] & reply.sound[:, None]
    readings = jnp.where(is_read, jnp.column_stack([reply.value, reply.gradient]), chain.usual[None])
    is_first = chain.reseating.peaks.batches == 0
    usual = jnp.where(is_first, readings.mean(axis=0), chain.usual)
    distances = jnp.abs(readings - usual[None])
    scatter = chain.scatter + jnp.where(is_first, 1, FADING) * (distances.mean(axis=0) - chain.scatter)
    surprises = jnp.sum((distances / jnp.where(scatter > 0, scatter, 1)[None]) ** 2, axis=1)
    return chain._replace(usual=usual + FADING * (readings.mean(axis=0) - usual), scatter=scatter), surprises


def _parabolas(x: jax.Array, values: jax.Array, is_sound: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The slope and curvature at each point, from its neighbours' values. True slopes would promise too much."""
    widths = jnp.diff(x)
    is_known = is_sound[1:] & is_sound[:-1] & (widths != 0)
    widths = jnp.where(is_known, widths, 1)
    secants = jnp.diff(values) / widths
    is_known = is_known[1:] & is_known[:-1]
    curvature = jnp.where(
        is_known, 2 * jnp.diff(secants) / jnp.where(is_known, widths[1:] + widths[:-1], 1), 0
    )
    return jnp.pad(secants[:-1] + curvature * widths[:-1] / 2, 1), jnp.pad(curvature, 1)
