"""What the Jacobian at one point says of a fit, for NumPy and JAX alike."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxglob.fitting.covariance import Errors, constant, from_jacobian, product
from jaxglob.fitting.differences import Slopes
from jaxglob.fitting.linearising import Sample
from jaxglob.fitting.losses import Residuals, flat_residuals
from jaxglob.fitting.noise import Scatter, Separately, has_exhausted_leaf
from jaxglob.fitting.result import Details
from jaxglob.fitting.roles import Role, assign, held_roles, is_free

NEAR, FAR = 1e-3, 3.0
"""Distances from the minimum in standard errors: one that does not matter, and one that makes the errors wrong."""


class Solution(NamedTuple):
    """What the errors depend on, besides the functions."""

    x: Any
    lower: Any
    upper: Any
    integer: Any
    tolerance: Any
    is_wanted: Any
    """Whether the search found a feasible point, and left evaluations for its errors."""
    has_converged: Any
    spare_calls: Any


class Assessment(NamedTuple):
    errors: Errors
    dof: Any
    level: Any
    """The standard deviation of the noise."""
    details: Details
    step: Any = None
    """In NumPy, a Gauss-Newton step to the minimum if rounding has kept the search from it."""


def assess(
    residuals: Residuals,
    is_weighted: bool,
    solution: Solution,
    sample: Sample,
    slopes: Slopes | None,
    equality: np.ndarray,
    xp: ModuleType,
) -> Assessment:
    """The covariance s^2 (J'J)^-1, and all that follows from it. `slopes` is None if the sample has derivatives."""
    x, eps, output = solution.x, float(np.finfo(solution.x.dtype).eps), sample.output
    weights = residuals.weights(output, xp).astype(x.dtype)
    pulls = residuals.pulls(flat_residuals(output, xp).astype(x.dtype) * weights, xp)
    count = len(pulls)
    if slopes is None:
        jacobian, normals, precision = sample.jacobian, sample.normals, eps**0.75
        if residuals.f_scale is not None:
            factors = residuals.slopes(output, xp).astype(x.dtype)
            jacobian = jacobian / xp.where(factors > 0, factors, 1)[:, None]
        doubts = precision * xp.abs(jacobian)
    else:
        jacobian, normals, precision = (
            weights[:, None] * slopes.matrix[:count],
            slopes.matrix[count:],
            eps**0.4,
        )
        doubts = weights[:, None] * slopes.errors[:count]

    gradient, curvature = xp.sum(jacobian * pulls[:, None], axis=0), xp.sum(jacobian**2, axis=0)
    roles = held_roles(x, solution.lower, solution.upper, solution.integer, gradient, curvature, xp)
    # How far x may be from a constraint that holds it. For a date, a share of |x| alone is far too much.
    least_error = xp.sqrt(xp.mean(pulls**2) / xp.where(curvature > 0, curvature, 1))
    slack = xp.clip(
        xp.where(curvature > 0, 0.1 * least_error, np.inf), 4 * eps * xp.abs(x), eps**0.5 * xp.abs(x)
    )
    reach = xp.sum(xp.where(is_free(roles)[None], xp.abs(normals) * slack[None], 0), axis=1)
    is_active = equality | (-sample.constraints <= solution.tolerance + reach)
    inverse, basis = from_jacobian(
        x, jacobian, doubts, xp.where(is_active[:, None], normals, 0), roles, precision, xp
    )

    dof = count - inverse.rank
    scatter = Scatter.of(residuals, output, inverse.rank, is_weighted, xp)
    variance, unit = scatter.variance.astype(x.dtype), scatter.unit.astype(x.dtype)
    lacks_data = (dof <= 0) & (not is_weighted)
    if isinstance(residuals, Separately):
        felt = xp.where(is_free(roles)[None], jacobian, 0) / weights[:, None]
        lacks_data |= has_exhausted_leaf(output, felt, x, xp)

    # The search works with J'J, which squares the condition of J, and with rougher differences.
    is_delicate = (basis.weakest < eps ** (1 / 3)) | (slopes is not None and slopes.were_shortened)
    rounding = (16 * eps) ** 2 * xp.sum(xp.where(is_free(roles), curvature * x * x, 0))
    gain, observed = xp.sum(product(pulls, basis.image, xp) ** 2), scatter.observed.astype(x.dtype)
    is_short = solution.has_converged & is_delicate & (gain > NEAR**2 * observed + rounding)
    is_far = is_short & (gain > xp.minimum(FAR**2, 0.9 * dof.astype(x.dtype)) * observed)

    roles = inverse.roles
    for holds, role in (
        (lacks_data, Role.NO_SPARE_DATA),
        (~scatter.is_sound, Role.SMALL_SCALE),
        (is_far, Role.SHORT),
    ):
        roles = assign(roles, is_free(roles) & holds, role, xp)
    roles = assign(roles, ~solution.is_wanted & (roles != int(Role.FIXED)), Role.UNKNOWN, xp)
    errors = inverse._replace(roles=roles).errors(variance, xp)

    is_at_bound = (roles == int(Role.AT_LOWER)) | (roles == int(Role.AT_UPPER))
    held = constant(xp.where(is_at_bound[None] & xp.isfinite(jacobian), jacobian, 0), xp)
    widths = solution.upper - solution.lower
    shifts = _shifts(held, pulls, basis.image, inverse.root, widths, variance, xp)
    has_level = solution.is_wanted & scatter.is_sound & ((dof > 0) | is_weighted)
    level = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), variance)
    details = Details(
        directions=xp.where(basis.is_null[None], basis.axes, level * inverse.root),
        is_null=basis.is_null,
        unit=constant(xp.where(has_level, unit, np.nan), xp),
        rounding=constant(rounding, xp),
        shifts=constant(shifts, xp),
    )
    step = None
    if xp is np and is_short and np.isfinite(gain):
        step = -inverse.root @ np.linalg.lstsq(basis.image, pulls)[0] / scatter.firmness
    return Assessment(
        errors, xp.where(solution.is_wanted, dof, 0), xp.where(has_level, level, np.nan), details, step
    )


def unknown(solution: Solution) -> Assessment:
    x, is_fixed = solution.x, solution.lower == solution.upper
    marks, nan = np.where(is_fixed, 0, np.nan).astype(x.dtype), x.dtype.type(np.nan)
    errors = Errors(np.diag(marks), marks, np.where(is_fixed, Role.FIXED, Role.UNKNOWN).astype(np.int32))
    details = Details(np.zeros_like(errors.covariance), np.zeros(len(x), bool), nan, nan, np.zeros_like(x))
    return Assessment(errors, np.int32(0), nan, details)


def _shifts(held: Any, pulls: Any, image: Any, root: Any, widths: Any, variance: Any, xp: ModuleType) -> Any:
    """How far each variable follows, when those at a bound leave it until chi-square has risen by 1.

    `held` has their columns of J. Over a distance d the value rises by 2 slope d + curvature d^2.
    """
    made_up = product(image.T, held, xp)
    slope = xp.abs(product(pulls, held, xp))
    curvature = xp.maximum(xp.sum(held**2, axis=0) - xp.sum(made_up**2, axis=0), 0)
    divisor = slope + xp.sqrt(slope**2 + curvature * variance)
    distance = xp.minimum(xp.where(divisor > 0, variance / xp.where(divisor > 0, divisor, 1), np.inf), widths)
    rates = product(root, made_up, xp)
    return xp.linalg.norm(rates * xp.where(rates != 0, distance[None], 0), axis=1)
