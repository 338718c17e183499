"""A projected quasi-Newton search."""

from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, dot, if_needed, namespace, select
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.rows import OFFSET
from jaxglob.local.curvature import Dense, Limited
from jaxglob.local.solver import SEARCHING, Lane, LocalSolver, free_variables, status_of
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
STIFF, SOFT = 1e-6, 1e-3
"""A variable's span is the share of its length over which it changes the value by the value's own size. A search
stalls if one span is below the first of these while another is above the second."""
SPANS = 10
"""It then goes on with lengths of at most so many spans."""


class Memory(NamedTuple):
    curvature: Dense | Limited
    first_step: Array
    was_negligible: Array
    """Whether the last trial promised less than the rounding of the value."""


class Segment(NamedTuple):
    """What is known of f along the step from the accepted point (t = 0) to the trial (t = 1)."""

    rise: Array
    slope: Array
    end_slope: Array
    rounding: Array
    """The rounding error of the values."""

    @classmethod
    def to(cls, reply: Reply, lane: Lane, step: Array, space: Space) -> "Segment":
        rise = space.xp.where(reply.sound & (lane.value < np.inf), reply.value - lane.value, 0)
        return cls(rise, dot(lane.gradient, step), dot(reply.gradient, step), space.eps * abs(lane.value))

    def decreases_enough(self) -> Array:
        """Armijo's condition. Where values can no longer tell, a flatter slope shows progress."""
        allowance = namespace(self.rise).where(abs(self.end_slope) < -self.slope, 2 * self.rounding, 0)
        return self.rise <= ARMIJO * self.slope + allowance

    def curves_up(self) -> Array:
        """The curvature condition s'y > 0, with a margin."""
        return self.end_slope - self.slope > LEAST_BEND * abs(self.slope)

    def minimiser(self) -> Array:
        """Of the cubic with these values and slopes, or a half if it has none."""
        xp = namespace(self.rise)
        size = xp.maximum(abs(self.slope), abs(self.end_slope))
        rise, slope, end_slope = (part / size for part in self[:3])
        theta = slope + end_slope - 3 * rise
        root = xp.sqrt(xp.maximum(theta**2 - slope * end_slope, 0))
        denominator = end_slope - slope + 2 * root
        exists = (root > 0) & (root < xp.inf) & (denominator != 0)
        return xp.where(exists, 1 - (end_slope + root - theta) / denominator, 0.5)

    def end_curvature(self) -> Array:
        """The cubic's second derivative at the trial, as a share of its mean over the step."""
        xp, mean = namespace(self.rise), self.end_slope - self.slope
        share = 1 + (3 * (self.slope + self.end_slope) - 6 * self.rise) / mean
        is_clear = (abs(self.rise) > CLEAR_RISE * self.rounding) & (mean > 0)
        return xp.where(is_clear, xp.minimum(xp.maximum(share, LEAST_CORRECTION), MOST_CORRECTION), 1)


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

    def start(self, task: Task, x: Array) -> Lane:
        xp, (lanes, size) = task.xp, x.shape
        dense_size = DENSE_SIZE if task.gradient_cost == 1 else DENSE_SIZE_BY_DIFFERENCES
        pairs = (0 if size <= dense_size else PAIRS) if self.memory is None else self.memory
        curvature = Limited.identity(x, pairs) if pairs else Dense.identity(x)
        return Lane.at(x, Memory(curvature, xp.full(lanes, self.first_step, x.dtype), xp.zeros(lanes, bool)))

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        xp, space, memory = task.xp, task.space, lane.memory
        is_first, moved = lane.value == xp.inf, reply.x - lane.x

        # The line search: move to the trial, or stay.
        segment = Segment.to(reply, lane, moved, space)
        accepted = reply.sound & (is_first | segment.decreases_enough())
        x, value, violation, gradient = select(accepted, (*reply.points(), reply.gradient), lane[:4])

        # The update of H, and the direction -H g.
        is_convex = accepted & ~is_first & segment.curves_up()
        s, change = moved / space.scale, segment.end_curvature()[:, None] * (reply.gradient - lane.gradient)
        y = xp.where(is_convex[:, None] & (s != 0), change * space.scale, 0)
        free = free_variables(space, x, gradient)
        g = xp.where(free, gradient * space.scale, 0)
        curvature, product = memory.curvature.solve(s, y, is_convex, g)
        direction, descends = _direction(xp.where(free, product, 0), g)

        # The next trial: along the new direction, or nearer along the refused one.
        whole = abs(direction).max(axis=1)
        length, is_newton = _step_length(whole, abs(s).max(axis=1), is_convex & descends)
        share = xp.where(whole > 0, xp.where(is_first, memory.first_step, length) / whole, 0)
        onward = _downhill(space, x, gradient, share[:, None] * direction * space.scale)
        trial = if_needed(
            ~accepted.all(), lambda: select(accepted, onward, x + _shortened(segment, reply) * moved), onward
        )

        # The stopping rule.
        decrease = dot(gradient, x - trial)
        is_negligible = decrease <= space.eps * abs(value)
        converged = _is_still(space, x, trial, accepted) | (is_negligible & memory.was_negligible)
        failed = (value == xp.inf) | xp.isnan(decrease)
        promise = xp.where(is_newton & ~failed, decrease / 2, xp.inf)
        memory = Memory(curvature, memory.first_step, is_negligible)
        return Lane(
            x, value, violation, gradient, trial, promise, lane.steps, status_of(failed, converged), memory
        )

    def lengths(self, task: Task, lane: Lane, before: Lane, reply: Reply) -> Array:
        """Cut to a few spans if a search has stalled, as it does where a variable is a date or multiplies one.

        With s the step and y the change, y_i^2 / s'y is a lower bound on the curvature H_ii.
        """
        xp, length, size = task.xp, task.space.scale, abs(lane.value)[:, None]
        change = xp.where(reply.sound[:, None], reply.gradient - before.gradient, 0)
        bend = dot(reply.x - before.x, change)[:, None]
        # In mid-search a step may be long and meet a wall, whose curvature says nothing of the place.
        is_known = (lane.status != SEARCHING)[:, None] & (bend > 0) & (size > 0) & (size < xp.inf)
        per_span = xp.where(is_known, abs(change) * length / (xp.sqrt(bend) * xp.sqrt(size)), 0)
        # Near a minimum of zero every span is short. The slope shows that even where the curvature is not known.
        slope = abs(lane.gradient) * length
        is_soft = (SOFT * per_span < 1) & (SOFT * slope < size) & (slope > 0)
        is_free = free_variables(task.space, lane.x, lane.gradient)
        has_stalled = (is_free & is_soft).any(axis=1) & (is_free & (STIFF * per_span > 1)).any(axis=1)
        shorter = length / xp.maximum(per_span / SPANS, 1)
        return xp.where(has_stalled[:, None] & (shorter > 0), shorter, length)


