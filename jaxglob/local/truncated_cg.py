"""The trust-region subproblem in a box, by the truncated conjugate gradients of Steihaug and Toint."""

from collections.abc import Callable
from typing import NamedTuple

from jaxglob.backend import Array, dot, namespace, select, when, while_loop

# Both are empirical.
RESIDUAL = 1e-3
MOST_RESTARTS = 10


class Face(NamedTuple):
    """A step, and the variables that may still move from it. Every array has one row a lane."""

    step: Array
    slope: Array
    """The model's gradient at the step."""
    free: Array
    """All false once a lane is done."""


class Iterate(NamedTuple):
    step: Array
    slope: Array
    direction: Array
    residual: Array
    """The squared norm of the free part of the slope."""
    aim: Array
    """Where the last move would have ended without the box."""
    going: Array


def truncated_cg(
    times: Callable[[Array], Array],
    gradient: Array,
    lower: Array,
    upper: Array,
    free: Array,
    most_iterations: int,
) -> tuple[Array, Array]:
    """Lower m(s) = g's + s'Hs / 2 over |s| <= 1 and lower <= s <= upper, moving only the free variables.

    The iterates go on until the residual is small, or leave the ball, or meet a curvature that is not
    positive; in the last two cases the step ends on the sphere. When a move leaves the box, it is cut short
    or projected, whichever gives the lower model, and the iteration restarts without the variables that have
    reached a bound.

    Args:
        times: The product with H.
        gradient: g, with one row a lane, each of length at most 1.

    Returns:
        The step, and the decrease -m(s).
    """
    xp = namespace(gradient)

    def model(step: Array, slope: Array) -> Array:
        return 0.5 * dot(step, gradient + slope)

    def search(face: Face) -> Face:
        end = _descend(times, face, lower, upper, most_iterations)
        projected, cut = xp.minimum(xp.maximum(end.aim, lower), upper), (end.step, end.slope)
        is_outside = projected != end.aim

        def lower_of_both() -> tuple[Array, Array]:
            bent = projected, gradient + times(projected)
            return select(is_outside.any(axis=1) & (model(*bent) < model(*cut)), bent, cut)

        step, slope = when(is_outside.any(), lower_of_both, cut)
        blocked = is_outside & (step == projected)
        return Face(step, slope, face.free & ~blocked & blocked.any(axis=1, keepdims=True))

    _, (step, slope, _) = while_loop(
        xp,
        lambda pair: (pair[0] <= MOST_RESTARTS) & pair[1].free.any(),
        lambda pair: (pair[0] + 1, search(pair[1])),
        (0, Face(xp.zeros_like(gradient), xp.where(free, gradient, 0), free)),
    )
    return step, -model(step, slope)


def _descend(times: Callable[[Array], Array], face: Face, lower: Array, upper: Array, most: int) -> Iterate:
    """Conjugate gradients in the free variables, as far as the minimum, the sphere or the first wall of the box."""
    xp = namespace(face.step)

    def iterate(now: Iterate) -> Iterate:
        image = times(now.direction)
        curvature = dot(now.direction, image)
        to_minimum = xp.where(curvature > 0, now.residual / curvature, xp.inf)
        wanted = xp.minimum(to_minimum, _to_sphere(now.step, now.direction))[:, None]
        wall = xp.where(now.direction > 0, upper, lower)
        to_walls = xp.where(now.direction != 0, (wall - now.step) / now.direction, xp.inf)
        length = xp.minimum(wanted, to_walls.min(axis=1, keepdims=True))
        step = xp.where(to_walls <= length, wall, now.step + length * now.direction)
        slope = now.slope + length * image
        uphill = xp.where(face.free, slope, 0)
        residual = dot(uphill, uphill)
        direction = (residual / now.residual)[:, None] * now.direction - uphill
        going = (length[:, 0] == to_minimum) & (residual > RESIDUAL**2)
        new = Iterate(step, slope, direction, residual, now.step + wanted * now.direction, going)
        return select(now.going, new, now)

    uphill = xp.where(face.free, face.slope, 0)
    residual = dot(uphill, uphill)
    return while_loop(
        xp,
        lambda pair: (pair[0] < most) & pair[1].going.any(),
        lambda pair: (pair[0] + 1, iterate(pair[1])),
        (0, Iterate(face.step, face.slope, -uphill, residual, face.step, residual > RESIDUAL**2)),
    )[1]


def _to_sphere(step: Array, direction: Array) -> Array:
    """The t >= 0 with |step + t direction| = 1."""
    xp, along, squared = namespace(step), dot(step, direction), dot(direction, direction)
    return (xp.sqrt(along**2 + squared * xp.maximum(1 - dot(step, step), 0)) - along) / squared
