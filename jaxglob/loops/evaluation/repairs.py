"""Taking the derivatives of a point again, with guards, if its values are finite and JAX's derivatives are not.

Guards make a derivative up to five times dearer, so only such points pay for them.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from jaxglob.engine.rows import Rows
from jaxglob.loops.dispatch import in_any_member
from jaxglob.loops.evaluation.chunks import Setup, evaluate_rows
from jaxglob.loops.evaluation.objective import answer
from jaxglob.solvers.batch import Batch
from jaxglob.tracing.model import Inputs, Model, Outputs
from jaxglob.xla.switch import on_one_cpu


def faulty_rows(outputs: Outputs, live: Any, xp: ModuleType) -> Any:
    def are_finite(*arrays: Any) -> Any:
        rows = [xp.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in arrays if array.size]
        return functools.reduce(xp.logical_and, rows)

    return (
        live
        & are_finite(outputs.value, outputs.constraints)
        & ~are_finite(outputs.gradient, outputs.jacobian)
    )


def repaired(
    batch: Batch, query: Any, answers: Any, is_faulty: Any, guarded: Callable[[Any], Any], xp: ModuleType
) -> Any:
    """`answers`, with those that `guarded` gives to a query of the faulty rows."""
    second = xp.asarray(guarded(batch.query(batch.rows_in(query)._replace(live=is_faulty), xp)))
    pairs = zip(batch.parts(second), batch.parts(answers), strict=True)
    return xp.concatenate([_chosen(is_faulty, new, old, xp).ravel() for new, old in pairs if old is not None])


def repaired_answer(
    model: Model, batch: Batch, setup: Setup, inputs: Inputs, query: jax.Array
) -> tuple[jax.Array, Any, Any]:
    """For the compiled loop: as `answer`, and whether any row was evaluated again."""
    first, aux = answer(model.first_try, batch, setup, inputs, query)
    if not (model.tries_twice and batch.has_derivatives):
        return first, aux, False
    is_faulty = faulty_rows(*batch.outputs(first), jnp)

    def again() -> jax.Array:
        return repaired(
            batch, query, first, is_faulty, lambda only: answer(model, batch, setup, inputs, only)[0], jnp
        )

    is_needed = is_faulty.any()
    return jax.lax.cond(is_needed, again, lambda: first), aux, is_needed


def repaired_rows(model: Model, inputs: Inputs, rows: Rows, gradient: bool, setup: Setup) -> Outputs:
    """For the traced loop: as `evaluate_rows`."""
    first = evaluate_rows(model.first_try, inputs, rows, gradient, setup)
    if not (model.tries_twice and gradient):
        return first
    is_faulty = faulty_rows(first, rows.live, jnp)

    def slopes(outputs: Outputs) -> dict[str, Any]:
        return {name: getattr(outputs, name) for name in ("gradient", "jacobian", "curvature")}

    def again(old: dict[str, Any]) -> dict[str, Any]:
        second = evaluate_rows(model, inputs, rows._replace(live=is_faulty), gradient, setup)
        return jax.tree.map(functools.partial(_chosen, is_faulty, xp=jnp), slopes(second), old)

    # On one CPU, `vmap` runs the members of a batch one by one.
    is_needed = is_faulty.any() if on_one_cpu() else in_any_member(is_faulty.any())
    if setup.plan.on_accelerator:
        # A loop of at most one round costs nothing when it is skipped, where a choice would copy the slopes.
        _, last = jax.lax.while_loop(
            lambda carry: carry[0], lambda carry: (False, again(carry[1])), (is_needed, slopes(first))
        )
        return first._replace(**last)
    return first._replace(**jax.lax.cond(is_needed, again, lambda old: old, slopes(first)))


def _chosen(is_faulty: Any, new: Any, old: Any, xp: ModuleType) -> Any:
    return xp.where(is_faulty.reshape(-1, *[1] * (new.ndim - 1)), new, old)
