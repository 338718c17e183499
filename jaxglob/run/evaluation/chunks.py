"""Evaluating the rows of a step inside a compiled program, in chunks that bound the memory."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxglob.engine.rows import CHUNK_COORDINATES, Rows
from jaxglob.engine.settings import Plan
from jaxglob.model.allowance import seconds_of_gradient
from jaxglob.model.model import Inputs, Model, Outputs, normal_equations
from jaxglob.run.devices import evaluate_shared

COSTLY_SECONDS = 2e-4
"""Empirical. A gradient that takes this long gains nothing from `vmap` on a CPU."""

At = Callable[[jax.Array], Outputs]


class Setup(NamedTuple):
    """All that picks a compiled search, besides the model."""

    plan: Plan
    batch_size: int | None
    mesh: Mesh | None


def goes_singly(model: Model, setup: Setup) -> bool:
    """Whether a CPU evaluates one row after another, so that each takes only its own branches and rounds."""
    traits, seconds = model.traits, seconds_of_gradient(model, setup.plan.variables.layout.size)
    return traits.branches or traits.loops or traits.calls_python or seconds >= COSTLY_SECONDS


def evaluate_rows(model: Model, inputs: Inputs, rows: Rows, gradient: bool, setup: Setup) -> Outputs:
    by_differences = rows.moved is not None

    def at(x: jax.Array) -> Outputs:
        function = model.values_and_derivatives if gradient and not by_differences else model.values
        return function(inputs, x)._replace(sample=None)

    count, size = len(rows.live), rows.x.shape[1]
    limit = setup.batch_size or max(1, CHUNK_COORDINATES[setup.plan.on_accelerator] // size)
    # JAX cannot `vmap` a callback unless the user has said how.
    is_single = model.traits.calls_users_python or (
        not setup.plan.on_accelerator and goes_singly(model, setup)
    )
    evaluate = (
        functools.partial(_singly, at, rows) if is_single else functools.partial(_chunks, at, rows, limit)
    )
    if setup.mesh is not None:
        outputs = evaluate_shared(evaluate, count, setup.mesh)
    elif count <= limit and not (by_differences or is_single):
        outputs = jax.vmap(at)(rows.x)
    else:
        outputs = evaluate(jnp.arange(count))
    with jax.numpy_rank_promotion("allow"):
        return with_difference_curvature(rows, outputs)


def with_difference_curvature(rows: Rows, outputs: Outputs) -> Outputs:
    """In place of the residuals of the difference rows, the gradient and the curvature of each queried point."""
    if outputs.residuals is None or rows.moved is None:
        return outputs
    jacobians = rows.derivatives(outputs.residuals)
    gradient, curvature = normal_equations(rows.at_points(outputs.residuals), jacobians)
    return outputs._replace(gradient=gradient, curvature=curvature, residuals=None)


def _chunks(at: At, rows: Rows, limit: int, indices: jax.Array) -> Outputs:
    """The outputs of the rows numbered `indices`, at most `limit` at once. Idle chunks are skipped."""

    def evaluate(chunk: jax.Array) -> Outputs:
        return jax.vmap(at)(rows.take(chunk))

    count = len(indices)
    indices = jnp.minimum(indices, len(rows.live) - 1)
    if count <= limit:
        return evaluate(indices)

    # Equal chunks, the last padded with repeats, so that the objective is compiled once.
    chunks = -(-count // limit)
    padded = jnp.pad(indices, (0, -count % chunks), mode="edge").reshape(chunks, -1)
    shapes = jax.eval_shape(evaluate, padded[0])

    def idle(_: jax.Array) -> Outputs:
        return jax.tree.map(jnp.zeros_like, shapes)

    outputs = jax.lax.map(lambda chunk: jax.lax.cond(rows.live[chunk].any(), evaluate, idle, chunk), padded)
    return jax.tree.map(lambda leaf: leaf.reshape(padded.size, *leaf.shape[2:])[:count], outputs)


def _singly(at: At, rows: Rows, indices: jax.Array) -> Outputs:
    """The outputs of the rows numbered `indices`, one by one. Idle rows are skipped."""
    shapes, last = jax.eval_shape(at, rows.x[0]), len(rows.live) - 1

    def evaluate(index: jax.Array) -> Outputs:
        is_live = rows.live[index] & (index <= last)
        x = rows.x[index] if rows.moved is None else rows.take(jnp.minimum(index, last)[None])[0]
        return jax.lax.cond(is_live, at, lambda _: jax.tree.map(jnp.zeros_like, shapes), x)

    return jax.lax.map(evaluate, indices)
