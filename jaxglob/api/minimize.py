"""The one call."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxglob.api.arguments import refuse_unknown
from jaxglob.api.precision import in_precision
from jaxglob.api.preparing import Call, by_differences
from jaxglob.api.solving import solve
from jaxglob.engine.protocol import Method
from jaxglob.engine.result import Result
from jaxglob.problem.bounds import BoundsLike
from jaxglob.problem.constraints import Constraint


def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    bounds: BoundsLike | None = None,
    start_region: BoundsLike | None = None,
    args: Any = (),
    constraints: Constraint | Sequence[Constraint] | None = (),
    integrality: Any = None,
    log_scale: Any = None,
    starts: Any = None,
    method: str | Method = "auto",
    jac: str | bool | Callable[..., Any] = "auto",
    has_aux: bool = False,
    max_evals: int | float | jax.Array | None = None,
    target: float | jax.Array | None = None,
    feasibility_tol: float | jax.Array | None = None,
    max_time: float | None = None,
    key: int | jax.Array = 0,
    batch_size: int | None = None,
    devices: Any = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    loop: str = "auto",
    **unknown: Any,
) -> Result:
    """Search for the global minimum of `fun(x, *args)`.

    Args:
        fun: A JAX function of an array or any pytree that returns a scalar, or `jaxglob.blackbox(f)`.
        x0: A first point. One of `x0`, `starts`, `bounds` and `start_region` is enough.
        bounds: `jaxglob.Bounds(lower, upper)`, SciPy's `Bounds`, one `(low, high)` pair a variable, or
            pairs by name, as in `{"width": (0, 100)}`. No point outside them is ever evaluated.
        start_region: Where starts are drawn, in the same forms. It does not confine the search. The default
            is the bounds, or `x0 +- 3 |x0|` (`+- 3` at zero) for variables that lack one.
        args: Further arguments of `fun`. New values of the same shapes compile nothing.
        constraints: `Inequality`, `Equality` or SciPy's constraint types: one, or a sequence.
        integrality: Booleans that mark the variables which take whole numbers.
        log_scale: Booleans, as for `integrality`, or one for all: search these positive variables by their
            logarithm. Everything that you see stays in your units.
        starts: Several first points, each like `x0`. Each is evaluated first, and searched from where the method
            has local searches.
        method: A name, or an object with options such as `jaxglob.VNS(...)`.
        jac: "auto", "reverse", "forward", "2-point", "3-point", a function, or True if `fun` returns
            `(value, gradient)`.
        has_aux: Whether `fun` returns `(value, aux)`. The result holds the aux of the best point.
        max_evals: A hard cap on `nfev`. Without one the method stops by its own rule.
        target: Stop at the first feasible point with `fun <= target`.
        feasibility_tol: The largest violation that counts as feasible: by default 1e-6, or 1e-4 in float32.
        max_time: Stop after this many seconds of searching, compilation not counted.
        key: An int or a JAX key. One key gives one result.
        batch_size: The most points to evaluate at once. It caps memory, and changes nothing but rounding.
        devices: The devices, or a mesh, over which to spread each batch of points.
        callback: Called with the result so far, after the first step and then about five times a second, or
            more often. It raises `StopIteration` to end the search.
        progress: Whether to show a progress bar with the best value.
        checkpoint: A file to save to, every two seconds or so and at any stop. If it exists, the search resumes.
        loop: "python" steps the search in NumPy and compiles only `fun`. "compiled" compiles the whole search,
            and is quicker after that. "auto" begins in NumPy, and compiles the busy parts of a long search.

    Returns:
        A `Result`, with the best point `x`, its value `fun`, `success`, `message`, the counts and other minima.
        Ctrl-C returns the best point so far, except under `jit`, `vmap` or `grad`. Black boxes, `max_time`,
        `callback`, `progress` and `checkpoint` need Python during the search, so they cannot be used there.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> result = jaxglob.minimize(lambda x: jnp.sum(x**2 + 4 * jnp.sin(3 * x)), bounds=[(-5, 5)] * 3)
        >>> round(float(result.fun), 3)
        -11.221
    """
    arguments = dict(locals())
    del arguments["unknown"]
    refuse_unknown(unknown, list(arguments))
    return in_precision(_search, **arguments)


def _search(call: Call) -> Result:
    call = call.sharing_programs()
    while (result := solve(call)) is None:
        call = by_differences(call)
    return result


OF_MINIMIZE = minimize.__kwdefaults__ or {}
"""Its keyword arguments, with their defaults."""
