"""A projected quasi-Newton search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task, select
from jaxglob.local.curvature import Dense
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver, free_variables

ARMIJO = 1e-4


class Memory(NamedTuple):
    curvature: Any
    direction: jax.Array
    """The step to the trial, before projection, in scaled variables."""
    unit: jax.Array
    """The size of the first gradient. Dividing by it keeps squares of gradients in range."""
    informed: jax.Array
    """Whether the curvature has had an update."""


class QuasiNewton(LocalSolver):
    first_step: float = option(default=0.1, above=0)

    def start(self, task: Task, x: jax.Array) -> Lane:
        return Lane.at(
            x,
            Memory(
                Dense.identity(x.size, x.dtype), jnp.zeros_like(x), jnp.ones((), x.dtype), jnp.bool_(False)
            ),
        )

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        space, memory = task.space, lane.memory
        first = lane.value == jnp.inf
        moved = reply.x - lane.x
        slope, new_slope = jnp.sum(lane.gradient * moved), jnp.sum(reply.gradient * moved)
        rise = reply.value - lane.value
        accepted = reply.sound & (first | (rise <= ARMIJO * jnp.minimum(slope, 0)))
        unit = jnp.where(first, jnp.maximum(jnp.abs(reply.gradient * space.scale).max(), 1e-30), memory.unit)
        s = moved / space.scale
        y = jnp.where(s != 0, (reply.gradient - lane.gradient) * space.scale / unit, 0)
        usable = accepted & ~first & (new_slope - slope > -1e-3 * slope)
        curvature = memory.curvature.update(s, y, usable)
        x, value, gradient, violation = select(
            accepted,
            (reply.x, reply.value, reply.gradient, reply.violation),
            (lane.x, lane.value, lane.gradient, lane.violation),
        )
        free = free_variables(space, x, gradient)
        g = jnp.where(free, gradient * space.scale / unit, 0)
        newton = jnp.where(free, -curvature.times(g), 0)
        length, last = jnp.abs(newton).max(), jnp.abs(s).max()
        wanted = jnp.where(
            first, self.first_step, jnp.where(usable, jnp.minimum(length, 100 * last), 4 * last)
        )
        direction = jnp.where(
            accepted, newton * wanted / jnp.where(length > 0, length, 1), 0.3 * memory.direction
        )
        trial = space.project(x + direction * space.scale)
        promise = -0.5 * jnp.sum(gradient * direction * space.scale)
        done = (jnp.abs(direction).max() < 1e-10) | (promise <= space.eps * jnp.abs(value))
        status = jnp.where(value == jnp.inf, ABANDONED, jnp.where(done, CONVERGED, SEARCHING))
        return Lane(
            x,
            value,
            violation,
            gradient,
            trial,
            jnp.where(usable, promise, jnp.inf),
            lane.steps,
            status,
            Memory(curvature, direction, unit, memory.informed | usable),
        )
