"""Evaluating the rows of a plain call, and the few points outside the search that do not count."""

import math
from time import monotonic

import numpy as np

from jaxglob.engine.ledger import Ledger
from jaxglob.engine.rows import Rows
from jaxglob.model.allowance import seconds_of_gradient
from jaxglob.model.model import Inputs, Model, Outputs
from jaxglob.problem.space import Space
from jaxglob.run.devices import uploaded
from jaxglob.run.evaluation import debugging
from jaxglob.run.evaluation.chunks import Setup, with_difference_curvature
from jaxglob.run.evaluation.executable import Program
from jaxglob.run.evaluation.repairs import repaired

PROBES = 3
"""The fixed points, beside the best one, by whose values a checkpoint knows the functions."""
CHEAP_SECONDS = 3e-5
"""A gradient that takes less is computed with every value, which saves compiling a second program."""
BEFORE_A_SECOND_PROGRAM = 3.0
"""Any other is, until the gradients have taken these seconds by their estimate. Few points need only a value."""
SETTLING = 0.01
"""A sum of squares within this share of the best one may be near the end of the best descent."""


class Evaluator:
    """It takes JAX's own derivatives first, and compiles the guarded ones only once a point needs them."""

    def __init__(
        self,
        model: Model,
        inputs: Inputs,
        setup: Setup,
        takes_gradients: bool,
        flags: debugging.Flags = (False, False),
    ) -> None:
        self._model, self._setup, self._flags = model, setup, flags
        self._inputs = uploaded(inputs, inputs, setup.mesh)
        seconds = seconds_of_gradient(model, setup.plan.variables.layout.size)
        is_exact = takes_gradients and not model.difference_points and not model.traits.calls_users_python
        is_cheap = seconds < CHEAP_SECONDS or (model.least_squares and not model.equality)
        self._differentiates_until = (
            (math.inf if is_cheap else BEFORE_A_SECOND_PROGRAM / seconds) if is_exact else 0
        )
        """The count of evaluations up to which values come from the program that has derivatives too."""
        self._programs: dict[tuple[Model, bool], Program] = {}
        self.has_repaired, self._compile_seconds = False, 0.0
        self.first_error: Exception | None = None

    def evaluate(self, rows: Rows, gradient: bool, space: Space, ledger: Ledger) -> tuple[Outputs, int]:
        """The outputs, and how many rows raised an error."""
        derivatives, best = gradient and rows.moved is None, ledger.value
        outputs, errors = self._outputs(rows, derivatives, ledger.nfev)
        if derivatives and (self.has_repaired or not self._can_spare_guards(rows, outputs, space, best)):
            outputs = self._repaired(rows, outputs)
        if errors:
            self.first_error = self.first_error or errors[0]
        elif any(self._flags):
            debugging.check(self._flags, self._model, self._inputs, rows, outputs, derivatives)
        with np.errstate(all="ignore"):
            return with_difference_curvature(rows, outputs), len(errors)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """For each point, the value and the constraints."""
        outputs, _ = self._outputs(Rows(points, None, np.ones(len(points), bool)), False)
        return np.column_stack([outputs.value, outputs.constraints])

    def probes(self, space: Space) -> np.ndarray:
        """`values_at` fixed points, on which stored checkpoints depend."""
        unit = np.arange(1, PROBES * space.size + 1, dtype=np.uint32) * np.uint32(2654435769) >> 8
        return self.values_at(space.whole().from_unit(unit.reshape(PROBES, -1).astype(space.dtype) / 2**24))

    def derivatives_at(self, x: np.ndarray, is_repaired: bool) -> tuple[np.ndarray, np.ndarray]:
        """The value and the constraints, and a row of derivatives for each."""
        rows = Rows(x[None], None, np.ones(1, bool))
        outputs, _ = self._outputs(rows, True)
        outputs = self._repaired(rows, outputs) if is_repaired else outputs
        return np.append(outputs.value, outputs.constraints), np.vstack(
            [outputs.gradient, outputs.jacobian[0]]
        )

    def sample_at(self, x: np.ndarray) -> Outputs:
        """With the residuals as `fun` returned them, and with any exact derivatives. It may raise."""
        model, derivatives = self._model, not self._model.difference_points
        outputs = self._program(model.first_try, derivatives, x.dtype).at(x)
        if model.tries_twice and not (
            np.isfinite(outputs.sample[1]).all() and np.isfinite(outputs.jacobian).all()
        ):
            return self._program(model, True, x.dtype).at(x)
        return outputs

    def take_compile_seconds(self) -> float:
        seconds, self._compile_seconds = self._compile_seconds, 0.0
        return seconds

    def _outputs(self, rows: Rows, derivatives: bool, nfev: int = 0) -> tuple[Outputs, list[Exception]]:
        differentiates = derivatives or bool(nfev < self._differentiates_until)
        program = self._program(self._model.first_try, differentiates, rows.x.dtype)
        outputs, errors = program.evaluate(rows)
        if not derivatives:
            return outputs._replace(gradient=None, jacobian=None, curvature=None), errors
        return outputs, errors

    def _can_spare_guards(self, rows: Rows, outputs: Outputs, space: Space, best: float) -> bool:
        """Whether a gradient lacks only in passing and on a bound, as where a sweep ends at a resistance of zero.

        A descent can do without such points, and compiling the guards takes longer than most fits.
        """
        if not self._model.least_squares or self._model.equality or any(self._flags):
            return False
        is_blind = rows.live & np.isfinite(outputs.value) & ~np.isfinite(outputs.gradient).all(axis=1)
        if not is_blind.any():
            return True
        is_on_bound = (space.continuous & ((rows.x == space.lower) | (rows.x == space.upper))).any(axis=1)
        return (is_on_bound & (abs(outputs.value - best) > SETTLING * outputs.value))[is_blind].all()

    def _repaired(self, rows: Rows, outputs: Outputs) -> Outputs:
        if not self._model.tries_twice:
            return outputs

        def guarded(live: np.ndarray) -> Outputs:
            return self._program(self._model, True, rows.x.dtype).evaluate(rows._replace(live=live))[0]

        outputs, has_repaired = repaired(outputs, rows.live, guarded)
        self.has_repaired |= bool(has_repaired)
        return outputs

    def _program(self, model: Model, derivatives: bool, dtype: np.dtype) -> Program:
        if (model, derivatives) not in self._programs:
            start = monotonic()
            self._programs[model, derivatives] = Program(model, self._inputs, self._setup, dtype, derivatives)
            self._compile_seconds += monotonic() - start
        return self._programs[model, derivatives]
