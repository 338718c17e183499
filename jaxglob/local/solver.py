"""What every local solver offers: searches that advance side by side, by one trial point a step."""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace
from jaxglob.engine.options import Options
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.problem.space import Space

SEARCHING, CONVERGED, ABANDONED = np.arange(3, dtype=np.int32)


class Zoom(NamedTuple):
    """The lengths by which each search measures the variables. Its solver sees them as `space.scale`."""

    length: Array
    is_new: Array
    """Whether they have just changed, so that the solver starts again from the accepted point."""
    x: Array
    """The accepted point as the solver has it. Like the trial, it goes on past the seam of a periodic variable."""


class Lane(NamedTuple):
    """Local searches. Every array, those in `memory` too, has one row for each."""

    x: Array
    value: Array
    violation: Array
    gradient: Array
    """At the last accepted point. The value and the violation are infinite until there is one."""
    trial: Array
    """The point to evaluate next."""
    promise: Array
    """The decrease that the solver expects from the trial, or infinity while it has no trusted model."""
    steps: Array
    status: Array
    memory: Any
    """The solver's own state."""
    zoom: Any = None
    """`Lanes` keeps this, and the solver never sees it."""

    @classmethod
    def at(cls, x: Array, memory: Any) -> "Lane":
        """Searches that have yet to evaluate their starts."""
        xp = namespace(x)
        infinity, zero = xp.full(len(x), xp.inf, x.dtype), xp.zeros(len(x), np.int32)
        return cls(x, infinity, infinity, xp.zeros_like(x), x, infinity, zero, zero + SEARCHING, memory)

    def points(self) -> Point:
        return Point(self.x, self.value, self.violation)


class LocalSolver(Options):
    """In the task that both functions get, `space.scale` has one row a lane. `Lanes` counts the steps."""

    def start(self, task: Task, x: Array) -> Lane:
        raise NotImplementedError

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        """Take in the reply for `lane.trial`, and choose the next trial or set the status."""
        raise NotImplementedError

    def lengths(self, task: Task, lane: Lane, before: Lane, reply: Reply) -> Array:
        """For searches that have just stalled or ended, shorter lengths where their last step calls for them."""
        return task.space.scale


def free_variables(space: Space, x: Array, gradient: Array) -> Array:
    """The variables that a descent may move: continuous, and not pressed against a bound."""
    pressed = ((x <= space.lower) & (gradient > 0)) | ((x >= space.upper) & (gradient < 0))
    return space.continuous & ~pressed


def steepest_slope(space: Space, x: Array, gradient: Array) -> Array:
    """At each point, the largest change over one length of a free variable."""
    return space.xp.where(free_variables(space, x, gradient), abs(gradient) * space.length(x), 0).max(axis=-1)


def status_of(has_failed: Array, has_converged: Array) -> Array:
    xp = namespace(has_failed)
    return xp.where(has_failed, ABANDONED, xp.where(has_converged, CONVERGED, SEARCHING))
