"""What Python does between stretches of a search: time limit, callback, progress, checkpoint and Ctrl-C."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.checkpoint.resuming import Checkpoint
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import NO_BUDGET
from jaxglob.run.course import Course

# A checkpoint is saved this often, or less if saving would take more than this share of the time.
SAVE_SECONDS, SAVE_SHARE = 2.0, 0.01


class Monitor(NamedTuple):
    max_time: float | None
    callback: Callable[[Result], Any] | None
    progress: bool
    checkpoint: Any
    """The path of the file, or None."""

    @property
    def is_on(self) -> bool:
        return self.progress or any(
            each is not None for each in (self.max_time, self.callback, self.checkpoint)
        )

    def run(self, search: Course, checkpoint: Checkpoint | None) -> Result:
        saver = _Saver(checkpoint, search, checkpoint.resume(search) if checkpoint else 0)
        try:
            with _progress_bar(search) if self.progress else contextlib.nullcontext(lambda: None) as show:
                status = self._watch(search, saver, show)
            saver.save()
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
            search.stop(wait=False)
            with _keeping_result(search):
                saver.save()
        except BaseException as error:
            with contextlib.suppress(KeyboardInterrupt):
                search.stop(wait=isinstance(error, Exception))
            search.stop(wait=False)
            _attach_result(error, search)
            with _keeping_result(search):
                saver.save()
            raise
        return _ended_by(status, search.result())

    def _watch(self, search: Course, saver: "_Saver", show: Callable[[], None]) -> Status:
        """Drive the search until it ends, which gives RUNNING, or until there is a reason to stop it."""
        deadline = monotonic() + (math.inf if self.max_time is None else self.max_time)
        status = Status.RUNNING
        while search.running and status == Status.RUNNING:
            nfev = search.nfev
            # However short the time, a stretch evaluates one point.
            search.advance(deadline + search.compile_seconds)
            show()
            if monotonic() >= deadline + search.compile_seconds:
                status = Status.MAX_TIME
            if search.nfev > nfev and self._callback_stops(search):
                status = Status.CALLBACK
            saver.save_if_due()
        search.stop(wait=True)
        return status

    def _callback_stops(self, search: Course) -> bool:
        try:
            if self.callback is not None:
                self.callback(search.result())
        except StopIteration:
            return True
        return False


class _Saver:
    def __init__(self, checkpoint: Checkpoint | None, search: Course, saved_nfev: int) -> None:
        self._checkpoint, self._search, self._saved_nfev = checkpoint, search, saved_nfev
        # The first save comes at once, so that a path that cannot be written fails before much is at stake.
        self._due = -math.inf

    def save_if_due(self) -> None:
        if monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self._checkpoint is None or self._search.nfev == self._saved_nfev:
            return
        start = monotonic()
        try:
            self._checkpoint.save(self._search)
        except Exception:
            self._checkpoint = None  # The run ends with this error, which a last save would only repeat.
            raise
        is_first, self._saved_nfev = self._due == -math.inf, self._search.nfev
        # The first save may compile the function, so it says nothing of the next.
        self._due = start + max(SAVE_SECONDS, 0 if is_first else (monotonic() - start) / SAVE_SHARE)


@contextlib.contextmanager
def _progress_bar(search: Course) -> Iterator[Callable[[], None]]:
    from tqdm.auto import tqdm

    total = search.budget if search.budget < NO_BUDGET - 1 else None
    with tqdm(total=total, initial=search.nfev, unit=" evals", unit_scale=True, miniters=0) as bar:

        def show() -> None:
            value, maxcv = float(search.run.ledger.value), float(search.run.ledger.maxcv)
            bar.set_postfix_str(
                f"best={value:.8g}" + (f", maxcv={maxcv:.2g}" if maxcv else ""), refresh=False
            )
            bar.update(search.nfev - bar.n)

        try:
            yield show
        finally:
            show()


@contextlib.contextmanager
def _keeping_result(search: Course) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _attach_result(error, search)
        raise


def _attach_result(error: BaseException, search: Course) -> None:
    result = _ended_by(Status.INTERRUPTED, search.result())
    # Not `setattr` or `add_note`, which an exception that is a frozen dataclass refuses.
    vars(error)["best_result"] = result
    vars(error).setdefault("__notes__", []).append(
        f"jaxglob had reached fun = {result.fun} after {result.nfev} evaluations. That result is in the "
        "attribute best_result of this exception."
    )


def _ended_by(status: Status, result: Result) -> Result:
    """The result with the reason why Python stopped the search, unless the search had ended by itself."""
    if status == Status.RUNNING:
        return result
    if status != Status.INTERRUPTED:
        if int(result.status) != Status.RUNNING:
            return result
        if not np.isfinite(np.asarray(result.fun)):
            status = Status.NO_FINITE_VALUE
        elif int(result.minima.count) == 0:
            status = Status.INFEASIBLE
    code = np.asarray(status, np.int32)
    return dataclasses.replace(
        result, status=jax.device_put(code) if isinstance(result.status, jax.Array) else code
    )
