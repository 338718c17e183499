"""Global nonlinear least squares."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from jaxglob.api.arguments import refuse_unknown
from jaxglob.api.minimize import OF_MINIMIZE
from jaxglob.api.precision import in_precision
from jaxglob.api.preparing import Call, by_differences
from jaxglob.api.solving import solve
from jaxglob.engine.result import Status
from jaxglob.fitting.bootstrap import Refits
from jaxglob.fitting.counts import NegativeCount
from jaxglob.fitting.finishing import Finish
from jaxglob.fitting.noise import Known, Noise, Separate
from jaxglob.fitting.priors import Priors, Scored, read_priors, with_priors
from jaxglob.fitting.result import Fit
from jaxglob.fitting.serial import Serial
from jaxglob.methods import Auto
from jaxglob.methods.auto import AutoFit
from jaxglob.model.context import own_settings
from jaxglob.problem.constraints import listed, read_constraints
from jaxglob.problem.objective import SumOfSquares
from jaxglob.problem.signature import as_args

_DEFAULT = AutoFit()
_NOISES = {kind.name: kind for kind in (Noise, Known, Separate, Serial)}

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
    priors: Mapping[Any, Any] | None = None,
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
            "serial" for one level and one correlation between neighbours, likewise. Each leaf is then a series.
        priors: Gaussian priors, as `{"name": (mean, width)}`, by the names of the printed fit. The fitted noise
            does not scale them.
        **options: The other arguments of `minimize`, such as `bounds`, `args` and `constraints`. A `jac` of your own
            gives the Jacobian of the residuals, with one row for each.

    Returns:
        A `Result` that also has `residuals`, `covariance`, `stderr`, `dof`, `noise`, `aic`, `bic`, `derived` and
        `bootstrap`. It prints as a table.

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
    if not callable(fun):
        raise TypeError(f"fun must be a function of x that returns residuals; got {fun!r:.80}.")
    _refuse_scipys(options)
    constraints = list(listed(options.get("constraints")))  # A generator can be read only once.
    method = _method(options.get("method", "auto"), constraints)
    options = OF_MINIMIZE | options | {"constraints": constraints, "method": method}
    known = read_priors(priors)
    objective = sum_of_squares(fun, noise, loss, f_scale, known, options)
    fit, refits = in_precision(functools.partial(_fit, objective, known, options), objective, x0, **options)
    vars(fit)["_refits"] = refits
    if refits and not refits.on_host and int(fit.status) == Status.NO_FINITE_VALUE:
        _refuse_negative_counts(fun, fit.x, options["args"])
    return fit


def read_noise(noise: Any, loss: Any = "linear", f_scale: Any = 1.0) -> Noise:
    if not isinstance(noise, str) or noise not in _NOISES:
        raise ValueError(
            f"noise must be one of {', '.join(map(repr, _NOISES))}; got {noise!r:.80}. If you know the standard "
            "deviations, divide the residuals by them and pass noise='known'."
        )
    return _NOISES[noise].read(loss, f_scale)


def sum_of_squares(
    fun: Any, noise: Any, loss: Any, f_scale: Any, priors: Priors, options: Mapping[str, Any]
) -> SumOfSquares:
    """What a fit minimises."""
    model = read_noise(noise, loss, f_scale)
    if priors and model.f_scale is not None and not model.is_known:
        raise ValueError(
            "With a robust loss, priors need noise='known': the loss has no likelihood by which to weigh them. Divide "
            "the residuals by the noise, such as fit.noise of a fit without priors."
        )
    return SumOfSquares(with_priors(fun, priors, Scored, options), model)


def _fit(objective: Any, priors: Priors, options: dict[str, Any], call: Call) -> tuple[Fit, Refits | None]:
    call = call.sharing_programs()
    while True:
        finish = Finish(call, objective.vector, priors)
        settings = call.settings._replace(budget=finish.search_budget)
        if (result := solve(call._replace(settings=settings), finish.trial.least_shares)) is not None:
            with own_settings():
                return finish(result), None if call.is_transformed else Refits.of(objective, options, call)
        call = by_differences(call)


def _refuse_negative_counts(fun: Any, x: Any, args: Any) -> None:
    """Counts in `args` are traced, and so cannot be checked, until `fun` is called with the numbers themselves."""
    try:
        fun(x, *as_args(args))
    except NegativeCount:
        raise
    except Exception:
        return  # The status and its message stand.


def _method(method: Any, constraints: Any) -> Any:
    """The default method has a form of its own for a fit, whose scans cannot follow constraints."""
    is_named = isinstance(method, str) and method.lower() == "auto"
    if not (is_named or (type(method) is Auto and not method.moves)) or read_constraints(constraints)[0]:
        return method
    return _DEFAULT if is_named else AutoFit(lanes=method.lanes, patience=method.patience)


def _refuse_scipys(options: dict[str, Any]) -> None:
    unknown = {name: value for name, value in options.items() if name not in OF_MINIMIZE}
    for names, advice in _FROM_SCIPY.items():
        for name in unknown.keys() & names.split():
            raise TypeError(f"Unknown argument {name!r}. {advice}")
    refuse_unknown(unknown, ["loss", "f_scale", "noise", "priors", *OF_MINIMIZE])
    if options.get("method") in ("trf", "dogbox", "lm"):
        raise ValueError(
            f"method={options['method']!r} is a local solver of SciPy's. Leave it out for a global search, or use "
            "method=jaxglob.Multistart(starts=1) for one local search from x0."
        )
