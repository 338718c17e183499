"""Line 5 of Algorithm 3: the best vertex of a simplex on the sphere. A large simplex comes in chunks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.backend import select
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.rows import CHUNK_COORDINATES
from jaxglob.methods.hics.state import MOVE, SAMPLE, State


class Chunk(NamedTuple):
    first: jax.Array
    size: int
    fresh: jax.Array
    """Which of its vertices are new. All chunks have one size, so the last may overlap the one before."""


def ask_vertices(task: Task, state: State, sign: jax.Array | int = 1) -> tuple[State, Query]:
    """The points x + sign radius Q a_j (equation 3.2)."""
    chunk, axes = next_chunk(task, state), sign * state.radius * state.stretch

    def build() -> jax.Array:
        return state.centre.x[None] + axes[None] * state.simplex.vertices(chunk.first, chunk.size)

    if task.on_accelerator:
        return state, Query(build(), chunk.fresh)
    # The branch makes XLA store the points. Otherwise it builds them anew inside each pass of the
    # objective, and without vector instructions if that pass calls a sine.
    points = lax.cond(state.radius > 0, build, lambda: jnp.tile(state.centre.x[None], (chunk.size, 1)))
    return state, Query(points, chunk.fresh)


def tell_vertices(task: Task, state: State, reply: Reply, then: int = MOVE) -> State:
    """Keep the best vertex, and after the last one go to the stage `then`."""
    chunk, found = next_chunk(task, state), reply.points().best()
    sampled = chunk.first + chunk.size
    return state._replace(
        stage=jnp.where(sampled <= task.space.size, SAMPLE, then),
        best=select(found.beats(state.best), found, state.best),
        escaped=state.escaped | found.beats(state.centre),
        sampled=sampled,
    )


def next_chunk(task: Task, state: State) -> Chunk:
    vertices = task.space.size + 1
    chunks = math.ceil(vertices / max(1, CHUNK_COORDINATES[task.on_accelerator] // task.space.size))
    size = math.ceil(vertices / chunks)
    if chunks == 1:
        return Chunk(jnp.int32(0), size, jnp.ones(size, bool))
    first = jnp.minimum(state.sampled, vertices - size)
    return Chunk(first, size, first + lax.iota(np.int32, size) >= state.sampled)
