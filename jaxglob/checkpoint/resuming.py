"""Saving a search and resuming it.

A file holds the `findings`, which mean the same for every method and version, and the state from which the search goes
on exactly. Where that state is of another version or does not fit, the method starts afresh from the findings.
"""

import contextlib
import os
from pathlib import Path
from typing import Any, Protocol

from jaxglob.checkpoint import storage
from jaxglob.checkpoint.evidence import Program, changed_part
from jaxglob.checkpoint.findings import salvaged, stored_findings
from jaxglob.checkpoint.identity import Identity, differing_part, identify_search
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.driver import Driver, Run
from jaxglob.engine.settings import Plan, Settings

STATE_VERSION = 2
"""Raise it when the meaning of any method's state changes."""


class Resumable(Protocol):
    """See `run.course.Course`."""

    driver: Driver
    run: Run

    def latest(self) -> Run: ...

    def snapshot(self) -> Arrays: ...

    def difference(self, arrays: Arrays) -> str | None: ...

    def restore(self, arrays: Arrays) -> bool: ...

    def restart(self, run: Run, arrays: Arrays) -> None: ...


def _read_path(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, or None; got {checkpoint!r:.80}.")
    path = Path(checkpoint).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"checkpoint must name a file, such as 'run.npz', which {path} is not.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of the checkpoint, {path.parent}, does not exist. Create it.")
    return path


def locked(path: Path) -> contextlib.ExitStack:
    """Keeps other runs off the checkpoint until it is closed, or until this process dies."""
    import filelock

    stack = contextlib.ExitStack()
    # On a file of its own, because each save replaces the checkpoint.
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), blocking=False)
    try:
        stack.enter_context(lock)
    except filelock.Timeout:
        raise storage.refusal(path, "is in use by another run", "Wait until that ends") from None
    return stack


def stored_identity(checkpoint: Any) -> Identity:
    """That of the run that wrote the file. It is empty if there is no checkpoint or no file."""
    arrays = _read_if_any(checkpoint)
    return storage.from_json(arrays["header"])["identity"] if arrays else {}


def stored_count(checkpoint: Any) -> int:
    return int(_read_if_any(checkpoint).get("best.nfev", 0))


def _read_if_any(checkpoint: Any) -> Arrays:
    return storage.read(path) if checkpoint is not None and (path := _read_path(checkpoint)).exists() else {}


class Checkpoint:
    """With `exclusive`, no other run may use the file until `close`.

    Without it, for searches that have no end, several may read the file, and the first to save owns it.
    """

    def __init__(
        self,
        path: Any,
        plan: Plan,
        settings: Settings,
        functions: Identity,
        program: Program | None = None,
        *,
        exclusive: bool = False,
    ) -> None:
        self._path = _read_path(path)
        self._settings = settings
        self._identity = identify_search(plan, settings) | functions
        self._program = program or {}
        # A finished run can still be read from a folder in which nothing can be saved.
        self._lock = locked(self._path) if exclusive and os.access(self._path.parent, os.W_OK) else None
        # Read at once, so that a wrong file is refused before anything is compiled or called.
        try:
            self._seal = storage.seal(self._path)
            self._stored = None if self._seal is None else self._read()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._lock:
            self._lock.close()

    def shaped(self, plan: Plan) -> Plan:
        """The plan with the lanes of the stored search, unless that ran on another kind of device."""
        header = storage.from_json(self._stored["header"]) if self._stored else {}
        is_alike = header.get("on_accelerator") == plan.on_accelerator
        return plan._replace(lanes=header["lanes"]) if is_alike else plan

    def save(self, search: Resumable) -> None:
        header = {
            "identity": self._identity,
            "program": self._program,
            "state": STATE_VERSION,
            "lanes": search.driver.plan.lanes,
            "on_accelerator": search.driver.plan.on_accelerator,
        }
        arrays = {"header": storage.to_json(header)}
        arrays |= stored_findings(search.driver, search.latest()) | search.snapshot()
        with contextlib.nullcontext() if self._lock else locked(self._path):
            if storage.seal(self._path) not in (self._seal, None):
                fault = "was written by another run since this one opened it"
                raise storage.refusal(self._path, fault, "Open it again to go on from there")
            try:
                storage.write(self._path, arrays)
            finally:
                self._seal = storage.seal(self._path)

    def resume(self, search: Resumable) -> int:
        """Bring `search` to where the file left off, if there is one. Returns the `nfev` that the file holds."""
        arrays, self._stored = self._stored, None
        if arrays is None:
            return 0
        if difference := search.difference(arrays):
            raise self._other_problem(difference)
        blank = search.run
        version = storage.from_json(arrays["header"]).get("state")
        if version != STATE_VERSION or not search.restore(arrays):
            search.restart(salvaged(search.driver, blank, arrays), arrays)
        return int(arrays["best.nfev"])

    def _read(self) -> Arrays:
        arrays = storage.read(self._path)
        header = storage.from_json(arrays["header"])
        nfev = int(arrays["best.nfev"])
        if part := differing_part(header["identity"], self._identity, self._settings):
            raise self._other_problem(f"it differs in {part}")
        if changed := changed_part(header.get("program", {}), self._program):
            raise self._other_problem(f"the {changed} of fun or of a constraint have changed")
        if self._settings.budget < nfev:
            fault = f"already holds {nfev} evaluations, more than max_evals={self._settings.budget}"
            raise storage.refusal(self._path, fault, "Raise max_evals, which counts them too")
        return arrays

    def _other_problem(self, difference: str) -> ValueError:
        fault = f"is from another problem: {difference}"
        return storage.refusal(self._path, fault, "Repeat the call that wrote it")
