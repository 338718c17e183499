"""A quasi-Newton trust-region search: section 2.1 of Bierlaire, Themans and Zufferey (2007)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.backend import select
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver, free_variables
from jaxglob.local.sr1 import SR1, DenseSR1, LimitedSR1, normalised
from jaxglob.local.truncated_cg import truncated_cg
from jaxglob.problem.space import Space

ACCEPTABLE, VERY_GOOD = 0.1, 0.9
"""The paper's thresholds on the ratio of the actual decrease to the predicted one."""

# These are empirical.
MOST_DENSE = 200
PAIRS = 5
DIAGONAL_SHARE = 0.25


class Memory(NamedTuple):
    hessian: SR1
    radius: jax.Array
    """Both are in the coordinates x / stretch(space)."""


class TrustRegion(LocalSolver):
    """Minimise the model m(s) = f + g's + s'Hs / 2 within a radius and the bounds, with H from SR1 updates.

    A step s is accepted if rho, the actual decrease over the model's, is at least 0.1. The radius becomes

        max(2 |s|, radius)  if rho >= 0.9,        radius  if 0.1 <= rho < 0.9,
        |s| / 2             if 0 <= rho < 0.1,    t |s|   if rho < 0,

    where t, kept within [1/16, 1/2], minimises the parabola through f, g's and f(x + s). The first H is the
    identity, scaled down if need be so that the first step reaches the radius. Each step costs one gradient.

    Args:
        first_radius: By default a quarter of the diagonal of the start region.
        gradient_tolerance: The norm of the projected gradient at which a search has converged. It has also
            converged when its step or the predicted decrease is lost in rounding, so 0 is allowed.
        memory: How many pairs of step and gradient change to keep in place of the n x n matrix, or 0 to keep
            the matrix. By default 0 up to 200 variables, and 5 beyond.

    Example:
        >>> import jaxglob
        >>> method = jaxglob.VNS(local=jaxglob.TrustRegion(gradient_tolerance=1e-3))
        >>> result = jaxglob.minimize(lambda x: ((x - 3) ** 2).sum(), bounds=[(0, 1)] * 2, method=method)
        >>> result.x.tolist()
        [1.0, 1.0]

    References:
        M. Bierlaire, M. Thémans and N. Zufferey, "A heuristic for nonlinear global optimization", report
        TRANSP-OR-070430, École Polytechnique Fédérale de Lausanne, 2007, section 2.1.
    """

    first_radius: float | None = option(default=None, above=0, below=float("inf"))
    gradient_tolerance: float = option(default=1e-6, at_least=0)
    memory: int | None = option(default=None, static=True, at_least=0)

    def start(self, task: Task, x: jax.Array) -> Lane:
        pairs = (PAIRS if x.size > MOST_DENSE else 0) if self.memory is None else self.memory
        hessian = LimitedSR1.identity(x, pairs) if pairs else DenseSR1.identity(x)
        return Lane.at(x, Memory(hessian, self._first_radius(task.space)))

    def resting(self, lane: Lane, stepped: Lane) -> Lane:
        if not isinstance(new := stepped.memory.hessian, LimitedSR1):
            return lane
        hessian = lane.memory.hessian._replace(steps=new.steps, changes=new.changes, vectors=new.vectors)
        return lane._replace(memory=lane.memory._replace(hessian=hessian))

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        space, units = task.space, stretch(task.space)
        hessian, radius = lane.memory
        first = lane.value == jnp.inf
        s, slope, predicted = _prediction(space, lane, reply.x)
        decrease = jnp.where(reply.sound & ~first, lane.value - reply.value, -jnp.inf)
        progressed = _is_acceptable(decrease, predicted)
        radius = jnp.where(first, radius, _next_radius(radius, normalised(s)[1], slope, decrease, predicted))
        hessian = hessian.update(s, (reply.gradient - lane.gradient) * units, progressed)

        x, value, violation, gradient = select(
            progressed | (first & reply.sound),
            (reply.x, reply.value, reply.violation, reply.gradient),
            (lane.x, lane.value, lane.violation, lane.gradient),
        )
        free = free_variables(space, x, gradient)
        downhill = jnp.where(free, gradient, 0)
        steepness = normalised(downhill * units)[1]
        hessian = hessian.scaled(jnp.where(first & (steepness > 0), jnp.minimum(1, steepness / radius), 1))
        # An idle lane must not keep its batch waiting in the conjugate gradients.
        trial, promise, interior = _subproblem(task, x, downhill, free & reply.live, Memory(hessian, radius))

        stationary = normalised(downhill)[1] <= self.gradient_tolerance
        measurable = (promise > space.eps * jnp.abs(value)) & (
            jnp.abs(trial - x) > _resolution(task, x)
        ).any()
        converged = stationary | ~measurable
        status = jnp.where(value == jnp.inf, ABANDONED, jnp.where(converged, CONVERGED, SEARCHING))
        promise = jnp.where(converged, 0, jnp.where(progressed & interior, promise, jnp.inf))
        # A search that is resumed, as under constraints, must not inherit a collapsed radius.
        memory = Memory(hessian, jnp.where(converged, self._first_radius(space), radius))
        return Lane(x, value, violation, gradient, trial, promise, lane.steps, status, memory)

    def _first_radius(self, space: Space) -> jax.Array:
        if self.first_radius is None:
            return DIAGONAL_SHARE * _diagonal(space)
        return jnp.asarray(self.first_radius).astype(space.dtype)


