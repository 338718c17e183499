"""jaxglob as a method of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxglob.api.arguments import refuse_unknown
from jaxglob.api.minimize import minimize
from jaxglob.api.watching import parameter_names
from jaxglob.engine.result import Result, Status
from jaxglob.problem.blackbox import BlackBox, blackbox

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> "OptimizeResult":
    """A global search on a NumPy function, as `scipy.optimize.minimize(..., method=scipy_method)`.

    `options` takes the other keywords of `jaxglob.minimize` and of `jaxglob.blackbox`, and SciPy's `maxfev`,
    `maxfun` and `disp`. Any other is ignored with a warning, as SciPy's methods do. `tol` has no effect,
    because minima are polished to full precision, and Hessians are not used.

    Example:
        >>> import numpy as np, scipy.optimize, jaxglob
        >>> f = lambda x: np.sum(x**2 + 4 * np.sin(3 * x))
        >>> round(scipy.optimize.minimize(f, [4.0], bounds=[(-5, 5)], method=jaxglob.scipy_method).fun, 3)
        -3.74
    """
    # For jac=True, SciPy wraps fun in a cache of its last point, which workers could not share.
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        fun, jac = fun.fun, True
    if hess is not None or hessp is not None:
        warnings.warn("jaxglob does not use Hessian information (hess, hessp).", RuntimeWarning, stacklevel=3)
    box = fun if isinstance(fun, BlackBox) else BlackBox(fun)
    box = blackbox(box, options.pop("workers", box.workers), catch=options.pop("catch", box.catch))
    if isinstance(bounds, list | tuple) and len(bounds) == 1:
        bounds = list(bounds) * np.size(x0)  # As in SciPy, one pair serves all variables.
    result = minimize(
        box,
        x0,
        args=args,
        jac=jac,
        bounds=bounds,
        constraints=constraints,
        callback=_read_callback(callback),
        **_read_options(options),
    )
    return _for_scipy(result)


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning

    known, accepted = parameter_names(minimize)[:-1], {}
    # A later SciPy may pass new arguments, which are None unless the user gave them.
    for given, value in ((name, value) for name, value in options.items() if value is not None):
        name = _SCIPY_NAMES.get(given, given)
        if name in accepted:
            raise TypeError(f"options sets {name} twice, once under SciPy's name for it. Keep one.")
        if name in known:
            accepted[name] = value
            continue
        try:
            refuse_unknown({name: value}, known)
        except TypeError as error:
            warnings.warn(f"Ignoring an option. {error}", OptimizeWarning, stacklevel=4)
    return accepted


def _read_callback(callback: Any) -> Any:
    """As in SciPy, a callback gets x, unless its one parameter is named `intermediate_result`."""
    if not callable(callback):
        return callback
    if parameter_names(callback) == ["intermediate_result"]:
        return lambda result: callback(intermediate_result=_for_scipy(result))
    return lambda result: callback(result.x)


def _for_scipy(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    count = int(result.minima.count)
    return OptimizeResult(
        message=result.message,
        success=bool(result.success),
        status=Status(int(result.status)),
        fun=float(result.fun),
        x=result.x,
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.njev),
        maxcv=float(result.maxcv),
        xl=result.minima.x[:count],
        funl=result.minima.fun[:count],
        **({} if result.aux is None else {"aux": result.aux}),
    )
