"""Algorithms 3 and 4 of Huang and Jiang, "A finite-step convergent method of finding a suspected extreme point"."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.engine import random
from jaxglob.engine.batching import CHUNK_COORDINATES
from jaxglob.engine.options import option
from jaxglob.engine.protocol import (
    FINISHED,
    Decide,
    Evaluate,
    Method,
    Query,
    Reply,
    Report,
    Stage,
    Task,
    select,
)
from jaxglob.engine.ranking import best_row, is_better
from jaxglob.methods.hics.simplex import Simplex
from jaxglob.problem.space import Space

PROBE, MOVE, SAMPLE = range(3)

MOST_PROBES = 8
# An expanding search ends at this many diagonals of the start region.
FARTHEST_REACH = 1000


class Point(NamedTuple):
    x: jax.Array
    value: jax.Array
    violation: jax.Array

    def beats(self, other: "Point") -> jax.Array:
        return is_better(self.value, self.violation, other.value, other.violation)

    def or_better_in(self, reply: Reply) -> "Point":
        row = best_row(reply.value, reply.violation)
        found = Point(reply.x[row], reply.value[row], reply.violation[row])
        return select(found.beats(self), found, self)


class State(NamedTuple):
    stage: jax.Array | int
    key: jax.Array
    centre: Point
    best: Point
    """The best of the centre and what has been tried around it."""
    radius: jax.Array
    stretch: jax.Array
    """The length in each variable of a step of radius 1."""
    simplex: Simplex
    sampled: jax.Array | int
    """How many of its vertices have been evaluated."""
    heights: jax.Array
    """Their values, or their violations while the centre is infeasible."""
    rotations: jax.Array | int
    """How many simplices have been drawn with this centre and radius. It is 0 only before the first of a run."""
    moves: jax.Array | int


class HiCS(Method):
    """Hill climbing with a stick."""

    radius: float | None = option(default=None, above=0, below=math.inf)
    shrink: float | None = option(default=(math.sqrt(5) - 1) / 2, above=0, below=math.inf)
    min_radius: float | None = option(default=None, above=0)
    max_rotations: int | None = option(default=None, at_least=1)
    accelerate: bool = option(default=True, static=True)

    def init(self, task: Task, key: jax.Array) -> State:
        space = task.space
        key, draw = random.split(key)
        infinity = jnp.asarray(jnp.inf, space.dtype)
        start = Point(_random_point(space, draw) if space.x0 is None else space.x0, infinity, infinity)
        radius, stretch = self._first_surface(space)
        shapes = jax.eval_shape(Simplex.rotated, stretch)
        simplex = jax.tree.map(jnp.zeros_like, shapes)
        heights = jnp.zeros(space.size + 1, space.dtype)
        return State(PROBE, key, start, start, radius, stretch, simplex, 0, heights, 0, 0)

    def stages(self, task: Task) -> Sequence[Stage]:
        return (
            Evaluate(self.ask_probes, self.tell_probes),
            Decide(self.move),
            Evaluate(self.ask_vertices, self.tell_vertices),
        )

    def ask_vertices(self, task: Task, state: State) -> tuple[State, Query]:
        first, count, fresh = _chunk(task, state)
        steps = state.simplex.vertices(first, count) * (state.radius * state.stretch)[None]
        return state, Query(state.centre.x[None] + steps, fresh)

    def tell_vertices(self, task: Task, state: State, reply: Reply) -> State:
        first, count, fresh = _chunk(task, state)
        heights = reply.value
        if task.constrained:
            heights = jnp.where(state.centre.violation > 0, reply.violation, heights)
        heights = jnp.where(fresh, heights, lax.dynamic_slice_in_dim(state.heights, first, count))
        return state._replace(
            stage=jnp.where(first + count <= task.space.size, SAMPLE, PROBE if self.accelerate else MOVE),
            best=state.best.or_better_in(reply),
            sampled=first + count,
            heights=lax.dynamic_update_slice_in_dim(state.heights, heights, first, axis=0),
        )

    def ask_probes(self, task: Task, state: State) -> tuple[State, Query]:
        """Points down the simplex gradient. Before the first simplex there is none, and this asks for the start."""
        if not self.accelerate:
            return state, Query(state.centre.x[None])
        direction = _downhill(task.space, state)
        lengths = state.radius * (2.0 ** np.arange(min(MOST_PROBES, task.space.size + 1))).astype(
            direction.dtype
        )
        is_start = (state.rotations == 0) & (np.arange(len(lengths)) == 0)
        points = state.centre.x[None] + lengths[:, None] * (state.stretch * direction)[None]
        return state, Query(points, is_start | (direction != 0).any())

    def tell_probes(self, task: Task, state: State, reply: Reply) -> State:
        best = state.best.or_better_in(reply)
        return state._replace(stage=MOVE, best=best, centre=select(state.rotations == 0, best, state.centre))

    def move(self, task: Task, state: State) -> State:
        """Move to a better point, or else rotate; when the rotations are spent, change the radius."""
        space = task.space
        key, for_angles, for_centre = random.split(state.key, 3)
        improved = state.best.beats(state.centre)
        suspected_minimum = ~improved & (state.rotations >= self._max_rotations(space))
        next_radius = state.radius * (1 if self.shrink is None else self.shrink)
        finished = suspected_minimum & ~self._goes_on(space, state.radius, next_radius)

        # Around a point with no value there is nothing to close in on, so each simplex gets a new centre.
        is_lost = (state.best.value == jnp.inf) & (state.rotations > 0)
        centre = state.best._replace(x=jnp.where(is_lost, _random_point(space, for_centre), state.best.x))
        return state._replace(
            stage=jnp.where(finished, FINISHED, SAMPLE),
            key=key,
            centre=centre,
            best=centre,
            radius=jnp.where(suspected_minimum & ~finished, next_radius, state.radius),
            simplex=Simplex.rotated(2 * math.pi * random.uniform(for_angles, (space.size,), space.dtype)),
            sampled=0,
            rotations=jnp.where(improved | suspected_minimum, 1, state.rotations + 1),
            moves=state.moves + improved.astype(np.int32),
        )

    def may_stop(self, task: Task, state: State) -> jax.Array | bool:
        # The paper's proof of a finite end needs a compact domain.
        return state.moves >= 10_000 * task.space.size

    def report(self, task: Task, state: State) -> Report:
        moves = state.moves + state.best.beats(state.centre).astype(np.int32)
        return Report(moves, info={"radius": state.radius})

    def _first_surface(self, space: Space) -> tuple[jax.Array, jax.Array]:
        """The first radius and the stretch: a sphere if the radius is given, or else the start region's shape."""
        if self.radius is not None:
            return jnp.asarray(self.radius), jnp.ones_like(space.scale)
        width = _mean_width(space)
        stretch = space.scale / width
        if space.x0 is not None:
            # A width guessed from x0 is tiny wherever x0 happens to be near zero.
            stretch = jnp.where(jnp.isfinite(space.upper - space.lower), stretch, 1)
        return width * max(0.5, 0.1 * math.sqrt(space.size)), stretch

    def _max_rotations(self, space: Space) -> int:
        if self.max_rotations is not None:
            return self.max_rotations
        return max(4, 64 // (space.size + 1)) if self.accelerate else 32

    def _goes_on(self, space: Space, radius: jax.Array, next_radius: jax.Array) -> jax.Array:
        width = _mean_width(space)
        least = max(1e-10, 2 * space.eps) * width if self.min_radius is None else self.min_radius
        most = FARTHEST_REACH * math.sqrt(space.size) * width
        return ((least < next_radius) & (next_radius < radius)) | (
            (radius < next_radius) & (next_radius < most)
        )


def _chunk(task: Task, state: State) -> tuple[jax.Array, int, jax.Array]:
    """The first vertex of the next batch, their number, and which are new: the last batch may overlap."""
    total = task.space.size + 1
    chunks = math.ceil(total / max(1, CHUNK_COORDINATES[task.wide] // task.space.size))
    count = math.ceil(total / chunks)
    first = jnp.minimum(state.sampled, total - count) if chunks > 1 else jnp.int32(0)
    return first, count, first + lax.iota(np.int32, count) >= state.sampled


def _downhill(space: Space, state: State) -> jax.Array:
    """The unit vector against the simplex gradient, within the bounds that the centre is on; or else zero."""
    finite = state.heights < jnp.inf
    lowest, highest = state.heights.min(), jnp.where(finite, state.heights, -jnp.inf).max()
    # Halves cannot overflow. Bad points count as the highest good one.
    rises = jnp.where(finite.any(), jnp.minimum(state.heights, highest) / 2 - lowest / 2, 0)
    direction = -state.simplex.combine(_scaled_by(rises, rises.max()))
    x = state.centre.x
    direction = jnp.where(jnp.where(direction < 0, x > space.lower, x < space.upper), direction, 0)
    return _scaled_by(direction, jnp.sqrt(jnp.sum(direction**2)))


def _scaled_by(vector: jax.Array, length: jax.Array) -> jax.Array:
    return vector / jnp.where(length > 0, length, 1)


def _mean_width(space: Space) -> jax.Array:
    """The mean side of the start region, over the variables that are not fixed."""
    free = space.lower < space.upper
    count = jnp.maximum(free.sum(), 1).astype(space.dtype)
    return jnp.where(free.any(), jnp.where(free, space.scale / count, 0).sum(), 1)


def _random_point(space: Space, key: jax.Array) -> jax.Array:
    return space.from_unit(random.uniform(key, (space.size,), space.dtype))
