"""What the Jacobian at one point says of a fit, for NumPy and JAX alike."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.api.preparing import Call
from jaxglob.backend import cholesky
from jaxglob.engine.result import Result, Status
from jaxglob.fitting.covariance import (
    Basis,
    Errors,
    constant,
    errors_along,
    from_jacobian,
    product,
    reciprocal,
    root_of,
)
from jaxglob.fitting.differences import Slopes
from jaxglob.fitting.exits import Exits
from jaxglob.fitting.linearising import Sample
from jaxglob.fitting.losses import flat_residuals
from jaxglob.fitting.noise import Noise
from jaxglob.fitting.priors import FARTHEST
from jaxglob.fitting.result import Details
from jaxglob.fitting.roles import Role, assign, held_roles, is_free
from jaxglob.fitting.scatter import Scatter
from jaxglob.problem.variables import Box

NEAR, FAR = 1e-3, 3.0
"""Distances from the minimum in standard errors: one that does not matter, and one that makes the errors wrong."""
FAINT = 5.0
"""One that chance does not give, along a direction that may be no more than the error of the derivatives."""


class Solution(NamedTuple):
    """What the errors depend on, besides the functions."""

    x: Any
    lower: Any
    upper: Any
    integer: Any
    tolerance: Any
    is_wanted: Any = True
    """Whether the search found a feasible point, and left evaluations for its errors."""
    has_converged: Any = True
    spare_calls: Any = 0
    periodic: Any = False
    prior_slopes: Any = None
    """The Jacobian of the scores of the priors."""

    @classmethod
    def of(cls, call: Call, result: Result, xp: ModuleType) -> "Solution":
        layout, box, tolerance = call.functions.layout, Box.of(call.settings.box), call.settings.tolerance
        fun, maxcv, status = map(xp.asarray, (result.fun, result.maxcv, result.status))
        return cls(
            x=layout.flatten(result.x, xp, call.functions.dtype),
            lower=box.lower,
            upper=box.upper,
            integer=np.isin(np.arange(layout.size), call.setup.plan.variables.integers),
            tolerance=tolerance,
            is_wanted=(fun < np.inf) & (maxcv <= tolerance) & (status != int(Status.INTERRUPTED)),
            has_converged=status == int(Status.CONVERGED),
            periodic=xp.asarray(result._periods) > 0,
        )

    def unrolled(self, xp: ModuleType) -> "Solution":
        """Without the bounds of periodic variables, which hold nothing."""
        lower = xp.where(self.periodic, -np.inf, self.lower)
        return self._replace(lower=lower, upper=xp.where(self.periodic, np.inf, self.upper))

    def variable_count(self, equality: np.ndarray, xp: ModuleType) -> Any:
        """For AIC and BIC."""
        return xp.maximum(xp.sum(self.lower < self.upper) - int(equality.sum()), 0)

    def limits(self, xp: ModuleType) -> tuple[Any, Any]:
        """The bounds for differences, in which integers cannot move."""
        return xp.where(self.integer, self.x, self.lower), xp.where(self.integer, self.x, self.upper)


class Assessment(NamedTuple):
    errors: Errors
    dof: Any
    level: Any
    """The standard deviation of the noise."""
    details: Details
    step: Any = None
    """In NumPy, a Gauss-Newton step to the minimum if rounding has kept the search from it."""
    is_far: Any = False
    """Whether that minimum is several standard errors away."""


def assess(
    noise: Noise,
    solution: Solution,
    sample: Sample,
    slopes: Slopes | None,
    equality: np.ndarray,
    xp: ModuleType,
) -> Assessment:
    """The covariance s^2 (J'J)^-1, and all that follows from it. `slopes` is None if the sample has derivatives."""
    x, eps, output = solution.x, float(np.finfo(solution.x.dtype).eps), sample.output
    solution = solution.unrolled(xp)
    jacobian, doubts, normals, precision = _whitened_slopes(noise, sample, slopes, xp)
    pulls = noise.pulls(noise.whitened(output, flat_residuals(output, xp).astype(x.dtype), xp), xp)
    count, prior_weight, prior_factor = len(pulls), 1, 1
    if sample.scores is not None:
        # At the minimum the priors act as further residuals with this weight. The value holds them as a factor.
        scores = sample.scores.astype(x.dtype)
        if not noise.is_known:
            prior_weight = root_of(xp.mean(pulls**2), xp)
            prior_factor = xp.exp(xp.minimum(xp.sum(scores**2) / count, FARTHEST))
        jacobian = xp.concatenate([jacobian, prior_weight * solution.prior_slopes])
        doubts = xp.pad(doubts, ((0, len(scores)), (0, 0)))
        pulls = xp.concatenate([pulls, prior_weight * scores])

    gradient, curvature = xp.sum(jacobian * pulls[:, None], axis=0), xp.sum(jacobian**2, axis=0)
    roles = held_roles(x, solution.lower, solution.upper, solution.integer, gradient, curvature, xp)
    # How far x may be from a constraint that holds it. For a date, a share of |x| alone is far too much.
    least_error = xp.sqrt(xp.mean(pulls**2) / xp.where(curvature > 0, curvature, 1))
    slack = xp.clip(
        xp.where(curvature > 0, 0.1 * least_error, np.inf), 4 * eps * xp.abs(x), eps**0.5 * xp.abs(x)
    )
    reach = xp.sum(xp.where(is_free(roles)[None], xp.abs(normals) * slack[None], 0), axis=1)
    is_active = equality | (-sample.constraints <= solution.tolerance + reach)
    normals = xp.where(is_active[:, None], normals, 0)
    exits = Exits.of(solution, roles, root_of(curvature, xp), normals, equality, xp)
    inverse, basis = from_jacobian(x, jacobian, doubts, normals, roles, precision, xp)

    of_data, of_priors = basis.image[:count], basis.image[count:]
    # The priors determine a part of the directions, and only the rest is lost to the estimate of the noise.
    used = basis.rank - xp.round(xp.sum(of_priors**2)).astype(np.int32)
    dof = len(pulls) - basis.rank if noise.is_known else count - used
    scatter = Scatter.of(noise, output, used, xp)
    observed, expected, firmness = (part.astype(x.dtype) for part in scatter[:3])
    scatter = Scatter(observed, expected, firmness, scatter.is_sound)
    has_level = solution.is_wanted & scatter.is_sound & ((dof > 0) | noise.is_known)
    level = xp.where(scatter.variance > 0, root_of(scatter.variance, xp), scatter.variance)
    felt = xp.where(is_free(roles)[None], jacobian[:count], 0)
    lacks_data = ((dof <= 0) & (not noise.is_known)) | noise.is_exhausted(output, felt, x, xp)
    spread, law = noise.doubt(output, of_data, xp) or (None, None)
    if len(of_priors):
        spread = _with_own_widths(
            spread, of_priors, level * reciprocal(prior_weight * xp.ones_like(level), xp), xp
        )
    root, widening = (inverse.root, None) if spread is None else _widened(inverse.root, spread, xp)

    # The search works with J'J, which squares the condition of J, and with rougher differences.
    is_delicate = (basis.weakest < eps ** (1 / 3)) | (slopes is not None and slopes.were_shortened)
    rounding = (16 * eps) ** 2 * xp.sum(xp.where(is_free(roles), curvature * x * x, 0))
    slope = constant(product(pulls, basis.image, xp), xp)
    gain = xp.sum(slope**2)
    # With differences such directions are their errors.
    faint = basis.faint * float(slopes is None)
    faint_slope = constant(
        product(pulls, product(xp.where(is_free(roles)[None], jacobian, 0), faint, xp), xp), xp
    )
    has_faint_way = xp.sum(faint_slope**2) > FAINT**2 * observed + rounding
    gain += xp.where(has_faint_way, xp.sum(faint_slope**2), 0)
    is_short = (has_faint_way | is_delicate | ~solution.has_converged) & (
        gain > NEAR**2 * observed + rounding
    )
    is_far = is_short & (gain > xp.minimum(FAR**2, 0.9 * dof.astype(x.dtype)) * observed)

    roles = inverse.roles
    for holds, role in (
        (lacks_data, Role.NO_SPARE_DATA),
        (~scatter.is_sound, Role.SMALL_SCALE),
        (is_far & solution.has_converged, Role.SHORT),
        (is_far, Role.UNKNOWN),
    ):
        roles = assign(roles, is_free(roles) & holds, role, xp)
    roles = assign(roles, ~solution.is_wanted & (roles != int(Role.FIXED)), Role.UNKNOWN, xp)

    moves, offsets, lengths = _released(exits.moves, jacobian, pulls, inverse.root, basis, precision, xp)
    force = offsets * reciprocal(lengths * root_of(expected, xp), xp)
    force = xp.abs(force) if noise.is_known else _as_normal(force, dof.astype(x.dtype), xp)
    distances = exits.distances(level * lengths, offsets / firmness, force, xp)
    # What is left of the way to the minimum is an error of x too.
    way = xp.where(is_short, product(inverse.root, slope, xp) / firmness, 0)
    is_measured = has_level & ~lacks_data & ~is_far & ~xp.any(roles == int(Role.UNKNOWN))
    shifts = xp.where(is_measured, xp.column_stack([moves * distances[None], way]), 0)

    directions = xp.concatenate([level * root, shifts], axis=1)
    errors = errors_along(directions, roles, xp)
    is_null = xp.pad(basis.is_null, (0, shifts.shape[1]))
    details = Details(
        directions=xp.where(is_null[None], xp.concatenate([basis.axes, shifts], axis=1), directions),
        is_null=is_null,
        unit=constant(xp.where(has_level, prior_factor * scatter.unit, np.nan), xp),
        rounding=constant(rounding, xp),
        widening=widening,
        law=constant(law, xp),
    )
    step = None
    if xp is np and is_short and solution.has_converged and np.isfinite(gain):
        step = -inverse.root @ np.linalg.lstsq(basis.image, pulls)[0] / firmness
        step -= has_faint_way * (faint @ faint_slope) / firmness
    return Assessment(
        errors,
        xp.where(solution.is_wanted, dof, 0),
        xp.where(has_level, level, np.nan),
        details,
        step,
        is_far,
    )


def unknown(solution: Solution, role: Role = Role.UNKNOWN) -> Assessment:
    x, is_fixed = solution.x, solution.lower == solution.upper
    marks, nan = np.where(is_fixed, 0, np.nan).astype(x.dtype), x.dtype.type(np.nan)
    errors = Errors(np.diag(marks), marks, np.where(is_fixed, Role.FIXED, role).astype(np.int32))
    # As many directions as `assess` gives, so that such a fit can be stacked with others.
    count = 2 * len(x) + 1
    details = Details(np.zeros((len(x), count), x.dtype), np.zeros(count, bool), nan, nan)
    return Assessment(errors, np.int32(0), nan, details)


def placed_like(result: Result, fields: dict[str, Any]) -> dict[str, Any]:
    """With JAX's arrays in place of NumPy's, unless the result is a black box's."""

    def placed(leaf: Any) -> Any:
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

    return jax.tree.map(placed, fields) if isinstance(result.fun, jax.Array) else fields


def _whitened_slopes(noise: Noise, sample: Sample, slopes: Slopes | None, xp: ModuleType) -> tuple[Any, ...]:
    """The Jacobian without the loss, the errors of its entries, the normals, and the precision of all."""
    eps = float(np.finfo(sample.constraints.dtype).eps)
    if slopes is not None:
        count = len(slopes.matrix) - len(sample.constraints)
        jacobian = noise.whitened(sample.output, slopes.matrix[:count], xp)
        doubts = noise.weights(sample.output, xp).astype(jacobian.dtype)[:, None] * slopes.errors[:count]
        return jacobian, doubts, slopes.matrix[count:], eps**0.4
    jacobian = sample.jacobian
    if noise.f_scale is not None:
        factors = noise.slopes(flat_residuals(sample.output, xp), xp).astype(jacobian.dtype)
        jacobian = jacobian / xp.where(factors > 0, factors, 1)[:, None]
    return jacobian, eps**0.75 * xp.abs(jacobian), sample.normals, eps**0.75


def _with_own_widths(spread: Any, of_priors: Any, excess: Any, xp: ModuleType) -> Any:
    """The spread in which priors keep their widths, though the level is `excess` times their weight."""
    identity = xp.eye(of_priors.shape[1], dtype=of_priors.dtype)
    information = identity if spread is None else xp.linalg.inv(spread)
    missing = xp.where(excess > 0, excess**2 - 1, 0) * product(of_priors.T, of_priors, xp)
    return xp.linalg.inv(information + missing)


def _widened(root: Any, spread: Any, xp: ModuleType) -> tuple[Any, Any]:
    """The root of R S R', and the factor on each error."""
    wider = product(root, cholesky(spread), xp)
    before, after = (xp.linalg.norm(constant(each, xp), axis=1) for each in (root, wider))
    return wider, after * reciprocal(before, xp)


def _released(
    moves: Any, jacobian: Any, pulls: Any, root: Any, basis: Basis, precision: float, xp: ModuleType
) -> tuple[Any, Any, Any]:
    """The `moves` as the free variables follow, the offset of the minimum along each, and its error for noise 1."""
    is_finite = xp.all(xp.isfinite(jacobian), axis=0)
    moves = xp.where(xp.any((moves != 0) & ~is_finite[:, None], axis=0)[None], 0, moves)
    alone = product(xp.where(is_finite[None], jacobian, 0), moves, xp)
    made_up = product(basis.image.T, alone, xp)
    left = alone - product(basis.image, made_up, xp)
    curvature = xp.maximum(xp.sum(left**2, axis=0), precision**2 * xp.sum(alone**2, axis=0))
    lengths = reciprocal(root_of(curvature, xp), xp)
    return moves - product(root, made_up, xp), -product(pulls, left, xp) * lengths * lengths, lengths


def _as_normal(scores: Any, dof: Any, xp: ModuleType) -> Any:
    """By the ratio of likelihoods. A limit that spoils the fit adds to the noise that divides its own score."""
    share = xp.minimum(scores**2 / xp.maximum(dof, 1), 1 - float(np.finfo(dof.dtype).eps))
    return root_of(-(dof - 1) * xp.log1p(-share), xp)
