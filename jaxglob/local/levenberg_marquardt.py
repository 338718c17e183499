"""A bounded Levenberg-Marquardt search, for sums of squares."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, diagonal, dot, matvec, namespace, on_rows, select, while_loop
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.rounding import rounding_of_squares
from jaxglob.engine.rows import spans_at
from jaxglob.local.damped_step import Solution
from jaxglob.local.model_trial import Model, Proposal, propose
from jaxglob.local.solver import Lane, LocalSolver, status_of

POOR, GOOD = 0.25, 0.75
"""Shares of the predicted decrease below which the radius halves, and above which it doubles."""
# The rest are empirical.
FIRST_RADIUS = 5.0  # In first steps, for a variable that the residuals hardly feel.
FADING = 0.9  # What a step leaves of the largest curvature that each variable has shown.
MOST_DETOURS, HIGHEST_DETOUR = 3, 1e3  # Trials in a row that go on from a worse point, and how much worse.
DETOUR = 0.5  # As a share of the step that failed. One as long would leave the valley's floor as far again.
SLOW = 0.2  # A step that removes less than this share of the value suggests large residuals.


class Attempt(NamedTuple):
    """A step from the accepted point, and the detours that have followed it."""

    length: Array
    predicted: Array
    shrink: Array
    """The factor on the length, should it fail."""
    value: Array
    """At its latest trial."""
    detours: Array


class Pause(NamedTuple):
    """How far the choice of the next trial has come."""

    solution: Solution
    shuns_detour: Array


class Memory(NamedTuple):
    curvature: Array
    secant: Array
    """An estimate of the rest of the Hessian, 2 sum_i r_i Hessian(r_i)."""
    uses_secant: Array
    stiffness: Array
    """A fading maximum of the diagonal of the curvature."""
    first_step: Array
    radius: Array
    """Zero until it is set."""
    attempt: Attempt
    rejections: Array
    approaches: Array
    """For each variable, the steps in a row that a bound has cut short."""
    was_negligible: Array
    pause: Pause | None


class Choice(NamedTuple):
    proposal: Proposal
    is_detour: Array
    is_open: Array


class LevenbergMarquardt(LocalSolver):
    """Gauss-Newton steps in a trust region, inside the bounds, with one trial point a step.

    The step s minimises |r + J s|^2 subject to |D s| <= radius (Moré, "The Levenberg-Marquardt algorithm:
    implementation and theory", 1978). Three things depart from that paper.

    D is the geometric mean of its scaling, the lengths of the columns of J, and of one over each variable's
    own length. The first alone lets a variable that the residuals hardly feel run off to where they never will.

    A trial that is worse, but whose own model leads below the accepted point, is followed for a few steps. Such
    a detour returns to the floor of a curved valley far ahead of where short steps would be.

    Where the residuals stay large, the secant term of Dennis, Gay and Welsch ("An adaptive nonlinear
    least-squares algorithm", 1981) is added for as long as it predicts better.

    On an accelerator each step has a fixed part of the subproblem, so that no lane waits for the slowest. A lane that
    needs more asks for the same point again, and goes on from there. So it visits the points that it would on a CPU.

    Args:
        first_step: Sets the first radius, as a share of the start region.
    """

    first_step: float = option(default=0.1, above=0)

    def start(self, task: Task, x: Array) -> Lane:
        xp, (lanes, size) = task.xp, x.shape
        zero, count, no = xp.zeros(lanes, x.dtype), xp.zeros(lanes, np.int32), xp.zeros(lanes, bool)
        matrix = xp.zeros((lanes, size, size), x.dtype)
        memory = Memory(
            curvature=matrix,
            secant=matrix,
            uses_secant=no,
            stiffness=xp.zeros_like(x),
            first_step=xp.full(lanes, self.first_step, x.dtype),
            radius=zero,
            attempt=Attempt(zero, zero, zero, zero, count),
            rejections=count,
            approaches=xp.zeros(x.shape, np.int32),
            was_negligible=no,
            pause=Pause(Solution.blank(x), no) if _may_pause(task) else None,
        )
        return Lane.at(x, memory)

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        xp, space, memory, is_first = task.xp, task.space, lane.memory, lane.value == np.inf
        old = Model(lane.x, xp.where(is_first, 0, lane.value), lane.gradient, memory.curvature)
        new = Model(reply.x, xp.where(reply.sound, reply.value, old.value), reply.gradient, reply.curvature)
        is_repeat = (lane.steps == 1) & (reply.x == lane.x).all(axis=1)
        accepted = reply.sound & (is_first | is_repeat | (new.value <= old.value))
        attempt = _attempt(task, memory, old, new)
        may_detour = (
            reply.sound
            & ~accepted
            & (attempt.detours < MOST_DETOURS)
            & (new.value < HIGHEST_DETOUR * abs(old.value))
            & xp.where(attempt.detours > 0, new.value < memory.attempt.value, ~memory.was_negligible)
        )

        here = select(accepted, new, old)
        secant, is_useful = _updated_secant(memory.secant, old, new)
        stiffness = xp.maximum(FADING * memory.stiffness, diagonal(new.curvature))
        radius = _next_radius(memory, attempt, old.value - new.value, accepted)
        first_radius = FIRST_RADIUS * memory.first_step * abs(here.value) ** 0.25
        memory = memory._replace(
            curvature=here.curvature,
            secant=select(accepted & ~is_first, secant, memory.secant),
            uses_secant=accepted & ~is_first & is_useful,
            stiffness=select(accepted, stiffness, memory.stiffness),
            radius=xp.where(memory.radius > 0, radius, first_radius),
        )
        proposal, is_detour, is_open = _choose(task, memory, here, new, DETOUR * attempt.length, may_detour)

        rounding = rounding_of_squares(here.x, here.value, diagonal(here.curvature))
        is_negligible = ~is_detour & (proposal.predicted <= rounding)
        size = xp.maximum(abs(here.x), 1e-4 * space.scale)
        is_still = (abs(proposal.trial - here.x) <= space.eps * size).all(axis=1)
        converged = is_still | (is_negligible & memory.was_negligible)
        if task.gradient_cost > 1:
            # The first differences in a date may overshoot its whole peak. The engine shortens the next ones.
            is_doubted = (lane.steps == 0) & accepted & _has_offsets(new)
            proposal = proposal._replace(trial=select(is_doubted, here.x, proposal.trial))
            converged &= ~is_doubted
        # An augmented Lagrangian goes on from a converged search, which must then not be held by a tiny radius.
        memory = memory._replace(
            radius=xp.where(converged, 0, memory.radius),
            attempt=attempt._replace(detours=is_detour * (attempt.detours + 1)),
            rejections=xp.where(accepted | converged, 0, memory.rejections + ~is_detour),
            approaches=select(accepted, proposal.is_cut * (memory.approaches + 1), memory.approaches),
            was_negligible=is_negligible & ~converged,
        )
        value = xp.where(accepted, reply.value, lane.value)
        stepped = Lane(
            x=here.x,
            value=value,
            violation=xp.where(accepted, reply.violation, lane.violation),
            gradient=here.gradient,
            trial=proposal.trial,
            promise=xp.where(accepted & proposal.is_newton, proposal.predicted, xp.inf),
            steps=lane.steps,
            status=status_of(value == xp.inf, converged),
            memory=memory,
        )
        if memory.pause is None:
            return stepped
        paused = lane._replace(trial=reply.x, promise=xp.full_like(value, xp.inf))
        lane = select(is_open, paused, stepped)
        return lane._replace(
            memory=lane.memory._replace(pause=Pause(proposal.solution, is_open & ~is_detour))
        )


def _may_pause(task: Task) -> bool:
    """Whether a second evaluation costs little. An augmented Lagrangian would take it for a step."""
    return task.on_accelerator and task.gradient_cost == 1 and not (task.is_dear or task.constrained)


def _has_offsets(model: Model) -> Array:
    return (spans_at(model.x, model.value, model.curvature) < np.inf).any(axis=1)


def _attempt(task: Task, memory: Memory, old: Model, new: Model) -> Attempt:
    """The attempt that led to `new`. It is measured afresh, since the trial may not be the one proposed."""
    xp, step = task.xp, new.x - old.x
    slope, rise, scaled = dot(old.gradient, step), new.value - old.value, step / _units(task, memory, old)
    # Where the parabola through both values is lowest.
    shrink = xp.where(rise > xp.maximum(slope, 0), slope / (2 * (slope - rise)), 0)
    fresh = Attempt(
        length=xp.sqrt(dot(scaled, scaled)),
        predicted=-slope - dot(step, matvec(old.curvature + _correction(memory), step)) / 2,
        shrink=xp.minimum(xp.maximum(shrink, 0.25), 0.5),
        value=new.value,
        detours=memory.attempt.detours,
    )
    return select(memory.attempt.detours > 0, memory.attempt._replace(value=new.value), fresh)


def _next_radius(memory: Memory, attempt: Attempt, decrease: Array, accepted: Array) -> Array:
    xp, is_direct = namespace(decrease), attempt.detours == 0
    is_poor = is_direct & (decrease < POOR * attempt.predicted)
    is_good = decrease > xp.where(is_direct, GOOD, POOR) * attempt.predicted
    kept = xp.where(is_good, xp.maximum(memory.radius, 2 * attempt.length), memory.radius)
    # Shrinking ever faster soon ends a search among the noise of an adaptive solver.
    haste = 0.5 ** xp.maximum(memory.rejections - 1, 0).astype(decrease.dtype)
    shrunk = haste * attempt.shrink * xp.minimum(attempt.length, memory.radius)
    # The step that a detour follows has shrunk the radius already.
    shrunk = xp.where(is_direct, shrunk, memory.radius)
    return xp.where(accepted, xp.where(is_poor, attempt.length / 2, kept), shrunk)


def _updated_secant(secant: Array, old: Model, new: Model) -> tuple[Array, Array]:
    """The secant term after a step, and whether the last one did much to predict that step's decrease."""
    xp, s, y = namespace(secant), new.x - old.x, new.gradient - old.gradient
    image, explained = matvec(secant, s), matvec(old.curvature, s)
    bend, rise = dot(s, image), new.value - old.value
    error = rise - dot(old.gradient + explained / 2, s)
    is_useful = (abs(error - bend / 2) < abs(error) / 2) & (-rise < SLOW * abs(old.value))

    wanted = y - (explained + matvec(new.curvature, s)) / 2
    sizing = xp.minimum(abs(dot(s, wanted) / xp.where(bend == 0, 1, bend)), 1)[:, None]
    miss, rising = wanted - sizing * image, dot(y, s)[:, None]
    v = xp.where(rising > 0, y / rising, 0)
    outer = (miss - dot(miss, s)[:, None] / 2 * v)[:, :, None] * v[:, None]
    updated = sizing[:, None] * secant + (outer + outer.mT)
    return xp.where(xp.isfinite(updated), updated, 0), is_useful


def _choose(
    task: Task, memory: Memory, here: Model, worse: Model, length: Array, may_detour: Array
) -> Choice:
    """A step of this `length` from the `worse` point if it should end below `here`, or else one from `here`.

    A loop, of one or two rounds, compiles the subproblem once.
    """
    units, correction, pause = _units(task, memory, here), _correction(memory), memory.pause

    def improve(last: Choice) -> Choice:
        model, radius = select(last.is_detour, (worse, length), (here, memory.radius))
        parts = model, correction, memory.approaches, radius[:, None] * units, last.proposal.solution
        proposal = on_rows(last.is_open, lambda _, *parts: propose(task, *parts), last.proposal, *parts)
        is_cut_off = pause is not None and proposal.solution.tries_left > 0
        is_futile = last.is_detour & ~((worse.value - proposal.predicted < here.value) | is_cut_off)
        return Choice(proposal, last.is_detour & ~is_futile, is_futile | is_cut_off)

    nothing = Proposal(here.x, here.value, task.xp.zeros(here.x.shape, bool), may_detour)
    first = Choice(nothing, may_detour, task.xp.ones_like(may_detour))
    if pause is None:
        return while_loop(task.xp, lambda last: last.is_open.any(), improve, first)
    nothing = nothing._replace(solution=pause.solution)
    return improve(first._replace(proposal=nothing, is_detour=may_detour & ~pause.shuns_detour))


def _correction(memory: Memory) -> Array:
    return memory.uses_secant[:, None, None] * memory.secant


def _units(task: Task, memory: Memory, model: Model) -> Array:
    """The inverse of the diagonal of D."""
    xp, length = task.xp, task.space.scale
    size = xp.sqrt(xp.sqrt(memory.stiffness * length * length + abs(model.value)[:, None]))
    return length / xp.where((size > 0) & (size < xp.inf), size, 1)
