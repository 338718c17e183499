"""The search of a black box, which is called once for each live row, here or in workers."""

import contextlib
import itertools
import math
import queue
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from jaxglob.blackboxes.calls import HostModel
from jaxglob.blackboxes.differences import Differences
from jaxglob.blackboxes.workers import Workers
from jaxglob.checkpoint.evidence import change_at_best
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.protocol import Evaluate
from jaxglob.engine.settings import Plan, Settings
from jaxglob.run.course import STRETCH_SECONDS
from jaxglob.run.sheet import Sheet, SheetCourse

# Without a batch_size, the points that workers have under way hold at most this many coordinates.
SENT_COORDINATES = 2**23
# How long past `max_time` workers are awaited: while none has answered yet, and at the least after that.
FIRST_CALL_SECONDS, LAST_CALL_SECONDS = 10.0, 1.0


class _Job(NamedTuple):
    x: np.ndarray
    futures: list[Future[Any] | None]
    """One for each call of the point, or None for a call that runs in this process."""
    start: float

    def sent(self) -> list[Future[Any]]:
        return [future for future in self.futures if future is not None]

    def ends_by(self, deadline: float) -> bool:
        for future in self.sent():
            with contextlib.suppress(TimeoutError, CancelledError):
                future.exception(None if deadline == math.inf else max(0, deadline - monotonic()))
        return all(future.done() for future in self.sent())


class BlackBoxCourse(SheetCourse):
    def __init__(self, plan: Plan, settings: Settings, model: HostModel, batch_size: int | None) -> None:
        self._model = model
        self._workers = Workers(model.boxes)
        self._capacity = self._workers.capacity and (
            batch_size or max(1, min(self._workers.capacity, SENT_COORDINATES // plan.variables.layout.size))
        )
        self._jobs: dict[int, _Job] = {}
        self._ready: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._differences = Differences() if plan.least_squares and plan.difference_points else None
        self._deadline = math.inf
        self._longest_call = 0.0
        super().__init__(plan, settings)

    def advance(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        super().advance(deadline)

    def evaluate(self, stage: Evaluate, until: float) -> bool:
        """A stretch ends with its batch, since the calls may be dear."""
        super().evaluate(stage, until)
        return False

    def stop(self, *, wait: bool) -> None:
        for row, job in list(self._jobs.items()):
            if all([future.cancel() for future in job.sent()]):  # noqa: C419 (every one must be cancelled)
                del self._jobs[row]
        # Past the time limit, a call that takes much longer than any other has is taken to hang.
        patience = (
            max(LAST_CALL_SECONDS, 2 * self._longest_call) if self._longest_call else FIRST_CALL_SECONDS
        )
        abandoned = False
        for row, job in list(self._jobs.items()):
            if job.ends_by(self._deadline + patience if wait else 0):
                # The search is ending for another reason, which a second error should not hide.
                with contextlib.suppress(Exception):
                    self._collect(row, job)
            else:
                abandoned = True
                self.failed = (*self.failed, row)
            del self._jobs[row]
        self._workers.close(kill=abandoned)

    def snapshot(self) -> Arrays:
        return super().snapshot() | (self._differences.snapshot() if self._differences else {})

    def restore(self, arrays: Arrays) -> bool:
        if (restored := super().restore(arrays)) and self._differences:
            self._differences.restore(arrays)
        return restored

    def difference(self, arrays: Arrays) -> str | None:
        stored = np.array([arrays["best.value"], arrays["best.maxcv"]])
        if not np.isfinite(stored[0]):
            return None  # Nothing was found, so nothing is stale.
        return change_at_best(stored, arrays["best.x"], self._probe, arrays["best.history_value"])

    def _probe(self, x: np.ndarray) -> np.ndarray:
        """The value and the largest violation at the allowed point nearest to `x`, outside the search."""
        x = self.driver.coordinates.user.project(x)
        with contextlib.closing(self._workers) as workers:
            outcomes = (workers.outcome(call, workers.submit(call)) for call in self._model.calls(x, False))
            outputs, _ = self._model.answer(x, False, outcomes)
        excess = np.where(self._model.equality, np.abs(outputs.constraints), outputs.constraints)
        return np.array([outputs.value, excess.max(initial=0)], x.dtype)

    def fill(self, sheet: Sheet, until: float) -> None:
        self._derivatives = sheet.has_derivatives
        if sheet.rows.moved is not None and sheet.nfev == 0:
            # The dtype of the first answer sets the steps of the difference points that follow it.
            self._answer(sheet, sheet.waiting()[:1], until)
            if sheet.nfev == 0 or monotonic() >= until:
                return
        self._answer(sheet, sheet.waiting(), until)

    def _answer(self, sheet: Sheet, rows: np.ndarray, until: float) -> None:
        rows = rows[~np.isin(rows, list(self._jobs))] if self._jobs else rows
        self._model.lengthen(sheet.rows, rows)
        (self._share if self._capacity else self._evaluate_here)(sheet.points(rows), until)

    def _take_in(self, row: int, x: np.ndarray, futures: Iterable[Future[Any] | None]) -> None:
        """Record the answer at a point. A call that has no future is made now, in this process."""
        sheet = self.sheet
        assert sheet is not None
        try:
            outcomes = map(self._workers.outcome, self._model.calls(x, self._derivatives), futures)
            outputs, residuals = self._model.answer(x, self._derivatives, outcomes)
            differences = self._differences if sheet.stage.gradient else None
            if differences and (found := differences.add(sheet.rows, row, residuals)):
                sheet.record_derivatives(*found)
            sheet.record(row, outputs)
        except BaseException:
            self.failed = (*self.failed, row)
            raise

    def _evaluate_here(self, points: Iterator[tuple[int, np.ndarray]], until: float) -> None:
        for row, x in points:
            self._take_in(row, x, itertools.repeat(None))
            if monotonic() >= until:
                return

    def _share(self, points: Iterator[tuple[int, np.ndarray]], until: float) -> None:
        while True:
            for row, x in itertools.islice(points, self._capacity - len(self._jobs)):
                self._send(row, x)
            if not self._jobs:
                return
            try:
                row = self._ready.get(timeout=min(max(0, self._limit(until) - monotonic()), STRETCH_SECONDS))
            except queue.Empty:
                row = -1
            # A row is reported once for each of its calls.
            if row in self._jobs and self._jobs[row].ends_by(0):
                self._collect(row, self._jobs.pop(row))
            if monotonic() >= self._limit(until):
                return

    def _limit(self, until: float) -> float:
        """However short the time, a search tries for one value."""
        return until if self._longest_call or self.nfev else self._deadline + FIRST_CALL_SECONDS

    def _send(self, row: int, x: np.ndarray) -> None:
        job = self._jobs[row] = _Job(x, [], monotonic())
        job.futures.extend(map(self._workers.submit, self._model.calls(x, self._derivatives)))
        for future in job.sent():
            future.add_done_callback(lambda _: self._ready.put(row))
        if not job.sent():
            self._ready.put(row)

    def _collect(self, row: int, job: _Job) -> None:
        self._longest_call = max(self._longest_call, monotonic() - job.start, 1e-9)
        self._take_in(row, job.x, job.futures)
