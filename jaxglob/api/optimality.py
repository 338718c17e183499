"""Whether the implicit function theorem holds where a search has ended.

Newton's method must lead downhill from there to a point that meets the optimality conditions. It does not at a kink
that holds several variables, with the wrong constraints, or where the search stopped too far away.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.api.faces import (
    ROUNDINGS,
    WIDENING,
    Face,
    Holds,
    Pair,
    Problem,
    distances,
    dot,
    face_at,
    find_kinks,
    pulls_away,
    rests_at_kinks,
    scaled,
)
from jaxglob.api.null_space import pattern
from jaxglob.api.sensitivity import lagrangian, of_moving, scaled_gradient, system_at
from jaxglob.backend import select

# Empirical.
MOST_STEPS, MOST_PRODUCTS = 8, 1000
"""Of Newton's method, and with the Hessian in one of its steps."""
FURTHER = 30
"""If the nearest limits do not hold x, the next try adds the next one, and all within this factor of it."""

Motion = dict[int, jax.Array]
"""A direction in which the parameters move, by their positions."""


class Verdict(NamedTuple):
    face: Face
    """At the minimiser."""
    is_minimum: jax.Array


class Slope(NamedTuple):
    face: Face
    """Where to linearise the conditions."""
    exists: jax.Array
    is_strict: jax.Array
    """Whether some motion of the parameters leaves the conditions without a solution, as by tilting a valley."""


def find_minimum(problem: Problem) -> Verdict:
    """It tries the nearest limits first, since a limit that is near may yet be far on the scale of the function."""
    away = distances(problem)
    shares = jnp.concatenate(away)
    kinks = find_kinks(problem, Holds(*(share <= 1 for share in away)))

    def face_within(limit: jax.Array) -> Face:
        held = Holds(
            (away.lower <= limit) & (kinks == 0),
            (away.upper <= limit) & (kinks == 0),
            away.constraints <= limit,
        )
        wrong = pulls_away(problem, face_at(problem, held, kinks, problem.x))
        return face_at(problem, jax.tree.map(jnp.logical_xor, held, wrong), kinks, problem.x)

    def attempt(carry: tuple[jax.Array, Verdict]) -> tuple[jax.Array, Verdict]:
        limit, _ = carry
        nearest = jnp.where(shares > limit, shares, jnp.inf).min()
        further = jnp.where(nearest <= 1, jnp.minimum(FURTHER * nearest, 1), jnp.inf)
        return further, _polished(problem, face_within(limit))

    zero = jnp.zeros((), shares.dtype)
    nothing = Verdict(jax.tree.map(jnp.zeros_like, jax.eval_shape(face_within, zero)), jnp.bool_(False))
    _, (face, is_minimum) = lax.while_loop(
        lambda carry: (carry[0] <= 1) & ~carry[1].is_minimum, attempt, (zero, nothing)
    )
    return Verdict(face, is_minimum & rests_at_kinks(problem, face))


