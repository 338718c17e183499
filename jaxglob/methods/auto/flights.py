"""Short runs of dynamics, which carry a start over low barriers before its descent begins."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, select
from jaxglob.engine.protocol import Reply
from jaxglob.problem.space import Space

# Empirical. Both are the square of the time step, times the curvature. Leapfrog is unstable beyond 4.
USUAL_STEP, LONGEST_STEP = 0.25, 1.5


class Flights(NamedTuple):
    """Leapfrog steps at a set speed, in variables divided by their lengths:

        u <- u - dt^2 g,        u <- u speed / |u|,        x <- x + u.

    The time step comes from the curvature along the first step, and shrinks where a later one would be unstable. The
    set speed stands in for a thermostat, and keeps a flight from blowing up. Each field has one row a lane.
    """

    steps_left: Array
    cooling: Array
    """The factor on the speed at each step."""
    velocity: Array
    gradient: Array
    """At the last point, or NaN before the first."""
    curvature: Array

    @classmethod
    def off(cls, space: Space, velocity: Array, steps: Array, cooling: Array) -> "Flights":
        zeros = space.xp.zeros(len(velocity), velocity.dtype)
        steps_left = space.xp.full(len(velocity), steps, np.int32)
        return cls(steps_left, zeros + cooling, velocity, np.nan * velocity, zeros)

    @property
    def is_on(self) -> Array:
        return self.steps_left > 0

    def stepped(self, space: Space, reply: Reply, length: Array) -> tuple["Flights", Array]:
        """With the next points. A bound turns a variable back."""
        xp, gradient = space.xp, reply.gradient * length
        speed = xp.sqrt(dot(self.velocity, self.velocity))
        change = gradient - self.gradient
        seen = xp.sqrt(dot(change, change)) / speed
        seen = xp.where(xp.isfinite(seen), seen, 0)
        curvature = xp.where(
            self.curvature > 0, xp.maximum(self.curvature, seen * USUAL_STEP / LONGEST_STEP), seen
        )
        velocity = self.velocity - xp.where(curvature > 0, USUAL_STEP / curvature, 0)[:, None] * gradient
        velocity = velocity * (self.cooling * speed / xp.sqrt(dot(velocity, velocity)))[:, None]
        velocity = select(xp.isfinite(velocity).all(axis=1), velocity, self.velocity)
        aim = space.wrap(reply.x + velocity * length)
        x = space.clip(aim)
        return Flights(
            self.steps_left - 1, self.cooling, xp.where(x == aim, velocity, -velocity), gradient, curvature
        ), x
