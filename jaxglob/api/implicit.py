"""The compiled solve, whose result takes its derivatives from the minimiser and not from the search."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.api.faces import Family, Pair, Problem
from jaxglob.api.null_space import pattern
from jaxglob.api.optimality import find_minimum, find_slope, still_kink
from jaxglob.api.sensitivity import is_zero, lagrangian, place, push_forward, stationary
from jaxglob.backend import select
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import Settings
from jaxglob.model.context import exact_products, is_transformed
from jaxglob.model.model import Inputs, Model, Outputs
from jaxglob.model.programs import mesh_of
from jaxglob.problem.space import Space
from jaxglob.problem.variables import Box, Variables
from jaxglob.run import cores
from jaxglob.run.devices import jit_in_mesh
from jaxglob.run.evaluation.chunks import Setup
from jaxglob.run.structures import of_arrays
from jaxglob.run.traced import search

Program = Callable[..., Result]


def solve_differentiably(model: Model, setup: Setup, settings: Settings, inputs: Inputs) -> Result:
    plan, restructured = of_arrays(setup.plan)
    setup = setup._replace(plan=plan)
    searcher = model.original or model
    if ("traced", setup) not in searcher.programs:
        searcher.programs["traced", setup] = _programs(searcher, setup)
    searched, attached = searcher.programs["traced", setup]
    if not is_transformed():
        return restructured(searched(settings, inputs))
    if model.original is not None:
        # Only the search is known to be the same. Derivatives in `args` must follow the rules as they are now.
        attached = functools.partial(_differentiable, model, setup)
    with mesh_of(inputs):
        return restructured(attached(searched(*lax.stop_gradient((settings, inputs))), settings, inputs))


def _programs(model: Model, setup: Setup) -> tuple[Program, Program]:
    """The search, and its derivative rule, which inside the jit only a differentiated call meets."""
    searched = jit_in_mesh(functools.partial(search, model, setup))
    is_on_one_cpu = jax.device_count() == 1 and not setup.plan.on_accelerator
    # A callback of the user's may not be safe in threads.
    if is_on_one_cpu and not model.traits.calls_users_python:
        searched = cores.sharing_batches(searched)
    return searched, jit_in_mesh(functools.partial(_differentiable, model, setup))


def _differentiable(model: Model, setup: Setup, result: Result, settings: Settings, inputs: Inputs) -> Result:
    def at(x: jax.Array, parameters: list[Any]) -> Outputs:
        box, periods, *inputs = parameters
        return model.values(inputs, _wrapped(x, Box.of(box), periods))._replace(sample=None)

    family = Family(
        at=at,
        bounds=lambda parameters: (Box.of(parameters[0]).lower, Box.of(parameters[0]).upper),
        equality=np.array(model.equality, bool),
        forward=model.is_forward_only,
        batch_size=setup.batch_size,
    )
    parameters = [settings.box, result._periods, *inputs]
    return _attach(setup.plan.variables, family, result, parameters, settings.tolerance)


def _wrapped(x: jax.Array, box: Box, periods: jax.Array) -> jax.Array:
    """Inside the bounds by whole turns, which leave its derivatives as they are."""
    still, lower, upper = lax.stop_gradient((x, box.lower, box.upper))
    inside = lower + jnp.mod(still - lower, jnp.where(periods > 0, periods, 1))
    is_outside = (periods > 0) & ((still < lower) | (still > upper))
    return jnp.where(is_outside, jnp.minimum(inside, upper) + (x - still), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(
    variables: Variables, family: Family, result: Result, parameters: list[Any], tolerance: Any
) -> Result:
    """`result` itself, as a function of `parameters`: the box, the periods, then what the user's functions read."""
    return result


def _attach_jvp(*arguments: Any) -> tuple[Result, Result]:
    with exact_products():
        return _with_tangent(*arguments)


