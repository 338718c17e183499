"""Saving a search and resuming it.

The arrays `best.*` (the latest ledger) and `minima.*` mean the same for every method and every later version.
`run.*` is the state from which the search goes on exactly. When a method's state changes, it adds to its
class attribute `migrations` a function from the old arrays to the new. Where the state still does not fit,
the method starts afresh, and the counts, the history, the best point and the minima are kept.
"""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

from jaxglob.checkpoint import storage
from jaxglob.checkpoint.evidence import Program, changed_part
from jaxglob.checkpoint.identity import Identity, identify_search
from jaxglob.checkpoint.lock import Lock
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.archive import Archive
from jaxglob.engine.driver import Run
from jaxglob.engine.ledger import Ledger
from jaxglob.engine.result import Minima
from jaxglob.engine.settings import Plan, Settings


class Resumable(Protocol):
    def snapshot(self) -> tuple[Ledger, Minima, Arrays]:
        """The latest ledger and minima, and all else that `restore` needs."""

    def difference(self, arrays: Arrays) -> str | None: ...

    def restore(self, arrays: Arrays) -> bool: ...

    def restart(self, settings: Settings, arrays: Arrays) -> None: ...


def _read_path(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, or None; got {checkpoint!r:.80}.")
    path = Path(checkpoint).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"checkpoint must name a file, such as 'run.npz', which {path} is not.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of the checkpoint, {path.parent}, does not exist. Create it.")
    return path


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
        self._path, self._settings, self._variables = _read_path(path), settings, plan.variables
        self._identity = identify_search(plan, settings) | functions
        self._migrations = getattr(plan.method.unflatten(settings.options), "migrations", ())
        self._program = program or {}
        self._shapes: dict[str, Any] = {}
        self._lock = Lock(self._path) if exclusive else None
        # Read at once, so that a wrong file is refused before anything is compiled or called.
        try:
            self._seal = storage.seal(self._path)
            self._stored = None if self._seal is None else self._read()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._lock:
            self._lock.release()

    def shaped(self, plan: Plan) -> Plan:
        """The plan with the padding and the lanes of the stored search, which keeps them to its end."""
        if self._stored is None:
            self._shapes = {"room": plan.room, "widest": plan.widest}
            return plan
        self._shapes = storage.from_json(self._stored["header"]).get("shapes", {})
        if not self._shapes:
            # Files without them were not padded, and took their lanes from the default backend.
            return plan._replace(room=None, widest=None, on_accelerator=jax.default_backend() != "cpu")
        return plan._replace(
            room=self._shapes["room"] and tuple(self._shapes["room"]), widest=self._shapes["widest"]
        )

    def save(self, search: Resumable) -> None:
        ledger, minima, arrays = search.snapshot()
        count = int(minima.count)
        leaves = jax.tree.leaves(minima.x)
        points = [np.asarray(leaf)[:count].reshape(count, leaf.size // len(leaf)) for leaf in leaves]
        found = {"minima.x": np.concatenate(points, axis=1), "minima.value": np.asarray(minima.fun)[:count]}
        header = storage.to_json(
            {
                "identity": self._identity,
                "migrations": len(self._migrations),
                "program": self._program,
                "shapes": self._shapes,
            }
        )
        with contextlib.ExitStack() as stack:
            if self._lock is None:
                stack.callback(Lock(self._path).release)
            if storage.seal(self._path) not in (self._seal, None):
                fault = "was written by another run since this one opened it"
                raise storage.refusal(self._path, fault, "Open it again to go on from there")
            try:
                storage.write(
                    self._path, {"header": header} | storage.by_name("best", ledger) | found | arrays
                )
            finally:
                self._seal = storage.seal(self._path)

    def resume(self, search: Resumable) -> None:
        """Bring `search` to where the file left off, if there is one."""
        arrays, self._stored = self._stored, None
        if arrays is None:
            return
        if difference := search.difference(arrays):
            raise self._other_problem(difference)
        # The file is in the user's units, and `salvage` fills archives that are in the method's.
        points, columns = arrays["minima.x"].copy(), list(self._variables.logarithmic)
        points[:, columns] = np.log(points[:, columns])
        arrays = arrays | {"minima.x": points}
        if not search.restore(arrays):
            warnings.warn(
                f"The method's state in {self._path} is from another version of jaxglob or another kind of "
                "device. The method starts afresh, and keeps the best point, the minima and the counts.",
                stacklevel=4,
            )
            # With the old key it would evaluate the same points again.
            key = self._settings.key ^ np.array([arrays["best.nfev"], 0], np.uint32)
            search.restart(self._settings._replace(key=key), arrays)

    def _read(self) -> Arrays:
        arrays = storage.read(self._path)
        header, nfev = storage.from_json(arrays["header"]), int(arrays["best.nfev"])
        for part in header["identity"] | self._identity:
            stored, given = header["identity"].get(part, "absent"), self._identity.get(part, "absent")
            if given != stored:
                is_digest = stored.startswith("#") or given.startswith("#")
                raise self._other_problem(
                    f"it differs in {part}" + ("" if is_digest else f" ({stored}, not {given})")
                )
        if changed := changed_part(header.get("program", {}), self._program):
            raise self._other_problem(f"the {changed} of fun or of a constraint have changed")
        if self._settings.budget < nfev:
            fault = f"already holds {nfev} evaluations, more than max_evals={self._settings.budget}"
            raise storage.refusal(self._path, fault, "Raise max_evals, which counts them too")
        if header["migrations"] > len(self._migrations):
            raise storage.refusal(self._path, "holds the state of a newer jaxglob", "Upgrade jaxglob")
        for migrate in self._migrations[header["migrations"] :]:
            arrays = migrate(arrays)
        return arrays

    def _other_problem(self, difference: str) -> ValueError:
        fault = f"is from another problem: {difference}"
        return storage.refusal(self._path, fault, "Repeat the call that wrote it")


def salvage(run: Run, arrays: Arrays) -> Run:
    """`run` with the stored ledger, and with the stored minima in the method's archives. `run` may be padded."""
    n = len(arrays["best.x"])

    def fill(node: Any) -> Any:
        if not isinstance(node, Archive) or node.value.ndim != 1:
            return node
        x, value = np.array(node.x), np.full(len(node.value), np.inf, node.value.dtype)
        count = min(len(value), len(arrays["minima.value"]))
        x[:count, :n], value[:count] = arrays["minima.x"][:count], arrays["minima.value"][:count]
        return Archive(x, value)  # type: ignore[arg-type]

    state = jax.tree.map(fill, run.state, is_leaf=lambda node: isinstance(node, Archive))
    padded = {
        name: np.concatenate([arrays[name], leaf[n:]])
        for name, leaf in (("best.x", run.ledger.x), ("best.spans", run.ledger.spans))
        if name in arrays and leaf is not None
    }
    return Run(state, storage.filled("best", run.ledger, arrays | padded))
