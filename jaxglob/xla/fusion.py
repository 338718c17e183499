"""Compiling a loop over small arrays into a single CPU kernel.

XLA's CPU runtime launches each fused operation on its own, which for small arrays costs several times the
arithmetic. It merges some small loops by itself, by marking a call with an attribute, and here we set that mark on
larger programs. The emitter behind it lacks sorts, scatters and library calls, so only programs made of what it is
known to handle are marked.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglob.xla import core, unstable
from jaxglob.xla.duplicates import share_long_results, share_small_operands
from jaxglob.xla.products import round_products
from jaxglob.xla.reductions import fuse_reductions
from jaxglob.xla.sines import share_sines
from jaxglob.xla.switch import LIBRARY_ELEMENTS, barriers_hold, merges_loops, on_one_cpu, steers_kernels

# XLA hands matrix products with a side this long to a library.
LIBRARY_SIDE = 8

_DTYPES = [np.dtype(name) for name in ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64")]
_KNOWN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    cumlogsumexp cummax cummin cumprod cumsum custom_jvp_call custom_vjp_call digamma div dynamic_slice
    dynamic_update_slice empty2 eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p log2 logistic lt max min mul ne neg nextafter not one_minus_square
    optimization_barrier or pad polynomial pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xor
    """.split()  # noqa: SIM905
)


def fuses_only_singly(function: Callable[[jax.Array], Any], count: int, row: jax.Array) -> bool:
    """Whether `vmap` over a few rows would keep a loop from being one kernel, as the rows one by one would not."""
    if not steers_kernels() or count == 1 or count * row.size >= LIBRARY_ELEMENTS:
        return False
    batch = jax.make_jaxpr(jax.vmap(function))(jax.ShapeDtypeStruct((count, *row.shape), row.dtype))
    return not _is_known(batch.jaxpr) and _is_known(jax.make_jaxpr(function)(row).jaxpr)


def isolated(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a unit that XLA optimises apart from its callers, so that it rounds alike in all of them.

    It is one kernel if possible, or else each of its loops is one where possible.
    """

    def unit(*operands: Any) -> Any:
        if not steers_kernels():
            return jax.lax.optimization_barrier(function(*jax.lax.optimization_barrier(operands)))
        call, arguments, structure, is_kernel = _prepared(function, operands, round_products)
        return structure.unflatten((call if is_kernel else _not_inlined(call))(*arguments))

    return unit


def equals_unmerged(number: jax.Array, wanted: int) -> jax.Array:
    """`number == wanted`. As the condition of a loop, it keeps XLA from making that loop and its units one kernel.

    There LLVM would move products out of the loop, away from the sums with which they share one rounding. XLA leaves
    a loop alone if it holds a sort, even in a branch that is never taken. `number` must be at least -1.
    """
    if not (steers_kernels() and merges_loops()):
        return number == wanted

    def never() -> jax.Array:
        return jax.lax.sort(jax.numpy.stack([number, -number]))[0] == wanted

    return jax.lax.cond(number < -1, never, lambda: number == wanted)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, `function` as one kernel if possible, or else with each of its loops as one where possible.

    Under `vmap` it then runs member by member. In lockstep every member would wait for the slowest in each
    stage, which a CPU has no width to make up for.
    """

    @functools.wraps(function)
    def fused_function(*operands: Any) -> Any:
        if not on_one_cpu():
            return function(*operands)
        call, arguments, structure, _ = _prepared(function, operands)
        return structure.unflatten(jax.custom_batching.sequential_vmap(call)(*arguments))

    return fused_function


def _prepared(
    function: Callable[..., Any],
    operands: Any,
    in_kernel: Callable[[core.Jaxpr], core.Jaxpr] = lambda jaxpr: jaxpr,
) -> tuple[Any, Any, Any, bool]:
    """`function` on lists of arrays, those lists, the structure of its outputs, and whether it is one kernel."""
    closed, shapes = jax.make_jaxpr(lambda *operands: function(*operands), return_shape=True)(*operands)
    jaxpr, whole = closed.jaxpr, False
    if steers_kernels():
        whole = _is_known(jaxpr)
        jaxpr = share_sines(share_small_operands(share_long_results(jaxpr)) if barriers_hold() else jaxpr)
        jaxpr = in_kernel(jaxpr) if whole else _mark_loops(fuse_reductions(jaxpr))

    # What the function closed over is passed in, because a batching rule cannot see a closure.
    def call(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return core.eval_jaxpr(jaxpr, constants, *leaves)

    arguments = list(closed.consts), jax.tree.leaves(operands)
    return _marked(call) if whole else call, arguments, jax.tree.structure(shapes), whole


def _not_inlined(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    return unstable.xla_metadata_call(function, inlineable="false")


def _mark_loops(jaxpr: core.Jaxpr) -> core.Jaxpr:
    def mark(equation: core.JaxprEqn) -> core.JaxprEqn:
        if (
            name := {"while": "body_jaxpr", "scan": "jaxpr", "jit": "jaxpr"}.get(equation.primitive.name)
        ) is None:
            return equation
        if equation.primitive.name == "jit" or not _is_known_equation(equation):
            return equation.replace(
                params=equation.params | {name: equation.params[name].map_jaxpr(_mark_loops)}
            )
        loop = _marked(functools.partial(equation.primitive.bind, **equation.params))
        (call,) = jax.make_jaxpr(jax.jit(loop))(*(variable.aval for variable in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return jaxpr.replace(eqns=[mark(equation) for equation in jaxpr.eqns])


def _marked(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    def kernel(*operands: Any) -> list[Any]:
        # The emitter aborts on a parameter that nothing reads. So all are returned too, and barriers keep XLA from
        # dropping those outputs and from copying constant operands into the body.
        call = unstable.xla_metadata_call(
            lambda *inputs: (function(*inputs), inputs), xla_cpu_small_call="true", inlineable="false"
        )
        return jax.lax.optimization_barrier(call(*jax.lax.optimization_barrier(operands)))[0]

    return kernel


def _is_known(jaxpr: core.Jaxpr) -> bool:
    return all(map(_is_known_equation, jaxpr.eqns))


def _is_known_equation(equation: core.JaxprEqn) -> bool:
    return _is_known_operation(equation) and all(map(_is_known, core.jaxprs_in_params(equation.params)))


def _is_known_operation(equation: core.JaxprEqn) -> bool:
    arrays: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(
        getattr(array, "dtype", None) in _DTYPES and array.size < LIBRARY_ELEMENTS for array in arrays
    ):
        return False
    name = equation.primitive.name
    if name in ("scatter", "scatter-add", "scatter-mul"):
        # XLA turns a scatter to one place into a slice update.
        return math.prod(arrays[1].shape[:-1]) == 1
    if name == "dot_general":
        contracted, batch = equation.params["dimension_numbers"]
        depth = math.prod(arrays[0].shape[axis] for axis in contracted[0])
        rows, columns = (
            math.prod(
                side for axis, side in enumerate(array.shape) if axis not in (*contracted[i], *batch[i])
            )
            for i, array in enumerate(arrays[:2])
        )
        return min(rows, columns) == 1 or max(rows, depth, columns) < LIBRARY_SIDE
    return name in _KNOWN
