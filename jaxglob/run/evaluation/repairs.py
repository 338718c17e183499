"""Taking the derivatives of a point again, with guards, if its values are finite and JAX's derivatives are not.

Guards make a derivative up to five times dearer, so only such points pay for them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglob.backend import Array, namespace, select, when
from jaxglob.engine.rows import Rows
from jaxglob.model.model import Inputs, Model, Outputs
from jaxglob.run.evaluation.chunks import Setup, evaluate_rows


def faulty(outputs: Outputs, live: Array) -> Array:
    xp = namespace(outputs.value)

    def are_finite(*arrays: Array) -> Array:
        rows = [xp.isfinite(array).reshape(len(live), -1).all(axis=1) for array in arrays if array.size]
        return functools.reduce(xp.logical_and, rows)

    return (
        live
        & are_finite(outputs.value, outputs.constraints)
        & ~are_finite(outputs.gradient, outputs.jacobian)
    )


def repaired(first: Outputs, live: Array, guarded: Callable[[Array], Outputs]) -> tuple[Outputs, Array]:
    """With the derivatives that `guarded` gives for the rows at fault, and whether there were any."""
    xp = namespace(first.value)
    if xp is np and np.isfinite(first.gradient).all() and np.isfinite(first.jacobian).all():
        return first, False

    def slopes(outputs: Outputs) -> dict[str, Array]:
        return {name: getattr(outputs, name) for name in ("gradient", "jacobian", "curvature")}

    is_faulty = faulty(first, live)
    is_needed = is_faulty.any() if xp is np else in_any_member(is_faulty.any())
    mended = when(
        is_needed, lambda: select(is_faulty, slopes(guarded(is_faulty)), slopes(first)), slopes(first)
    )
    return first._replace(**mended), is_needed


def repaired_rows(
    model: Model, inputs: Inputs, rows: Rows, gradient: bool, setup: Setup
) -> tuple[Outputs, Any]:
    """Inside a trace: as `evaluate_rows`, and whether any row was evaluated again."""
    first = evaluate_rows(model.first_try, inputs, rows, gradient, setup)
    if not (model.tries_twice and gradient):
        return first, False
    return repaired(
        first, rows.live, lambda live: evaluate_rows(model, inputs, rows._replace(live=live), True, setup)
    )


@jax.custom_batching.custom_vmap
def in_any_member(flag: jax.Array) -> jax.Array:
    """Under `vmap`, one flag for the whole batch. With one for each member, a choice would run both branches."""
    return flag


in_any_member.def_vmap(lambda _size, _axes, flags: (in_any_member(flags.any()), False))
