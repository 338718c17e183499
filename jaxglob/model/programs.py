"""Running the user's functions once on tracers, to learn what they compute now."""

import contextlib
import re
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.model.context import exact_products
from jaxglob.model.extras import packed
from jaxglob.model.indices import check_given_indices, checked_indices
from jaxglob.model.sparse import Sparse
from jaxglob.problem.constraints import Data, Form, constraint_rows
from jaxglob.problem.imaginary import is_complex
from jaxglob.problem.layout import Layout
from jaxglob.problem.objective import Objective, flat_gradient
from jaxglob.problem.signature import Static, is_number


class Functions(NamedTuple):
    """The user's side of a problem."""

    objective: Objective
    args: tuple[Any, ...]
    forms: Sequence[Form]
    data: Sequence[Data]
    layout: Layout
    dtype: np.dtype
    is_shared: bool = False
    """Whether several devices will each evaluate some of the points."""


class Traced(NamedTuple):
    """A function of a flat point and the numbers in the arguments. Its constants are what it closed over."""

    closed: Any
    shapes: Any


class Trace(NamedTuple):
    objective: Traced
    """It gives the value (or the residuals), the gradient if `fun` returns one, the aux, and for least
    squares the residuals as `fun` returned them."""
    constraints: Traced | None
    jac: Traced | None
    equality: tuple[bool, ...]
    numbers: list[Any]
    """The traced leaves of the objective's arguments, and then of the constraints' data."""
    has_complex_values: bool = False
    """Whether the value or a constraint came in a complex type, and so is NaN wherever it is not real."""

    @property
    def parts(self) -> list[Traced]:
        return [part for part in (self.objective, self.constraints, self.jac) if part is not None]


