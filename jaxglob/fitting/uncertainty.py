"""Error bars for a maximum-likelihood estimate, and the programs for its Hessian."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.api.precision import in_precision
from jaxglob.api.preparing import Call
from jaxglob.engine.memory import check_hessian
from jaxglob.fitting.assessing import Solution
from jaxglob.fitting.covariance import errors_along
from jaxglob.fitting.information import Expansion, Observed, observe
from jaxglob.fitting.least_squares import OF_MINIMIZE
from jaxglob.fitting.result import Uncertainty, per_variable
from jaxglob.model import failures
from jaxglob.model.derivative import Derivative
from jaxglob.model.fingerprint import Contents, fingerprint_with_constants
from jaxglob.model.model import Inputs, Model
from jaxglob.problem.variables import Box

ROWS_AT_ONCE = 16
"""Of the Hessian. Each holds a copy of all that the function computes on the way to its value."""

_NO_HESSIAN = (
    "uncertainty needs the exact Hessian, and JAX cannot differentiate fun or a constraint twice. For a Diffrax "
    "solve, pass adjoint=diffrax.ForwardMode(). Or use jaxglob.analysis.profile_likelihood, which needs none."
)


def uncertainty(
    fun: Callable[..., Any], x: Any, *, args: Any = (), bounds: Any = None, constraints: Any = ()
) -> Uncertainty:
    """The covariance of an estimate `x` that minimises the negative log-likelihood `fun(x, *args)`.

    It is the inverse of the observed information, H^-1, where H is the exact Hessian of `fun`. With constraints,
    H is that of the Lagrangian along the active ones. A bound or an inequality that the data do not force widens
    the errors, as in `least_squares`. For a chi-squared, which is twice such a function, halve it first.

    Args:
        fun: A JAX function that returns a scalar.
        x: Its minimiser, such as `result.x`.
        args: Further arguments of `fun`.
        bounds: Those of the search, in any form that `minimize` takes.
        constraints: Those of the search, likewise.

    Returns:
        An object with `covariance` over the flat variables and `stderr` in the structure of `x`, which prints as a
        table. An error is 0 for a fixed variable, infinite for one that the data do not determine, and NaN for one
        that they force against a bound, for one at a kink, or where `x` is no minimum.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> waits = jnp.array([0.2, 1.1, 0.4, 0.3])
        >>> errors = jaxglob.uncertainty(lambda rate: jnp.sum(rate * waits - jnp.log(rate)), 1 / waits.mean())
        >>> round(float(errors.stderr), 3)
        1.0

    References:
        Efron and Hinkley, "Assessing the accuracy of the maximum likelihood estimator", Biometrika 65, 1978.
    """
    if x is None or hasattr(x, "nfev"):
        raise TypeError("x must be the minimiser itself, such as result.x.")
    options = OF_MINIMIZE | {"args": args, "bounds": bounds, "constraints": constraints}
    return in_precision(_uncertainty, fun, x, **options)


def _uncertainty(call: Call) -> Uncertainty:
    if not has_hessian(call):
        raise TypeError(_NO_HESSIAN)
    check_memory(call)
    box, layout = Box.of(call.settings.box), call.functions.layout
    solution = Solution(box.x0, box.lower, box.upper, np.zeros(layout.size, bool), call.settings.tolerance)
    with np.errstate(all="ignore"):
        directions, _, roles = observed(call, solution)
        errors = errors_along(directions, roles, jnp if call.is_transformed else np)
    parts = layout.unflatten(box.x0), errors.covariance, per_variable(layout, errors.stderr), errors.roles
    return Uncertainty(
        *jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, parts)
    )


def has_hessian(call: Call) -> bool:
    x = jax.ShapeDtypeStruct((call.functions.layout.size,), call.functions.dtype)
    return call.model is not None and _twice_differentiated(call.model.first_try, call.inputs, x) is not None


def check_memory(call: Call) -> None:
    # A plain call inverts the Hessian in NumPy.
    plan, functions = call.setup.plan, call.functions
    on_accelerator = call.is_transformed and plan.on_accelerator
    check_hessian(on_accelerator, functions.layout.size, functions.dtype, bool(plan.equality))


def observed(call: Call, solution: Solution) -> Observed:
    """For a call that `has_hessian`."""
    assert call.model is not None
    return (_in_trace if call.is_transformed else _in_python)(call.model, call.inputs, solution)


def _in_python(model: Model, inputs: Inputs, solution: Solution) -> Observed:
    program = functools.cache(lambda version: _compiled(version, model.original, inputs, solution.x))

    def expand(multipliers: Any, moved: Any) -> Expansion:
        found = jax.device_get(program(model.first_try)(inputs, solution.x, multipliers, moved))
        if model.tries_twice and not all(np.isfinite(part).all() for part in found):
            found = jax.device_get(program(model)(inputs, solution.x, multipliers, moved))
        return found

    def probe(multipliers: Any, moved: Any) -> Expansion | None:
        try:
            with failures.quietly():
                return expand(multipliers, moved)
        except failures.CAUGHT as error:
            if not failures.is_from_callback(error):
                raise
            return None

    return observe(expand, probe, solution, np.array(model.equality, bool), np)


def _in_trace(model: Model, inputs: Inputs, solution: Solution) -> Observed:
    function = _twice_differentiated(model, inputs, solution.x)

    def program(inputs: Inputs, solution: Solution) -> Observed:
        expand = functools.partial(function, inputs, solution.x)
        probe = functools.partial(function, *jax.lax.stop_gradient((inputs, solution.x)))
        return observe(expand, probe, solution, np.array(model.equality, bool), jnp)

    return model.programs.setdefault("uncertainty", jax.jit(program))(inputs, solution)


def _compiled(model: Model, original: Model | None, inputs: Inputs, x: Any) -> Any:
    function = _twice_differentiated(model, inputs, x)
    if original is None:
        return function
    # The two models agree only up to their first derivatives, so compare the second.
    program = fingerprint_with_constants(function.trace(inputs, x, _no_multipliers(model, x), x).jaxpr)
    contents = Contents(program.arrays)
    key, known = (program.structure, contents.key), original.programs.setdefault("hessians", {})
    if key not in known or not known[key][1].are_unchanged():
        known[key] = function, contents
    return known[key][0]


def _twice_differentiated(model: Model, inputs: Inputs, x: Any) -> Any:
    """`_expansion` in the first pair of modes that works, or None. True is forward mode."""
    if "hessian" in model.programs:
        return model.programs["hessian"]
    for modes in ((True, False), (True, True), (False, False)):
        function = jax.jit(functools.partial(_expansion, model, *modes))
        with contextlib.suppress(TypeError, ValueError, NotImplementedError, RuntimeError):
            function.eval_shape(inputs, x, _no_multipliers(model, x), x)
            return model.programs.setdefault("hessian", function)
    return None


def _expansion(
    model: Model, outer: bool, inner: bool, inputs: Inputs, x: jax.Array, multipliers: Any, moved: jax.Array
) -> Expansion:
    guards, places = (model.is_guarded, model.traits.has_roots), jnp.arange(len(x))

    def lagrangian(given: Any, x: jax.Array) -> tuple[jax.Array, None]:
        outputs, multipliers = model.values(given[0], x), given[1]
        return outputs.value + jnp.sum(
            multipliers * jnp.where(multipliers != 0, outputs.constraints, 0)
        ), None

    # A row is the derivative of the gradient by one variable, or in reverse mode that of one entry by all.
    def slopes(given: Any, varied: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem, point, place = given
        gradient = first(problem, jnp.where(places == place, varied[0], point) if outer else varied, *guards)[
            0
        ]
        return gradient if outer else gradient[place], gradient[place]

    def row(place: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = jnp.where(places == place, moved, x)
        return second(((inputs, multipliers), point, place), point[place][None] if outer else point, *guards)

    first = Derivative(lagrangian, (inputs, multipliers), x, inner)
    second = Derivative(slopes, ((inputs, multipliers), x, places[0]), x[:1] if outer else x, outer)
    # A gradient in forward mode is a batch already.
    width = 1 if inner else min(len(x), ROWS_AT_ONCE)
    rows, gradient = jax.lax.map(jax.vmap(row), jnp.pad(places, (0, -len(x) % width)).reshape(-1, width))

    constraints, normals = x[:0], jnp.zeros((0, len(x)), x.dtype)
    if model.equality:
        both = Derivative(lambda inputs, x: (model.values(inputs, x).constraints,) * 2, inputs, x, inner)
        normals, constraints = both(inputs, x, *guards)
    return Expansion(gradient.ravel()[: len(x)], rows.reshape(-1, len(x))[: len(x)], constraints, normals)


def _no_multipliers(model: Model, x: Any) -> np.ndarray:
    return np.zeros(len(model.equality), x.dtype)
