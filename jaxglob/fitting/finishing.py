"""The work after a search that makes its result a `Fit`."""

import contextlib
import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.api.watching import is_transformed
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import NO_BUDGET
from jaxglob.fitting import linearising
from jaxglob.fitting.covariance import Errors, from_jacobian
from jaxglob.fitting.differences import POINTS
from jaxglob.fitting.linearising import Sample
from jaxglob.fitting.losses import Residuals, flat_residuals
from jaxglob.fitting.result import Fit, per_variable
from jaxglob.fitting.roles import Role, assign, held_roles, is_free
from jaxglob.problem.function import Static
from jaxglob.problem.layout import array_module
from jaxglob.problem.model import Inputs, Model
from jaxglob.problem.posed import Posed
from jaxglob.problem.variables import Box


class Solution(NamedTuple):
    """What the errors depend on, besides the functions."""

    x: Any
    lower: Any
    upper: Any
    integer: Any
    tolerance: Any
    is_wanted: Any
    """Whether the search found a feasible point, and left evaluations for its errors."""
    is_weighted: Any
    """Whether the residuals are known to have variance 1."""


class Finish:
    """`minimize` asks it for the search's part of the budget, and then hands it the result."""

    def __init__(self, residuals: Residuals, is_weighted: bool = False) -> None:
        self._residuals, self._is_weighted = residuals, is_weighted

    def budget(self, posed: Posed, budget: Any) -> Any:
        """Differences for the covariance are evaluations too, unless the budget is too small to spare them."""
        functions, model = posed.functions, posed.model
        has_jac = isinstance(functions.objective.jac, Static) or functions.objective.jac == "returned"
        self._by_differences = model.difference_points > 0 if model else bool(functions.forms) or not has_jac
        self._sampler = None
        if model and not is_transformed():
            point = jax.ShapeDtypeStruct((functions.layout.size,), functions.dtype)
            self._sampler = linearising.compiled_sampler(model, posed.inputs, point)

        xp = array_module([budget])
        budget = xp.asarray(budget).astype(np.int32)
        # A black box is called once more for its residuals.
        self._first_call = int(model is None and budget > 1)
        spare = self._first_call + POINTS * functions.layout.size * self._by_differences
        self._affords = budget >= 2 * spare
        held_back = xp.where(self._affords, np.int32(spare), np.int32(self._first_call))
        return xp.where(budget >= NO_BUDGET - 1, budget, budget - held_back)

    def __call__(self, posed: Posed, result: Result) -> Fit:
        layout, dtype = posed.functions.layout, posed.functions.dtype
        xp = jnp if posed.model and not self._sampler else np
        with jax.transfer_guard("allow"):
            box, integer = Box.of(posed.box), np.isin(np.arange(layout.size), posed.variables.integers)
            fun, maxcv, status, nfev = map(xp.asarray, (result.fun, result.maxcv, result.status, result.nfev))
            is_wanted = (fun < np.inf) & (maxcv <= posed.tolerance) & (status != int(Status.INTERRUPTED))
            x = layout.flatten(result.x, xp, dtype)
            solution = Solution(
                x,
                box.lower,
                box.upper,
                integer,
                posed.tolerance,
                is_wanted & self._affords,
                self._is_weighted,
            )
            output, errors, dof = (self._in_python if xp is np else self._in_trace)(posed, solution)

            moved = xp.sum(~integer & (box.lower < box.upper), dtype=nfev.dtype)
            calls = xp.where(solution.is_wanted & self._by_differences, POINTS * moved, 0) + self._first_call
            added = {
                "residuals": output,
                "covariance": errors.covariance,
                "stderr": per_variable(layout, errors.stderr),
            }
            added |= {"dof": dof, "_roles": errors.roles, "nfev": (nfev + calls).astype(nfev.dtype)}
            if xp is np and isinstance(result.fun, jax.Array):
                added = jax.tree.map(lambda leaf: jax.device_put(leaf) if _is_array(leaf) else leaf, added)
        return Fit(
            **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)} | added
        )

    def _in_python(self, posed: Posed, solution: Solution) -> tuple[Any, Errors, Any]:
        with contextlib.ExitStack() as stack:
            sampler = self._sampler or stack.enter_context(
                linearising.host_sampler(posed.functions, not self._by_differences)
            )
            sample = next(sampler([solution.x])) if posed.model or self._first_call else Sample(None, None)
            if sample.output is None or not solution.is_wanted:
                return sample.output, *_unknown(solution)
            equality = np.array(posed.model.equality, bool) if posed.model else sample.equality
            with np.errstate(all="ignore"):
                slopes = None
                if self._by_differences:
                    slopes = linearising.sampled_differences(
                        sampler, solution.x, sample, *_limits(solution, np)
                    )
                return sample.output, *_errors(self._residuals, solution, sample, slopes, equality, np)

    def _in_trace(self, posed: Posed, solution: Solution) -> tuple[Any, Errors, Any]:
        model, loss, scale = posed.model, self._residuals.loss, self._residuals.f_scale
        assert model is not None
        if isinstance(loss, Static):
            # The user's own loss may read other data by now, so no program is kept for it.
            return _traced(model, loss, posed.inputs, solution, scale and scale.value)
        if (Finish, loss) not in model.compiled:
            model.compiled[Finish, loss] = jax.jit(functools.partial(_traced, model, loss))
        return model.compiled[Finish, loss](posed.inputs, solution, scale and scale.value)


