"""How a minimiser moves with the parameters p of its problem, by the implicit function theorem.

Variables on a bound or at a kink follow it, and integer variables stay. The others, x, and the multipliers m of
the active constraints c make the Lagrangian L = f + m.c stationary. Differentiating that condition gives

    [H  J'] [dx]     [d(grad L)/dp]
    [J  0 ] [dm] = - [dc/dp       ] dp,        df = (dL/dp) dp,

for the Hessian H of L and the Jacobian J of c. The second formula is the envelope theorem.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.api.faces import Face, Family, Pair, across_kinks, scaled
from jaxglob.api.null_space import Operator, System


def place(family: Family, face: Face, parameters: Any, x: jax.Array) -> jax.Array:
    """`x`, with the variables that are on a bound or at a kink tied to it."""
    lower, upper = family.bounds(parameters)
    others = _at_kinks(family, face.kinks, parameters, face.x)
    held = jnp.where(face.held.lower, lower, jnp.where(face.held.upper, upper, others))
    return jnp.where(face.scale > 0, x, held)


def lagrangian(family: Family, face: Face, parameters: Any, pair: Pair) -> jax.Array:
    outputs = family.at(place(family, face, parameters, pair[0]), parameters)
    return outputs.value + jnp.sum(pair[1] * jnp.where(face.weight > 0, outputs.constraints, 0))


def scaled_gradient(
    family: Family, face: Face, function: Callable[[Pair], jax.Array], both: jax.Array
) -> jax.Array:
    """Of a function of a pair, at the pair that is joined in `both`."""
    size = len(face.x)
    return scaled(_units(face), family.derivative(lambda both: function((both[:size], both[size:])))(both))


def system_at(family: Family, face: Face, parameters: Any) -> System:
    return _system(family, face, _product(family, face, parameters, jnp.concatenate(face.pair)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary(family: Family, face: Face, is_strict: jax.Array, parameters: Any) -> Pair:
    """The pair of `face`, with the derivatives of a stationary point of the Lagrangian.

    They are NaN if the solver fails, and if `is_strict` also where a part along a flat direction is left out.
    """
    return face.pair


def _stationary_jvp(family: Family, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    face, is_strict, parameters = primals
    pair = stationary(family, *primals)  # so that higher derivatives follow it too
    both = jnp.concatenate(pair)
    size = len(face.x)

    def solve(product: Operator, sides: jax.Array) -> jax.Array:
        step, has_converged, is_met = _system(family, face, product).solve(sides)
        return jnp.where(has_converged & (is_met | ~is_strict), step, jnp.nan)

    drift = push_forward(lambda moved: _residual(family, face, moved, both), parameters, tangents[2])
    product = _product(family, face, parameters, both)
    step = -_units(face) * lax.custom_linear_solve(product, drift, solve, symmetric=True)
    return pair, (step[:size], step[size:])


stationary.defjvp(_stationary_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_kinks(family: Family, kinks: jax.Array, parameters: Any, x: jax.Array) -> jax.Array:
    """`x`, with the derivatives of its kinks. As they move, the rise of f across each of them stays the same."""
    return x


def _at_kinks_jvp(family: Family, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Pair:
    kinks, parameters, _ = primals
    x = _at_kinks(family, *primals)

    def rises(parameters: Any) -> jax.Array:
        return across_kinks(
            kinks, lambda step: family.at(x + step, parameters).value - family.at(x - step, parameters).value
        )

    def jump(step: jax.Array) -> jax.Array:
        slopes = family.gradient(x + step, parameters) - family.gradient(x - step, parameters)
        return jnp.where(step > 0, slopes, 0).sum()

    jumps = jnp.where(kinks > 0, across_kinks(kinks, jump), 1)
    return x, -push_forward(rises, parameters, tangents[1]) / jumps


_at_kinks.defjvp(_at_kinks_jvp, symbolic_zeros=True)


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero) or tangent.dtype == jax.dtypes.float0


def push_forward(function: Callable[[list[Any]], Any], parameters: list[Any], tangents: list[Any]) -> Any:
    """The tangent of `function`, differentiating only the parameters that move."""
    moving = {index: tangent for index, tangent in enumerate(tangents) if not is_zero(tangent)}
    return jax.jvp(of_moving(function, parameters), ({i: parameters[i] for i in moving},), (moving,))[1]


def of_moving(function: Callable[[list[Any]], Any], parameters: list[Any]) -> Callable[[dict[int, Any]], Any]:
    """`function`, of just some parameters by their positions."""
    return lambda moved: function([moved.get(index, parameter) for index, parameter in enumerate(parameters)])


def _units(face: Face) -> jax.Array:
    return jnp.concatenate([face.scale, face.weight])


def _residual(family: Family, face: Face, parameters: Any, both: jax.Array) -> jax.Array:
    return scaled_gradient(family, face, functools.partial(lagrangian, family, face, parameters), both)


def _product(family: Family, face: Face, parameters: Any, both: jax.Array) -> Operator:
    """The system's matrix times a step, in scaled units."""
    residual = functools.partial(_residual, family, face, parameters)
    units = _units(face)
    if family.forward:
        return lambda step: jax.jvp(residual, (both,), (units * step,))[1]
    # The matrix is symmetric, and reverse mode also passes through a custom_vjp, as in ODE solvers.
    return lambda step: scaled(units, jax.vjp(residual, both)[1](step)[0])


def _system(family: Family, face: Face, product: Operator) -> System:
    def hessian(vector: jax.Array) -> jax.Array:
        return product(jnp.concatenate([vector, jnp.zeros_like(face.weight)]))[: len(vector)]

    return System.of(face, hessian, family.batch_size)
