"""The start, the bounds and the solver's options of SciPy's `curve_fit`, in jaxglob's terms."""

import inspect
from typing import Any

import jax
import numpy as np

from jaxglob.api.arguments import read_count
from jaxglob.fitting.differences import POINTS
from jaxglob.fitting.digits import TRIAL_POINTS
from jaxglob.methods import Auto
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.layout import array_module, is_traced
from jaxglob.problem.objective import DIFFERENCE_POINTS

# They tune SciPy's local solvers, and ours needs none of them.
_IGNORED = (
    *("ftol", "xtol", "gtol", "x_scale", "factor", "diag"),
    *("tr_solver", "tr_options", "jac_sparsity", "verbose", "workers"),
)
_LOCAL_METHODS = (None, "lm", "trf", "dogbox")


def read_start(f: Any, p0: Any, bounds: Any) -> tuple[Any, Bounds]:
    if isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        bounds = (bounds.lower, bounds.upper) if isinstance(bounds, Bounds) else (bounds.lb, bounds.ub)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            f"The bounds of curve_fit are (lower, upper), as in ([0, 0, 1], [5, 5, 9]); got {bounds!r:.80}."
        )
    xp = array_module(jax.tree.leaves(bounds))
    sides = [
        xp.atleast_1d(xp.asarray(_without_none(side, limit), float))
        for side, limit in zip(bounds, (-np.inf, np.inf), strict=True)
    ]
    if p0 is not None:
        p0 = array_module(jax.tree.leaves(p0)).asarray(p0, float).ravel()
    size = _count_parameters(f, max(map(len, sides))) if p0 is None else len(p0)
    if any(side.shape not in ((1,), (size,)) for side in sides):
        raise ValueError(
            f"Each side of bounds needs one number, or one for each of the {size} parameters; got {bounds!r:.80}."
        )
    lower, upper = (xp.broadcast_to(side, (size,)) for side in sides)
    if p0 is None and xp is np and not np.isfinite([lower, upper]).all():
        p0 = default_start(lower, upper)
    return p0, Bounds(lower, upper)


def default_start(lower: Any, upper: Any) -> np.ndarray:
    """Where SciPy starts without a guess."""
    with np.errstate(invalid="ignore"):
        from_lower = np.where(np.isfinite(upper), lower / 2 + upper / 2, lower + 1)
    return np.where(np.isfinite(lower), from_lower, np.where(np.isfinite(upper), upper - 1, 1.0))


def asks_for_long_steps(options: dict[str, Any]) -> bool:
    """Users lengthen SciPy's difference steps for a model that has few good digits."""
    epsfcn, diff_step = options.get("epsfcn"), options.get("diff_step")
    step = max(0 if epsfcn is None else abs(epsfcn) ** 0.5, 0 if diff_step is None else np.max(diff_step))
    return bool(step > 1e-7)


def translated(options: dict[str, Any], method: Any, box: Bounds, on_host: bool) -> dict[str, Any]:
    """The options for `least_squares`. Their `jac` is already its own."""
    caps = {name: cap for name in ("max_nfev", "maxfev") if (cap := options.get(name)) is not None}
    dropped = (*_IGNORED, *("max_nfev", "maxfev", "epsfcn", "diff_step"))
    caps = {name: cap for name, cap in caps.items() if is_traced([cap]) or cap != 0}
    options = {name: value for name, value in options.items() if name not in dropped}
    if caps and "max_evals" not in options:
        name, cap = next(iter(caps.items()))
        counts_differences = name == "maxfev" and _is_minpacks(method, box)
        options["max_evals"] = _budget(name, cap, counts_differences, options["jac"], len(box.lower), on_host)
    if method in _LOCAL_METHODS:
        # SciPy's caps are set high to be safe, and are not meant to be spent.
        method = Auto(patience=1.0) if caps else "auto"
    return options | {"method": method}


def step_cost(jac: Any, size: int, on_host: bool) -> int:
    """The evaluations that the residuals and their Jacobian take at one point."""
    return 1 + size * DIFFERENCE_POINTS.get("2-point" if on_host and jac == "auto" else jac, 0)


def calls_for_errors(size: int, step_cost: int, on_host: bool) -> int:
    trial = on_host * (1 + TRIAL_POINTS * size)
    return on_host + (trial + POINTS * size) * (step_cost > 1)


def _budget(name: str, cap: Any, counts_differences: bool, jac: Any, size: int, on_host: bool) -> Any:
    """As many steps as `cap` allows SciPy, whose covariance costs nothing."""
    if is_traced([cap]) or cap == np.inf:
        return cap
    cap, cost = read_count(name, cap), step_cost(jac, size, on_host)
    for_errors = calls_for_errors(size, cost, on_host)
    # SciPy's own count is of forward differences.
    budget = cap * cost // (size + 1) if counts_differences and cost > 1 else cap * cost
    # A large cap can spare the evaluations for the errors, and then holds for all calls.
    return max(budget, min(budget, 10 * for_errors) + for_errors, 2 * for_errors)


def _is_minpacks(method: Any, box: Bounds) -> bool:
    """Whether SciPy would run "lm", the one solver that counts the points of its differences."""
    if method is not None:
        return method not in ("trf", "dogbox")
    return not is_traced([box.lower, box.upper]) and not np.isfinite([box.lower, box.upper]).any()


def _without_none(side: Any, limit: float) -> Any:
    if isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.dtype(object):
        return [limit if entry is None else entry for entry in side]
    return limit if side is None else side


def _count_parameters(f: Any, bounded: int) -> int:
    try:
        parameters = list(inspect.signature(f.fun if isinstance(f, BlackBox) else f).parameters.values())
    except ValueError:
        parameters = []
    count = sum(each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) for each in parameters) - 1
    if count < 1 and bounded == 1:
        raise ValueError("The signature of f does not tell how many parameters it has. Give p0.")
    return count if count >= 1 else bounded
