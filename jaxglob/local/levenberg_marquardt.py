"""A bounded Levenberg-Marquardt search, for sums of squares."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.arrays import dot
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task, select
from jaxglob.engine.rounding import diagonal_of, rounding_of_squares
from jaxglob.local import damped_step
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver, free_variables

POOR, GOOD = 0.25, 0.75
"""Shares of the predicted decrease below which the radius halves, and above which it doubles."""
# The rest are empirical.
FIRST_RADIUS = 5.0  # In first steps, for a variable that the residuals hardly feel.
FORESIGHT = 2.0  # The radius within which a start is judged.
FADING = 0.9  # What a step leaves of the largest curvature that each variable has shown.
MOST_DETOURS, HIGHEST_DETOUR = 3, 1e3  # Trials in a row that go on from a worse point, and how much worse.
SLOW = 0.2  # A step that removes less than this share of the value suggests large residuals.
APPROACH, APPROACHES = 0.9, 2  # A variable goes only this share of the way to a bound, this many times.


class Model(NamedTuple):
    """f(x + s) is about value + gradient.s + s.curvature s / 2."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array


class Attempt(NamedTuple):
    """A step from the accepted point, and the detours that have followed it."""

    length: jax.Array
    predicted: jax.Array
    shrink: jax.Array
    """The factor on the length, should it fail."""
    value: jax.Array
    """At its latest trial."""
    detours: jax.Array


class Memory(NamedTuple):
    curvature: jax.Array
    secant: jax.Array
    """An estimate of the rest of the Hessian, 2 sum_i r_i Hessian(r_i)."""
    uses_secant: jax.Array
    stiffness: jax.Array
    """A fading maximum of the diagonal of the curvature."""
    first_step: jax.Array
    radius: jax.Array
    """Zero until it is set."""
    attempt: Attempt
    rejections: jax.Array
    approaches: jax.Array
    """For each variable, the steps in a row that a bound has cut short."""
    was_negligible: jax.Array


