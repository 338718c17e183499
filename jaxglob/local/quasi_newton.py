"""A projected quasi-Newton search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.arrays import dot
from jaxglob.engine.large import if_needed, largest_size, stored
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task, select
from jaxglob.engine.rows import OFFSET
from jaxglob.local.curvature import Dense, Limited
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver, free_variables
from jaxglob.problem.space import Space

ARMIJO = 1e-4
"""The share of the decrease promised by the slope that a trial must achieve: the usual value."""

# The rest are empirical.
GROWTH_IF_CONVEX, GROWTH_IF_CONCAVE = 100, 4
"""How much longer than the last a step may be, where the function curves up and where it does not."""
LEAST_SHARE, MOST_SHARE, SHARE_IF_BAD = 0.1, 0.5, 0.3
"""How much is left of a refused step: within the first two, or the third if its end had no value."""
LEAST_BEND = 1e-3
"""The function curves up along a step if its slope grows by this share."""
LEAST_CORRECTION, MOST_CORRECTION, CLEAR_RISE = 0.3, 3, 1e4
"""The range of the factor on y, which is used if the value changed by so many rounding errors."""
RESOLUTION = 1e-12
"""The shortest step worth taking, as a share of a variable's length."""
# The most variables for a dense matrix. Dear gradients pay for a larger one.
DENSE_SIZE, DENSE_SIZE_BY_DIFFERENCES, PAIRS = 63, 500, 10


class Memory(NamedTuple):
    curvature: Dense | Limited
    first_step: jax.Array
    was_negligible: jax.Array
    """Whether the last trial promised less than the rounding of the value."""


class Move(NamedTuple):
    """From the accepted point to the trial."""

    step: jax.Array
    change: jax.Array
    """Of the gradient, or zero if the trial has none."""

    @classmethod
    def to(cls, reply: Reply, lane: Lane) -> "Move":
        return stored(cls(reply.x - lane.x, jnp.where(reply.sound, reply.gradient - lane.gradient, 0)))


class Segment(NamedTuple):
    """What is known of f along the step from the accepted point (t = 0) to the trial (t = 1)."""

    rise: jax.Array
    slope: jax.Array
    end_slope: jax.Array
    rounding: jax.Array
    """The rounding error of the values."""

    @classmethod
    def to(cls, reply: Reply, lane: Lane, step: jax.Array, space: Space) -> "Segment":
        comparable = reply.sound & (lane.value < jnp.inf)
        rise = jnp.where(comparable, reply.value, 0) - jnp.where(comparable, lane.value, 0)
        return cls(rise, dot(lane.gradient, step), dot(reply.gradient, step), space.eps * jnp.abs(lane.value))

    def decreases_enough(self) -> jax.Array:
        """Armijo's condition. Where values can no longer tell, a flatter slope shows progress."""
        allowance = jnp.where(jnp.abs(self.end_slope) < -self.slope, 2 * self.rounding, 0)
        return self.rise <= ARMIJO * self.slope + allowance

    def curves_up(self) -> jax.Array:
        """The curvature condition s'y > 0, with a margin."""
        return self.end_slope - self.slope > LEAST_BEND * jnp.abs(self.slope)

    def minimiser(self) -> jax.Array:
        """Of the cubic with these values and slopes, or a half if it has none."""
        size = jnp.maximum(jnp.abs(self.slope), jnp.abs(self.end_slope))
        rise, slope, end_slope = (part / jnp.where(size > 0, size, 1) for part in self[:3])
        theta = slope + end_slope - 3 * rise
        root = jnp.sqrt(jnp.maximum(theta**2 - slope * end_slope, 0))
        denominator = end_slope - slope + 2 * root
        exists = (root > 0) & (root < jnp.inf) & (denominator != 0)
        return jnp.where(exists, 1 - (end_slope + root - theta) / jnp.where(exists, denominator, 1), 0.5)

    def end_curvature(self) -> jax.Array:
        """The cubic's second derivative at the trial, as a share of its mean over the step."""
        mean = self.end_slope - self.slope
        share = 1 + (3 * (self.slope + self.end_slope) - 6 * self.rise) / jnp.where(mean > 0, mean, 1)
        is_clear = jnp.abs(self.rise) > CLEAR_RISE * self.rounding
        return jnp.where(is_clear, jnp.clip(share, LEAST_CORRECTION, MOST_CORRECTION), 1)


