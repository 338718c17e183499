"""A method's step, compiled apart from any objective, and so only once a machine for each plan."""

import collections
import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import Plan, Settings
from jaxglob.solvers import cache, notice
from jaxglob.solvers.compiling import compile_for, in_thread
from jaxglob.solvers.packing import Buffers
from jaxglob.solvers.parts import NONE, Parts, gauge
from jaxglob.xla import unstable
from jaxglob.xla.client import stepping_device

MOST_LOADED = 32

Contexts = tuple[Buffers, Buffers]
"""For `tell` and for `ask`. A black box asks for whole batches, whatever the budget."""
Asked = tuple[Buffers, Any]
"""The state, and the query that `Batch.rows_in` reads."""


class Solver:
    """Programs on packed states. None changes its inputs, so an earlier state stays whole."""

    def __init__(self, plan: Plan, settings: Settings, device: Any, name: str | None) -> None:
        """`name` is that of its entry on disk, if it may have one."""
        self.device, self._name, self._dtype = device, name, settings.box.dtype
        self._new_parts = functools.partial(Parts, plan, settings, device.platform == "cpu")
        self._parts: Parts | None = None
        self._code: dict[str, Any] = {}
        """The programs as they are on disk."""
        self._pending: dict[str, Future[Any]] = {}
        self._programs: dict[str, Any] = {}
        self._ready: set[bool] = set()
        self._blanks: dict[int, Any] = {}
        self._lock, self._stored = threading.RLock(), (0, 0)
        self._yes, self._no = self.put((np.True_, np.False_))
        if name is not None and (payload := cache.read(name)) is not None:
            with contextlib.suppress(Exception):
                outline, modules, self._code = pickle.loads(payload)
                self._parts, self._stored = (
                    self._new_parts((outline, modules)),
                    (len(modules), len(self._code)),
                )

    @property
    def parts(self) -> Parts:
        with self._lock:
            self._parts = self._parts or self._new_parts()
        return self._parts

    def made_ready(self, has_opening: bool, meanwhile: Callable[[], Any] = lambda: None) -> Any:
        """Load or compile the programs in other threads, and return what `meanwhile` does in this one.

        The stage that evaluates several starts is compiled only once a search has them.
        """
        if has_opening in self._ready:
            return meanwhile()
        is_at_hand = self._parts is not None and set(self._names(has_opening)) <= {
            *self._code,
            *self._programs,
        }
        with notice.compiling(not is_at_hand), self._lock:
            names = self._names(has_opening)
            try:
                for name in names:
                    self._pending[name] = self._pending.get(name) or self._begun(name)
                try:
                    outcome = meanwhile()
                except Exception:
                    self._wait(names)  # The solver is stored all the same.
                    raise
                self._wait(names)
            except KeyboardInterrupt:
                # The end of the process waits for whatever is not cancelled.
                self._pending = {name: job for name, job in self._pending.items() if not job.cancel()}
                raise
        self._ready.add(has_opening)
        return outcome

    def store(self) -> None:
        """Write all that has been traced and compiled so far, if that is more than the entry holds."""
        if self._name is None or cache.writable_folder() is None:
            return
        with self._lock:
            for name in self._programs.keys() - self._code.keys():
                with contextlib.suppress(Exception):  # Not every backend or JAX can serialise a program.
                    self._code[name] = unstable.serialize(self._programs[name])
            if (counts := (len(self.parts.modules), len(self._code))) != self._stored:
                self._stored = counts
                with contextlib.suppress(Exception):
                    cache.write(
                        self._name, pickle.dumps((self.parts.outline, self.parts.modules, self._code))
                    )

    def put(self, tree: Any) -> Any:
        return jax.device_put(tree, self.device)

    def prepare(self, settings: Settings) -> Buffers:
        """The context that the other programs take."""
        return self._programs["prepare"](self._outline.packings["settings"].pack(settings))

    def start(self, context: Buffers) -> Buffers:
        return self._programs["start"](context)

    def ask(self, stage: int, contexts: Contexts, buffers: Buffers) -> Asked:
        if stage not in self._blanks:
            batch = self._outline.batches[stage]
            self._blanks[stage] = self.put(
                (np.zeros(batch.query_size, self._dtype), batch.blank(self._dtype))
            )
        return self._turn(stage, contexts, buffers, *self._blanks[stage], self._no)[1]

    def tell(self, stage: int, contexts: Contexts, asked: Asked, answers: Any) -> tuple[Buffers, Asked]:
        """The state after the answers. In case the stage is due again, the same call asks from there."""
        return self._turn(stage, contexts, *asked, answers, self._yes)

    def decided(self, due: int, context: Buffers, buffers: Buffers) -> tuple[Buffers, int]:
        """The state after all deciding stages from `due` on, and the evaluating stage that is due then, or NONE."""
        while due != NONE and self._outline.decides[due]:
            name = f"decide_{due}"
            buffers = self._outline.merged(name, self._programs[name](context, buffers), buffers)
            due = gauge(buffers)[0]
        return buffers, due

    def result(self, context: Buffers, buffers: Buffers) -> Result:
        """In NumPy arrays of its own, with flat points and without the aux."""
        packed = self._programs["result"](context, buffers)
        return jax.tree.map(np.array, self._outline.packings["result"].unpack(packed))

    def resumed(self, context: Buffers, buffers: Buffers) -> Buffers:
        """As the part "resume", which is not worth a program of its own."""
        run, buffers = self._outline.run_in(buffers), [np.array(buffer) for buffer in buffers]
        buffers[0][0] = run.state.stage if self.result(context, buffers).status == Status.RUNNING else NONE
        return self.put(buffers)

    def _turn(
        self, stage: int, contexts: Contexts, buffers: Buffers, *operands: Any
    ) -> tuple[Buffers, Asked]:
        told, changed, query = self._programs[f"turn_{stage}"](contexts, buffers, *operands)
        buffers = self._outline.merged(f"tell_{stage}", told, buffers)
        return buffers, (
            self._outline.merged(f"ask_{stage}", changed, buffers) if changed else buffers,
            query,
        )

    def _names(self, has_opening: bool) -> list[str]:
        """The small programs come last, so that no core waits long for the other."""
        decides = self.parts.outline.decides
        stages = [
            f"{'decide' if decides[stage] else 'turn'}_{stage}" for stage in self.parts.stages(has_opening)
        ]
        return [*sorted(stages), "result", "prepare", "start"]

    def _begun(self, name: str) -> Future[Any]:
        if name in self._code:
            devices = {"backend": self.device.client, "execution_devices": [self.device]}
            return in_thread(lambda: unstable.deserialize_and_load(*self._code[name], **devices))
        parts, (kind, _, stage) = self.parts, name.partition("_")
        # A program that JAX loaded from its own persistent cache loses its code when it is stored again. A name that
        # is new keeps that cache out of it.
        is_at_risk = self._name and jax.config.jax_compilation_cache_dir and cache.writable_folder()  # type: ignore[attr-defined]
        title = f"{kind}_{os.urandom(8).hex()}" if is_at_risk else kind
        if kind != "turn":
            return compile_for(self.device, title, parts[name], *parts.operands(name))
        context, *operands = parts.operands(f"tell_{stage}")
        turn = functools.partial(_turn, parts, stage)
        return compile_for(self.device, title, turn, (context, context), *operands, np.True_)

    def _wait(self, names: list[str]) -> None:
        for name in names:
            if self._pending[name].exception() and self._code.pop(name, None):
                # The checksum held, so JAX differs in a way that the entry's name misses.
                self._pending[name], self._stored = self._begun(name), (0, 0)
        self._programs |= {name: self._pending[name].result() for name in names}
        self._outline = self.parts.outline
        self.store()


