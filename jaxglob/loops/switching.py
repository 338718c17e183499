"""The search of a JAX function in a plain call: in the Python loop at first, and in the compiled one once that pays.

Both loops pack their state alike, so a search can change between any two steps. It does so at a fixed count of
evaluations, and waits for the compiler there. Where we steer the compiler the loops give the same bits, so the
evaluations of earlier searches may count too, and one key still gives one result.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from time import monotonic
from typing import Any

import jax
import numpy as np

from jaxglob.checkpoint.evidence import change_at_best, same_values
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.driver import Run
from jaxglob.engine.ledger import Ledger
from jaxglob.engine.padding import solver_plan
from jaxglob.engine.result import Minima, Result
from jaxglob.engine.settings import Settings
from jaxglob.loops.compiled import CompiledLoop
from jaxglob.loops.course import Course
from jaxglob.loops.devices import has_one_device, is_on_default_device, placement, uploaded
from jaxglob.loops.evaluation.chunks import Setup
from jaxglob.loops.evaluation.debugging import Flags
from jaxglob.loops.evaluation.evaluator import Evaluator
from jaxglob.loops.evaluation.probes import PROBES, derivatives_at, values_at_probe
from jaxglob.loops.evaluation.slopes import Slopes
from jaxglob.loops.experience import EVALUATIONS_A_SEARCH, TO_COPY_A_BYTE, Experience, break_even
from jaxglob.loops.monitor import STRETCH_SECONDS
from jaxglob.loops.python import Position, PythonLoop
from jaxglob.loops.structures import of_arrays, with_points
from jaxglob.problem.warning import warn
from jaxglob.solvers import notice
from jaxglob.solvers.parts import Parts, with_aux
from jaxglob.solvers.solver import Solver, find_solver
from jaxglob.tracing.model import Inputs, Model
from jaxglob.xla import failures
from jaxglob.xla.switch import steers_kernels

# A pause copies the state. Where that is slow, slices grow until pauses take at most this share of the time.
PAUSE_SHARE = 0.015


class SwitchingCourse(Course):
    def __init__(
        self,
        model: Model,
        inputs: Inputs,
        setup: Setup,
        settings: Settings,
        loop: str,
        is_watched: bool,
        flags: Flags,
    ) -> None:
        """`loop` is the user's choice, and `flags` are those of `debugging`."""
        plan, self._restructured = of_arrays(setup.plan)
        self._model, self._inputs, self._setup = model, inputs, setup._replace(plan=plan)
        self._choice, self._is_watched, self._flags = "python" if any(flags) else loop, is_watched, flags
        self._demands_python, self._device = loop == "python", placement(inputs)
        self._experience = Experience.of(model, self._setup, self._device)
        self._python: PythonLoop | None = None
        self._evaluator: Evaluator | None = None
        self._change_at: int | None = None
        """The count of evaluations at which it changes, if it does."""
        self._seconds, self._evaluations, self._has_repaired = STRETCH_SECONDS, 1, False
        super().__init__(plan, settings)

    @property
    def in_python(self) -> bool:
        return self.loop is self._python

    @property
    def has_repaired(self) -> bool:
        """Whether JAX's derivative was not finite at some point where the values were."""
        return self._has_repaired or bool(self._evaluator and self._evaluator.has_repaired)

    def advance(self, deadline: float) -> None:
        """A watched search begins with one step. Slices grow until, at the pace of the last, they fill their time."""
        start, nfev, compiled = monotonic(), self.nfev, self.compile_seconds
        pause = min(nfev + self._evaluations, self.budget)
        self.run_to(self.settings, pause, min(deadline, start + self._seconds))
        now = monotonic() - (self.compile_seconds - compiled)
        pace = (self.nfev - nfev) / max(now - start, 1e-9)
        most = 2 * (self.nfev - nfev) if self._is_watched else 64 * max(self._evaluations, self.nfev)
        self._evaluations = max(1, int(min(most, pace * min(self._seconds, deadline - now))))
        if not self.in_python and not self._is_watched:
            self.loop.evaluations = self._evaluations

    def run_to(self, settings: Settings, pause: int, until: float = math.inf) -> None:
        if self._change_at is not None:
            if self.nfev < self._change_at:
                self._change_to(self._python, settings)
                self._run_to(settings, min(pause, self._change_at), until)
            if self._change_at <= self.nfev < pause and self.running:
                self._uncounted(lambda: self._change_to(self._compiled_loop(), settings))
                self._run_to(settings, pause, until)
        elif not self._model.traits.calls_python:
            self._run_to(settings, pause, until)
        else:
            self._run_past_errors(settings, pause, until)

    def result(self) -> Result:
        return self._restructured(self._result_of_arrays())

    def report_errors(self, result: Result) -> None:
        """Warn once of the points that raised an error, or raise it if no point worked."""
        if self._evaluator is None or (error := self._evaluator.first_error) is None:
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
        if not (
            self._model.tries_twice
            and any(batch.has_derivatives for batch in self.loop.outline.batches.values())
        ):
            return None
        at = self._evaluator.derivatives_at if self._evaluator else derivatives_at(self._model, self._inputs)
        return Slopes(at, self.plan, np.asarray(self.settings.box))

    def snapshot(self) -> tuple[Ledger, Minima, Arrays]:
        ledger, minima, arrays = super().snapshot()
        probes = np.array([self._probed(number, ledger.x) for number in range(PROBES + 1)])
        return ledger, minima, arrays | {"probes": probes}

    def difference(self, arrays: Arrays) -> str | None:
        best, stored = arrays["best.x"], arrays["probes"]
        if not same_values(
            stored[:PROBES], np.array([self._probed(number, best) for number in range(PROBES)])
        ):
            return "fun or a constraint gives other values"
        at_best = functools.partial(self._probed, PROBES)
        return change_at_best(stored[PROBES], best, at_best, stored[:, 0])

    def _begin(self) -> None:
        experience, is_steered = self._experience, steers_kernels()
        has_changed = is_steered and experience.loop is not None
        may_change = self._choice == "auto" and not self.plan.on_accelerator and not has_changed
        wants_python = self._choice == "python" or experience.has_raised or may_change
        if not (wants_python and self._can_step() and self._began_in_python()):
            return self._begin_compiled()
        if may_change and (count := break_even(self._model, self._setup, self._solver.parts)) is not None:
            self._change_at = max(0, count - experience.stepped) if is_steered else count

    def _begin_compiled(self) -> None:
        if self._demands_python:
            raise ValueError(
                "loop='python' needs all data on the default device, and no devices= or mesh. Leave loop out."
            )
        is_new = self._experience.loop is None
        self._change_to(self._compiled_loop(), self.settings)
        if is_new or self._is_watched:
            # Two empty slices: one ends all compiling before any clock starts, and the other times a pause.
            self.at = self.uncut = self.loop.start(self._context)
            start = monotonic()
            self._run_to(self.settings, 0, math.inf)
            self._seconds = max(STRETCH_SECONDS, (monotonic() - start) / PAUSE_SHARE)

    def _began_in_python(self) -> bool:
        try:
            self._change_to(self._python_loop(), self.settings)
        except ValueError as error:
            # The function names a device or a sharding, which the Python loop does not use.
            if self._demands_python or "device" not in str(error):
                raise
            return False
        aux = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), self._model.aux_shapes)
        self.at = self.uncut = self.loop.start(self._context, aux)
        self._experience.stepped += EVALUATIONS_A_SEARCH
        return True

    def _can_step(self) -> bool:
        leaves = jax.tree.leaves(self._model.aux_shapes)
        is_plain = not any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves)
        return is_plain and is_on_default_device(self._setup.mesh, self._inputs)

    @functools.cached_property
    def _solver(self) -> Solver:
        return find_solver(solver_plan(self.plan, self.settings), self._solver_settings)

    def _python_loop(self) -> PythonLoop:
        if self._python is None:
            solver, has_opening = self._solver, self.plan.variables.further_starts > 0

            def evaluator() -> Evaluator:
                stages, batches = solver.parts.stages(has_opening), solver.parts.outline.batches
                batches = {stage: batches[stage] for stage in stages if stage in batches}
                return Evaluator(
                    self._model, self._inputs, self._setup, batches, self.settings.box.dtype, self._flags
                )

            self._evaluator = made = solver.made_ready(has_opening, evaluator)
            self._python = PythonLoop(solver, made.evaluate)
        return self._python

    def _compiled_loop(self) -> CompiledLoop:
        experience = self._experience
        with notice.compiling(experience.loop is None):
            if experience.loop is None:
                # The solver's parts need no tracing, but JAX ties the outputs of an exported program to their device.
                is_shared = has_one_device() and is_on_default_device(self._setup.mesh, self._inputs)
                plan, settings = solver_plan(self.plan, self.settings), self._solver_settings
                parts = self._solver.parts if is_shared else Parts(plan, settings, False)
                experience.loop = CompiledLoop(
                    self._model, self._setup, parts, self._device, settings, self._data
                )
                if is_shared:
                    self._solver.store()
            experience.loop.compilation.exception()
        return experience.loop

    @functools.cached_property
    def _data(self) -> Inputs:
        """The inputs for the compiled loop, which would otherwise upload them at each slice."""
        return uploaded(self._inputs, self._setup.mesh, self._device)

    def _prepared(self, settings: Settings) -> Any:
        settings = self._of_solver(settings)
        return self.loop.prepare(settings) if self.in_python else self.loop.prepare(settings, self._data)

    def _change_to(self, loop: Any, settings: Settings) -> None:
        """Nothing has changed if Ctrl-C interrupts it."""
        if loop is self.loop:
            return
        data = () if loop is self._python else (self._data,)
        context = loop.prepare(self._solver_settings, *data)
        at = self.at and loop.resume(
            context if settings is self.settings else loop.prepare(self._of_solver(settings), *data),
            self.at._replace(aux=jax.device_get(self.at.aux)),
        )
        self.loop, self._context, self.at = loop, context, at
        if data and not self.plan.on_accelerator:
            self._seconds = max(self._seconds, loop.outline.state_bytes * TO_COPY_A_BYTE / PAUSE_SHARE)
        if data and not self._is_watched:
            self._evaluations = max(self._evaluations, loop.evaluations)

    def _run_past_errors(self, settings: Settings, pause: int, until: float) -> None:
        with failures.quietly():
            try:
                return self._run_to(settings, pause, until)
            except failures.CAUGHT as error:
                if self.in_python or not failures.is_from_callback(error):
                    raise
                if self.plan.on_accelerator or not self._can_step():
                    error.add_note(failures.ADVICE)
                    raise
            self._experience.has_raised = True
            self._uncounted(
                lambda: self._change_to(self._python_loop(), settings) if self.at else self._begin()
            )
            return self._run_to(settings, pause, until)

    def _run_to(self, settings: Settings, pause: int, until: float) -> None:
        if not self.in_python:
            context = self._context if settings is self.settings else self._prepared(settings)
            # A checkpoint may need the state from before the slice, and the progress bar that from before Ctrl-C.
            for at, has_repaired in self.loop.steps(context, self.at, pause, keeps=self._is_watched):
                self.at, self.uncut = at, at if at.nfev < self.budget else self.at
                self._has_repaired |= has_repaired
            return
        nfev, evaluator, experience = self.nfev, self._evaluator, self._experience
        assert evaluator is not None
        try:
            super().run_to(settings, pause, until)
        finally:
            experience.stepped += self.nfev - nfev
            experience.has_raised |= evaluator.first_error is not None
            self.compile_seconds += evaluator.compile_seconds
            evaluator.compile_seconds = 0

    def _uncounted(self, compile: Callable[[], Any]) -> None:
        start = monotonic()
        compile()
        self.compile_seconds += monotonic() - start

    def _result_of_arrays(self) -> Result:
        at = self.at or self.loop.start(self._context)
        if self.in_python or (self._change_at is not None and not steers_kernels()):
            assert self._python is not None
            context = self._context if self.in_python else self._python.prepare(self._solver_settings)
            result = self._result_in(self._python, context, at._replace(buffers=jax.device_get(at.buffers)))
            result = jax.device_put(with_points(result, self.plan.variables.layout.unflatten))
        else:
            result = at.result
        return dataclasses.replace(result, nerr=jax.device_put(np.int32(at.nerr))) if at.nerr else result

    def _jac(self) -> tuple[str, int]:
        return self._model.mode, self._model.price

    def _minima(self, at: Position) -> Minima:
        return self._result_of_arrays().minima

    def _run_at(self, at: Position) -> Run:
        return with_aux(super()._run_at(at), jax.device_get(at.aux))

    def _probed(self, number: int, x: Any) -> np.ndarray:
        return values_at_probe(self._model, self._inputs, self.plan.variables, self.settings.box, number, x)
