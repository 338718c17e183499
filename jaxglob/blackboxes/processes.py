"""A pool of processes, in which a call that hangs or dies costs only its own process.

In the usual pools such a call breaks all the others, and nothing tells which one it was.
"""

import contextlib
import functools
import math
import os
import pickle
import signal
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from time import monotonic
from typing import Any

import cloudpickle
from loky import BrokenProcessPool
from loky.backend import get_context
from loky.backend.utils import kill_process_tree
from loky.process_executor import TerminatedWorkerError

from jaxglob.blackboxes import remote

cloudpickle.register_pickle_by_value(remote)

# The end of a pipe does not show a worker's death while a process that it forked lives on.
POLL_SECONDS = 0.5
EXIT_SECONDS = 10


class Hung(Exception):
    """A call outlasted its timeout."""


class ProcessPool:
    """A thread for each process waits for its replies. Messages are those of `remote.serve`."""

    def __init__(self, count: int, environment: dict[str, str]) -> None:
        self._threads = ThreadPoolExecutor(count, "jaxglob")
        self._environment = environment
        self._workers: dict[int, _Worker] = {}
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, message: bytes, timeout: float | None) -> Future[bytes]:
        return self._threads.submit(self._run, message, timeout or math.inf)

    def close(self, *, kill: bool) -> None:
        with self._lock:
            self._closed = True
        try:
            for worker in self._workers.values():
                worker.kill() if kill else worker.dismiss()
            self._threads.shutdown(cancel_futures=True)
        finally:
            for worker in self._workers.values():
                worker.close()

    def _run(self, message: bytes, timeout: float) -> bytes:
        with self._lock:
            if self._closed:
                raise CancelledError
            worker = self._workers.get(threading.get_ident())
            if worker is None or not worker.is_alive():
                if worker:
                    worker.close()
                worker = self._workers[threading.get_ident()] = _Worker(self._environment)
        return worker.call(message, timeout)


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        # Unlike the standard processes, those of loky need no `__main__` guard and are safe beside threads.
        context = get_context("loky")
        self._connection, theirs = context.Pipe()
        watched, self._lifeline = context.Pipe(duplex=False)
        self._process = context.Process(
            target=by_value(remote.serve), args=(theirs, watched), env=environment
        )
        self._process.start()
        theirs.close()
        watched.close()
        self.is_alive = self._process.is_alive
        self._killing = threading.Lock()

    def call(self, message: bytes, timeout: float) -> bytes:
        """The time runs from when the function is loaded, so that slow imports make no point bad."""
        try:
            self._connection.send_bytes(message)
            self._receive(math.inf)
        except (EOFError, OSError):
            raise BrokenProcessPool(f"A worker {self._death()} before it had loaded the black box.") from None
        try:
            return self._receive(monotonic() + timeout)
        except (EOFError, OSError):
            raise TerminatedWorkerError(f"A worker {self._death()} in a call of the black box.") from None

    def dismiss(self) -> None:
        with contextlib.suppress(OSError):
            self._connection.send_bytes(remote.STOP)

    def kill(self) -> None:
        """With all that it has started."""
        # The pool and the thread that waits for this worker may both come here.
        with self._killing:
            if os.name != "posix":
                kill_process_tree(self._process)
            elif self.is_alive():
                for send in (os.killpg, os.kill):  # One that is only starting has no group yet.
                    with contextlib.suppress(OSError):
                        send(self._process.pid, signal.SIGKILL)
            self._process.join()
            self._lifeline.close()

    def close(self) -> None:
        self._process.join(EXIT_SECONDS)
        self.kill()
        self._connection.close()

    def _receive(self, deadline: float) -> bytes:
        while not self._connection.poll(max(0, min(POLL_SECONDS, deadline - monotonic()))):
            if not self.is_alive():
                raise EOFError
            if monotonic() >= deadline:
                self.kill()
                raise Hung
        return self._connection.recv_bytes()

    def _death(self) -> str:
        self._process.join(POLL_SECONDS)
        self.kill()
        code = self._process.exitcode or 0
        return f"was killed ({signal.strsignal(-code)})" if code < 0 else f"exited with status {code}"


class _ByValue:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._pickled = cloudpickle.dumps(function)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._pickled,)


@functools.cache
def by_value(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of `remote` in a form that any pickler sends with its code."""
    return _ByValue(function)