def _direction(product: Array, g: Array) -> tuple[Array, Array]:
    """-H g, and whether it descends. Rounding can spoil an ill-conditioned H, and then -g stands in."""
    slope = dot(product, g)
    descends = (slope >= 0) & (slope < np.inf)
    return -select(descends, product, g), descends


def _step_length(whole: Array, last: Array, is_trusted: Array) -> tuple[Array, Array]:
    """How far to go, and whether that is the whole quasi-Newton step."""
    xp = namespace(whole)
    limit = xp.where(is_trusted, GROWTH_IF_CONVEX * last, GROWTH_IF_CONCAVE * last)
    is_newton = is_trusted & (whole <= limit)
    return xp.where(is_newton, whole, limit), is_newton


def _shortened(segment: Segment, reply: Reply) -> Array:
    """The share of a refused step to try next."""
    xp = namespace(segment.rise)
    share = xp.minimum(xp.maximum(segment.minimiser(), LEAST_SHARE), MOST_SHARE)
    return xp.where(reply.sound, share, SHARE_IF_BAD)[:, None]


def _is_still(space: Space, x: Array, trial: Array, accepted: Array) -> Array:
    xp, rounding = space.xp, space.eps * abs(x)
    # A refused step that is cut below the rounding of a date loses its direction, and the others would crawl on.
    is_offset = ~accepted[:, None] & space.continuous & (abs(x) > OFFSET * space.scale)
    resolution = xp.where(is_offset, rounding / space.scale, 0).max(axis=1, keepdims=True, initial=RESOLUTION)
    return (abs(trial - x) <= xp.maximum(resolution * space.scale, rounding)).all(axis=1)


def _downhill(space: Space, x: Array, gradient: Array, step: Array) -> Array:
    """The step projected on the bounds or, if that leads uphill, the step as far as the first bound it meets."""
    projected = space.clip(x + step)
    descends = dot(gradient, projected - x) < 0

    def to_first_bound() -> Array:
        is_cut = (projected != x + step) & (projected != x)
        reach = space.xp.where(is_cut, (projected - x) / step, 1).min(axis=1, keepdims=True)
        # A little further, so that rounding cannot leave it just short of the bound.
        return select(descends, projected, space.clip(x + (1 + 16 * space.eps) * reach * step))

    return if_needed(~descends.all(), to_first_bound, projected)