def find_slope(problem: Problem, minimum: Face, motion: Motion) -> Slope:
    """Whether the minimiser has a slope, judged by one `motion` at three points.

    A direction without curvature is a valley of equal minima, or a flat minimum such as that of x^4. The
    later points start a little way along it. In a valley they find no curvature either, and it is left out. Beside
    a flat minimum they find some, and their slopes agree unless the true one is infinite.
    """
    family, parameters, space, *_ = problem
    eps, size = space.eps, space.size
    nudge = min(eps**0.25, 3e-3)

    def look(carry: tuple[Face, jax.Array], turn: Pair) -> tuple[tuple[Face, jax.Array], Any]:
        (previous, flat), (distance, flatness) = carry, turn
        start = face_at(problem, previous.held, previous.kinks, previous.x + distance * previous.scale * flat)
        face, is_minimum = _polished(problem, start)
        # From a saddle the steps lead far away.
        is_minimum &= jnp.all(jnp.abs(face.x - minimum.x) <= 100 * nudge * problem.length)
        system = system_at(family, face, parameters)
        anywhere = face.along(pattern((size,), space.dtype))
        drift = scaled_gradient(
            family, face, functools.partial(_rate, problem, face, motion), jnp.concatenate(face.pair)
        )
        sides = jnp.stack([drift, jnp.concatenate([system.hessian(anywhere), jnp.zeros_like(face.weight)])])
        floors = jnp.stack([jnp.zeros_like(anywhere), flatness * system.stiffness])
        steps, _, are_met = lax.map(lambda both: system.solve(*both), (sides, floors))
        slope, curved = steps[:, :size]
        found = face, is_minimum, slope, are_met[0], jnp.abs(anywhere - curved) > 1e-2
        return (face, jnp.where(distance == 0, anywhere - curved, flat)), found

    # The distance from the last point, and the share of the stiffness below which a curvature counts as none.
    turns = jnp.array([[0, nudge, -3 * nudge], [eps**0.5, eps**0.75, eps**0.75]], space.dtype)
    _, (faces, are_minima, slopes, are_met, is_flat) = lax.scan(
        look, (minimum, jnp.zeros_like(minimum.x)), (turns[0], turns[1])
    )
    is_valley = is_flat[1] | is_flat[2]
    margin = 1e-2 * jnp.abs(slopes[1]) + nudge * (1 + jnp.abs(slopes[1]).max())
    exists = are_minima.all() & jnp.all(is_valley | (jnp.abs(slopes[2] - slopes[1]) <= margin))
    is_flat_minimum = jnp.any(is_flat[0] & ~is_valley)
    beside = jax.tree.map(lambda leaf: leaf[1], faces)
    return Slope(select(is_flat_minimum, beside, minimum), exists, ~are_met.all())


def still_kink(problem: Problem, motion: Motion) -> Verdict:
    """Whether the search ended at a kink that the `motion` leaves in place, so that the envelope theorem holds."""
    held = Holds(*(share <= 1 for share in distances(problem)))
    face = face_at(problem, held, jnp.zeros_like(problem.x), problem.x)
    step = problem.near * face.scale * jnp.sign(face.gradient) * jnp.abs(pattern(face.x.shape, face.x.dtype))

    def look(side: jax.Array) -> Pair:
        moved = face_at(problem, held, face.kinks, face.x + side * step)
        return _rate(problem, moved, motion, moved.pair), scaled(face.scale, moved.gradient)

    rates, slopes = lax.map(look, jnp.array([-1, 1], step.dtype))
    is_still = jnp.abs(rates[1] - rates[0]) <= 1e-3 * jnp.abs(rates).max()
    turns = jnp.sum(slopes[0] * step) < 0
    return Verdict(face, is_still & turns & ~held.constraints.any())


def _rate(problem: Problem, face: Face, motion: Motion, pair: Pair) -> jax.Array:
    """How fast the Lagrangian changes with the `motion`."""
    family, parameters = problem.family, problem.parameters
    function = of_moving(lambda moved: lagrangian(family, face, moved, pair), parameters)
    moving = {index: parameters[index] for index in motion}
    if family.forward:
        return jax.jvp(function, (moving,), (motion,))[1]
    slopes = jax.grad(function)(moving)
    terms = (jnp.sum(slopes[index] * motion[index]).real.astype(face.x.dtype) for index in motion)
    return sum(terms, jnp.zeros_like(face.value))


class _Newton(NamedTuple):
    steps: jax.Array
    face: Face
    x: jax.Array
    """The point to try next."""
    least: jax.Array
    """For each variable, the least slope of the Lagrangian so far."""
    tolerance: jax.Array
    """The slope that is too small to matter."""
    has_converged: jax.Array
    is_over: jax.Array