def _traced(
    model: Model, loss: str | Static, inputs: Inputs, solution: Solution, f_scale: Any
) -> tuple[Any, Errors, Any]:
    residuals, x = Residuals(loss, None if f_scale is None else Static(f_scale)), solution.x
    sample, slopes = linearising.traced_sample(model, inputs, x), None
    if model.difference_points:
        slopes = linearising.traced_differences(model, inputs, x, sample, *_limits(solution, jnp))
    return sample.output, *_errors(residuals, solution, sample, slopes, np.array(model.equality, bool), jnp)


def _limits(solution: Solution, xp: ModuleType) -> tuple[Any, Any]:
    """The bounds for differences, in which integers cannot move."""
    return tuple(xp.where(solution.integer, solution.x, side) for side in (solution.lower, solution.upper))


def _errors(
    residuals: Residuals,
    solution: Solution,
    sample: Sample,
    slopes: Any,
    equality: np.ndarray,
    xp: ModuleType,
) -> tuple[Errors, Any]:
    """s^2 (J'J)^-1 and the degrees of freedom, with s^2 = sum psi^2 / dof / mean(psi')^2 (Huber 1973).

    For the linear loss psi is the residual itself. `slopes` are differences, or None if the sample has derivatives.
    """
    x, eps = solution.x, float(np.finfo(solution.x.dtype).eps)
    r = flat_residuals(sample.output, xp).astype(x.dtype)
    factors = residuals.slopes(r, xp)
    if slopes is None:
        jacobian, normals = sample.jacobian, sample.normals
        if residuals.f_scale is not None:
            jacobian = jacobian / xp.where(factors > 0, factors, 1)[:, None]
    else:
        jacobian, normals = slopes[: len(r)], slopes[len(r) :]

    gradient = xp.sum(jacobian * (factors * residuals(r, xp))[:, None], axis=0)
    roles = held_roles(
        x, solution.lower, solution.upper, solution.integer, gradient, xp.sum(jacobian**2, axis=0), xp
    )
    reach = eps**0.5 * xp.sum(xp.where(is_free(roles)[None], xp.abs(normals * x[None]), 0), axis=1)
    is_active = equality | (-sample.constraints <= solution.tolerance + reach)
    noise = eps ** (0.75 if slopes is None else 0.4)
    inverse = from_jacobian(x, jacobian, xp.where(is_active[:, None], normals, 0), roles, noise, xp)

    dof, (pulls, firmness) = len(r) - inverse.rank, residuals.moments(r, xp)
    lacks_data = (dof <= 0) & xp.logical_not(solution.is_weighted)
    roles = assign(inverse.roles, is_free(inverse.roles) & lacks_data, Role.NO_SPARE_DATA, xp)
    is_known = solution.is_wanted & (firmness > 0)
    roles = assign(roles, ~is_known & (roles != int(Role.FIXED)), Role.UNKNOWN, xp)
    firmness = xp.where(firmness > 0, firmness, 1)
    variance = (
        xp.where(solution.is_weighted, 1, pulls / xp.maximum(dof, 1).astype(x.dtype) / firmness) / firmness
    )
    return inverse._replace(roles=roles).errors(variance, xp), xp.where(solution.is_wanted, dof, 0)


def _unknown(solution: Solution) -> tuple[Errors, Any]:
    is_fixed = solution.lower == solution.upper
    marks = np.where(is_fixed, 0, np.nan).astype(solution.x.dtype)
    return Errors(
        np.diag(marks), marks, np.where(is_fixed, Role.FIXED, Role.UNKNOWN).astype(np.int32)
    ), np.int32(0)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)
