"""The solver's parts and the objective in one XLA loop, which pauses between two steps when it is told to."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from jaxglob.engine.result import Result
from jaxglob.engine.settings import Settings
from jaxglob.loops.devices import jit_in_mesh, on_each_device, replicated
from jaxglob.loops.dispatch import repeat_stages
from jaxglob.loops.evaluation.chunks import Setup
from jaxglob.loops.evaluation.repairs import repaired_answer
from jaxglob.loops.python import Position
from jaxglob.loops.structures import with_points
from jaxglob.solvers.compiling import in_thread
from jaxglob.solvers.packing import Buffers
from jaxglob.solvers.parts import NONE, Parts, gauge
from jaxglob.tracing.model import Inputs, Model
from jaxglob.tracing.programs import on_current_mesh
from jaxglob.xla.fusion import equals_unmerged

MOST_KEPT_BYTES = 2**20
"""A blank state up to this size is kept between searches. On an accelerator a larger state is updated in place."""
GO_ON, START, RESUME = range(3)
"""How a slice opens."""

Context = tuple[Buffers, Inputs]
"""The packed settings, and the data."""
Carry = tuple[Buffers, Any, Any]
"""The packed state, the aux, and whether any derivative was repaired. That is None without a second try."""


class CompiledLoop:
    """It serves all searches of one model and setup.

    One program starts a search, advances it by a slice and gives its result, so a short search is a single call.
    """

    def __init__(
        self,
        model: Model,
        setup: Setup,
        parts: Parts,
        device: Any,
        settings: Settings,
        inputs: Inputs,
    ) -> None:
        """It compiles in another thread, so that Ctrl-C need not wait. `device` is the `placement`."""
        self._model, self._setup, self._parts, self.outline = model, setup, parts, parts.outline
        self._sharding, self._blank = replicated(setup.mesh) if setup.mesh else device, None
        self.evaluations = 64
        """About how many fill a slice, as the last search showed."""
        self._program = jit_in_mesh(self.jaxglob_search, self.donated)
        lowered = self._program.lower(*self.prepare(settings, inputs), *self._blanks(), np.zeros(2, np.int32))
        self.compilation = in_thread(lowered.compile)

    @functools.cached_property
    def donated(self) -> tuple[int, ...]:
        """The arguments that the program overwrites. Never the aux, which the last result holds too."""
        is_large = self.outline.state_bytes > MOST_KEPT_BYTES
        return (2,) if self._setup.plan.on_accelerator and is_large else ()

    def prepare(self, settings: Settings, inputs: Inputs) -> Context:
        return self.outline.packings["settings"].pack(settings), inputs

    def start(self, context: Context, aux: Any = None) -> Position:
        return next(self.steps(context, None, 0))[0]

    def resume(self, context: Context, at: Position) -> Position:
        carry = jax.device_put(jax.device_get((at.buffers, at.aux)), self._sharding)
        return next(self._slice(context, carry, at.nerr, 0, RESUME))[0]

    def steps(
        self, context: Context, at: Position | None, pause: int, keeps: bool = False
    ) -> Iterator[tuple[Position, bool]]:
        """The position at the pause, and whether any derivative was repaired on the way.

        The result in `at` stays readable, but its buffers may not, unless the caller `keeps` them.
        """
        if at is None:
            return self._slice(context, self._blanks(), 0, pause, START)
        buffers = jax.device_put(at.buffers, may_alias=False) if keeps and self.donated else at.buffers
        return self._slice(context, (buffers, at.aux), at.nerr, pause, GO_ON)

    def _slice(
        self, context: Context, carry: Any, nerr: int, pause: int, opening: int
    ) -> Iterator[tuple[Position, bool]]:
        # On a mesh, `jit` finds the same program in its cache, or compiles one for data that are split otherwise.
        program = self._program if isinstance(self._sharding, NamedSharding) else self.compilation.result()
        buffers, result, has_repaired = program(*context, *carry, np.array([pause, opening], np.int32))

        def reached() -> tuple[Position, bool]:
            due, nfev, _ = gauge(buffers)
            at = Position(buffers, due, nfev, result.aux, nerr, result=result)
            return at, has_repaired is not None and bool(np.asarray(has_repaired))

        try:
            outcome = reached()
        except KeyboardInterrupt:
            # The slice runs to its pause all the same, and what it found is kept.
            if pause:
                yield reached()
            raise
        yield outcome

    def _blanks(self) -> Any:
        """For the first slice, which reads none of it. It lies where slices leave theirs, so they compile once."""
        if self._blank is not None:
            return self._blank
        shapes = self.outline.packings["state"].shapes(), self._model.aux_shapes
        blank = jax.device_put(
            jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), self._sharding
        )
        self._blank = (
            blank if sum(leaf.nbytes for leaf in jax.tree.leaves(blank)) <= MOST_KEPT_BYTES else None
        )
        return blank

    def jaxglob_search(
        self, settings: Buffers, inputs: Inputs, buffers: Buffers, aux: Any, orders: jax.Array
    ) -> Any:
        settings, buffers, aux, (pause, opening) = on_current_mesh((settings, buffers, aux, orders))
        parts, mesh = self._parts, self._setup.mesh
        context = parts["prepare"](settings)
        openings = [
            lambda _, buffers: buffers,
            lambda context, _: parts["start"](context),
            lambda context, buffers: self.outline.merged(
                "resume", parts["resume"](context, buffers), buffers
            ),
        ]
        buffers = lax.switch(opening, openings, context, buffers)
        advance = on_each_device(self._advance, mesh) if mesh else self._advance
        buffers, aux, has_repaired = advance(context, inputs, buffers, aux, pause)
        packed = parts["result"](context, buffers)
        result: Result = self.outline.packings["result"].read(packed)
        result = dataclasses.replace(result, aux=aux, jac_mode=self._model.mode, jac_price=self._model.price)
        return buffers, with_points(result, self._setup.plan.variables.layout.unflatten), has_repaired

    def _advance(
        self, context: Buffers, inputs: Inputs, buffers: Buffers, aux: Any, pause: jax.Array
    ) -> Carry:
        parts, outline, variables = self._parts, self.outline, self._setup.plan.variables

        def due(carry: Carry) -> jax.Array:
            stage, nfev = carry[0][0][:2]
            return jnp.where(nfev < pause.astype(nfev.dtype), stage, NONE)

        def decide(stage: int, carry: Carry) -> Carry:
            name = f"decide_{stage}"
            return outline.merged(name, parts[name](context, carry[0]), carry[0]), *carry[1:]

        def evaluate(stage: int, carry: Carry) -> Carry:
            (buffers, aux, has_repaired), ask, tell = carry, f"ask_{stage}", f"tell_{stage}"
            changed, query = parts[ask](context, buffers)
            buffers, batch = outline.merged(ask, changed, buffers), outline.batches[stage]
            answers, auxes, is_repaired = repaired_answer(self._model, batch, self._setup, inputs, query)
            buffers = outline.merged(tell, parts[tell](context, buffers, query, answers), buffers)
            best_row = buffers[0][2]
            aux = jax.tree.map(
                lambda new, old: jnp.where(
                    best_row == NONE, old, new[batch.own_row(best_row, variables.layout.size)]
                ),
                auxes,
                aux,
            )
            return buffers, aux, None if has_repaired is None else has_repaired | is_repaired

        steps = [
            functools.partial(decide if outline.decides[stage] else evaluate, stage)
            for stage in parts.stages(variables.further_starts > 0)
        ]
        has_repaired = np.False_ if self._model.tries_twice else None
        return repeat_stages(steps, due, (buffers, aux, has_repaired), equals_unmerged)