def _is_no_count(leaf: Any) -> bool:
    return is_number(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _as_it_is(leaf: Any) -> Any:
    return leaf


_ATTEMPTS = (
    (is_number, _as_it_is),
    (_is_no_count, Sparse.wrapped),
    (_is_tracer, _as_it_is),
    (_is_tracer, Sparse.wrapped),
)


def trace(functions: Functions) -> Trace:
    """Every number in `args` is traced if the functions allow it, since a new value then compiles nothing.

    Otherwise whole numbers are passed as they are, for they may set a shape, and labelled and sparse arrays
    learn JAX's arithmetic. Last, all of `args` is passed as it is, for NumPy to work on.
    """
    leaves = jax.tree.leaves((functions.args, functions.data))
    attempts: dict[Any, Any] = {}
    for is_traced, present in _ATTEMPTS:
        # An attempt that passes every leaf as an earlier one does would fail in the same way.
        manner = tuple(is_traced(leaf) or type(present(leaf)) for leaf in leaves)
        attempts.setdefault(manner, (is_traced, present))
    *first, last = attempts.values()
    for attempt in first:
        with contextlib.suppress(_Untraceable):
            return _trace(functions, *attempt)
    try:
        return _trace(functions, *last)
    except _Untraceable as error:
        failure = error
    raise _explained(failure, functions.args)


def tracing_context(functions: Functions, inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """A program that each device runs by itself is traced for no mesh, and so fits any."""
    if functions.is_shared:
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    return mesh_of(inputs)


def mesh_of(inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """A context that puts new arrays on the explicit mesh of the inputs, since JAX refuses to mix them."""
    if jax.device_count() > 1 and jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(inputs):
            if (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def on_current_mesh(tree: Any) -> Any:
    """Inside `mesh_of`, arrays that came from elsewhere as whole copies on that mesh."""
    has_mesh = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.reshard(tree, jax.sharding.PartitionSpec()) if has_mesh else tree


def _trace(functions: Functions, is_traced: Callable[[Any], bool], present: Callable[[Any], Any]) -> Trace:
    """The functions get `present(leaf)` for each leaf of their arguments that is not traced."""
    objective, args, forms, data, layout, dtype, is_shared = functions
    leaves, structure = jax.tree.flatten((args, data))
    numbers = list(filter(is_traced, leaves))
    kinds = list(map(_without_mesh, numbers)) if is_shared else numbers
    equality: list[bool] = []
    are_complex: list[bool] = []

    def traced(name: str, function: Callable[..., Any]) -> Traced:
        def jaxglob_function(x: jax.Array, numbers: list[Any]) -> Any:
            given = iter(numbers)
            passed = [next(given) if is_traced(leaf) else present(leaf) for leaf in leaves]
            return function(x, *jax.tree.unflatten(structure, passed))

        point = jax.ShapeDtypeStruct((layout.size,), dtype)
        with tracing_context(functions, numbers), checked_indices, exact_products():
            closed, shapes = jax.make_jaxpr(jaxglob_function, return_shape=True)(point, kinds)
        try:
            check_given_indices(closed, numbers)
        except IndexError as error:
            # The next attempt passes an integer as it is, and JAX then knows if it is clamped on purpose.
            raise _Untraceable(name) from error
        return Traced(closed, shapes)

    def as_derivative(given: Any, output: Any) -> jax.Array:
        if objective.vector is None:
            return flat_gradient(given, layout, jnp, dtype)
        return objective.residual_jacobian(given, output, layout, jnp).astype(dtype)

    def fun(x: jax.Array, args: tuple[Any, ...], _: Any) -> Any:
        output = _call("fun", objective.fun.value, layout.unflatten(x), args)
        value, gradient, aux = objective.unpack(output, jnp)
        gradient = None if gradient is None else as_derivative(gradient, output)
        are_complex.append(objective.vector is None and is_complex(objective.value_in(output)))
        return (
            value.astype(dtype),
            gradient,
            packed(aux),
            objective.vector and objective.residuals(output, jnp),
        )

    def jac(x: jax.Array, args: tuple[Any, ...], _: Any) -> jax.Array:
        assert isinstance(objective.jac, Static)
        output = _call("fun", objective.fun.value, layout.unflatten(x), args) if objective.vector else None
        return as_derivative(_call("jac", objective.jac.value, layout.unflatten(x), args), output)

    def constraints(x: jax.Array, _: Any, data: Sequence[Data]) -> jax.Array:
        outputs = [
            _call("a constraint", form.fun.value, layout.unflatten(x), datum.args)
            for form, datum in zip(forms, data, strict=True)
        ]
        rows, mask = constraint_rows(forms, data, outputs, jnp, dtype)
        equality.extend(mask.tolist())
        are_complex.append(is_complex(jax.tree.leaves(outputs)))
        return rows

    return Trace(
        traced("fun", fun),
        traced("a constraint", constraints) if forms else None,
        traced("jac", jac) if isinstance(objective.jac, Static) else None,
        tuple(equality),
        numbers,
        any(are_complex),
    )


def _without_mesh(number: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(number)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


class _Untraceable(Exception):
    """Holds the name of the function, and has that function's error as its cause."""


def _call(name: str, fun: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Any:
    try:
        return fun(x, *args)
    except (TypeError, ValueError, IndexError, AttributeError, NotImplementedError) as error:
        if error.__traceback__ is not None and error.__traceback__.tb_next is None:
            error.add_note(
                f"jaxglob calls {name} with all the variables as one argument x, and then the {len(args)} in args=."
            )
            raise
        raise _Untraceable(name) from error


def _explained(failure: _Untraceable, args: tuple[Any, ...]) -> BaseException:
    """The error to raise when no attempt worked. The last one traced the least, so its fault is the real one."""
    (name,), error = failure.args, failure.__cause__
    assert error is not None
    # NumPy wraps JAX's complaint when a tracer is written into one of its arrays.
    kinds = jax.errors.JAXTypeError | jax.errors.JAXIndexError
    complaint = next((cause for cause in (error, error.__cause__) if isinstance(cause, kinds)), None)
    culprit = _culprit(error, args)
    if complaint is None:
        if isinstance(error, IndexError):
            error.add_note(
                f"{name} reads beyond the end of an array. If that is x, give x0 or the bounds an entry for each "
                "variable, and count from 0. To read the last entry in its place, write array.at[i].get(mode='clip')."
            )
        if culprit:
            error.add_note(f"jaxglob could not trace {name}. {culprit}")
        return error
    explained = TypeError(
        f"JAX cannot trace {name} ({type(complaint).__name__}). {culprit or 'It needs the value of x.'} Write it "
        "with jax.numpy and jnp.where in place of NumPy, math and `if`, or wrap it as jaxglob.blackbox(f)."
    )
    explained.__cause__ = error
    return explained


def _culprit(error: BaseException, args: tuple[Any, ...]) -> str:
    """A sentence on the argument that the error points to, if any."""
    leaves = [(f"args{jax.tree_util.keystr(path)}", leaf) for path, leaf in jax.tree.leaves_with_path(args)]
    tracers = [name for name, leaf in leaves if _is_tracer(leaf)]
    for number in map(int, re.findall(r"numbers\[(\d+)\]", str(error))):
        if number < len(tracers):
            return f"It needs the value of {tracers[number]}, which an outer jit, vmap or grad is tracing."
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
    for name, leaf in leaves:
        kind = type(leaf)
        is_foreign = kind.__module__.partition(".")[0] in packages & {"pandas", "xarray", "scipy"}
        if not is_number(leaf) and (is_foreign or re.search(rf"\b{kind.__name__}\b", str(error))):
            return f"{name} is a {kind.__name__}, which JAX cannot compute with: pass an array in its place."
    if packages & {"pandas", "xarray"}:
        return (
            "It computes with an object of pandas or xarray: pass that in args=, or call .to_numpy() on it."
        )
    return ""
