"""The trust-region subproblem in a box, by the truncated conjugate gradients of Steihaug and Toint."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.backend import select

# Both are empirical.
RESIDUAL = 1e-3
MOST_RESTARTS = 10


class Iterate(NamedTuple):
    step: jax.Array
    slope: jax.Array
    """The model's gradient at the step."""
    direction: jax.Array
    aim: jax.Array
    """Where the last move would have ended without the box."""
    iterations: jax.Array
    going: jax.Array


def truncated_cg(
    times: Callable[[jax.Array], jax.Array],
    gradient: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    free: jax.Array,
    most_iterations: int,
    in_lockstep: bool = False,
) -> tuple[jax.Array, jax.Array]:
    """Lower m(s) = g's + s'Hs / 2 over |s| <= 1 and lower <= s <= upper, moving only the free variables.

    The iterates go on until the residual is small, or leave the ball, or meet a curvature that is not
    positive; in the last two cases the step ends on the sphere. When a move leaves the box, it is cut short
    or projected, whichever gives the lower model, and the iteration restarts without the variables that have
    reached a bound.

    Args:
        times: The product with H.
        gradient: g, of length at most 1.
        in_lockstep: Under `vmap`, members that have ended go through the others' restarts, in which nothing moves.
            That spares a copy of every vector at each restart.

    Returns:
        The step, and the decrease -m(s).
    """

    def model(step: jax.Array, slope: jax.Array) -> jax.Array:
        return 0.5 * jnp.sum(step * (gradient + slope))

    def descend(step: jax.Array, slope: jax.Array, free: jax.Array) -> Iterate:
        def squared_residual(slope: jax.Array) -> jax.Array:
            return jnp.sum(jnp.where(free, slope, 0) ** 2)

        def iterate(now: Iterate) -> Iterate:
            image, residual = times(now.direction), squared_residual(now.slope)
            curvature = jnp.sum(now.direction * image)
            to_minimum = _ratio(residual, curvature, curvature > 0)
            wanted = jnp.minimum(to_minimum, _to_sphere(now.step, now.direction))
            wall = jnp.where(now.direction > 0, upper, lower)
            to_walls = _ratio(wall - now.step, now.direction, now.direction != 0)
            length = jnp.minimum(wanted, to_walls.min())
            step = jnp.where(to_walls <= length, wall, now.step + length * now.direction)
            slope = now.slope + length * image
            remaining = squared_residual(slope)
            direction = remaining / residual * now.direction - jnp.where(free, slope, 0)
            going = (
                (length == to_minimum) & (remaining > RESIDUAL**2) & (now.iterations + 1 < most_iterations)
            )
            return Iterate(
                step, slope, direction, now.step + wanted * now.direction, now.iterations + 1, going
            )

        going = squared_residual(slope) > RESIDUAL**2
        first = Iterate(step, slope, -jnp.where(free, slope, 0), jnp.zeros_like(step), jnp.int32(0), going)
        end = jax.lax.while_loop(lambda now: now.going, iterate, first)
        # To begin with the step as the aim too would take a copy.
        return end._replace(aim=jnp.where(end.iterations > 0, end.aim, end.step))

    Face = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def search_face(face: Face) -> Face:
        step, slope, free, restarts_left = face
        is_open = restarts_left >= 0 if in_lockstep else True
        end = descend(step, slope, free & is_open)
        projected = jnp.clip(end.aim, lower, upper)
        cut, bent = (end.step, end.slope), (projected, gradient + times(projected))
        step, slope = select(is_open & (model(*bent) < model(*cut)), bent, cut)
        blocked = (projected != end.aim) & (step == projected)
        return step, slope, free & ~blocked, jnp.where(blocked.any(), restarts_left - 1, -1)

    def goes_on(face: Face) -> jax.Array:
        return in_any_member(face[3] >= 0) if in_lockstep else face[3] >= 0

    start = (jnp.zeros_like(gradient), jnp.where(free, gradient, 0), free, jnp.int32(MOST_RESTARTS))
    step, slope, *_ = jax.lax.while_loop(goes_on, search_face, start)
    return step, -model(step, slope)


def _to_sphere(step: jax.Array, direction: jax.Array) -> jax.Array:
    """The t >= 0 with |step + t direction| = 1."""
    along, squared = jnp.sum(step * direction), jnp.sum(direction**2)
    return (jnp.sqrt(along**2 + squared * jnp.maximum(1 - jnp.sum(step**2), 0)) - along) / squared


def _ratio(numerator: jax.Array, denominator: jax.Array, defined: jax.Array) -> jax.Array:
    return jnp.where(defined, numerator / jnp.where(defined, denominator, 1), jnp.inf)
