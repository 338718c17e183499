"""Single points that are evaluated outside the search, and do not count."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.loops.devices import jit_in_mesh
from jaxglob.problem.space import Space
from jaxglob.problem.variables import Variables
from jaxglob.tracing.model import Inputs, Model
from jaxglob.xla import failures

PROBES = 3
"""The fixed points, beside the best one, by whose values a checkpoint knows the functions."""

DerivativesAt = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]
"""From a point and whether to repair: the value and the constraints, and a row of derivatives for each."""


def values_at_probe(
    model: Model, inputs: Inputs, variables: Variables, box: Any, number: int, x: Any
) -> np.ndarray:
    """The value and the constraints at a fixed point, or for the `number` PROBES at the allowed point nearest `x`."""
    programs = model.compiled.probes
    if variables not in programs:
        programs[variables] = jit_in_mesh(functools.partial(_probe, model, variables))
    try:
        with failures.quietly():
            return np.asarray(programs[variables](box, inputs, x, np.int32(number)))
    except failures.CAUGHT as error:
        if not failures.is_from_callback(error):
            raise
        return np.full(1 + len(model.equality), np.nan, x.dtype)


def derivatives_at(model: Model, inputs: Inputs) -> DerivativesAt:
    """With a program of its own."""

    def at(x: np.ndarray, is_repaired: bool) -> tuple[np.ndarray, np.ndarray]:
        chosen = model if is_repaired else model.first_try
        chosen.compiled.point = chosen.compiled.point or jit_in_mesh(functools.partial(_derivatives, chosen))
        try:
            return jax.device_get(chosen.compiled.point(inputs, x))
        except failures.CAUGHT as error:
            if not failures.is_from_callback(error):
                raise
            return np.full(1, np.nan), np.full((1, len(x)), np.nan)

    return at


def _derivatives(model: Model, inputs: Inputs, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    outputs = model.values_and_derivatives(inputs, x)
    return jnp.append(outputs.value, outputs.constraints), jnp.vstack([outputs.gradient, outputs.jacobian])


def _probe(
    model: Model, variables: Variables, box: jax.Array, inputs: Inputs, x: jax.Array, number: jax.Array
) -> jax.Array:
    """Stored checkpoints depend on these points."""
    space = Space.unpack(variables, box)
    unit = jnp.arange(1, PROBES * space.size + 1, dtype=np.uint32) * np.uint32(2654435769) >> 8
    points = space.whole().from_unit(unit.reshape(PROBES, -1).astype(space.dtype) / 2**24)
    points = jnp.concatenate([points, space.project(x)[None]])
    outputs = model.values(inputs, points[number])
    return jnp.concatenate([outputs.value[None], outputs.constraints])