class Proposal(NamedTuple):
    trial: jax.Array
    predicted: jax.Array
    is_cut: jax.Array
    is_newton: jax.Array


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

    Args:
        first_step: Sets the first radius, as a share of the start region.
    """

    first_step: float = option(default=0.1, above=0)

    def start(self, task: Task, x: jax.Array) -> Lane:
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        matrix = jnp.zeros((x.size, x.size), x.dtype)
        memory = Memory(
            curvature=matrix,
            secant=matrix,
            uses_secant=no,
            stiffness=jnp.zeros_like(x),
            first_step=jnp.asarray(self.first_step, x.dtype),
            radius=zero,
            attempt=Attempt(zero, zero, zero, zero, count),
            rejections=count,
            approaches=jnp.zeros(x.size, jnp.int32),
            was_negligible=no,
        )
        return Lane.at(x, memory)

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        space, memory, is_first = task.space, lane.memory, lane.value == jnp.inf
        old = Model(lane.x, jnp.where(is_first, 0, lane.value), lane.gradient, memory.curvature)
        new = Model(reply.x, jnp.where(reply.sound, reply.value, old.value), reply.gradient, reply.curvature)
        accepted = reply.sound & (is_first | (new.value <= old.value))
        attempt = _attempt(task, memory, old, new)
        may_detour = (
            reply.sound
            & ~accepted
            & (attempt.detours < MOST_DETOURS)
            & (new.value < HIGHEST_DETOUR * jnp.abs(old.value))
            & jnp.where(attempt.detours > 0, new.value < memory.attempt.value, ~memory.was_negligible)
        )

        here = select(accepted, new, old)
        secant, is_useful = _updated_secant(memory.secant, old, new)
        stiffness = jnp.maximum(FADING * memory.stiffness, diagonal_of(new.curvature))
        radius = _next_radius(memory, attempt, old.value - new.value, accepted)
        first_radius = FIRST_RADIUS * memory.first_step * _fourth_root(jnp.abs(here.value))
        memory = memory._replace(
            curvature=here.curvature,
            secant=jnp.where(accepted & ~is_first, secant, memory.secant),
            uses_secant=accepted & ~is_first & is_useful,
            stiffness=jnp.where(accepted, stiffness, memory.stiffness),
            radius=jnp.where(memory.radius > 0, radius, first_radius),
        )
        proposal, is_detour = _choose(task, memory, here, new, attempt.length, may_detour)

        rounding = rounding_of_squares(here.x, here.value, diagonal_of(here.curvature))
        is_negligible = ~is_detour & (proposal.predicted <= rounding)
        size = jnp.maximum(jnp.abs(here.x), 1e-4 * space.length(here.x))
        is_still = jnp.all(jnp.abs(proposal.trial - here.x) <= space.eps * size)
        converged = is_still | (is_negligible & memory.was_negligible)
        # An augmented Lagrangian goes on from a converged search, which must then not be held by a tiny radius.
        memory = memory._replace(
            radius=jnp.where(converged, 0, memory.radius),
            attempt=attempt._replace(detours=jnp.where(is_detour, attempt.detours + 1, 0)),
            rejections=jnp.where(accepted | converged, 0, memory.rejections + (~is_detour).astype(jnp.int32)),
            approaches=jnp.where(
                accepted, jnp.where(proposal.is_cut, memory.approaches + 1, 0), memory.approaches
            ),
            was_negligible=is_negligible & ~converged,
        )
        value = jnp.where(accepted, reply.value, lane.value)
        return Lane(
            x=here.x,
            value=value,
            violation=jnp.where(accepted, reply.violation, lane.violation),
            gradient=here.gradient,
            trial=proposal.trial,
            promise=jnp.where(accepted & proposal.is_newton, proposal.predicted, jnp.inf),
            steps=lane.steps,
            status=jnp.where(value == jnp.inf, ABANDONED, jnp.where(converged, CONVERGED, SEARCHING)),
            memory=memory,
        )


def foreseen_values(task: Task, reply: Reply) -> jax.Array:
    """For each row of a reply with derivatives, the value that its model expects after one long step.

    As a judge of a start it beats the value, which is mostly about the heights and offsets that one step puts right.
    """

    def foreseen(model: Model) -> jax.Array:
        memory = (
            LevenbergMarquardt().start(task, model.x).memory._replace(stiffness=diagonal_of(model.curvature))
        )
        reach = FORESIGHT * _fourth_root(model.value) * _units(task, memory, model)
        return jnp.maximum(model.value - _propose(task, memory, model, reach).predicted, 0)

    models = Model(reply.x, jnp.where(reply.sound, reply.value, 0), reply.gradient, reply.curvature)
    values = jax.vmap(foreseen)(models) if task.on_accelerator else jax.lax.map(foreseen, models)
    return jnp.where(reply.sound, values, reply.value)


def _attempt(task: Task, memory: Memory, old: Model, new: Model) -> Attempt:
    """The attempt that led to `new`. It is measured afresh, since the trial may not be the one proposed."""
    step = new.x - old.x
    slope, rise = dot(old.gradient, step), new.value - old.value
    curvature = old.curvature + jnp.where(memory.uses_secant, memory.secant, 0)
    # Where the parabola through both values is lowest.
    shrink = jnp.where(
        rise > jnp.maximum(slope, 0), slope / jnp.where(rise > slope, 2 * (slope - rise), 1), 0
    )
    fresh = Attempt(
        length=jnp.sqrt(jnp.sum((step / _units(task, memory, old)) ** 2)),
        predicted=-slope - dot(step, dot(curvature, step)) / 2,
        shrink=jnp.clip(shrink, 0.25, 0.5),
        value=new.value,
        detours=jnp.int32(0),
    )
    return select(memory.attempt.detours > 0, memory.attempt._replace(value=new.value), fresh)


def _next_radius(memory: Memory, attempt: Attempt, decrease: jax.Array, accepted: jax.Array) -> jax.Array:
    is_direct = attempt.detours == 0
    is_poor = is_direct & (decrease < POOR * attempt.predicted)
    is_good = decrease > jnp.where(is_direct, GOOD, POOR) * attempt.predicted
    kept = jnp.where(is_good, jnp.maximum(memory.radius, 2 * attempt.length), memory.radius)
    # Shrinking ever faster soon ends a search among the noise of an adaptive solver.
    haste = 0.5 ** jnp.maximum(memory.rejections - 1, 0).astype(decrease.dtype)
    shrunk = haste * attempt.shrink * jnp.minimum(attempt.length, memory.radius)
    return jnp.where(accepted, jnp.where(is_poor, attempt.length / 2, kept), shrunk)


def _updated_secant(secant: jax.Array, old: Model, new: Model) -> tuple[jax.Array, jax.Array]:
    """The secant term after a step, and whether the last one did much to predict that step's decrease."""
    s, y = new.x - old.x, new.gradient - old.gradient
    image, explained = dot(secant, s), dot(old.curvature, s)
    bend, rise = dot(s, image), new.value - old.value
    error = rise - dot(old.gradient + explained / 2, s)
    is_useful = (jnp.abs(error - bend / 2) < jnp.abs(error) / 2) & (-rise < SLOW * jnp.abs(old.value))

    wanted = y - (explained + dot(new.curvature, s)) / 2
    sizing = jnp.minimum(jnp.abs(dot(s, wanted) / jnp.where(bend == 0, 1, bend)), 1)
    miss, rising = wanted - sizing * image, dot(y, s)
    v = jnp.where(rising > 0, y / jnp.where(rising > 0, rising, 1), 0)
    u = miss - dot(miss, s) / 2 * v
    updated = sizing * secant + (u[:, None] * v[None] + v[:, None] * u[None])
    return jnp.where(jnp.isfinite(updated), updated, 0), is_useful


