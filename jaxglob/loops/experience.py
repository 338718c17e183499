"""When compiling the whole search pays. It is a count of evaluations, and no clock takes part."""

import dataclasses
from typing import Any

import jax

from jaxglob.loops.compiled import CompiledLoop
from jaxglob.loops.evaluation.chunks import Setup
from jaxglob.loops.evaluation.objective import goes_by_rows
from jaxglob.solvers.parts import Parts
from jaxglob.tracing.model import Model

# Empirical, in seconds on a CPU: to compile a whole search, and to drive one from Python.
TO_COMPILE_A_STAGE, TO_COMPILE_AN_OPERATION = 2.0, 1.2e-3
TO_DRIVE_AN_EVALUATION, TO_COPY_A_BYTE = 25e-6, 5e-10
EVALUATIONS_A_SEARCH = 50
"""Starting and ending a search in Python takes as long as driving these."""


@dataclasses.dataclass
class Experience:
    """What earlier searches with one model and setup have left."""

    loop: CompiledLoop | None = None
    stepped: int = 0
    """The evaluations that they made in the Python loop."""
    has_raised: bool = False
    """Only the Python loop can go on after an error."""

    @classmethod
    def of(cls, model: Model, setup: Setup, placement: Any) -> "Experience":
        key = setup, placement, jax.config.jax_default_device  # type: ignore[attr-defined]
        return model.compiled.searches.get(key) or model.compiled.searches.setdefault(key, cls())


def break_even(model: Model, setup: Setup, parts: Parts) -> int | None:
    """The evaluations after which the Python loop has cost as much as compiling would, or None if it is the better."""
    stages, outline = parts.stages(has_opening=False), parts.outline
    rows = [outline.batches[stage].rows for stage in stages if not outline.decides[stage]]
    # Python goes on after an error, and shares slow rows among the cores.
    if model.traits.calls_python or (goes_by_rows(model, setup) and min(rows) > 1):
        return None
    to_compile = TO_COMPILE_A_STAGE * len(stages) + TO_COMPILE_AN_OPERATION * model.traits.operations * len(
        rows
    )
    return round(to_compile / (TO_DRIVE_AN_EVALUATION + TO_COPY_A_BYTE * outline.state_bytes / min(rows)))
