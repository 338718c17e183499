"""The objective over a batch: compiled alone for the Python loop, and from the same units inside the compiled one."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.rows import Rows
from jaxglob.loops.evaluation.chunks import (
    Setup,
    evaluate_rows,
    is_costly,
    point_function,
    singly,
    with_difference_curvature,
)
from jaxglob.solvers.batch import Batch
from jaxglob.solvers.compiling import compile_for, in_thread
from jaxglob.solvers.threads import cores
from jaxglob.tracing.model import Inputs, Model, Outputs
from jaxglob.xla import failures
from jaxglob.xla.client import stepping_device
from jaxglob.xla.fusion import isolated

THREAD_SECONDS = 3e-4
"""Rows that take longer than this are worth handing to other threads."""
GROUP_ROWS, GROUP_SECONDS, GROUP_ELEMENTS = 8, 5e-3, 10_000
"""Quick and small rows share a call. JAX spends half a millisecond on each call of a program with a callback."""


class CompiledObjective:
    """A cheap function takes a batch in one call. One that may be slow or may raise takes a few rows at a time."""

    def __init__(
        self, model: Model, inputs: Inputs, setup: Setup, batches: dict[int, Batch], dtype: np.dtype
    ) -> None:
        self._model, self._setup, self._dtype, self._device = (
            model,
            setup,
            dtype,
            stepping_device(setup.plan.on_accelerator),
        )
        self._inputs, self._batches = jax.device_put(inputs, self._device), batches
        self._by_rows, self._n = goes_by_rows(model, setup), setup.plan.variables.layout.size
        is_safe = not model.traits.calls_users_python
        self._threads = min(cores(), setup.batch_size or cores()) if is_safe else 1
        self._row_seconds = dict.fromkeys(self._batches, 0.0)
        pending = {stage: self._programs_for(batch) for stage, batch in self._batches.items()}
        self._programs = {stage: [each.result() for each in futures] for stage, futures in pending.items()}

    def evaluate(self, stage: int, query: jax.Array) -> tuple[Any, Any, list[Exception]]:
        """The answers, the aux with a leading axis over the rows, and the errors that rows have raised."""
        if not self._by_rows:
            answers, aux = self._programs[stage][0](self._inputs, query)
            return answers, aux, []
        batch, (at, *finish) = self._batches[stage], self._programs[stage]
        rows = batch.own_rows_in(np.asarray(query), self._n, np)
        outputs = jax.tree.map(
            lambda part: np.zeros((len(rows.live), *part.shape[1:]), part.dtype), at.out_info
        )
        columns, errors = jax.tree.leaves(outputs), []
        for group, outcome in self._outcomes(stage, at, rows):
            if isinstance(outcome, Exception):
                errors.append(outcome)
                outputs.value[group] = np.nan
                if outputs.residuals is not None:
                    outputs.residuals[group] = np.nan
            else:
                for column, leaf in zip(columns, outcome, strict=True):
                    column[group] = leaf
        if finish:
            answers = finish[0](query, outputs._replace(aux=None))
        else:
            answers = batch.answers(outputs, batch.rows_in(np.asarray(query)).live, np)
        return answers, outputs.aux, errors

    def _is_shared(self, stage: int) -> bool:
        return (
            self._threads > 1 and self._batches[stage].rows > 1 and self._row_seconds[stage] > THREAD_SECONDS
        )

    def _outcomes(self, stage: int, at: Any, rows: Rows) -> Iterator[tuple[list[int], Any]]:
        """For each group of live rows, the leaves of its outputs. A row that fails comes alone, with its error."""
        live, lock = np.flatnonzero(rows.live).tolist(), threading.Lock()
        threads = min(self._threads, len(live)) if self._is_shared(stage) else 1
        largest = min(at.out_info.value.size, -(-len(live) // max(threads, 1)))

        def next_group() -> list[int]:
            seconds = self._row_seconds[stage] or GROUP_SECONDS
            with lock:
                group = live[: max(1, min(largest, int(GROUP_SECONDS / seconds)))]
                del live[: len(group)]
            return group

        def work() -> list[tuple[list[int], Any]]:
            return [each for group in iter(next_group, []) for each in self._call(stage, at, rows, group)]

        # Each thread takes the next group when it is free, and this one works too.
        helpers = [in_thread(work) for _ in range(threads - 1)]
        try:
            yield from work()
        finally:
            live.clear()
        for helper in helpers:
            if not helper.cancel():
                yield from helper.result()

    def _call(self, stage: int, at: Any, rows: Rows, group: list[int]) -> list[tuple[list[int], Any]]:
        start, padded = perf_counter(), np.array(group + group[-1:] * (at.out_info.value.size - len(group)))
        try:
            returned = at(self._inputs, rows.take(padded, np), np.int32(len(group)))
            return [(group, [np.asarray(leaf)[: len(group)] for leaf in jax.tree.leaves(returned)])]
        except failures.CAUGHT as error:
            if not (self._model.traits.calls_python and failures.is_from_callback(error)):
                raise
            if len(group) == 1:
                return [(group, error)]
        finally:
            # A running median, which one slow call does not move far.
            seconds = (perf_counter() - start) / len(group)
            usual = self._row_seconds[stage] or seconds
            self._row_seconds[stage] = min(max(seconds, usual / 2), 2 * usual)
        return [each for row in group for each in self._call(stage, at, rows, [row])]

    def _programs_for(self, batch: Batch) -> list[Future[Any]]:
        model, setup = self._model, self._setup
        query = jax.ShapeDtypeStruct((batch.query_size,), self._dtype)
        if not self._by_rows:
            key = batch, setup.batch_size, setup.plan.on_accelerator
            return [self._compiled(key, functools.partial(answer, model, batch, setup), self._inputs, query)]
        at, x = _row(model, batch.has_derivatives), jax.ShapeDtypeStruct((self._n,), self._dtype)
        shapes = at.eval_shape(self._inputs, x)
        # A callback of the user's must not meet a point twice, as it would after a failure in its group.
        is_alone = model.traits.calls_users_python or any(
            leaf.size > GROUP_ELEMENTS for leaf in jax.tree.leaves((x, shapes))
        )
        group = jax.ShapeDtypeStruct((1 if is_alone else GROUP_ROWS, self._n), self._dtype)
        first_rows = functools.partial(_first_rows, at)
        programs = [self._compiled(batch.has_derivatives, first_rows, self._inputs, group, np.int32(0))]
        if batch.least_squares and batch.differences:
            rows = batch._replace(size=self._n).rows
            outputs = jax.tree.map(
                lambda row: jax.ShapeDtypeStruct((rows, *row.shape), row.dtype),
                shapes._replace(aux=None),
            )
            programs.append(
                self._compiled(batch, isolated(functools.partial(_squares, batch, self._n)), query, outputs)
            )
        return programs

    def _compiled(self, key: Any, function: Callable[..., Any], *operands: Any) -> Future[Any]:
        key, programs = (self._device, key), self._model.compiled.batches
        if key not in programs:
            programs[key] = compile_for(self._device, "objective", function, *operands)
        return programs[key]


def answer(
    model: Model, batch: Batch, setup: Setup, inputs: Inputs, query: jax.Array
) -> tuple[jax.Array, Any]:
    """`CompiledObjective.evaluate` inside a trace: the answers and the aux of each row."""
    n = setup.plan.variables.layout.size

    def at_once(inputs: Inputs, query: jax.Array) -> tuple[jax.Array, Any]:
        outputs = evaluate_rows(model, inputs, batch.own_rows_in(query, n), batch.gradient, setup)
        return batch.answers(outputs, batch.rows_in(query).live, jnp), outputs.aux

    if setup.mesh is not None:
        return at_once(inputs, query)
    if not goes_by_rows(model, setup):
        return isolated(at_once)(inputs, query)
    rows = batch.own_rows_in(query, n)
    outputs = singly(
        functools.partial(_row(model, batch.has_derivatives), inputs), rows, jnp.arange(len(rows.live))
    )
    if batch.least_squares and batch.differences:
        return isolated(functools.partial(_squares, batch, n))(query, outputs._replace(aux=None)), outputs.aux
    return batch.answers(outputs, batch.rows_in(query).live, jnp), outputs.aux


def goes_by_rows(model: Model, setup: Setup) -> bool:
    traits = model.traits
    return not setup.plan.on_accelerator and (traits.loops or is_costly(model, setup) or traits.calls_python)


def _row(model: Model, derivatives: bool) -> Any:
    """The outputs at one point. All stages share it, so that a slow function is compiled only once."""

    def at(inputs: Inputs, x: jax.Array) -> Outputs:
        return point_function(model, inputs, derivatives, model.difference_points > 0)(x)

    return model.compiled.rows.setdefault(derivatives, jax.jit(isolated(at)))


def _first_rows(at: Any, inputs: Inputs, points: jax.Array, count: jax.Array) -> Outputs:
    """The outputs at the first `count` points, one after another. The other rows are zero."""
    if len(points) == 1:
        return jax.tree.map(lambda leaf: leaf[None], at(inputs, points[0]))

    def fill(row: jax.Array, outputs: Outputs) -> Outputs:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return jax.tree.map(put, outputs, at(inputs, points[row]))

    shapes = at.eval_shape(inputs, points[0])
    blank = jax.tree.map(lambda shape: jnp.zeros((len(points), *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), count, fill, blank)


def _squares(batch: Batch, n: int, query: jax.Array, outputs: Outputs) -> jax.Array:
    outputs = with_difference_curvature(batch.own_rows_in(query, n), outputs)
    return batch.answers(outputs, batch.rows_in(query).live, jnp)
