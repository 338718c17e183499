"""The three tests that interrupt a search from a neighbour: section 2.2 of the paper."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

LONG = 4096
from jaxglob.engine.protocol import Task
from jaxglob.methods.vns.state import NEIGHBOURS, State


class Interruption(NamedTuple):
    """Each test takes the points that the lanes of `state` step to, and answers for every lane."""

    known_distance: float
    gap: float
    flat_gradient: float
    armijo: float

    def by_value(self, task: Task, state: State, x: jax.Array, value: jax.Array) -> jax.Array:
        """The first and third tests, which need no gradient at `x`."""
        lanes = state.lanes
        is_slow = value > lanes.value + self.armijo * jnp.sum(lanes.gradient * (x - lanes.x), axis=1)
        is_known = (state.role == NEIGHBOURS) & self._is_near_a_minimum(task, state, x)
        return is_known | (is_slow & self._is_far_above(task, state, value))

    def by_gradient(self, task: Task, state: State, value: jax.Array, gradient: jax.Array) -> jax.Array:
        """The second test."""
        is_flat = jnp.sum(gradient**2, axis=1) <= self.flat_gradient**2
        return is_flat & self._is_far_above(task, state, value)

    def _is_near_a_minimum(self, task: Task, state: State, x: jax.Array) -> jax.Array:
        def is_near(minimum: jax.Array) -> jax.Array:
            offsets = x - minimum[None]
            near = jnp.sum(offsets**2, axis=1) <= self.known_distance**2
            if task.space.integer is None:
                return near
            # No local search leads from one whole number to another.
            return near & ~((offsets != 0) & task.space.integer[None]).any(axis=1)

        minima, is_listed = state.minima.x, state.minima.value < jnp.inf
        if task.on_accelerator or task.space.size < LONG:
            return (jax.vmap(is_near)(minima) & is_listed[:, None]).any(axis=0) | is_near(state.best.x)
        # A CPU would store every offset from every row, though most rows are empty. They fill from the top.
        return jax.lax.fori_loop(
            jnp.int32(0),
            total(is_listed),
            lambda row, near: near | is_near(minima[row]),
            is_near(state.best.x),
        )

    def _is_far_above(self, task: Task, state: State, value: jax.Array) -> jax.Array:
        # Under constraints the objective's slope and decrease say nothing of a search's progress.
        return (state.role == NEIGHBOURS) & (value >= state.best.value + self.gap) & (not task.constrained)
