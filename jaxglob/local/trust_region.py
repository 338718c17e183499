"""A quasi-Newton trust-region search: section 2.1 of Bierlaire, Themans and Zufferey (2007)."""

from typing import NamedTuple

from jaxglob.backend import Array, dot, namespace, select, when
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task
from jaxglob.local.solver import Lane, LocalSolver, free_variables, status_of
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
    radius: Array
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

    def start(self, task: Task, x: Array) -> Lane:
        pairs = (PAIRS if task.space.size > MOST_DENSE else 0) if self.memory is None else self.memory
        hessian = LimitedSR1.identity(x, pairs) if pairs else DenseSR1.identity(x)
        return Lane.at(x, Memory(hessian, self._first_radius(task.space)))

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        xp, space, units = task.xp, task.space, stretch(task.space)
        (hessian, radius), first = lane.memory, lane.value == xp.inf

        # Judge the trial, and learn from it.
        s, slope, predicted = _prediction(lane, reply.x, units)
        decrease = xp.where(reply.sound & ~first, lane.value - reply.value, -xp.inf)
        progressed = _is_acceptable(decrease, predicted)
        radius = xp.where(first, radius, _next_radius(radius, normalised(s)[1], slope, decrease, predicted))
        hessian = hessian.update(s, (reply.gradient - lane.gradient) * units, progressed)
        accepted = progressed | (first & reply.sound)
        x, value, violation, gradient = select(accepted, (*reply.points(), reply.gradient), lane[:4])

        # The next trial. An idle lane must not keep its batch waiting in the conjugate gradients.
        free = free_variables(space, x, gradient)
        downhill = xp.where(free, gradient, 0)
        hessian = when(first.any(), lambda: _reaching(hessian, downhill * units, radius, first), hessian)
        trial, promise, interior = _subproblem(
            space, x, downhill, free & reply.live[:, None], Memory(hessian, radius), units
        )

        # The stopping rule.
        stationary = normalised(downhill)[1] <= self.gradient_tolerance
        measurable = (promise > space.eps * abs(value)) & (abs(trial - x) > _resolution(task, x)).any(axis=1)
        converged = stationary | ~measurable
        promise = xp.where(converged, 0, xp.where(progressed & interior, promise, xp.inf))
        # A search that is resumed, as under constraints, must not inherit a collapsed radius.
        memory = Memory(hessian, xp.where(converged, self._first_radius(space), radius))
        status = status_of(value == xp.inf, converged)
        return Lane(x, value, violation, gradient, trial, promise, lane.steps, status, memory)

    def _first_radius(self, space: Space) -> Array:
        if self.first_radius is None:
            return DIAGONAL_SHARE * _diagonal(space)
        return space.xp.full(len(space.scale), self.first_radius, space.dtype)


def accepts(space: Space, lane: Lane, value: Array) -> Array:
    """Whether each search that is under way would move to its trial, given the value there."""
    return _is_acceptable(lane.value - value, _prediction(lane, lane.trial, stretch(space))[2])


def stretch(space: Space) -> Array:
    """Each variable's scale relative to the others, which shapes the trust region. All ones for a cube."""
    xp, continuous = space.xp, space.continuous
    root = xp.sqrt(continuous.sum(dtype=space.dtype))
    return xp.where(continuous, space.scale / _diagonal(space)[..., None] * root, 1)


def _diagonal(space: Space) -> Array:
    diagonal = normalised(space.xp.where(space.continuous, space.scale, 0))[1]
    return space.xp.where(diagonal > 0, diagonal, 1)


def _prediction(lane: Lane, x: Array, units: Array) -> tuple[Array, Array, Array]:
    """The step s to `x`, the slope g's and the model's decrease."""
    s, slope = (x - lane.x) / units, dot(lane.gradient, x - lane.x)
    return s, slope, -slope - 0.5 * dot(s, lane.memory.hessian.times(s))


def _is_acceptable(decrease: Array, predicted: Array) -> Array:
    return (decrease > 0) & (decrease >= ACCEPTABLE * predicted)


def _next_radius(radius: Array, length: Array, slope: Array, decrease: Array, predicted: Array) -> Array:
    xp, bend = namespace(radius), -decrease - slope
    vertex = xp.where(bend > 0, -0.5 * slope / bend, 0)
    shrunk = length * xp.where(decrease < 0, xp.minimum(xp.maximum(vertex, 1 / 16), 1 / 2), 1 / 2)
    kept = xp.where(decrease >= VERY_GOOD * predicted, xp.maximum(2 * length, radius), radius)
    return xp.where(_is_acceptable(decrease, predicted) | (length == 0), kept, shrunk)


def _reaching(hessian: SR1, gradient: Array, radius: Array, chosen: Array) -> SR1:
    """The chosen estimates, scaled down until the step that the identity would give reaches the radius."""
    xp, steepness = namespace(gradient), normalised(gradient)[1]
    return hessian.scaled(xp.where(chosen & (steepness > 0), xp.minimum(1, steepness / radius), 1))


def _subproblem(
    space: Space, x: Array, gradient: Array, free: Array, memory: Memory, units: Array
) -> tuple[Array, Array, Array]:
    """The trial point, its predicted decrease, and whether it lies inside the radius.

    It is solved with the radius and the gradient's norm as units, so that no square leaves the dtype's range.
    """
    xp, (hessian, radius), (uphill, steepness) = space.xp, memory, normalised(gradient * units)
    reach, factor = radius[:, None] * units, (radius / xp.where(steepness > 0, steepness, 1))[:, None]
    lower, upper = (space.lower - x) / reach, (space.upper - x) / reach
    step, decrease = truncated_cg(
        lambda vector: factor * hessian.times(vector),
        uphill,
        lower,
        upper,
        free,
        2 * hessian.most_eigenvalues,
    )
    trial = xp.where(step <= lower, space.lower, xp.where(step >= upper, space.upper, x + reach * step))
    trial = select(xp.isfinite(trial).all(axis=1), space.project(trial), x)
    return trial, decrease * steepness * radius, dot(step, step) < 0.99


def _resolution(task: Task, x: Array) -> Array:
    """The move of each variable that rounding hides, or the error of finite differences."""
    space = task.space
    accuracy = space.eps if task.gradient_cost == 1 else space.eps**0.5
    return space.eps * abs(x) + 0.01 * accuracy * space.scale
