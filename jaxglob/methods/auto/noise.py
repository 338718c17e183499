"""Fitting the step of finite differences to the noise in the function.

Third differences of five close points on a line cancel any parabola and leave the noise (Moré and Wild, 2011). Two far
points give a curvature. A forward difference errs least with a step of about sqrt(noise / curvature).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine import random
from jaxglob.engine.arrays import first_row
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import FRESH, SCAN
from jaxglob.methods.auto.state import LAUNCH, State

# Empirical. Lengths are shares of the variables' own.
FAR, STEP_FACTOR = 0.1, 1.5
LONGEST_STEP, STEP_IF_LEVEL = 0.05, 0.01
LEAST_DATE = 1e4
CHANGE = 4  # The best point is searched from again if its step has changed by this factor.


class Noise(NamedTuple):
    step: jax.Array
    is_due: jax.Array
    """Whether it should be measured again, at the best point."""

    def matters(self, task: Task) -> jax.Array:
        return self.step > _clean_step(task)


def applies(task: Task) -> bool:
    return task.gradient_cost > 1 and not (task.space.integer is not None and task.space.integer.all())


def unmeasured(task: Task) -> Noise:
    return Noise(jnp.zeros((), task.space.dtype), jnp.bool_(True))


def ask(task: Task, state: State, key: jax.Array) -> Query:
    space, centre = task.space, _centre(state)
    line = _line(task, centre.x, key)
    spacing = space.eps**0.38
    offsets = np.array([*(spacing * np.arange(5)), FAR, 2 * FAR, space.eps**0.77], space.dtype)
    is_wanted = (centre.value == jnp.inf) | (np.arange(len(offsets)) > 0)
    is_wanted &= _may_be_dated(task, centre.x) | (np.arange(len(offsets)) < 7)
    return Query(centre.x[None] + offsets[:, None] * line[None], is_wanted)


def tell(task: Task, state: State, reply: Reply) -> State:
    space, centre, old = task.space, _centre(state), state.noise.step
    values = jnp.concatenate([jnp.where(reply.live[:1], reply.value[:1], centre.value), reply.value[1:7]])
    is_sound = (values < jnp.inf).all()
    rises = jnp.where(is_sound, values, 0) - jnp.where(is_sound, values[0], 0)
    thirds = jnp.abs(jnp.diff(rises[:5], 3))
    # For independent errors, the mean size of a third difference is 3.6 deviations.
    deviation = (thirds[0] + thirds[1]) / 7.2
    squared_length = 0.58 * space.continuous.sum().astype(space.dtype)
    curvature = jnp.abs(rises[6] - 2 * rises[5]) / (FAR**2 * jnp.maximum(squared_length, 1e-3))
    # Where the function is straight, its slope stands in.
    curvature = jnp.maximum(curvature, 1e-3 * jnp.abs(rises[6]) + jnp.finfo(space.dtype).tiny)
    step = jnp.minimum(STEP_FACTOR * jnp.sqrt(deviation / curvature), LONGEST_STEP)
    is_rounded = (rises[:5] == 0).all() & (rises[6] != 0)
    # A peak at a date is narrower than the spacing, and looks like gross noise. But noise is as large at any spacing.
    nearest = jnp.abs(reply.value[7] - jnp.where(is_sound, values[0], 0))
    is_narrow = (
        reply.live[7] & (deviation > 1e-3 * jnp.abs(values[0])) & (nearest > 0) & (nearest < 1e-3 * deviation)
    )
    step = jnp.where(is_narrow, 0, step)
    step = jnp.where(is_sound, jnp.where(is_rounded, STEP_IF_LEVEL, step), old)

    longer, shorter = jnp.maximum(step, old), jnp.minimum(step, old)
    has_changed = (longer > CHANGE * shorter) & (longer > _clean_step(task))
    is_first = state.launched == 0
    # A scan's start is searched from only if it beats the best, which this one does not: so the launch moves on.
    part = jnp.where(is_first | has_changed, jnp.where(is_first, FRESH, state.part), SCAN)
    state = state._replace(stage=LAUNCH, part=part, noise=Noise(step, jnp.bool_(False)))
    vacant = state.descents.vacant
    is_spare = vacant & (jnp.arange(len(vacant), dtype=jnp.int32) != first_row(vacant)) & ~is_first
    return state.with_starts(is_spare, select(is_first, centre, Point.unknown(centre.x)))


def _centre(state: State) -> Point:
    return jax.tree.map(lambda leaf: leaf[first_row(state.descents.vacant)], state.descents.starts)


def _line(task: Task, x: jax.Array, key: jax.Array) -> jax.Array:
    """A direction in the continuous variables, away from the nearer bound."""
    space = task.space
    size = space.length(x) * (0.5 + random.uniform(key, x.shape, space.dtype) / 2)
    return jnp.where(space.continuous, jnp.where(space.upper - x < x - space.lower, -size, size), 0)


def _may_be_dated(task: Task, x: jax.Array) -> jax.Array:
    """Whether some variable is large, and has no bounds to tell its scale."""
    return (~jnp.isfinite(task.space.upper - task.space.lower) & (jnp.abs(x) > LEAST_DATE)).any()


def _clean_step(task: Task) -> float:
    """Rounding alone can call for steps up to this long."""
    return 10 * task.space.eps**0.5
