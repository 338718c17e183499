"""Answering the queries of the Python loop with a JAX function."""

import functools
from time import monotonic
from typing import Any

import jax
import numpy as np

from jaxglob.engine.rows import Rows
from jaxglob.loops.evaluation import debugging
from jaxglob.loops.evaluation.chunks import Setup
from jaxglob.loops.evaluation.objective import CompiledObjective
from jaxglob.loops.evaluation.repairs import faulty_rows, repaired
from jaxglob.loops.python import Evaluated, Position
from jaxglob.solvers.batch import Batch
from jaxglob.solvers.parts import NONE
from jaxglob.tracing.model import Inputs, Model


class Evaluator:
    """It takes JAX's own derivatives first, and compiles the guarded ones only once a point needs them."""

    def __init__(
        self,
        model: Model,
        inputs: Inputs,
        setup: Setup,
        batches: dict[int, Batch],
        dtype: np.dtype,
        flags: debugging.Flags,
    ) -> None:
        self._model, self._batches, self._n = model, batches, setup.plan.variables.layout.size
        self._check = functools.partial(debugging.check, flags, model, inputs) if any(flags) else None
        self._first = CompiledObjective(model.first_try, inputs, setup, batches, dtype)
        self._guarded = functools.cache(
            lambda stage: CompiledObjective(model, inputs, setup, {stage: batches[stage]}, dtype)
        )
        self.has_repaired, self.compile_seconds = False, 0.0
        self.first_error: Exception | None = None

    def evaluate(self, at: Position) -> Evaluated:
        assert at.asked is not None
        batch, query = self._batches[at.due], at.asked[1]
        answers, auxes, errors = self._first.evaluate(at.due, query)
        answers = self._repaired(at.due, query, answers)
        if errors:
            self.first_error = self.first_error or errors[0]
        elif self._check:
            self._check(batch, self._n, query, answers)

        def aux_after(best_row: int) -> Any:
            if auxes is None or best_row == NONE:
                return at.aux
            return jax.tree.map(lambda leaf: np.asarray(leaf)[batch.own_row(best_row, self._n)].copy(), auxes)

        return answers, aux_after, len(errors)

    def derivatives_at(self, x: np.ndarray, is_repaired: bool) -> tuple[np.ndarray, np.ndarray]:
        """As `probes.derivatives_at`, from the programs of the smallest stage that has derivatives."""
        _, stage = min((batch.rows, stage) for stage, batch in self._batches.items() if batch.has_derivatives)
        batch = self._batches[stage]
        points = np.tile(np.pad(x, (0, batch.size - len(x))), (batch.points, 1))
        query = batch.query(Rows(points, None, np.arange(batch.rows) == 0), np)
        answers = self._first.evaluate(stage, query)[0]
        outputs, _ = batch.outputs(
            np.asarray(self._repaired(stage, query, answers) if is_repaired else answers)
        )
        slopes = np.vstack([outputs.gradient[0], outputs.jacobian[0]])[:, : len(x)]
        return np.append(outputs.value[0], outputs.constraints[0]), slopes

    def _repaired(self, stage: int, query: Any, answers: Any) -> Any:
        batch = self._batches[stage]
        if (
            not (self._model.tries_twice and batch.has_derivatives)
            or np.isfinite(first := np.asarray(answers)).all()
        ):
            return answers
        if not (is_faulty := faulty_rows(*batch.outputs(first), np)).any():
            return answers
        start = monotonic()
        guarded = self._guarded(stage)
        self.has_repaired, self.compile_seconds = True, self.compile_seconds + monotonic() - start
        return repaired(
            batch, np.asarray(query), first, is_faulty, lambda again: guarded.evaluate(stage, again)[0], np
        )
