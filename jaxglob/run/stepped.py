"""The search of a JAX function in a plain call.

It begins in NumPy, around one compiled program of the model. A search that runs long compiles its hot stages too. It
does so at a fixed count of steps, so one key still gives one result.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from time import monotonic

import jax
import numpy as np

from jaxglob.backend import Array
from jaxglob.checkpoint import storage
from jaxglob.checkpoint.evidence import change_at_best, same_values
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.driver import Run
from jaxglob.engine.protocol import Evaluate
from jaxglob.engine.result import Result
from jaxglob.engine.settings import Settings
from jaxglob.model import failures
from jaxglob.model.model import Inputs, Model
from jaxglob.problem.warning import warn
from jaxglob.run.compiled import CompiledStages
from jaxglob.run.course import Course
from jaxglob.run.devices import placement
from jaxglob.run.evaluation import debugging
from jaxglob.run.evaluation.chunks import Setup
from jaxglob.run.evaluation.evaluator import PROBES, Evaluator
from jaxglob.run.evaluation.slopes import Slopes
from jaxglob.run.structures import of_arrays
from jaxglob.run.widths import steps_before_compiling


class SteppedCourse(Course):
    def __init__(
        self,
        model: Model,
        inputs: Inputs,
        setup: Setup,
        settings: Settings,
        loop: str,
        flags: debugging.Flags,
    ) -> None:
        """`loop` is the user's choice, and `flags` are those of `debugging`."""
        if loop == "python" and setup.mesh is not None:
            raise ValueError("loop='python' cannot share a search among devices=. Leave loop out.")
        aux = jax.tree.map(_blank, model.aux_shapes)
        plan, self._restructured = of_arrays(setup.plan)
        setup = setup._replace(plan=plan)
        super().__init__(plan, jax.tree.map(lambda leaf: np.asarray(leaf)[()], settings), aux)
        self._model, self._inputs, self._setup = model, inputs, setup
        self._evaluator = Evaluator(model, inputs, setup, self.driver.method.takes_gradients(), flags)
        self._uncut = self.run
        """The latest run whose last batch the budget cannot have cut short."""
        self._nerr = self._nerr_uncut = 0
        self._pace = self._rate = 1.0
        """The evaluations for the next slice of compiled stages, and those of a second in the last."""
        self._compiled: CompiledStages | None = None
        self._hot: Sequence[int] = tuple(self.driver.method.hot_stages(self.driver.task))
        self._compiles_at = math.inf
        if setup.mesh or (loop != "python" and not any(flags)):
            if loop == "compiled" or setup.mesh or setup.plan.on_accelerator:
                self._hot, self._compiles_at = tuple(range(len(self.driver.stages))), 0
            else:
                self._compiles_at = steps_before_compiling(model, setup.plan, len(self._hot))

    @property
    def has_repaired(self) -> bool:
        """Whether JAX's derivative was not finite at some point where the values were."""
        return self._evaluator.has_repaired or bool(self._compiled and self._compiled.has_repaired)

    @property
    def is_compiled(self) -> bool:
        return self._compiles_at == 0

    def step(self, until: float) -> bool:
        if self.run.ledger.steps < self._compiles_at or self.run.state.stage not in self._hot:
            return super().step(until)
        try:
            with failures.quietly():
                return self._slice()
        except failures.CAUGHT as error:
            if not failures.is_from_callback(error):
                raise
            if self._setup.mesh:
                error.add_note(failures.ADVICE)
                raise
            self._compiles_at = math.inf  # Python can go on after an error.
        return True

    def evaluate(self, stage: Evaluate, until: float) -> bool:
        run, rows = self.driver.ask(stage, self.run)
        rows = rows.within(self.driver.limit - run.ledger.nfev)
        outputs, errors = self._evaluator.evaluate(
            rows, stage.gradient, self.driver.coordinates.user, run.ledger
        )
        self.compile_seconds += self._evaluator.take_compile_seconds()
        self._move_to(self.driver.tell(stage, run, rows, outputs), errors)
        return True

    def result(self) -> Result:
        result = super().result()
        nerr: Array = np.int32(self._nerr)
        result = dataclasses.replace(result, nerr=nerr, jac_mode=self._model.mode)
        return self._restructured(jax.device_put(result, placement(self._inputs, self._setup.mesh)))

    def report_errors(self, result: Result) -> None:
        """Warn once of the points that raised an error, or raise it if no point worked."""
        if (error := self._evaluator.first_error) is None:
            return
        if not result.fun < math.inf:
            error.add_note(f"jaxglob found no point at which fun works, among {result.nfev} that it tried.")
            raise error
        warn(
            f"{result.nerr} of {result.nfev} points raised an error, and count as bad points (see result.nerr). The "
            f"first: {failures.summary(error)}",
            RuntimeWarning,
        )

    def slopes(self) -> Slopes | None:
        """None if no exact derivative is at risk, or if none can be looked at without the user's noticing."""
        if not (self._model.tries_twice and self.driver.method.takes_gradients()):
            return None
        return Slopes(self._evaluator.derivatives_at, self.plan, self.driver.settings.box)

    def snapshot(self) -> Arrays:
        probes = np.vstack([self._probes, self._at_best(self.run.ledger.x)])
        errors = np.array([self._nerr_uncut, self._nerr])
        aux = storage.by_name("best.aux", self.run.ledger.aux)
        others = {"probes": probes, "errors": errors, "has_repaired": np.array(self.has_repaired)}
        return storage.by_name("run", self._uncut) | aux | others

    def restore(self, arrays: Arrays) -> bool:
        """The stretch that spent the old budget is made again, with its last batch as whole as the new one allows."""
        if not super().restore(arrays):
            return False
        stored = storage.filled("best", self.run.ledger, arrays)
        self._uncut, self._nerr_uncut = self.run, int(arrays["errors"][0])
        self._nerr, self._evaluator.has_repaired = self._nerr_uncut, bool(arrays["has_repaired"])
        while self.running and self.nfev < stored.nfev:
            self._pace = int(stored.nfev) - self.nfev
            self.step(math.inf)
        self._pace = 1.0
        # Another machine or a new target may have led elsewhere, and nothing that was found may be lost.
        task = self.driver.task
        if self.nfev <= stored.nfev or stored.best(task).beats(self.run.ledger.best(task)):
            ledger = stored._replace(nfev=max(stored.nfev, self.run.ledger.nfev))
            self._move_to(self.run._replace(ledger=ledger), int(arrays["errors"][1]) - self._nerr)
        return True

    def restart(self, run: Run, arrays: Arrays) -> None:
        self.run = self._uncut = run
        self._nerr = self._nerr_uncut = int(arrays.get("errors", [0])[-1])

    def difference(self, arrays: Arrays) -> str | None:
        stored = arrays["probes"]
        if not same_values(stored[:PROBES], self._probes):
            return "fun or a constraint gives other values"
        return change_at_best(stored[PROBES], arrays["best.x"], self._at_best, stored[:, 0])

    @functools.cached_property
    def _probes(self) -> np.ndarray:
        return self._evaluator.probes(self.driver.coordinates.user)

    def _at_best(self, x: np.ndarray) -> np.ndarray:
        return self._evaluator.values_at(self.driver.coordinates.user.project(x[None]))[0]

    def _slice(self) -> bool:
        """Whether it left room in the stretch. Slices grow until, at the pace of the last, they fill their time."""
        if self._compiled is None:
            start = monotonic()
            self._compiled = CompiledStages(
                self._model, self._inputs, self._setup, self.driver.settings, self._hot, self.run
            )
            self.compile_seconds += monotonic() - start
        start, nfev = monotonic(), self.nfev
        # The slices of a large state last minutes.
        count = int(max(1, min(self._pace, self._rate * (self.deadline - start))))
        for run in self._compiled.steps(self.run, min(nfev + count, self.budget)):
            self._move_to(run, 0)
        if (done := self.nfev - nfev) < count:
            return True
        self._rate = done / max(monotonic() - start, 1e-9)
        self._pace = max(1, min(4 * done, self._rate * self._compiled.seconds))
        return False

    def _move_to(self, run: Run, errors: int) -> None:
        self.run, self._nerr = run, self._nerr + errors
        if run.ledger.nfev < self.budget:
            self._uncut, self._nerr_uncut = run, self._nerr


def _blank(shape: jax.ShapeDtypeStruct) -> np.ndarray | jax.Array:
    is_key = jax.dtypes.issubdtype(shape.dtype, jax.dtypes.extended)
    return jax.numpy.zeros_like(shape) if is_key else np.zeros(shape.shape, shape.dtype)
