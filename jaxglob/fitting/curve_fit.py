"""SciPy's `curve_fit`, searched globally."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglob.api.precision import reusable
from jaxglob.engine.result import Status, unless_interrupted
from jaxglob.fitting import scipy_options
from jaxglob.fitting.curves import JACOBIAN, RESIDUALS, Curve, by_rows
from jaxglob.fitting.least_squares import least_squares
from jaxglob.fitting.result import Fit
from jaxglob.fitting.roles import WORDS, Role
from jaxglob.fitting.samples import read_samples, refuse_labelled_gaps
from jaxglob.model.context import is_transformed
from jaxglob.model.draws import RandomDraws
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.layout import is_traced
from jaxglob.problem.warning import warn

# A search whose value fell by this share within its last steps has not converged.
_STILL_FALLING, _LAST_STEPS = 1e-4, 2


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `ydata = f(xdata, *p) + noise` by global least squares, with the call of `scipy.optimize.curve_fit`.

    It minimises r' C^-1 r for r = f(xdata, *p) - ydata, where C is the covariance that `sigma` describes. A plain
    call computes in float64 and returns NumPy arrays. A model that JAX cannot trace is called as a black box,
    and a point other than `p0` at which it raises is a bad point.

    Args:
        f: The model, with the independent variable first and then one argument for each parameter.
        xdata: Passed on to `f`.
        ydata: The measurements. Masked points are left out.
        p0: A first guess. By default there is none if all bounds are finite, and otherwise it is SciPy's: ones.
        sigma: The standard deviation of `ydata`, one for all or one for each, or its covariance matrix.
        absolute_sigma: Whether `sigma` is the true noise. Otherwise only its proportions count.
        check_finite: Whether to refuse NaN and infinity in the data. By default yes, unless there is a `nan_policy`.
        bounds: `(lower, upper)`, each a number or one for each parameter; or a `Bounds` of SciPy's or jaxglob's.
        method: A method of `minimize`. SciPy's "lm", "trf" and "dogbox" mean the default.
        jac: `jac(xdata, *p)`, the model's Jacobian with a column for each parameter, or a mode of `minimize`.
        full_output: Whether to return `infodict` (with `nfev` and `fvec`), `mesg` and `ier` too.
        nan_policy: "raise", or "omit" to leave out the points that hold a NaN.
        **options: Those of `least_squares`, such as `loss` and `key`. `maxfev` and `max_nfev` cap the search, and
            count as in SciPy. Its tolerances and scales are ignored.

    Returns:
        `(popt, pcov)`: the parameters and their covariance, as in `least_squares`. An `OptimizeWarning` names any
        parameter whose variance is infinite or NaN. A fit that fails, or that a limit cuts short, raises a
        `RuntimeError`, and Ctrl-C raises `KeyboardInterrupt`.

    Example:
        >>> import numpy as np, jax.numpy as jnp, jaxglob
        >>> t = np.linspace(0, 4, 30)
        >>> y = 2 * np.sin(7 * t) + 0.1 * np.cos(40 * t**2)
        >>> popt, pcov = jaxglob.curve_fit(lambda t, a, w: a * jnp.sin(w * t), t, y, bounds=(0, [5, 20]))
        >>> popt.round(1).tolist()
        [2.0, 7.0]
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters); got {f!r:.80}.")
    for name in options.keys() & {"args", "has_aux", "x0", "noise"}:
        raise ValueError(
            f"curve_fit takes no {name}=. Use p0=, sigma= and functools.partial, or jaxglob.least_squares."
        )
    samples = read_samples(xdata, ydata, sigma, check_finite, nan_policy)
    p0, box = scipy_options.read_start(f, p0, bounds)
    if options.pop("col_deriv", False) and callable(jac):
        jac = functools.partial(by_rows, jac)
    curve = Curve(f.fun if isinstance(f, BlackBox) else f, jac if callable(jac) else None, samples)
    mode = JACOBIAN if callable(jac) else "auto" if jac in (None, "cs") else jac
    noise = "known" if absolute_sigma else "common"
    call = _Call(p0, box, method, reusable(options) | {"jac": mode, "noise": noise})

    if isinstance(f, BlackBox):
        fit = call.fit(dataclasses.replace(f, fun=RESIDUALS), curve)
    else:
        fit = call.fit(RESIDUALS, curve) if is_transformed() else _plain_fit(call, curve)
    if not is_traced([fit.fun]):
        _complain(fit, curve)
    if not full_output:
        return fit.x, fit.covariance
    message = "" if is_traced([fit.fun]) else fit.message
    return (
        fit.x,
        fit.covariance,
        {"nfev": fit.nfev, "fvec": fit.residuals},
        message,
        fit.success.astype(np.int32),
    )


@dataclasses.dataclass(frozen=True)
class _Call:
    """The arguments other than the model and the data."""

    p0: Any
    box: Bounds
    method: Any
    options: dict[str, Any]

    def fit(self, fun: Any, curve: Curve) -> Fit:
        options, on_host = self.options, isinstance(fun, BlackBox)
        if on_host and options["jac"] == "auto" and scipy_options.asks_for_long_steps(options):
            options = options | {"jac": "3-point"}
        options = scipy_options.translated(options, self.method, self.box, on_host)
        options |= {"bounds": self.box, "args": curve.args}
        fit = least_squares(fun, self.p0, **options)
        if is_traced([fit.fun]):
            return fit
        fit = unless_interrupted(jax.tree.map(np.array, fit))
        if fit.status in (Status.MAX_EVALS, Status.MAX_TIME):
            _refuse_if_cut_short(fit, scipy_options.step_cost(options["jac"], len(fit.x), on_host), on_host)
        return fit


def _plain_fit(call: _Call, curve: Curve) -> Fit:
    """With exact derivatives if JAX can trace the model, and otherwise by calling it as SciPy would."""
    if (x64 := curve.traceable_precision(len(call.box.lower))) is not None:
        with jax.enable_x64(x64), contextlib.suppress(RandomDraws):
            fit = call.fit(RESIDUALS, curve)
            if fit.residuals is None or curve.agrees(fit.x, fit.residuals):
                return fit
    start = scipy_options.default_start(call.box.lower, call.box.upper) if call.p0 is None else call.p0
    with jax.enable_x64(True):
        # A start outside the bounds is refused by the search, and must not reach the model.
        is_inside = np.all((call.box.lower <= start) & (start <= call.box.upper))
        curve = curve.tried_at(start, call.p0 is not None) if is_inside else curve
        fit = call.fit(BlackBox(RESIDUALS, catch=Exception), curve)
        if fit.residuals is None and fit.nfev > 1:
            # The model raised even at the best point, so the user must see why.
            RESIDUALS(fit.x, *curve.args)
    return fit


def _refuse_if_cut_short(fit: Fit, step_cost: int, on_host: bool) -> None:
    searched = fit.nfev - scipy_options.calls_for_errors(len(fit.x), step_cost, on_host)
    earlier = fit.history.fun[fit.history.nfev <= searched - _LAST_STEPS * step_cost]
    if np.isfinite(fit.fun) and earlier.min(initial=np.inf) > (1 + _STILL_FALLING) * fit.fun:
        raise RuntimeError(
            f"Optimal parameters not found: the fit was still improving when its limit stopped it, after {fit.nfev} "
            "evaluations. Raise maxfev, max_nfev, max_evals or max_time, or leave it out."
        )


def _complain(fit: Fit, curve: Curve) -> None:
    if not np.isfinite(fit.fun):
        refuse_labelled_gaps(curve.samples.x)
    if not np.isfinite(fit.fun) or not fit.success or fit.status == Status.NO_GRADIENT:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    for role in np.unique(fit._roles[fit._roles > Role.FIXED]):
        from scipy.optimize import OptimizeWarning

        names = ", ".join(f"popt[{i}]" for i in np.flatnonzero(fit._roles == role))
        warn(f"{names}: {'. '.join(WORDS[role])}", OptimizeWarning)
