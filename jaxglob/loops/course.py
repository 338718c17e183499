"""A search as Python holds it between two stretches: its position, its result, and its snapshot for a checkpoint."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from time import monotonic
from typing import Any

import jax
import numpy as np

from jaxglob.checkpoint import storage
from jaxglob.checkpoint.resuming import salvage
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.driver import Run
from jaxglob.engine.ledger import Ledger
from jaxglob.engine.padding import solver_plan, solver_settings
from jaxglob.engine.result import Minima, Result
from jaxglob.engine.settings import Plan, Settings
from jaxglob.loops.python import Evaluated, Position, PythonLoop
from jaxglob.loops.sheet import Sheet, stored_query
from jaxglob.loops.structures import with_points
from jaxglob.solvers.compiling import own_settings, precision
from jaxglob.solvers.parts import NONE, concrete, with_aux
from jaxglob.solvers.solver import find_solver


class Course:
    """By itself it evaluates nothing: it stops at each batch, until answers are recorded on its `sheet`.

    The courses of a black box and of a JAX function add the evaluation.
    """

    loop: Any = None
    """A `PythonLoop`, or for a JAX function perhaps a `CompiledLoop`."""
    sheet: Sheet | None = None
    """The latest batch that was evaluated outside JAX. It outlives the search, for a larger budget would want more."""

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.settings, self.budget = plan, settings, int(settings.budget)
        self.compile_seconds = 0.0
        """Spent on compiling since it began, which `max_time` does not count."""
        self.at: Any = None
        """A `Position`. Only a compiled search that has yet to run has none."""
        self.uncut: Any = None
        """The latest position at which the budget cannot have cut a batch short."""
        self._failed: list[int] = []
        """Rows whose call began and gave nothing. The result counts them, and a resumed run tries again."""
        self._solver_settings = concrete(solver_settings(plan, settings))
        self._begin()

    @property
    def running(self) -> bool:
        return self.at is None or self.at.due != NONE

    @property
    def nfev(self) -> int:
        return self._open_sheet.nfev if self._open_sheet else self.at.nfev if self.at else 0

    @property
    def ledger(self) -> Ledger:
        """As of the last whole step."""
        return self._run_at(self.at).ledger

    def advance(self, deadline: float) -> None:
        """Search for one stretch, which should end by `deadline` on the monotonic clock."""
        self.run_to(self.settings, self.budget + 1)

    def run_to(self, settings: Settings, pause: int, until: float = math.inf) -> None:
        """Go on until `nfev` reaches `pause`. The Python loop also stops at the time `until`."""
        context = self._context if settings is self.settings else self._prepared(settings)
        while self.at.due != NONE and self.at.nfev < pause and (at := self.loop.step(context, self.at)):
            self.at, self.uncut = at, at if at.nfev < self.budget else self.uncut
            if at.nfev and monotonic() >= until:
                break

    def stop(self, *, wait: bool) -> None:
        """Begin no more evaluations. Take in those that have ended, or with `wait` all that have begun."""

    def result(self) -> Result:
        """It covers the answers to an incomplete batch too."""
        return with_points(
            self._flat_result(self._latest(self._failed)), self.plan.variables.layout.unflatten
        )

    def snapshot(self) -> tuple[Ledger, Minima, Arrays]:
        latest, sheet = self._latest(()), self.sheet
        if sheet is None:
            arrays = storage.by_name("run", self._run_at(self.uncut))
            arrays["errors"] = np.array([self.uncut.nerr, latest.nerr])
        else:
            assert sheet.at.asked is not None
            arrays = storage.by_name("run", self.loop.outline.run_in(sheet.at.asked[0])) | sheet.snapshot()
            arrays |= storage.pack("best_aux", latest.aux)
        ledger, n = self._run_at(latest).ledger, self.plan.variables.layout.size
        ledger = ledger._replace(x=ledger.x[:n], spans=None if ledger.spans is None else ledger.spans[:n])
        return ledger, self._minima(latest), arrays

    def difference(self, arrays: Arrays) -> str | None:
        """How the functions differ from those of the snapshot, if their values show it."""
        return None

    def restore(self, arrays: Arrays) -> bool:
        """Go on from a snapshot, or return False if its state does not fit."""
        model = self._run_at(self.at)
        if not storage.fits("run", model, arrays):
            return False
        run, nfev = storage.filled("run", model, arrays), int(arrays["best.nfev"])
        errors_before, errors = arrays.get("errors", np.zeros(2, int)).tolist()
        if "asking" in arrays:
            return self._reopen(run, arrays)
        if run.ledger.nfev == nfev:
            self._go_on(run, arrays, errors)
            return True
        self._repeat(run, arrays, errors_before, nfev)
        if not self._agrees(arrays):
            # Another machine or version takes another path, on which what was found would be lost.
            self._go_on(salvage(run, arrays), arrays, errors)
        elif self.budget > nfev:
            self._repeat(run, arrays, errors_before, self.budget)
        return True

    def restart(self, settings: Settings, arrays: Arrays) -> None:
        """Start afresh with the key in `settings`, and `salvage` the rest."""
        fresh = self._run_at(self.loop.start(self._prepared(settings), self.at.aux))
        self._go_on(salvage(fresh, arrays), arrays, int(arrays.get("errors", [0])[-1]))

    def _begin(self) -> None:
        def scope() -> contextlib.AbstractContextManager[Any]:
            stack = own_settings()
            stack.enter_context(precision(self.settings.box.dtype))
            return stack

        with scope():
            solver = find_solver(solver_plan(self.plan, self.settings), self._solver_settings)
            solver.made_ready(self.plan.variables.further_starts > 0)
        self.loop = PythonLoop(solver, self._evaluate, True, scope)
        self._context = self._prepared(self.settings)
        self.at = self.loop.start(self._context, None)

    def _evaluate(self, at: Position) -> Evaluated | None:
        if self.sheet is None or self.sheet.at is not at:
            self.sheet = self._sheet_at(at)
        if not self.sheet.is_complete:
            self._fill(self.sheet)
        return self.sheet.evaluated() if self.sheet.is_complete else None

    def _fill(self, sheet: Sheet) -> None:
        """Record some answers."""

    def _sheet_at(self, at: Position) -> Sheet:
        counts = self.plan.variables.layout.size, len(self.plan.equality)
        return Sheet(at, self.loop.outline.batches[at.due], *counts, self.budget)

    @property
    def _open_sheet(self) -> Sheet | None:
        return self.sheet if self.sheet and self.sheet.at is self.at else None

    def _of_solver(self, settings: Settings) -> Settings:
        is_own = settings is self.settings
        return self._solver_settings if is_own else concrete(solver_settings(self.plan, settings))

    def _prepared(self, settings: Settings) -> Any:
        return self.loop.prepare(self._of_solver(settings))

    def _run_at(self, at: Position) -> Run:
        return self.loop.outline.run_in(at.buffers)

    def _latest(self, failed: Sequence[int]) -> Position:
        """An incomplete batch counts only for the ledger: the method would take its missing rows for failures."""
        sheet = self._open_sheet
        if sheet is None or not (failed or sheet.nfev > self.at.nfev):
            return self.at
        told = self.loop.tell(self._context, self.at, sheet.evaluated(failed))
        run = self.loop.outline.run_in(self.at.asked[0])._replace(ledger=self._run_at(told).ledger)
        return told._replace(buffers=self.loop.outline.buffers_of(run))

    def _flat_result(self, at: Position) -> Result:
        n = self.plan.variables.layout.size
        return with_points(self._result_in(self.loop, self._context, at), lambda points: points[..., :n])

    def _result_in(self, loop: PythonLoop, context: Any, at: Position) -> Result:
        """With the solver's points, which are flat and may be padded."""
        mode, price = self._jac()
        return dataclasses.replace(loop.result(context, at), aux=at.aux, jac_mode=mode, jac_price=price)

    def _jac(self) -> tuple[str, int]:
        """How derivatives are taken, and their price."""
        mode = {1: "2-point", 2: "3-point"}.get(self.plan.difference_points, "given")
        return mode, int(self.settings.gradient_price)

    def _minima(self, at: Position) -> Minima:
        return self._flat_result(at).minima

    def _go_on(self, run: Run, arrays: Arrays, nerr: int) -> None:
        aux = storage.unpack("best_aux", arrays) if "best_aux" in arrays else run.ledger.aux
        at = Position(self.loop.outline.buffers_of(run), NONE, int(run.ledger.nfev), aux, nerr)
        self.at = self.uncut = self.loop.resume(self._context, at)

    def _reopen(self, run: Run, arrays: Arrays) -> bool:
        """Go on inside the batch that `run` has asked for."""
        stage, outline = int(arrays["asking"]), self.loop.outline
        batch = outline.batches.get(stage)
        if batch is None or (query := stored_query(arrays, stage, batch, self.settings.box.dtype)) is None:
            return False
        buffers, aux = outline.buffers_of(with_aux(run, NONE)), storage.unpack("auxes", arrays)[0]
        sheet = self._sheet_at(Position(buffers, stage, int(run.ledger.nfev), aux, asked=(buffers, query)))
        if not sheet.restore(arrays):
            return False
        self.at, self.sheet = sheet.at, sheet
        if sheet.is_complete:
            self.at = self.loop.tell(self._context, sheet.at, sheet.evaluated())
        return True

    def _repeat(self, uncut: Run, arrays: Arrays, nerr: int, budget: int) -> None:
        """The stretch that spent the old budget, with its last batch as whole as `budget` allows."""
        self._go_on(uncut, arrays, nerr)
        unlimited = self.settings.without_limits()
        settings = unlimited._replace(budget=np.int32(min(budget, unlimited.budget)))
        self.at = self.loop.resume(self._prepared(settings), self.at)
        self.run_to(settings, int(arrays["best.nfev"]))
        # A batch that was asked for under those settings may exceed this budget.
        self.at, self.uncut = (self.loop.resume(self._context, at) for at in (self.at, self.uncut))

    def _agrees(self, arrays: Arrays) -> bool:
        minima, ledger = jax.device_get(self._minima(self.at)), self.ledger
        pairs = (
            (ledger.x[: len(arrays["best.x"])], "best.x"),
            (ledger.nfev, "best.nfev"),
            (minima.fun[: minima.count], "minima.value"),
        )
        return all(np.array_equal(found, arrays[name]) for found, name in pairs)
