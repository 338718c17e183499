"""The Jacobian of a function of the point, traced once, and run as JAX gave it or with guards."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxglob.model.context import exact_products
from jaxglob.model.guards import run_guarded


class Derivative:
    """As `jax.jacfwd` or `jax.jacrev` with `has_aux`, of `function(inputs, x)` in the vector `x`.

    It keeps the program of one column or row. A rule in Python may compute something else by the time that the
    guards are needed, so none is read again.
    """

    def __init__(
        self, function: Callable[[Any, jax.Array], tuple[jax.Array, Any]], inputs: Any, x: Any, forward: bool
    ) -> None:
        def push(inputs: Any, x: jax.Array, tangent: jax.Array) -> Any:
            return jax.jvp(lambda x: function(inputs, x), (x,), (tangent,), has_aux=True)[1:]

        def push_apart(inputs: Any, x: jax.Array, tangent: jax.Array) -> Any:
            _, linear, aux = jax.linearize(lambda x: function(inputs, x), x, has_aux=True)
            return jax.lax.optimization_barrier(linear)(tangent), aux

        def pull(inputs: Any, x: jax.Array, cotangent: jax.Array) -> Any:
            y, back, aux = jax.vjp(lambda x: function(inputs, x), x, has_aux=True)
            # The sum has the sharding of y.
            return back(jnp.zeros_like(y) + cotangent)[0], aux

        like = x if forward else jax.eval_shape(function, inputs, x)[0]
        self._forward = forward
        self._seed = jax.ShapeDtypeStruct(like.shape, like.dtype)
        with exact_products():
            trace = jax.make_jaxpr(push if forward else pull, return_shape=True)
            self._closed, shapes = trace(inputs, x, self._seed)
            if forward and _has_complex_waves(self._closed.jaxpr):
                self._closed = jax.make_jaxpr(push_apart)(inputs, x, self._seed)
        self._structure = jax.tree.structure(shapes)

    def __call__(self, inputs: Any, x: jax.Array, is_guarded: bool, has_roots: bool) -> tuple[jax.Array, Any]:
        """`has_roots` says that a slope can be infinite where the value is finite."""
        closed, seed = self._closed, self._seed

        def along(seed: jax.Array) -> Any:
            operands = [*jax.tree.leaves(inputs), x, seed]
            if not is_guarded:
                return jax.tree.unflatten(self._structure, eval_jaxpr(closed.jaxpr, closed.consts, *operands))
            # The slope of sqrt(x)**2 at x = 0 is 1. Taken for 0, it would make a false minimum of a bound.
            may_be_pole = jnp.any((x == 0) & (seed != 0 if self._forward else True)) if has_roots else None
            return jax.tree.unflatten(
                self._structure, run_guarded(closed, operands, self._forward, may_be_pole)
            )

        if not seed.shape:
            return along(jnp.ones((), seed.dtype))
        return jax.vmap(along, out_axes=(-1 if self._forward else 0, None))(
            jnp.eye(seed.size, dtype=seed.dtype)
        )


def _has_complex_waves(jaxpr: Jaxpr) -> bool:
    """XLA computes a complex exponential again for each column, unless a barrier parts it from the tangents.

    Parting them would store every round of a loop, so a program with one is left as it is.
    """
    equations = list(_equations(jaxpr))
    if any(each.primitive.name in ("scan", "while", "cond") or each.effects for each in equations):
        return False
    return any(
        each.primitive is jax.lax.exp_p and jnp.iscomplexobj(each.outvars[0].aval) for each in equations
    )


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)
