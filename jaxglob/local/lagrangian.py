"""A safeguarded augmented Lagrangian, which makes any local solver respect constraints."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, if_needed, select, when
from jaxglob.engine.protocol import Reply, Task
from jaxglob.local.merit import Merit, restoration_step
from jaxglob.local.solver import SEARCHING, Lane, LocalSolver, status_of

# All of these are empirical.
FIRST_PENALTY = 10.0
MAX_ROUNDS = 50
INEXACTNESS = 0.05
"""A round may end once the inner solver expects less than this times the squared residuals, in units of f."""
RUNAWAY = 10.0
"""Scaled violations start at 1 or less. One this large means that the penalty cannot hold the objective."""
OUT_OF_REACH = 100.0
"""In widths of the start region: a search that sees feasibility this far away, and receding, is stuck."""


class Memory(NamedTuple):
    inner: Lane
    merit: Merit
    point: Reply
    """The reply at the accepted point, from which the merit can be rebuilt for new multipliers."""
    rounds: Array
    round_steps: Array
    """Zero while the trial is the start or a restoration step, neither of which the inner solver chose."""
    residual: Array
    distance: Array
    """`Merit.residual` and `Merit.distance` at the end of the last round."""


class AugmentedLagrangian(LocalSolver):
    """Minimise the `Merit` function in rounds, and after each move the multipliers to their estimate.

    The penalty grows tenfold after a round that has not halved the residual. Three things depart from the
    textbook method, each to save evaluations. A round ends as soon as the inner solver has little to gain
    beside what new multipliers will bring. The solver keeps its curvature from round to round. And a round
    opens with a Gauss-Newton step onto the active constraints, so feasibility comes quickly and does not
    depend on differences of values that rounding hides.
    """

    solver: LocalSolver

    def start(self, task: Task, x: Array) -> Lane:
        xp, (lanes, size), rows = task.xp, x.shape, len(task.equality)
        infinity, no, zero = xp.full(lanes, xp.inf, x.dtype), xp.zeros(lanes, bool), xp.zeros(lanes, np.int32)
        constraints, jacobian = xp.zeros((lanes, rows), x.dtype), xp.zeros((lanes, rows, size), x.dtype)
        curvature = xp.zeros((lanes, size, size), x.dtype) if task.least_squares else None
        point = Reply(x, ~no, infinity, infinity, constraints, no, xp.zeros_like(x), jacobian, curvature)
        merit = Merit.unscaled(task, lanes, FIRST_PENALTY)
        return Lane.at(x, Memory(self.solver.start(task, x), merit, point, zero, zero, infinity, infinity))

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        memory, stalled = self._descend(task, lane.memory, reply)
        xp, inner, merit, point = task.xp, memory.inner, memory.merit, memory.point
        exhausted = stalled | (inner.status != SEARCHING)
        round_ends = (
            exhausted
            | (inner.promise < INEXACTNESS * merit.squared_residuals(task, point))
            | (memory.round_steps >= 100 + 20 * task.space.size)
        )
        residual = merit.residual(task, point)
        distance = if_needed(round_ends.any(), lambda: merit.distance(task, point), memory.distance)
        slow, feasible, precision = (
            residual > 0.5 * memory.residual,
            point.violation == 0,
            task.space.eps**0.6,
        )
        solved = exhausted & feasible & (residual <= xp.where(slow, precision**0.5, precision))
        stuck = round_ends & ~feasible & (distance >= xp.maximum(OUT_OF_REACH, 2 * memory.distance))
        ended = solved | stuck | ~point.sound | (memory.rounds >= MAX_ROUNDS)
        status = status_of(ended & ~(feasible & exhausted & point.sound), ended)
        nearly_solved = feasible & (residual <= precision**0.5)
        promise = xp.where(nearly_solved, inner.promise + merit.slack_value(task, point), xp.inf)

        renewed = round_ends & ~ended

        def next_round() -> Memory:
            fresh = self._next_round(task, memory, slow, renewed)
            return select(renewed, fresh._replace(residual=residual, distance=distance), memory)

        memory = when(renewed.any(), next_round, memory)
        return Lane(*point.points(), point.gradient, memory.inner.trial, promise, lane.steps, status, memory)

    def _descend(self, task: Task, memory: Memory, reply: Reply) -> tuple[Memory, Array]:
        """One step of the inner solver, and whether its merit values have sunk into rounding error."""
        xp, first, restoring, old = task.xp, ~memory.point.sound, memory.round_steps == 0, memory.merit
        merit = if_needed(first.any(), lambda: select(first, old.rescaled(task, reply, 0.0), old), old)
        runaway = merit.violations(task, reply).max(axis=1) > RUNAWAY
        merit = merit.stiffened(task, runaway)
        rise = xp.where(
            reply.sound, merit.value(task, reply) - xp.where(first, 0, memory.inner.value), xp.inf
        )
        # The last digits of feasibility do not show in the merit, so a restoration within its noise is taken.
        in_noise = restoring & ~first & (abs(rise) <= 16 * task.space.eps * abs(memory.inner.value))
        refused = ~first & (runaway | (restoring & (rise > 0) & ~in_noise))
        going_on = reply, memory.inner
        reply, inner = if_needed(
            refused.any(),
            lambda: select(refused, (memory.point, self.solver.start(task, memory.point.x)), going_on),
            going_on,
        )
        stepped = self.solver.step(task, inner, merit.reply(task, reply))._replace(steps=inner.steps + 1)
        accepted = first | in_noise | (reply.sound & (stepped.x == reply.x).all(axis=1))
        memory = memory._replace(
            inner=stepped,
            merit=merit,
            point=select(accepted, reply, memory.point),
            rounds=memory.rounds + runaway,
            round_steps=memory.round_steps + 1,
        )
        return memory, in_noise

    def _next_round(self, task: Task, memory: Memory, slow: Array, needed: Array) -> Memory:
        """New multipliers, and a first trial that heads for the constraints which they mark as active."""
        point, first = memory.point, memory.rounds == 0
        merit = memory.merit.updated(task, point)
        # The start may have been far steeper than the minimum's region, so the units are measured again.
        merit = select(first, merit.rescaled(task, point, 0.01), merit.stiffened(task, slow))
        base = merit.reply(task, point)
        step = restoration_step(task, merit, point, base.gradient, needed)
        inner = memory.inner._replace(
            x=point.x,
            value=base.value,
            gradient=base.gradient,
            trial=task.space.project(point.x + step),
            status=task.xp.full_like(memory.inner.status, SEARCHING),
        )
        return memory._replace(
            inner=inner, merit=merit, rounds=memory.rounds + 1, round_steps=0 * memory.round_steps
        )


def with_multipliers(lanes: Lane, source: Lane) -> Lane:
    """Searches that have yet to start, with the multipliers at which `source` ended."""
    merit = source.memory.merit._replace(penalty=lanes.memory.merit.penalty)
    return lanes._replace(memory=lanes.memory._replace(merit=merit))
