"""What the Jacobian at one point says of a fit, for NumPy and JAX alike."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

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
from jaxglob.fitting.losses import Residuals, flat_residuals
from jaxglob.fitting.noise import Scatter, Separately, for_fitted_levels, has_exhausted_leaf
from jaxglob.fitting.result import Details
from jaxglob.fitting.roles import Role, assign, held_roles, is_free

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
    is_wanted: Any
    """Whether the search found a feasible point, and left evaluations for its errors."""
    has_converged: Any
    spare_calls: Any
    periodic: Any = False

    def unrolled(self, xp: ModuleType) -> "Solution":
        """Without the bounds of periodic variables, which hold nothing."""
        lower, upper = (
            xp.where(self.periodic, -np.inf, self.lower),
            xp.where(self.periodic, np.inf, self.upper),
        )
        return self._replace(lower=lower, upper=upper)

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
    solution = solution.unrolled(xp)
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
    normals = xp.where(is_active[:, None], normals, 0)
    exits = Exits.of(x, solution, roles, root_of(curvature, xp), normals, equality, xp)
    inverse, basis = from_jacobian(x, jacobian, doubts, normals, roles, precision, xp)

    dof = count - basis.rank
    scatter = Scatter.of(residuals, output, basis.rank, is_weighted, xp)
    observed, expected, firmness = (part.astype(x.dtype) for part in scatter[:3])
    scatter = Scatter(observed, expected, firmness, scatter.is_sound)
    has_level = solution.is_wanted & scatter.is_sound & ((dof > 0) | is_weighted)
    level = xp.where(scatter.variance > 0, root_of(scatter.variance, xp), scatter.variance)
    root, widening, lacks_data = inverse.root, None, (dof <= 0) & (not is_weighted)
    if isinstance(residuals, Separately):
        felt = xp.where(is_free(roles)[None], jacobian, 0) / weights[:, None]
        lacks_data |= has_exhausted_leaf(output, felt, x, xp)
        root, widening = for_fitted_levels(output, root, basis.image, xp)

    # The search works with J'J, which squares the condition of J, and with rougher differences.
    is_delicate = (basis.weakest < eps ** (1 / 3)) | (slopes is not None and slopes.were_shortened)
    rounding = (16 * eps) ** 2 * xp.sum(xp.where(is_free(roles), curvature * x * x, 0))
    slope = constant(product(pulls, basis.image, xp), xp)
    gain = xp.sum(slope**2)
    # With differences such directions are their errors.
    faint = basis.faint * (slopes is None)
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
    force = xp.abs(force) if is_weighted else _as_normal(force, dof.astype(x.dtype), xp)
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
        unit=constant(xp.where(has_level, scatter.unit, np.nan), xp),
        rounding=constant(rounding, xp),
        widening=widening,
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


def unknown(solution: Solution) -> Assessment:
    x, is_fixed = solution.x, solution.lower == solution.upper
    marks, nan = np.where(is_fixed, 0, np.nan).astype(x.dtype), x.dtype.type(np.nan)
    errors = Errors(np.diag(marks), marks, np.where(is_fixed, Role.FIXED, Role.UNKNOWN).astype(np.int32))
    # As many directions as `assess` gives, so that such a fit can be stacked with others.
    count = 2 * len(x) + 1
    details = Details(np.zeros((len(x), count), x.dtype), np.zeros(count, bool), nan, nan)
    return Assessment(errors, np.int32(0), nan, details)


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
