"""The one call."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxglob.api.arguments import plan_search, read_count, refuse_unknown
from jaxglob.api.implicit import solve_differentiably
from jaxglob.engine.compiled import Program
from jaxglob.engine.devices import read_devices
from jaxglob.engine.host import HostModel, solve_on_host
from jaxglob.engine.protocol import Method
from jaxglob.engine.result import Result
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.constraints import read_constraints
from jaxglob.problem.function import as_args, split_args
from jaxglob.problem.objective import Objective
from jaxglob.problem.variables import read_variables


def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    bounds: Any = None,
    start_region: Any = None,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    method: str | Method = "auto",
    jac: str | bool | Callable[..., Any] = "auto",
    has_aux: bool = False,
    max_evals: int | float | jax.Array | None = None,
    target: float | jax.Array | None = None,
    feasibility_tol: float | jax.Array | None = None,
    key: int | jax.Array = 0,
    batch_size: int | None = None,
    devices: Any = None,
    **unknown: Any,
) -> Result:
    """Search for the global minimum of `fun(x, *args)`.

    Args:
        fun: A JAX function of an array or any pytree that returns a scalar, or `jaxglob.blackbox(f)`.
        x0: A first point. One of `x0`, `bounds` and `start_region` is enough.
        bounds: `jaxglob.Bounds(lower, upper)`, SciPy's `Bounds`, or one `(low, high)` pair a variable.
            No point outside them is ever evaluated.
        start_region: Where starts are drawn, in the same forms. It does not confine the search. The default
            is the bounds, or `x0 +- 3 |x0|` (`+- 3` at zero) for variables that lack one.
        args: Further arguments of `fun`. New values of the same shapes compile nothing.
        constraints: `Inequality`, `Equality` or SciPy's constraint types: one, or a sequence.
        integrality: Booleans that mark the variables which take whole numbers.
        method: A name, or an object with options such as `jaxglob.VNS(...)`.
        jac: "auto", "reverse", "forward", "2-point", "3-point", a function, or True if `fun` returns
            `(value, gradient)`.
        has_aux: Whether `fun` returns `(value, aux)`. The result holds the aux of the best point.
        max_evals: A hard cap on `nfev`. Without one the method stops by its own rule.
        target: Stop at the first feasible point with `fun <= target`.
        feasibility_tol: The largest violation that counts as feasible: by default 1e-6, or 1e-4 in float32.
        key: An int or a JAX key. One key gives one result.
        batch_size: The most points to evaluate at once. It caps memory and leaves the search unchanged.
        devices: The devices, or a mesh, over which to spread each batch of points.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> result = jaxglob.minimize(lambda x: jnp.sum(x**2 + 4 * jnp.sin(3 * x)), bounds=[(-5, 5)] * 3)
        >>> round(float(result.fun), 3)
        -11.221
    """
    if unknown:
        refuse_unknown(unknown, list(inspect.signature(minimize).parameters)[:-1])
    forms, data = read_constraints(constraints)
    on_host = isinstance(fun, BlackBox) or any(isinstance(form.fun.value, BlackBox) for form in forms)
    objective = Objective.read(fun, jac, has_aux, on_host)
    variables, box = read_variables(x0, bounds, start_region, integrality)
    plan, settings = plan_search(
        variables,
        box,
        objective.difference_points,
        method=method,
        max_evals=max_evals,
        target=target,
        feasibility_tol=feasibility_tol,
        key=key,
    )
    batch_size = None if batch_size is None else read_count("batch_size", batch_size)
    if on_host:
        return solve_on_host(plan, settings, HostModel(objective, as_args(args), forms, data, variables, box))
    signature, numbers = split_args((as_args(args), data))
    program = Program(plan, objective, forms, signature, batch_size, read_devices(devices))
    return solve_differentiably(program, settings, numbers)