class QuasiNewton(LocalSolver):
    """BFGS on the free variables, projected on the bounds, with one trial point a step.

    With g the gradient, s the last step and y the change of g along it, all in variables divided by their
    lengths, the direction and the estimate H of the inverse Hessian are

        d = -H g,        H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y.

    Variables that are pressed against a bound stay there. A trial that meets Armijo's condition is accepted,
    and a worse one is shortened by cubic interpolation. Two things depart from the textbook. y is taken over the
    variables that moved, so H learns the reduced Hessian of the active face. And y is rescaled to the
    curvature at the new point, which the values reveal. The search has converged when steps or their promised
    decrease reach rounding level. Each step costs one gradient.

    Args:
        first_step: The length of the first step, as a share of the start region or, in a generous box, of a few
            times the size of the start.
        memory: The pairs that L-BFGS keeps, or 0 for a dense matrix. By default it is dense up to 63
            variables (500 with finite differences), and keeps 10 pairs beyond.

    Example:
        >>> import jaxglob
        >>> method = jaxglob.Multistart(starts=4, local=jaxglob.QuasiNewton(first_step=0.01))
        >>> result = jaxglob.minimize(lambda x: ((x - 3) ** 2).sum(), bounds=[(0, 1)], method=method)
        >>> float(result.x[0])
        1.0

    References:
        Nocedal and Wright, Numerical Optimization, second edition, 2006: sections 3.5, 6.1 and 7.2.
    """

    first_step: float = option(default=0.1, above=0)
    memory: int | None = option(default=None, static=True, at_least=0)

    def start(self, task: Task, x: jax.Array) -> Lane:
        dense_size = DENSE_SIZE if task.gradient_cost == 1 else DENSE_SIZE_BY_DIFFERENCES
        pairs = (0 if x.size <= dense_size else PAIRS) if self.memory is None else self.memory
        curvature = Limited.identity(x, pairs) if pairs else Dense.identity(x)
        return Lane.at(x, Memory(curvature, jnp.asarray(self.first_step, x.dtype), jnp.bool_(False)))

    def resting(self, lane: Lane, stepped: Lane) -> Lane:
        lane = lane._replace(x=stepped.x, gradient=stepped.gradient)
        if not isinstance(new := stepped.memory.curvature, Limited):
            return lane
        return lane._replace(memory=lane.memory._replace(curvature=new))

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        return self.step_after(task, lane, reply, Move.to(reply, lane))

    def step_after(self, task: Task, lane: Lane, reply: Reply, move: Move) -> Lane:
        """`step`, for a caller who needs the move too."""
        space, memory = task.space, lane.memory
        is_first, moved = lane.value == jnp.inf, move.step

        # The line search: move to the trial, or stay.
        segment = Segment.to(reply, lane, moved, space)
        accepted = reply.sound & (is_first | segment.decreases_enough())
        at_trial = lane._replace(
            x=reply.x, value=reply.value, violation=reply.violation, gradient=reply.gradient
        )
        here = select(accepted, at_trial, lane)
        here = here._replace(x=stored(here.x), gradient=stored(here.gradient))

        # The update of H, and the direction -H g.
        is_convex = accepted & ~is_first & segment.curves_up()
        s, change = moved / space.scale, segment.end_curvature() * move.change
        y = jnp.where(is_convex & (s != 0), change * space.scale, 0)
        curvature, direction, whole, descends = _direction(task, here, s, y, is_convex)

        # The next trial: along the new direction, or nearer along the refused one.
        length, is_newton = _step_length(whole, largest_size(s), is_convex & descends)
        length = jnp.where(is_first, memory.first_step, length)
        onward = _downhill(task, here, direction / jnp.where(whole > 0, whole, 1), length)
        share = jnp.where(reply.sound, jnp.clip(segment.minimiser(), LEAST_SHARE, MOST_SHARE), SHARE_IF_BAD)
        trial = stored(jnp.where(accepted, onward, here.x + share * moved))

        # The stopping rule.
        decrease = -dot(here.gradient, trial - here.x)
        is_negligible = decrease <= space.eps * jnp.abs(here.value)
        converged = _is_still(task, here.x, trial, accepted) | (is_negligible & memory.was_negligible)
        failed = (here.value == jnp.inf) | jnp.isnan(decrease)
        return here._replace(
            trial=trial,
            promise=jnp.where(is_newton & ~failed, decrease / 2, jnp.inf),
            status=jnp.where(failed, ABANDONED, jnp.where(converged, CONVERGED, SEARCHING)),
            memory=Memory(curvature, memory.first_step, is_negligible),
        )


