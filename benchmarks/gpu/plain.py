"""The program that a plain call runs. Unlike the one under `jit`, it holds a packed state and can pause."""

import inspect
from typing import Any

import numpy as np
from jaxglob.engine.padding import solver_plan, solver_settings, with_room
from jaxglob.solvers.parts import Parts, concrete

import jaxglob
from benchmarks.gpu.h100 import as_on_a_gpu
from benchmarks.gpu.programs import BUDGET, Program, box_and_shift, keywords, shifted
from jaxglob.api.preparing import prepare, traced
from jaxglob.model.model import Model
from jaxglob.run.compiled import START, CompiledLoop
from jaxglob.run.evaluation.chunks import Setup


class _Uncompiled(CompiledLoop):
    """The real one begins to compile for this machine as it is made."""

    def __init__(self, model: Model, setup: Setup, parts: Parts) -> None:
        self._model, self._setup, self._parts, self.outline = model, setup, parts, parts.outline


def search(method: str, objective: str, size: int) -> Program:
    """As `programs.search`, in one slice."""
    fun = shifted(objective)

    def prepared(seed: int) -> tuple[Any, ...]:
        given = inspect.signature(jaxglob.minimize).bind(fun, **keywords(method, *box_and_shift(size, seed)))
        given.apply_defaults()
        with as_on_a_gpu():
            call = traced(prepare(*given.args, **given.kwargs))
        plan = with_room(call.setup.plan, call.settings)
        return call, plan, concrete(solver_settings(plan, call.settings))

    call, plan, settings = prepared(0)
    with as_on_a_gpu():
        parts = Parts(solver_plan(plan, call.settings), settings, False)
    loop = _Uncompiled(call.model, call.setup._replace(plan=plan), parts)

    def arguments(seed: int) -> tuple[Any, ...]:
        call, _, settings = prepared(seed)
        blank = [np.zeros(shape.shape, shape.dtype) for shape in parts.outline.packings["state"].shapes()]
        return (
            *loop.prepare(settings, call.inputs),
            blank,
            call.model.aux_shapes,
            np.int32([BUDGET + 1, START]),
        )

    def solve(*arguments: Any) -> Any:
        outputs = loop.jaxglob_search(*arguments)
        return outputs[1].success, outputs

    return Program(solve, arguments, donated=loop.donated)