_loaded: collections.OrderedDict[Any, Solver] = collections.OrderedDict()
_finding = threading.Lock()


def find_solver(plan: Plan, settings: Settings) -> Solver:
    """From memory, from disk or new, for a solver's plan and its `concrete` settings."""
    device = stepping_device(plan.on_accelerator)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in (settings.box, *settings.options))
    key = plan, shapes, device, cache.compile_settings()
    with _finding:
        solver = _loaded.pop(key, None)
        if solver is None:
            method = _describe(plan.method)
            name = method and cache.name_of(
                repr((plan._replace(method=method), shapes)), device, plan.room is not None
            )
            solver = Solver(plan, jax.tree.map(_shape_of, settings), device, name)
        _loaded[key] = solver
        if len(_loaded) > MOST_LOADED:
            _loaded.popitem(last=False)
    return solver


def _shape_of(array: np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _describe(structure: Any) -> str | None:
    """The method's classes and static options in words, or None if any has code that is not ours."""
    if structure.node_data() is None:
        return "*"
    kind, static = structure.node_data()
    children = list(map(_describe, structure.children()))
    is_ours = kind.__module__.partition(".")[0] in ("jaxglob", "builtins")
    is_plain = all(type(leaf) in (bool, int, float, str) for leaf in jax.tree.leaves(static))
    return f"{kind.__qualname__}{static}{children}" if is_ours and is_plain and None not in children else None


def _turn(
    parts: Parts,
    stage: str,
    contexts: Contexts,
    buffers: Buffers,
    query: Any,
    answers: Any,
    is_told: jax.Array,
) -> tuple[Buffers, Buffers, jax.Array]:
    """A `tell` and the next `ask` in one program, because each call costs more than either."""
    name, outline = f"tell_{stage}", parts.outline
    tell = parts[name]
    told = jax.lax.cond(
        is_told,
        lambda: tell(contexts[0], buffers, query, answers),
        lambda: [buffers[index] for index in outline.changes[name]],
    )
    return told, *parts[f"ask_{stage}"](contexts[1], outline.merged(name, told, buffers))
