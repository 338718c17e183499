"""The parts of a solver: its start, its result, and each `ask`, `tell` and `update`, on a packed state.

The Python loop calls them one by one, and the compiled loop calls them inside XLA. Each is compiled in isolation
either way, so both run the same instructions. Fused with its neighbours, a part would round otherwise.

What is packed is the run behind three numbers that Python reads after each step: see `gauge`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.driver import Driver, Run, coordinates_of
from jaxglob.engine.protocol import Decide
from jaxglob.engine.result import Status
from jaxglob.engine.settings import Plan, Settings, narrowed
from jaxglob.solvers.batch import Batch
from jaxglob.solvers.packing import Buffers, Packing
from jaxglob.tracing.programs import on_current_mesh
from jaxglob.xla.fusion import isolated

NONE = -1
"""In place of the number of a stage or of a row."""


def gauge(buffers: Buffers) -> list[int]:
    """The stage that is due or NONE at the end, `nfev`, and the row of the last batch that became the best point.

    The aux is kept apart, so that it can be anything. In its place the ledger has that row, or NONE.
    """
    return np.asarray(buffers[0])[:3].tolist()


def with_aux(run: Run, aux: Any) -> Run:
    return run._replace(ledger=run.ledger._replace(aux=aux))


def concrete(settings: Settings) -> Settings:
    """With options of the dtypes that a solver is compiled for."""
    return settings._replace(
        options=[narrowed(np.asarray(leaf), settings.box.dtype) for leaf in settings.options]
    )


class Outline(NamedTuple):
    """What tracing the parts has shown. The dicts grow as more of them are traced."""

    packings: dict[str, Packing]
    """Of the "settings", the "context", the "state" and the "result"."""
    decides: list[bool]
    """For each stage, whether it evaluates nothing."""
    batches: dict[int, Batch]
    changes: dict[str, tuple[int, ...]]
    """The buffers of the state that each part returns."""

    @property
    def state_bytes(self) -> int:
        return sum(shape.size * shape.dtype.itemsize for shape in self.packings["state"].shapes())

    def merged(self, name: str, changed: Buffers, buffers: Buffers) -> Buffers:
        """The state after the part `name`."""
        if len(changed) == len(buffers):
            return changed
        merged = list(buffers)
        for index, buffer in zip(self.changes[name], changed, strict=True):
            merged[index] = buffer
        return merged

    def run_in(self, buffers: Buffers) -> Run:
        return self.packings["state"].unpack(buffers)[-1]

    def buffers_of(self, run: Run) -> Buffers:
        """They have yet to pass through the part "resume", which finds the stage that is due."""
        return self.packings["state"].pack((NONE, run.ledger.nfev, NONE, with_aux(run, NONE)))


class Parts:
    """Each is traced once, when it is first used. For a CPU it is exported too, to spare other processes that."""

    def __init__(self, plan: Plan, settings: Settings, is_exported: bool, stored: Any = None) -> None:
        """`stored` is an earlier `(outline, modules)`."""
        self._plan, self._dtype, self._is_exported = plan, settings.box.dtype, is_exported
        self.outline: Outline
        self.modules: dict[str, bytes]
        self.outline, self.modules = stored or (Outline({}, [], {}, {}), {})
        self.outline.packings.setdefault("settings", Packing.of(settings, self._dtype))
        self._functions: dict[str, Callable[..., Any]] = {}
        self._context_layout: Any = None
        if stored is None:
            # These two show the shapes that all the others take.
            for name in ("prepare", "start"):
                self._functions[name] = self._function(name)

    def __getitem__(self, name: str) -> Callable[..., Any]:
        if name not in self._functions:
            self._functions[name] = self._function(name)
        return self._functions[name]

    def stages(self, has_opening: bool) -> range:
        """Those that a search can reach. The last one evaluates the starts, if the plan has room for several."""
        return range(
            len(self.outline.decides) - (self._plan.variables.further_starts > 0 and not has_opening)
        )

    def operands(self, name: str) -> tuple[Any, ...]:
        """Their shapes."""
        packings, (kind, _, stage) = self.outline.packings, name.partition("_")
        if kind in ("prepare", "start"):
            return (packings["settings" if kind == "prepare" else "context"].shapes(),)
        shapes = packings["context"].shapes(), packings["state"].shapes()
        if kind != "tell":
            return shapes
        self[f"ask_{stage}"]
        batch = self.outline.batches[int(stage)]
        sizes = batch.query_size, len(batch.blank(self._dtype))
        return *shapes, *(jax.ShapeDtypeStruct((size,), self._dtype) for size in sizes)

    def _function(self, name: str) -> Callable[..., Any]:
        if name in self.modules:
            return jax.export.deserialize(bytearray(self.modules[name])).call
        kind, _, stage = name.partition("_")
        body = getattr(self, f"_{kind}")
        if kind not in ("prepare", "start", "result"):
            body = functools.partial(
                self._on_buffers, name, functools.partial(body, *map(int, stage.split()))
            )
        function, operands = jax.jit(isolated(body)), self.operands(name)
        jax.eval_shape(lambda *operands: function(*on_current_mesh(operands)), *operands)
        if not self._is_exported:
            return function
        try:
            exported = jax.export.export(function, platforms=["cpu"])(*operands)
            self.modules[name] = bytes(exported.serialize())
        except Exception:  # A method of the user's may hold a callback.
            return function
        return exported.call

    def _driver(self, context: Buffers) -> Driver:
        if self._context_layout is None:
            jax.eval_shape(self._prepare, *self.operands("prepare"))
        traced, (structure, places) = self.outline.packings["context"].read(context), self._context_layout
        leaves = [traced[place[0]] if isinstance(place, tuple) else place for place in places]
        return Driver(self._plan, *structure.unflatten(leaves))

    def _prepare(self, packed: Buffers) -> Buffers:
        """The context: all that the parts read besides the state, worked out once and packed."""
        settings = self.outline.packings["settings"].read(packed)
        leaves, structure = jax.tree.flatten(
            (settings._replace(box=None), coordinates_of(self._plan, settings))
        )
        # The user's space and the method's share most of their arrays, and masks may be static.
        traced = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.Array)}
        places = [(list(traced).index(id(leaf)),) if id(leaf) in traced else leaf for leaf in leaves]
        self._context_layout = structure, places
        return self._written("context", list(traced.values()))

    def _start(self, context: Buffers) -> Buffers:
        driver = self._driver(context)
        self.outline.decides[:] = [isinstance(stage, Decide) for stage in driver.stages]
        return self._written("state", _gauged(driver, driver.start(jax.ShapeDtypeStruct((), np.int32))))

    def _result(self, context: Buffers, buffers: Buffers) -> Buffers:
        """With flat points, and without the aux."""
        run = self.outline.packings["state"].read(buffers)[-1]
        return self._written("result", self._driver(context).result(with_aux(run, None)))

    def _written(self, name: str, tree: Any) -> Buffers:
        packing = self.outline.packings.setdefault(name, Packing.of(tree, self._dtype))
        return list(packing.write(tree).values())

    def _on_buffers(
        self, name: str, part: Callable[..., Any], context: Buffers, buffers: Buffers, *operands: Any
    ) -> Any:
        packing = self.outline.packings["state"]
        before = packing.read(buffers)
        after, query = part(self._driver(context), before, *operands)
        written = packing.write(after, before, buffers)
        self.outline.changes[name] = tuple(written)
        return list(written.values()) if query is None else (list(written.values()), query)

    def _ask(self, index: int, driver: Driver, gauged: Any) -> tuple[Any, jax.Array]:
        stage: Any = driver.stages[index]
        run, rows = driver.ask(stage, gauged[-1])
        differences, plan = 0 if rows.moved is None else rows.moved.shape[1], self._plan
        batch = Batch(*rows.x.shape, differences, stage.gradient, len(plan.equality), plan.least_squares)  # type: ignore[call-arg]
        self.outline.batches[index] = batch
        return (*gauged[:-1], run), batch.query(rows)

    def _tell(self, index: int, driver: Driver, gauged: Any, query: jax.Array, answers: jax.Array) -> Any:
        stage: Any = driver.stages[index]
        batch = self.outline.batches[index]
        outputs, known = batch.outputs(answers)
        rows, outputs = batch.rows_in(query)._replace(live=known), jax.tree.map(jnp.asarray, outputs)
        return _gauged(driver, driver.tell(stage, with_aux(gauged[-1], np.int32(NONE)), rows, outputs)), None

    def _decide(self, index: int, driver: Driver, gauged: Any) -> Any:
        stage: Any = driver.stages[index]
        return _gauged(driver, driver.decide(stage, gauged[-1])), None

    def _resume(self, driver: Driver, gauged: Any) -> Any:
        """Ask again whether the search has ended, for the settings may be new."""
        return (_gauged(driver, gauged[-1])[0], *gauged[1:]), None


def _gauged(driver: Driver, run: Run) -> tuple[Any, ...]:
    due = jnp.where(driver.status(run) == int(Status.RUNNING), run.state.stage, NONE).astype(jnp.int32)
    return due, run.ledger.nfev, run.ledger.aux, run
