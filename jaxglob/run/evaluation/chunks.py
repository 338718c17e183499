"""Evaluating the rows of a step inside a compiled program, in chunks that bound the memory."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxglob.engine.rows import CHUNK_COORDINATES, Rows
from jaxglob.engine.settings import Plan
from jaxglob.model.allowance import elements_of_gradient, seconds_of_gradient
from jaxglob.model.model import Inputs, Model, Outputs, normal_equations
from jaxglob.run.devices import evaluate_shared

COSTLY_SECONDS = 3e-5
"""Empirical. A gradient that takes this long gains nothing from `vmap` on a CPU."""
MOST_HELD = 2**29
"""Without a batch_size, the elements that all points in work may hold together: 4 GiB in float64."""
MOST_IN_CPU_CHUNK = 2**24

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


def rows_that_fit(model: Model, size: int, derivatives: bool, elements: int = MOST_HELD) -> int:
    """How many rows may be evaluated at once within so many `elements`, and at least one."""
    of_a_row = elements_of_gradient(model, size) if derivatives else model.elements_of_values
    return max(1, int(elements // max(of_a_row, 1)))


def chunk_rows(model: Model, setup: Setup, derivatives: bool) -> int:
    """The most rows under one `vmap`."""
    size, is_wide = setup.plan.variables.layout.size, setup.plan.on_accelerator
    fitting = rows_that_fit(model, size, derivatives, MOST_HELD if is_wide else MOST_IN_CPU_CHUNK)
    return setup.batch_size or min(fitting, max(1, CHUNK_COORDINATES[is_wide] // size))


def evaluate_rows(model: Model, inputs: Inputs, rows: Rows, gradient: bool, setup: Setup) -> Outputs:
    by_differences = rows.moved is not None
    derivatives = gradient and not by_differences

    def at(x: jax.Array) -> Outputs:
        function = model.values_and_derivatives if derivatives else model.values
        return function(inputs, x)._replace(sample=None)

    count, limit = len(rows.live), chunk_rows(model, setup, derivatives)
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
