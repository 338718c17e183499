"""Global maximum likelihood."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.api.arguments import read_count, refuse_unknown
from jaxglob.api.minimize import OF_MINIMIZE
from jaxglob.api.precision import in_precision
from jaxglob.api.preparing import Call, by_differences
from jaxglob.api.solving import solve
from jaxglob.fitting.assessing import Solution, placed_like, unknown
from jaxglob.fitting.covariance import Errors, errors_along
from jaxglob.fitting.limits import without_limit
from jaxglob.fitting.priors import Priors, read_priors, scores, slopes_of_scores, with_priors
from jaxglob.fitting.result import LIKELIHOOD, Details, Fit, criteria, per_variable
from jaxglob.fitting.roles import Role, assign
from jaxglob.fitting.uncertainty import check_memory, has_hessian, observed
from jaxglob.model.context import own_settings
from jaxglob.problem.constraints import constraint_rows


def maximum_likelihood(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    size: int | None = None,
    priors: Mapping[Any, Any] | None = None,
    **options: Any,
) -> Fit:
    """Search for the global minimum of the negative log-likelihood `fun(x, *args)`, and give its error bars.

    The covariance is H^-1, where H is the exact Hessian of `fun`, as in `uncertainty`. For a chi-squared, which is
    twice such a function, halve it first.

    Args:
        fun: A JAX function that returns a scalar. For a black box, or if JAX cannot differentiate it twice, the
            errors are marked unknown.
        x0: A first point.
        size: The number of data, for `bic` and `dof`.
        priors: Gaussian priors, as `{"name": (mean, width)}`, by the names of the printed fit. Each adds
            ((x - mean) / width)^2 / 2 to the value.
        **options: The other arguments of `minimize`, such as `bounds`, `args` and `constraints`.

    Returns:
        A `Result` that also has `covariance`, `stderr`, `aic`, `bic` and `derived`. It prints as a table.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> waits = jnp.array([0.2, 1.1, 0.4, 0.3])
        >>> misfit = lambda p: jnp.sum(p["rate"] * waits - jnp.log(p["rate"]))
        >>> fit = jaxglob.maximum_likelihood(misfit, bounds={"rate": (0, 100)}, size=4)
        >>> round(float(fit.x["rate"]), 3), round(float(fit.stderr["rate"]), 3)
        (2.0, 1.0)

    References:
        Efron and Hinkley, "Assessing the accuracy of the maximum likelihood estimator", Biometrika 65, 1978.
    """
    if not callable(fun):
        raise TypeError(
            f"fun must be a function of x that returns a negative log-likelihood; got {fun!r:.80}."
        )
    refuse_unknown(
        {name: None for name in options if name not in OF_MINIMIZE}, ["size", "priors", *OF_MINIMIZE]
    )
    known = read_priors(priors)
    run = functools.partial(_fit, None if size is None else read_count("size", size), known)
    return in_precision(run, posterior(fun, known, options), x0, **OF_MINIMIZE | options)


def posterior(fun: Any, priors: Priors, options: Mapping[str, Any]) -> Any:
    """What the fit minimises."""
    return with_priors(fun, priors, _penalised, options)


def _penalised(value: Any, scores: Any) -> Any:
    if value is None or isinstance(value, tuple | dict):
        return value  # The search refuses it.
    penalty = (scores**2).sum() / 2
    return value + penalty.astype(getattr(value, "dtype", penalty.dtype))


def _fit(size: int | None, priors: Priors, call: Call) -> Fit:
    # A mistake or a want of memory should not show only after the search.
    if priors:
        slopes_of_scores(priors, call.functions.layout, call.functions.dtype)
    if is_curved := has_hessian(call):
        check_memory(call)
    searching = call.sharing_programs()
    while (result := solve(searching)) is None:
        searching = by_differences(searching)

    xp, layout = jnp if call.is_transformed else np, call.functions.layout
    with own_settings(), np.errstate(all="ignore"):
        solution = Solution.of(call, result, xp)
        if is_curved and (xp is jnp or solution.is_wanted):
            errors, details = _errors(call, searching, solution, xp)
        else:
            found = unknown(solution, Role.NO_HESSIAN if solution.is_wanted else Role.UNKNOWN)
            errors, details = found.errors, found.details
        count = solution.variable_count(_equality(call, solution.x), xp)
        misfit = 2 * xp.asarray(result.fun)
        if priors:
            misfit -= (scores(priors, layout.unflatten(solution.x)) ** 2).sum()
        aic, bic = criteria(misfit, count, size or np.nan, xp)
        unit = xp.where(solution.is_wanted, 0.5, np.nan).astype(misfit.dtype)
        fields = {
            "covariance": errors.covariance,
            "stderr": per_variable(layout, errors.stderr),
            "dof": None if size is None else (size - count).astype(np.int32),
            "aic": aic,
            "bic": bic,
            "_roles": errors.roles,
            "_details": details._replace(unit=unit, rounding=xp.zeros_like(misfit)),
            "_priors": priors or None,
        }
        return Fit.of(result, **placed_like(result, fields), residuals=None, _noise_model=LIKELIHOOD)


def _errors(call: Call, searching: Call, solution: Solution, xp: ModuleType) -> tuple[Errors, Details]:
    model, equality = call.model, _equality(call, solution.x)
    assert model is not None

    def traced_values(points: jax.Array) -> jax.Array:
        outputs = jax.lax.map(functools.partial(model.values, jax.lax.stop_gradient(call.inputs)), points)
        return jnp.column_stack([outputs.value, outputs.constraints])

    directions, valleys, roles = observed(call, solution)
    values_at = searching.evaluator().values_at if xp is np else traced_values
    roles = assign(roles, without_limit(values_at, solution, directions, equality, xp), Role.NO_LIMIT, xp)
    roles = assign(roles, ~solution.is_wanted & (roles != int(Role.FIXED)), Role.UNKNOWN, xp)
    # Fits of one problem have one shape, so that they can be stacked.
    size = len(solution.x)
    widths = 2 * size + len(equality), size
    both = [
        xp.pad(part, ((0, 0), (0, width - part.shape[1])))
        for part, width in zip((directions, valleys), widths, strict=True)
    ]
    is_null = xp.asarray(np.repeat([False, True], widths))
    return errors_along(directions, roles, xp), Details(xp.concatenate(both, axis=1), is_null, None, None)


def _equality(call: Call, x: Any) -> np.ndarray:
    """Which constraints are equalities. Those of a black box must be called to learn their number."""
    if call.model is not None:
        return np.array(call.model.equality, bool)
    functions = call.functions
    outputs = [
        form.fun.value(functions.layout.unflatten(x.copy()), *datum.args)
        for form, datum in zip(functions.forms, functions.data, strict=True)
    ]
    return constraint_rows(functions.forms, functions.data, outputs, np, functions.dtype)[1]
