"""Reductions of long rows that read their inputs once and allocate nothing.

On a CPU, XLA first writes out all the terms of a long reduction, or hands their arithmetic to a library that allocates
room for them at every call. A reduction with two results escapes both: it is one loop, with the arithmetic inside.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.xla import core
from jaxglob.xla.rewriting import rewritten
from jaxglob.xla.switch import LIBRARY_ELEMENTS, steers_kernels

FEW_ROWS = 16
"""Empirical. A loop can read so many rows side by side."""

_COMBINERS: dict[str, Callable[..., jax.Array]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
}


def fuse_reductions(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """No value changes. So sums are left alone, since their order decides how they round."""
    return rewritten(jaxpr, lambda inner: list(map(_in_equation, inner.eqns)))


def has_own_loops(length: int) -> bool:
    """Whether products of rows this long are quicker in the forms below than in XLA's own."""
    return length >= LIBRARY_ELEMENTS and steers_kernels()


@jax.custom_jvp
def fused_sum(terms: jax.Array) -> jax.Array:
    """Of a vector. The second result only tells of NaN, because LLVM does not vectorise a loop with two sums."""
    total, has_nan = lax.reduce(
        (terms, jnp.isnan(terms)),
        (np.zeros((), terms.dtype), np.False_),
        lambda first, second: (first[0] + second[0], first[1] | second[1]),
        (0,),
    )
    return jnp.where(has_nan, jnp.nan, total)


# JAX cannot differentiate a reduction that has a boolean result.
fused_sum.defjvps(lambda tangent, _total, _terms: tangent.sum())


def fused_combination(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """`weights @ rows` for a few rows, in a form that joins the loop that reads it."""
    return functools.reduce(lax.add, (weights[index] * rows[index] for index in range(len(rows))))


def _in_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    if (name := equation.primitive.name) not in _COMBINERS:
        return equation
    operand: Any = equation.invars[0].aval
    axes = tuple(equation.params["axes"])
    is_long = operand.ndim - 1 in axes and operand.shape[-1] >= LIBRARY_ELEMENTS
    kinds = (np.bool_,) if name in ("reduce_and", "reduce_or") else (np.float32, np.float64)
    if not (is_long and operand.dtype in kinds):
        return equation
    return _call(name, axes, operand).replace(invars=equation.invars, outvars=equation.outvars)


@functools.lru_cache(maxsize=256)
def _call(name: str, axes: tuple[int, ...], operand: Any) -> core.JaxprEqn:
    combine = _COMBINERS[name]
    neutral = {"reduce_and": True, "reduce_or": False, "reduce_max": -np.inf, "reduce_min": np.inf}[name]

    def twice(terms: jax.Array) -> jax.Array:
        # Without the barrier XLA would reduce constant terms while it compiles, which takes seconds.
        first = lax.optimization_barrier(np.asarray(neutral, terms.dtype))
        return combine(
            *lax.reduce((terms, terms), (first, first), lambda *two: tuple(map(combine, *two)), axes)
        )

    (call,) = jax.make_jaxpr(jax.jit(twice))(operand).eqns
    return call
