"""Global nonlinear least squares."""

import functools
from collections.abc import Callable
from typing import Any

from jaxglob.api.arguments import refuse_unknown
from jaxglob.api.minimize import minimize
from jaxglob.api.precision import in_precision
from jaxglob.api.preparing import Call, by_differences
from jaxglob.api.solving import solve
from jaxglob.fitting.finishing import Finish
from jaxglob.fitting.losses import Residuals
from jaxglob.fitting.noise import read_noise
from jaxglob.fitting.result import Fit
from jaxglob.methods import Auto
from jaxglob.methods.auto import AutoFit
from jaxglob.model.context import own_settings
from jaxglob.problem.constraints import listed, read_constraints
from jaxglob.problem.objective import SumOfSquares

_DEFAULT = AutoFit()
_OF_MINIMIZE = minimize.__kwdefaults__ or {}
"""Its keywords, with their defaults."""

_FROM_SCIPY = {
    "max_nfev": "Use max_evals=, or leave it out: the search stops by its own rule.",
    "x_scale xtol gtol ftol diff_step tr_solver tr_options jac_sparsity": (
        "Leave it out: the variables are scaled by the Jacobian, and minima are polished to full precision."
    ),
    "kwargs": "Bind them with functools.partial, or pass them by position in args=.",
}


def least_squares(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: Any = 1.0,
    noise: str = "common",
    **options: Any,
) -> Fit:
    """Search for the global minimum of the sum of squares of the residuals `fun(x, *args)`.

    With r the residuals and C = `f_scale`, the value is

        sum_i C^2 rho((r_i / C)^2),

    which for the linear loss, rho(z) = z, is the sum of squares itself and not half of it. It is minimised by
    Levenberg-Marquardt searches from many starts. The covariance is s^2 (J'J)^-1, where J is the
    Jacobian of the residuals and s^2 is their sum of squares over the degrees of freedom.

    Args:
        fun: A JAX function that returns an array or any pytree of residuals, or `jaxglob.blackbox(f)`.
        x0: A first point. It decides between minima that fit equally well.
        loss: "linear", or one that outliers sway less: "soft_l1", 2 (sqrt(1 + z) - 1); "huber", z up to 1 and
            2 sqrt(z) - 1 beyond; "cauchy", log(1 + z); or "arctan", arctan(z). Or a function of the vector z that
            returns rho and its first two derivatives as three rows, in NumPy or JAX.
        f_scale: For a robust loss, the size at which a residual begins to count as an outlier.
        noise: "common" for one unknown level. "known" if the residuals are already divided by their standard
            deviations, so that s is 1. "separate" for a level in each leaf of the residuals, fitted by maximum
            likelihood: the value is then the number of residuals times the geometric mean of their variances.
        **options: The other arguments of `minimize`, such as `bounds`, `args` and `constraints`. A `jac` of your own
            gives the Jacobian of the residuals, with one row for each.

    Returns:
        A `Result` that also has `residuals`, `covariance`, `stderr`, `dof`, `noise`, `aic`, `bic` and
        `derived`. It prints as a table.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> t = jnp.linspace(0, 4, 30)
        >>> y = 2 * jnp.sin(7 * t) + 0.1 * jnp.cos(40 * t**2)
        >>> fit = jaxglob.least_squares(lambda x: x[0] * jnp.sin(x[1] * t) - y, bounds=[(0, 5), (0, 20)])
        >>> round(float(fit.x[1]), 1), round(float(fit.stderr[0]), 2)
        (7.0, 0.02)

    References:
        Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978.
    """
    return fit_residuals(fun, x0, *read_noise(noise, Residuals.read(loss, f_scale)), options)


def fit_residuals(fun: Any, x0: Any, residuals: Residuals, is_weighted: bool, options: dict[str, Any]) -> Fit:
    """`is_weighted` says that the residuals have variance 1, so that it is not estimated from them."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of x that returns residuals; got {fun!r:.80}.")
    _refuse_scipys(options)
    constraints = list(listed(options.get("constraints")))  # A generator can be read only once.
    options = options | {
        "constraints": constraints,
        "method": _method(options.get("method", "auto"), constraints),
    }
    run = functools.partial(_fit, residuals, is_weighted)
    return in_precision(run, SumOfSquares(fun, residuals), x0, **_OF_MINIMIZE | options)


def _fit(residuals: Residuals, is_weighted: bool, call: Call) -> Fit:
    call = call.sharing_programs()
    while True:
        finish = Finish(call, residuals, is_weighted)
        settings = call.settings._replace(budget=finish.search_budget)
        if (result := solve(call._replace(settings=settings), finish.trial.least_shares)) is not None:
            with own_settings():
                return finish(result)
        call = by_differences(call)


def _method(method: Any, constraints: Any) -> Any:
    """The default method has a form of its own for a fit, whose scans cannot follow constraints."""
    is_default = type(method) is Auto or (isinstance(method, str) and method.lower() == "auto")
    if not is_default or read_constraints(constraints)[0] or getattr(method, "moves", ()):
        return method
    return _DEFAULT if isinstance(method, str) else AutoFit(lanes=method.lanes, patience=method.patience)


def _refuse_scipys(options: dict[str, Any]) -> None:
    unknown = {name: value for name, value in options.items() if name not in _OF_MINIMIZE}
    for names, advice in _FROM_SCIPY.items():
        for name in unknown.keys() & names.split():
            raise TypeError(f"Unknown argument {name!r}. {advice}")
    refuse_unknown(unknown, ["loss", "f_scale", "noise", *_OF_MINIMIZE])
    if options.get("method") in ("trf", "dogbox", "lm"):
        raise ValueError(
            f"method={options['method']!r} is a local solver of SciPy's. Leave it out for a global search, or use "
            "method=jaxglob.Multistart(starts=1) for one local search from x0."
        )
