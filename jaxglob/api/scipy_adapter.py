"""jaxglob as a method of `scipy.optimize.minimize`."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterable, Sized
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxglob.api.arguments import refuse_unknown
from jaxglob.api.minimize import minimize
from jaxglob.api.watching import parameter_names
from jaxglob.engine.result import Result, Status
from jaxglob.problem.blackbox import BlackBox, blackbox
from jaxglob.problem.bounds import NO_BOX, Bounds, flat_sides, read_box
from jaxglob.problem.constraints import listed
from jaxglob.problem.layout import Layout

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

    SciPy calls it with the arguments below, in any of the forms that SLSQP takes.

    Args:
        fun: A function `fun(x, *args)` of a NumPy vector.
        x0: A first point. It is moved inside the bounds.
        args: Further arguments of `fun` and `jac`.
        jac: A function for the gradient. By default, forward differences.
        hess: Ignored with a warning.
        hessp: Ignored with a warning.
        bounds: Pairs, or SciPy's `Bounds`.
        constraints: SciPy's dicts and classes: one, or a collection.
        callback: `callback(xk)` or `callback(intermediate_result)`, after each batch of points.
        tol: No effect, because minima are polished to full precision.
        **options: The other keywords of `jaxglob.minimize` and of `jaxglob.blackbox`, and SciPy's `maxfev`,
            `maxfun` and `disp`. Any other is ignored with a warning, as SciPy's methods do.

    Returns:
        An `OptimizeResult`, with the distinct minima as `xl` and `funl`. Its `status` is a `jaxglob.Status`.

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
    workers = _read_workers(options.pop("workers", box.workers))
    box = blackbox(
        box, workers, catch=options.pop("catch", box.catch), timeout=options.pop("timeout", box.timeout)
    )
    x0, bounds = _read_box(x0, bounds)
    result = minimize(
        box,
        x0,
        args=_spread(box.fun, args),
        jac=jac,
        bounds=bounds,
        constraints=[_read_constraint(constraint) for constraint in listed(constraints)],
        callback=_read_callback(callback),
        **_read_options(options),
    )
    return _for_scipy(result)


def _read_box(x0: Any, bounds: Any) -> tuple[Any, Any]:
    """The start, moved inside the bounds, and the bounds as whole sides."""
    if bounds is None or isinstance(bounds, Bounds) or np.iscomplexobj(x0):
        return x0, bounds
    x0 = np.asarray(x0)
    x0 = x0 if x0.dtype.kind == "f" else x0.astype(float)
    box = NO_BOX if isinstance(bounds, Sized) and not len(bounds) else read_box(bounds, "bounds")
    lower, upper = flat_sides(box, Layout.of(x0), "bounds", np)
    inside = np.where(lower <= upper, np.clip(x0, lower, upper), x0)
    return inside.astype(x0.dtype), Bounds(lower, upper)


def _read_constraint(constraint: Any) -> Any:
    if isinstance(constraint, dict):
        known = {name: constraint[name] for name in ("type", "fun") if name in constraint}
        if unknown := set(constraint) - {"type", "fun", "jac", "args"}:
            _ignore(f"{sorted(map(str, unknown))} in a constraint.")
        return known | {"args": _spread(constraint.get("fun"), constraint.get("args", ()))}
    if np.any(getattr(constraint, "keep_feasible", False)):
        _ignore("keep_feasible: only bounds hold at every point.")
        constraint = copy.copy(constraint)
        constraint.keep_feasible = False
    return constraint


def _spread(fun: Any, args: Any) -> Any:
    """SciPy calls `fun(x, *args)` with any collection. One that `fun` cannot take so is a single argument."""
    if type(args) in (tuple, list):
        return tuple(args)
    try:
        entries = tuple(args) if isinstance(args, Iterable) else (args,)
        inspect.signature(fun.fun if isinstance(fun, BlackBox) else fun).bind(None, *entries)
    except TypeError:
        return (args,)
    except ValueError:  # Some built-in functions have no signature.
        pass
    return entries


def _read_workers(workers: Any) -> Any:
    """SciPy also takes a function like `map`."""
    if not callable(workers):
        return workers
    if isinstance(owner := getattr(workers, "__self__", None), Executor):
        return owner
    if workers is not map:
        _ignore(f"workers={workers!r:.80}. Give a count, or a concurrent.futures.Executor.")
    return None


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    known = parameter_names(minimize)[:-1]
    accepted = {}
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
            _ignore(f"an option. {error}")
    return accepted


def _ignore(what: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(f"Ignoring {what}", OptimizeWarning, stacklevel=5)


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