def _with_tangent(
    variables: Variables, family: Family, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Result, Result]:
    result, parameters, tolerance = lax.stop_gradient(primals)
    box, periods, *_ = parameters
    x = variables.layout.flatten(result.x, jnp, box.dtype)
    motion = {i: _motion(parameters[i]) for i, tangent in enumerate(tangents[1]) if not is_zero(tangent)}
    # A `Space` broadcasts and promotes as NumPy does.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        space = Space.unpack(variables, jnp.asarray(box)).joined(periods > 0).unrolled()
        problem = Problem(family, parameters, space, x, tolerance)
        minimum = find_minimum(problem)
        kink = still_kink(problem, motion)
        slope = find_slope(problem, minimum.face, motion)

    # A failed solve has derivative zero, so that it spoils no sum over a batch.
    is_solved = jnp.isfinite(result.fun) & (result.maxcv <= tolerance)
    has_slope = minimum.is_minimum & slope.exists
    has_envelope = minimum.is_minimum | (kink.is_minimum & (result.status == int(Status.CONVERGED)))
    face = select(minimum.is_minimum, minimum.face, kink.face)

    def point(parameters: list[Any]) -> tuple[jax.Array, Any]:
        x = place(
            family, slope.face, parameters, stationary(family, slope.face, slope.is_strict, parameters)[0]
        )
        return x, family.at(x, parameters).aux

    def tangent_of(function: Callable[[list[Any]], Any], is_known: jax.Array) -> Any:
        return push_forward(_guarded(function, is_known, is_solved), primals[1], tangents[1])

    # The first derivative of the value needs no slope of the minimiser, but the higher ones do.
    moved = _guarded(
        functools.partial(stationary, family, slope.face, slope.is_strict), has_slope, is_solved
    )(primals[1])
    pair = _following(face.pair, moved)
    fun = tangent_of(lambda moved: lagrangian(family, face, moved, pair), has_envelope)
    x, aux = tangent_of(point, has_slope)
    others, history = tangent_of(
        lambda _: ((result.minima.x, result.minima.fun), result.history.fun), jnp.bool_(False)
    )

    zero = tangents[0]
    x = variables.layout.unflatten(x)
    rows, values = jax.tree.map(
        lambda first, rows: jnp.concatenate([first[None], rows[1:]]), (x, fun), others
    )
    minima = zero.minima._replace(x=rows, fun=values)
    history = zero.history._replace(fun=history)
    tangent = dataclasses.replace(zero, x=x, fun=fun, aux=aux, minima=minima, history=history)
    return _attach(variables, family, *primals), tangent


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _following(pair: Pair, leader: Pair) -> Pair:
    """`pair` with the derivatives of `leader`, which is not computed unless they are taken."""
    return pair


_following.defjvp(lambda primals, tangents: (_following(*primals), tangents[1]))


def _motion(parameter: Any) -> jax.Array:
    """An arbitrary direction, about as long as the parameter."""
    size = jnp.abs(parameter)
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    return (size * pattern(size.shape, size.dtype)).astype(jnp.result_type(parameter))


def _guarded(
    function: Callable[[list[Any]], Any], is_known: jax.Array, is_solved: jax.Array
) -> Callable[[list[Any]], Any]:
    """`function`, whose derivatives of every order are zero unless `is_solved`, and else NaN unless `is_known`."""

    def gate(leaf: Any) -> Any:
        # At both ends, so that in neither mode do the NaNs of one solve spread through a batch.
        return jnp.where(is_known & is_solved, leaf, lax.stop_gradient(leaf)) if _is_float(leaf) else leaf

    def guarded(parameters: list[Any]) -> Any:
        def with_alarm(leaf: Any) -> Any:
            if not _is_float(leaf):
                return leaf
            alarm = _undefined(jnp.broadcast_to(_signal(parameters, jnp.finfo(leaf.dtype).dtype), leaf.shape))
            return gate(leaf) + jnp.where(is_solved & ~is_known, alarm, 0).astype(leaf.dtype)

        return jax.tree.map(with_alarm, function(list(map(gate, parameters))))

    return guarded


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _signal(parameters: list[Any], dtype: Any) -> jax.Array:
    """Zero, with derivatives of every order in every parameter that are not."""
    total = jnp.zeros((), dtype)
    for index, parameter in enumerate(filter(_is_float, parameters)):
        finite = jnp.where(jnp.isfinite(parameter), parameter, 0)
        change = finite - lax.stop_gradient(finite)
        change = (change.real + change.imag).astype(dtype)
        total += math.sqrt(2 + index) * jnp.sum(change * pattern(change.shape, dtype))
    return jnp.expm1(total)


def _undefined(zeros: jax.Array) -> jax.Array:
    """They stay zero. Their derivative gives NaN to whoever uses it, and in reverse mode to nobody else."""

    def poison(_: Any, values: jax.Array) -> jax.Array:
        return jnp.where(values == 0, values, jnp.nan)

    return lax.custom_linear_solve(lambda values: values, zeros, poison, symmetric=True)