def accepts(space: Space, lane: Lane, value: jax.Array) -> jax.Array:
    """Whether a search that is under way would move to its trial, given the value there."""
    return _is_acceptable(lane.value - value, _prediction(space, lane, lane.trial)[2])


def stretch(space: Space) -> jax.Array:
    """Each variable's scale relative to the others, which shapes the trust region. All ones for a cube."""
    count = jnp.maximum(space.continuous.sum(dtype=space.dtype), 1)
    return jnp.where(space.continuous, space.scale / _diagonal(space) * jnp.sqrt(count), 1)


def _diagonal(space: Space) -> jax.Array:
    diagonal = normalised(jnp.where(space.continuous, space.scale, 0))[1]
    return jnp.where(diagonal > 0, diagonal, 1)


def _prediction(space: Space, lane: Lane, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step s to `x`, the slope g's and the model's decrease."""
    s, slope = (x - lane.x) / stretch(space), jnp.sum(lane.gradient * (x - lane.x))
    return s, slope, -slope - 0.5 * jnp.sum(s * lane.memory.hessian.times(s))


def _is_acceptable(decrease: jax.Array, predicted: jax.Array) -> jax.Array:
    return (decrease > 0) & (decrease >= ACCEPTABLE * predicted)


def _next_radius(
    radius: jax.Array, length: jax.Array, slope: jax.Array, decrease: jax.Array, predicted: jax.Array
) -> jax.Array:
    bend = -decrease - slope
    vertex = jnp.where(bend > 0, -0.5 * slope / jnp.where(bend > 0, bend, 1), 0)
    shrunk = length * jnp.where(decrease < 0, jnp.clip(vertex, 1 / 16, 1 / 2), 1 / 2)
    kept = jnp.where(decrease >= VERY_GOOD * predicted, jnp.maximum(2 * length, radius), radius)
    return jnp.where(_is_acceptable(decrease, predicted) | (length == 0), kept, shrunk)


def _subproblem(
    task: Task, x: jax.Array, gradient: jax.Array, free: jax.Array, memory: Memory
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The trial point, its predicted decrease, and whether it lies inside the radius.

    It is solved with the radius and the gradient's norm as units, so that no square leaves the dtype's range.
    """
    space, units = task.space, stretch(task.space)
    uphill, steepness = normalised(gradient * units)
    reach, factor = memory.radius * units, memory.radius / jnp.where(steepness > 0, steepness, 1)
    lower, upper = (space.lower - x) / reach, (space.upper - x) / reach
    step, decrease = truncated_cg(
        lambda vector: factor * memory.hessian.times(vector),
        uphill,
        lower,
        upper,
        free,
        2 * memory.hessian.most_eigenvalues,
        task.on_accelerator,
    )
    trial = jnp.where(step <= lower, space.lower, jnp.where(step >= upper, space.upper, x + reach * step))
    trial = jnp.where(jnp.isfinite(trial).all(), space.project(trial), x)
    return trial, decrease * steepness * memory.radius, jnp.sum(step**2) < 0.99


def _resolution(task: Task, x: jax.Array) -> jax.Array:
    """The move of each variable that rounding hides, or the error of finite differences."""
    space = task.space
    accuracy = space.eps if task.gradient_cost == 1 else space.eps**0.5
    return space.eps * jnp.abs(x) + 0.01 * accuracy * space.scale
