"""Sequential quadratic programming: the descent for constrained problems of small and medium size."""

import functools
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, on_rows, select
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.shaving import violations_of
from jaxglob.local.damped_bfgs import Hessian, Secant
from jaxglob.local.quasi_newton import RESOLUTION
from jaxglob.local.solver import Lane, LocalSolver, status_of
from jaxglob.local.subproblem import Linearisation, Plan, planned

# All of these are empirical.
ARMIJO, GOOD = 0.01, 0.25
"""Shares of the expected decrease. With the first a trial is accepted, and with the second the radius may grow."""
STRAY = 0.3
"""A trial that the Lagrangian accepts may be this share of its step away from the constraints."""
RUNAWAY, LEAST_WILD_SHARE = 10, 0.1
"""A trial that violates a constraint by so many of its units is refused, until it has been cut to this share."""
FIRST_RADIUS = 3  # In first steps.
GROWTH, GROWTH_IF_POOR, MOST_GROWTH = 3, 1.5, 100  # The radius, in last steps.
CLIFF, LONG_STEP = 1e-6, 1e-3  # A long step that leaves this share of the slope makes the Hessian useless.
APPROACH = 0.9  # The share of the way to a bound that a shy variable may go.
MOST_RAISES = 8


class Memory(NamedTuple):
    here: Linearisation
    hessian: Hessian
    plan: Plan
    share: Array
    """How much of the planned step the trial takes."""
    first_step: Array
    radius: Array
    is_shy: Array
    """The variables that a trial without a value had put on a bound, where x log x has none."""
    was_negligible: Array


class Verdict(NamedTuple):
    is_accepted: Array
    is_good: Array
    cut: Array
    """What to leave of a refused step."""


class SequentialQuadratic(LocalSolver):
    """Each step minimises a quadratic model of the Lagrangian under the linearised constraints.

    The Hessian comes from damped BFGS updates, and a line search lowers f plus the weighted violations. See
    Nocedal and Wright, Numerical Optimization, second edition, 2006: algorithm 18.3 and procedure 18.2. Three things
    depart from these. The subproblem is elastic and has a radius, so it always has a solution, and a nearby one. The
    whole Hessian softens where it proves too stiff, so a search runs to a vertex as linear programming would. And
    a trial near the constraints is also accepted if it lowers the Lagrangian, which avoids the Maratos effect without
    a further evaluation.
    """

    first_step: float = option(default=0.1, above=0)

    def start(self, task: Task, x: Array) -> Lane:
        xp, lanes = task.xp, len(x)
        one = xp.ones(lanes, x.dtype)
        memory = Memory(
            here=Linearisation.blank(task, x),
            hessian=Hessian.guess(x, one),
            plan=Plan.none(task, x),
            share=one,
            first_step=xp.full(lanes, self.first_step, x.dtype),
            radius=one,
            is_shy=xp.zeros(x.shape, bool),
            was_negligible=xp.zeros(lanes, bool),
        )
        return Lane.at(x, memory)

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        xp, space, memory, is_first = task.xp, task.space, lane.memory, lane.value == np.inf
        new, multipliers = Linearisation.of(task, reply), memory.plan.multipliers
        change = new.lagrangian_gradient(multipliers) - memory.here.lagrangian_gradient(multipliers)
        secant = Secant((reply.x - lane.x) / space.scale, xp.where(reply.sound[:, None], change, 0))

        # The line search: move to the trial and plan a step from there, or try less of the last plan.
        verdict = _judged(task, memory, new, secant.s, reply.sound)
        accepted = reply.sound & (is_first | verdict.is_accepted)
        x, value, violation = select(accepted, reply.points(), lane.points())
        room = (space.lower - x) / space.scale, (space.upper - x) / space.scale
        arrive = functools.partial(_arrived, task)
        memory = on_rows(accepted, arrive, memory, new, secant, room, is_first, verdict.is_good)
        memory = select(accepted, memory, _refused(task, memory, reply, secant, verdict.cut))
        plan, step = memory.plan, memory.share[:, None] * memory.plan.step
        trial = xp.where(step <= room[0], space.lower, space.clip(x + step * space.scale))
        trial = xp.where(step >= room[1], space.upper, trial)

        # The stopping rule.
        is_negligible = (memory.share * plan.decrease <= _noise(task, memory)) & (plan.raises == 0)
        is_still = (abs(trial - x) <= xp.maximum(RESOLUTION * space.scale, space.eps * abs(x))).all(axis=1)
        converged = (violation == 0) & (is_still | (is_negligible & memory.was_negligible))
        is_stuck = (violation > 0) & ((plan.raises > MOST_RAISES) | (is_still & ~accepted))
        # The weights change from step to step, so along degenerate constraints a search can go round in circles.
        is_circling = (lane.steps > 200 + 50 * space.size) & (plan.multipliers != 0).any(axis=1)
        failed = (value == xp.inf) | ~xp.isfinite(plan.decrease) | is_stuck | is_circling
        promise = xp.where(accepted & plan.is_newton & ~is_first, plan.decrease, xp.inf)
        gradient = select(accepted, reply.gradient, lane.gradient)
        memory = memory._replace(was_negligible=is_negligible)
        return Lane(
            x, value, violation, gradient, trial, promise, lane.steps, status_of(failed, converged), memory
        )


