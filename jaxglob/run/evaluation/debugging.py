"""`jax_debug_nans` and `jax_debug_infs`, which should stop at the user's numbers and not at the solver's own marks."""

import jax
import numpy as np

from jaxglob.engine.rows import Rows
from jaxglob.model.model import Inputs, Model, Outputs

Flags = tuple[bool, bool]


def flags_now() -> Flags:
    return jax.debug_nans.value, jax.debug_infs.value


def check(
    flags: Flags, model: Model, inputs: Inputs, rows: Rows, outputs: Outputs, derivatives: bool
) -> None:
    """Evaluate the first faulty row again as JAX would, so that its error names the operation."""
    nans, infs = flags
    parts = outputs.value, outputs.constraints, *((outputs.gradient, outputs.jacobian) if derivatives else ())
    table = np.hstack([part.reshape(len(rows.live), -1) for part in parts])
    is_faulty = (np.isnan(table) & nans) | (np.isinf(table) & infs)
    for x in rows.take(np.flatnonzero(is_faulty.any(axis=1) & rows.live)[:1]):
        try:
            with jax.debug_nans(nans), jax.debug_infs(infs):
                model.values(inputs, x)
                if derivatives:
                    model.values_and_derivatives(inputs, x)
        except FloatingPointError as error:
            error.add_note(f"jaxglob called fun at the flat point x = {x}.")
            raise