def _choose(
    task: Task, memory: Memory, here: Model, worse: Model, length: jax.Array, may_detour: jax.Array
) -> tuple[Proposal, jax.Array]:
    """A step of this `length` from the `worse` point if it should end below `here`, or else one from `here`.

    Also says which. On a CPU a loop, of one or two rounds, compiles the subproblem once.
    """
    units = _units(task, memory, here)

    def propose(carry: tuple[Any, jax.Array, Any]) -> tuple[Proposal, jax.Array, jax.Array]:
        _, is_detour, _ = carry
        model, radius = select(is_detour, (worse, length), (here, memory.radius))
        proposal = _propose(task, memory, model, radius * units)
        is_futile = is_detour & ~(worse.value - proposal.predicted < here.value)
        return proposal, is_detour & ~is_futile, is_futile

    if task.on_accelerator:
        # Side by side, the two take the launches of one.
        both = jax.vmap(lambda is_detour: propose((None, is_detour, None)))(
            jnp.stack([may_detour, jnp.bool_(False)])
        )
        first, second = (jax.tree.map(operator.itemgetter(row), both) for row in (0, 1))
        return select(first[2], second, first)[:2]
    nothing = Proposal(here.x, here.value, jnp.zeros(here.x.shape, bool), may_detour)
    return jax.lax.while_loop(lambda carry: carry[2], propose, (nothing, may_detour, jnp.bool_(True)))[:2]


def _propose(task: Task, memory: Memory, model: Model, reach: jax.Array) -> Proposal:
    """The lowest point of the model within the bounds and the ellipsoid whose half-axes are `reach`."""
    space, x = task.space, model.x
    free = free_variables(space, x, model.gradient) & (reach > 0)
    reach = jnp.where(free, reach, 0)
    slope = jnp.abs(model.gradient * reach).max()
    slope = jnp.where(slope > 0, slope, 1)
    # On a bound, a height or a rate of zero often hides the other variables, so it is not reached at once.
    share = jnp.where(memory.approaches < APPROACHES, APPROACH, 1) / jnp.where(free, reach, 1)
    problem = damped_step.Subproblem(
        gradient=model.gradient * reach / slope,
        matrix=model.curvature * reach[:, None] / slope * reach[None],
        correction=jnp.where(memory.uses_secant, memory.secant, 0) * reach[:, None] / slope * reach[None],
        free=free,
        lower=(space.lower - x) * share,
        upper=(space.upper - x) * share,
    )
    solution = damped_step.solve(task, problem)
    z, is_cut = solution.step, free & ~solution.free
    predicted = -slope * dot(z, problem.gradient + dot(solution.matrix(problem), z) / 2)
    arrives = is_cut & (memory.approaches >= APPROACHES)
    trial = jnp.where(arrives, jnp.where(z > 0, space.upper, jnp.where(z < 0, space.lower, x)), x + z * reach)
    is_newton = (solution.tries_left == 0) & (solution.damping <= space.eps) & jnp.all(~is_cut | (z == 0))
    return Proposal(
        jnp.clip(trial, space.lower, space.upper), jnp.where(predicted > 0, predicted, 0), is_cut, is_newton
    )


def _units(task: Task, memory: Memory, model: Model) -> jax.Array:
    """The inverse of the diagonal of D."""
    length = task.space.length(model.x)
    size = _fourth_root(memory.stiffness * length * length + jnp.abs(model.value))
    return length / jnp.where((size > 0) & (size < jnp.inf), size, 1)


def _fourth_root(value: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sqrt(value))