def _judged(task: Task, memory: Memory, new: Linearisation, moved: Array, is_sound: Array) -> Verdict:
    xp, old, plan = task.xp, memory.here, memory.plan
    expected, remaining = memory.share * plan.decrease, violations_of(task, new.constraints)
    fall = old.value - new.value + dot(plan.weights, violations_of(task, old.constraints) - remaining)
    decreases_enough = fall >= ARMIJO * expected - 4 * _noise(task, memory)

    # A good step along curved constraints leaves them a little, which the merit function overprices.
    lagrangian_fall = old.value - new.value + dot(plan.multipliers, old.constraints - new.constraints)
    lagrangian_expected = -dot(old.lagrangian_gradient(plan.multipliers), moved)
    is_near = (remaining <= STRAY * abs(moved).max(axis=1, keepdims=True) * new.slopes).all(axis=1)
    follows_curve = is_near & (lagrangian_fall > 0.1 * xp.maximum(lagrangian_expected, 0))

    # A constraint without a multiplier has no weight, and the way back from far up its wall is long.
    is_wild = (remaining > RUNAWAY * old.units).any(axis=1) & (memory.share > LEAST_WILD_SHARE)

    # Try the minimum of the parabola with that slope and fall. After several refusals, cut deeper.
    cut = xp.where(is_sound & ~is_wild, 0.5 * expected / (expected - fall), 0.5)
    cut = xp.minimum(cut, xp.minimum(memory.share, 0.5))
    return Verdict(
        is_accepted=(follows_curve | decreases_enough) & ~is_wild,
        is_good=follows_curve | (fall > GOOD * expected),
        cut=xp.where(cut > 0.1, cut, 0.1),
    )


def _noise(task: Task, memory: Memory) -> Array:
    """The rounding error of the merit function."""
    return task.space.eps * abs(memory.here.value) + dot(abs(memory.plan.multipliers), memory.here.rounding)


def _refused(task: Task, memory: Memory, reply: Reply, secant: Secant, cut: Array) -> Memory:
    has_met_bound = (secant.s != 0) & ((reply.x == task.space.lower) | (reply.x == task.space.upper))
    return memory._replace(
        hessian=memory.hessian._replace(refused=secant),
        share=cut * memory.share,
        is_shy=memory.is_shy | (has_met_bound & ~reply.sound[:, None]),
    )


def _arrived(
    task: Task,
    memory: Memory,
    new: Linearisation,
    secant: Secant,
    room: tuple[Array, Array],
    is_first: Array,
    is_good: Array,
) -> Memory:
    """At an accepted trial: the new Hessian, radius and plan."""
    xp, old, plan, length = task.xp, memory.here, memory.plan, abs(secant.s).max(axis=1)
    roomy = xp.minimum(xp.maximum(memory.radius, GROWTH * length), MOST_GROWTH * length)
    radius = xp.where(is_good, roomy, GROWTH_IF_POOR * length)
    # A step that a low penalty kept short says nothing against a longer one.
    radius = xp.maximum(radius, xp.where(plan.raises > 0, memory.radius / GROWTH, RESOLUTION))

    is_fresh = is_first | ((new.steepness < CLIFF * old.steepness) & (length > LONG_STEP))
    first_radius = FIRST_RADIUS * memory.first_step
    curvature = xp.where(new.steepness > 0, new.steepness, 1) / first_radius
    fresh = Plan.none(task, secant.s), Hessian.guess(secant.s, curvature), first_radius
    plan, hessian, radius = select(is_fresh, fresh, (plan, memory.hessian.updated(secant), radius))
    room = select(memory.is_shy, (APPROACH * room[0], APPROACH * room[1]), room)
    return memory._replace(
        here=new,
        hessian=hessian,
        plan=planned(task, plan, new, hessian.root, room, radius),
        share=xp.ones_like(radius),
        radius=radius,
    )
