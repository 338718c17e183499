"""Line 5 of Algorithm 3: the best vertex of a simplex on the sphere. A large simplex comes in chunks."""

import math
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.rows import CHUNK_COORDINATES
from jaxglob.methods.hics.state import MOVE, SAMPLE, State


class Chunk(NamedTuple):
    rows: Array
    """The numbers of its vertices."""
    fresh: Array
    """Which of them are new. All chunks have one size, so the last may overlap the one before."""


def ask_vertices(task: Task, state: State, mirrored: Array = np.False_) -> tuple[State, Query]:
    """The points x + radius Q a_j (equation 3.2), or their mirror images in x."""
    chunk = next_chunk(task, state)
    axes = select(mirrored, -state.radius, state.radius) * state.stretch
    return state, Query(state.centre.x + axes * state.simplex.vertices(chunk.rows), chunk.fresh)


def tell_vertices(task: Task, state: State, reply: Reply, then: int = MOVE) -> State:
    """Keep the best vertex, and after the last one go to the stage `then`."""
    chunk = next_chunk(task, state)
    found = reply.points().best()
    sampled = chunk.rows[-1] + 1
    return state._replace(
        stage=select(sampled <= task.space.size, SAMPLE, then),
        best=select(found.beats(state.best), found, state.best),
        escaped=state.escaped | found.beats(state.centre),
        sampled=sampled,
    )


def next_chunk(task: Task, state: State) -> Chunk:
    vertices = task.space.size + 1
    chunks = math.ceil(vertices / max(1, CHUNK_COORDINATES[task.on_accelerator] // task.space.size))
    size = math.ceil(vertices / chunks)
    rows = task.xp.minimum(state.sampled, vertices - size) + task.xp.arange(size, dtype=np.int32)
    return Chunk(rows, rows >= state.sampled)