def _direction(
    task: Task, lane: Lane, s: jax.Array, y: jax.Array, is_usable: jax.Array
) -> tuple[Dense | Limited, jax.Array, jax.Array, jax.Array]:
    """The updated H, -H g on the free variables, its largest size, and whether it descends. If not, -g stands in."""
    free = stored(free_variables(task.space, lane.x, lane.gradient))
    g = jnp.where(free, lane.gradient * task.space.scale, 0)
    curvature, product = lane.memory.curvature.solve(s, y, is_usable, g, task.on_accelerator)
    product = stored(jnp.where(free, product, 0))
    whole = largest_size(product)
    # Rounding can spoil an ill-conditioned H.
    descends = jnp.isfinite(whole) & (dot(product, g) >= 0)
    whole = jnp.where(descends, whole, if_needed(task, lambda: ~descends, lambda: largest_size(g)))
    return curvature, -jnp.where(descends, product, g), whole, descends


def _step_length(whole: jax.Array, last: jax.Array, is_trusted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far to go, and whether that is the whole quasi-Newton step."""
    limit = jnp.where(is_trusted, GROWTH_IF_CONVEX * last, GROWTH_IF_CONCAVE * last)
    is_newton = is_trusted & (whole <= limit)
    return jnp.where(is_newton, whole, limit), is_newton


def _is_still(task: Task, x: jax.Array, trial: jax.Array, accepted: jax.Array) -> jax.Array:
    space = task.space

    def coarsest() -> jax.Array:
        # A refused step that is cut below the rounding of a date loses its direction, and the others would crawl on.
        is_offset = ~accepted & space.continuous & (jnp.abs(x) > OFFSET * space.scale)
        return jnp.where(is_offset, space.eps * jnp.abs(x) / space.scale, RESOLUTION).max()

    resolution = jnp.maximum(if_needed(task, lambda: ~accepted, coarsest), RESOLUTION)
    return jnp.all(jnp.abs(trial - x) <= jnp.maximum(resolution * space.scale, space.eps * jnp.abs(x)))


def _downhill(task: Task, lane: Lane, direction: jax.Array, length: jax.Array) -> jax.Array:
    """The step projected on the bounds or, if that leads uphill, the step as far as the first bound it meets."""
    space, x = task.space, lane.x
    step = direction * length * space.scale

    def reach() -> jax.Array:
        projected = jnp.clip(x + step, space.lower, space.upper)
        is_cut = (projected != x + step) & (projected != x)
        return jnp.where(is_cut, (projected - x) / jnp.where(is_cut, step, 1), 1).min()

    projected = jnp.clip(x + step, space.lower, space.upper)
    descends = dot(lane.gradient, projected - x) < 0
    # A little further, so that rounding cannot leave it just short of the bound.
    share = (1 + 16 * space.eps) * if_needed(task, lambda: ~descends, reach)
    return jnp.where(descends, projected, jnp.clip(x + share * step, space.lower, space.upper))
