"""The three tests that interrupt a search from a neighbour: section 2.2 of the paper."""

from typing import NamedTuple

from jaxglob.backend import Array, dot, for_rows
from jaxglob.engine.protocol import Task
from jaxglob.methods.vns.state import NEIGHBOURS, State


class Interruption(NamedTuple):
    """Each test takes the points that the lanes of `state` step to, and answers for every lane."""

    known_distance: float
    gap: float
    flat_gradient: float
    armijo: float

    def by_value(self, task: Task, state: State, x: Array, value: Array) -> Array:
        """The first and third tests, which need no gradient at `x`."""
        lanes = state.lanes
        is_slow = value > lanes.value + self.armijo * dot(lanes.gradient, x - lanes.x)
        is_known = (state.role == NEIGHBOURS) & self._is_near_a_minimum(task, state, x)
        return is_known | (is_slow & self._is_far_above(task, state, value))

    def by_gradient(self, task: Task, state: State, value: Array, gradient: Array) -> Array:
        """The second test."""
        is_flat = dot(gradient, gradient) <= self.flat_gradient**2
        return is_flat & self._is_far_above(task, state, value)

    def _is_near_a_minimum(self, task: Task, state: State, x: Array) -> Array:
        def is_near(minimum: Array) -> Array:
            offsets = x - minimum
            near = dot(offsets, offsets) <= self.known_distance**2
            if task.space.integer is None:
                return near
            # No local search leads from one whole number to another.
            return near & ~((offsets != 0) & task.space.integer).any(axis=1)

        minima = state.minima.x
        is_listed = state.minima.value < task.xp.inf
        return for_rows(is_listed, lambda row, near: near | is_near(minima[row]), is_near(state.best.x))

    def _is_far_above(self, task: Task, state: State, value: Array) -> Array:
        # Under constraints the objective's slope and decrease say nothing of a search's progress.
        return (state.role == NEIGHBOURS) & (value >= state.best.value + self.gap) & (not task.constrained)
