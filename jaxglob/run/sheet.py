"""A search whose points are evaluated outside JAX, one by one and in any order."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxglob.checkpoint import storage
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.driver import Driver, Run
from jaxglob.engine.protocol import Evaluate, Stage
from jaxglob.engine.rows import Rows
from jaxglob.model.model import Outputs
from jaxglob.run.course import Course


class Sheet:
    """The answers so far to the batch that a run asks for. It is whole whatever the budget, so any can resume it."""

    def __init__(self, driver: Driver, before: Run) -> None:
        stage, plan = driver.due_on_host(before), driver.plan
        assert isinstance(stage, Evaluate)
        self.before, self.stage, self._limit = before, stage, int(driver.limit)
        self.asked, self.rows = driver.ask(stage, before)
        self.has_derivatives = stage.gradient and self.rows.moved is None
        (points, size), rows, dtype = self.rows.x.shape, len(self.rows.live), self.rows.x.dtype

        def blank(is_wanted: bool, *shape: int) -> np.ndarray | None:
            return np.full(shape, np.nan, dtype) if is_wanted else None

        self._outputs = Outputs(
            value=blank(True, rows),
            constraints=blank(True, rows, len(plan.equality)),
            aux=np.full(rows, None),
            gradient=blank(stage.gradient, points, size),
            jacobian=blank(stage.gradient, points, len(plan.equality), size),
            curvature=blank(stage.gradient and plan.least_squares, points, size, size),
        )
        self._wanted = dict.fromkeys(np.flatnonzero(self.rows.live).tolist())
        self._final_nfev = int(before.ledger.nfev) + len(self._wanted)

    @property
    def nfev(self) -> int:
        return self._final_nfev - len(self._wanted)

    @property
    def is_complete(self) -> bool:
        return not self._wanted or self.nfev >= self._limit

    def waiting(self) -> np.ndarray:
        """The rows that have no answer yet and are within the budget."""
        return np.fromiter(self._wanted, int)[: self._limit - self.nfev]

    def points(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each of `rows`, with its flat point."""
        (points, moved, _), per_point = self.rows, self.rows.per_point
        for row in rows.tolist():
            point, offset = divmod(row, per_point)
            x = points[point].copy()
            if offset:
                x[(offset - 1) % len(x)] = moved[point].flat[offset - 1]
            yield row, x

    def record(self, row: int, outputs: Outputs) -> None:
        own = self._outputs
        own.value[row], own.constraints[row], own.aux[row] = outputs[:3]
        if self.has_derivatives:
            own.jacobian[row] = np.reshape(outputs.jacobian, own.jacobian.shape[1:])
            self.record_derivatives(row, outputs.gradient, outputs.curvature)
        self._wanted.pop(row, None)

    def record_derivatives(self, point: int, gradient: np.ndarray, curvature: np.ndarray | None) -> None:
        """At one of the queried points. A sum of squares has no usable gradient without them."""
        self._outputs.gradient[point] = gradient
        if curvature is not None:
            self._outputs.curvature[point] = curvature

    def answered(self, failed: Sequence[int] = ()) -> tuple[Run, Rows, Outputs]:
        """As `Driver.tell` takes them. The `failed` rows count as bad points."""
        live = self.rows.live.copy()
        live[[row for row in self._wanted if row not in failed]] = False
        asked = self.asked
        if asked.ledger.nfev == 0:
            # While no value is finite, the result is the first point.
            asked = asked._replace(ledger=asked.ledger._replace(aux=self._outputs.aux[0]))
        return asked, self.rows._replace(live=live), self._outputs

    def snapshot(self) -> Arrays:
        stored = self.answered()[1], self._outputs._replace(aux=None)
        return storage.by_name("sheet", stored) | storage.pack("auxes", self._outputs.aux.tolist())

    def restore(self, arrays: Arrays) -> bool:
        """Take in the stored answers, or return False if they do not fit."""
        model = self.rows, self._outputs._replace(aux=None)
        if not storage.fits("sheet", model, arrays):
            return False
        rows, outputs = storage.filled("sheet", model, arrays)
        auxes = np.fromiter(storage.unpack("auxes", arrays), object)
        # The stored points too, since another machine may round them otherwise.
        self.rows, self._outputs = rows._replace(live=self.rows.live), outputs._replace(aux=auxes)
        self._wanted = dict.fromkeys(row for row in self._wanted if not rows.live[row])
        return True


class SheetCourse(Course):
    """By itself it evaluates nothing: it stops at each batch, until answers are recorded on its `sheet`."""

    sheet: Sheet | None = None
    """The latest batch. It outlives the search, for a larger budget would want more of it."""
    failed: Sequence[int] = ()
    """Rows whose call began and gave nothing. The result counts them, and a resumed run tries again."""

    @property
    def open_sheet(self) -> Sheet | None:
        return self.sheet if self.sheet and self.sheet.before is self.run else None

    @property
    def nfev(self) -> int:
        return self.open_sheet.nfev if self.open_sheet else super().nfev

    def due(self) -> Stage:
        return self.driver.due_on_host(self.run)

    def evaluate(self, stage: Evaluate, until: float) -> bool:
        sheet = self.sheet = self.open_sheet or Sheet(self.driver, self.run)
        if not sheet.is_complete:
            self.fill(sheet, until)
        if sheet.is_complete:
            self.run = self.driver.tell(stage, *sheet.answered())
        return sheet.is_complete

    def fill(self, sheet: Sheet, until: float) -> None:
        """Record some answers."""

    def latest(self, with_failures: bool = False) -> Run:
        """An incomplete batch counts only for the ledger: the method would take its missing rows for failures."""
        if (sheet := self.open_sheet) is None:
            return self.run
        answered = sheet.answered(self.failed if with_failures else ())
        return self.run._replace(ledger=self.driver.recorded(sheet.stage, *answered)[0])

    def snapshot(self) -> Arrays:
        run = self.sheet.before if self.sheet else self.run
        auxes = storage.pack("run_aux", run.ledger.aux) | storage.pack("best_aux", self.latest().ledger.aux)
        return (
            storage.by_name("run", run.with_aux(None)) | auxes | (self.sheet.snapshot() if self.sheet else {})
        )

    def restore(self, arrays: Arrays) -> bool:
        if not super().restore(arrays):
            return False
        self.run = self.run.with_aux(storage.unpack("run_aux", arrays))
        if "auxes" in arrays:
            self.sheet = sheet = Sheet(self.driver, self.run)
            if not sheet.restore(arrays):
                return False
            if sheet.is_complete:
                self.run = self.driver.tell(sheet.stage, *sheet.answered())
        return True

    def restart(self, run: Run, arrays: Arrays) -> None:
        self.run, self.sheet = run.with_aux(storage.unpack("best_aux", arrays)), None