def _polished(problem: Problem, start: Face) -> Verdict:
    """After Newton's steps along the limits that hold `start`."""
    family, parameters, space, *_ = problem
    rounding = jnp.where(start.scale > 0, problem.resolution / problem.length, 0).max()

    def advance(old: _Newton) -> _Newton:
        face = face_at(problem, start.held, start.kinks, old.x)
        system = system_at(family, face, parameters)
        gradient = scaled(face.scale, face.gradient)
        slope = face.along(gradient)
        gaps = scaled(face.weight, face.constraints)
        error = jnp.abs(slope)
        stiffness = system.stiffness
        sizes = face.spread(jnp.abs(gradient))
        floor = rounding * (stiffness + sizes)
        step = system.solve(jnp.concatenate([slope, gaps]), 2 * floor / ROUNDINGS, MOST_PRODUCTS).step
        # An adaptive solver's gradient is far rougher than rounding. The value tells if a length is much too long.
        roughness = jnp.minimum(stiffness, jnp.sqrt(stiffness) * jnp.sqrt(jnp.abs(face.value)))
        tolerance = floor + problem.near * roughness + space.eps**0.5 * sizes
        # At a flat minimum the steps converge steadily, but slowly.
        has_converged = jnp.all((error <= tolerance) | (error < old.least / 2))
        # The floor is generous, so one more step is taken from there.
        is_exact = jnp.all(jnp.maximum(error, old.least) <= floor) & jnp.all(jnp.abs(gaps) <= rounding)
        is_over = is_exact | (old.steps == MOST_STEPS) | ~jnp.isfinite(step).all()
        is_over |= ~_is_feasible(problem, face, face.weight == 0)
        x = face.x - face.scale * step[: space.size]
        least = jnp.minimum(old.least, error)
        return _Newton(old.steps + 1, face, x, least, tolerance, has_converged & (old.steps > 0), is_over)

    no = jnp.bool_(False)
    unknown = jnp.full_like(start.x, jnp.inf)
    first = _Newton(jnp.int32(0), start, start.x, unknown, unknown, no, no)
    _, face, _, _, tolerance, has_converged, _ = lax.while_loop(lambda old: ~old.is_over, advance, first)
    is_held = ~jnp.concatenate(pulls_away(problem, face, tolerance.max())).any()
    is_sound = is_held & _is_feasible(problem, face, True) & _lies_below(problem, face, start, tolerance)
    return Verdict(face, has_converged & is_sound)


def _is_feasible(problem: Problem, face: Face, chosen: jax.Array | bool) -> jax.Array:
    excess = jnp.where(problem.family.equality, jnp.abs(face.constraints), face.constraints)
    margin = problem.tolerance + dot(jnp.abs(face.jacobian), problem.resolution)
    return jnp.all(jnp.where(chosen, excess <= margin, True))


def _lies_below(problem: Problem, face: Face, start: Face, tolerance: jax.Array) -> jax.Array:
    """Whether the way from `start` leads down, past no wall and no other minimum, and the end is smooth."""
    family, parameters, space, *_ = problem
    height = functools.partial(lagrangian, family, face, parameters)

    def look(x: jax.Array) -> Pair:
        both = jnp.concatenate([x, face.multipliers])
        return height((x, face.multipliers)), scaled_gradient(family, face, height, both)[: space.size]

    aside = problem.resolution * pattern(face.x.shape, space.dtype)
    way = start.x - face.x
    steps = jnp.stack([0 * way, aside, WIDENING * aside, way / 4, way / 2, 3 * way / 4, way])
    values, slopes = lax.map(look, space.project(face.x[None] + steps))
    # On a tie, as in maximum(x, -x), JAX's slope is the mean of both sides, and may be zero by chance.
    near, far = jnp.abs(slopes[1:3] - slopes[:1])
    is_smooth = ~jnp.any((near > 4 * tolerance) & (far < 2 * near))
    back = face.along(way / jnp.where(face.scale > 0, face.scale, 1))
    rises = jnp.all(dot(slopes[3:], back) >= -dot(tolerance, jnp.abs(back)))
    is_lower = values[0] <= values[-1] + problem.near * jnp.abs(values[-1]) + 100 * tolerance.max()
    return is_smooth & rises & is_lower
