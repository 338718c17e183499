"""The one program that a plain call compiles: the model at the first few rows of an array of points.

It serves every stage of every method, and the errors of a fit.
"""

import functools
import threading
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.rows import Rows
from jaxglob.model import failures
from jaxglob.model.context import cpu_device
from jaxglob.model.model import Inputs, Model, Outputs
from jaxglob.run import cores
from jaxglob.run.devices import jit_in_mesh
from jaxglob.run.evaluation.chunks import Setup, chunk_rows, rows_that_fit

MOST_ROWS, MOST_ELEMENTS = 256, 2**14
"""Of one call on a CPU. The rows that are not wanted cost only their zeros."""
MOST_WIDE_ROWS = 1024
"""On an accelerator they are computed too, and most batches are narrower than all lanes."""
CALL_SECONDS = 0.02
"""A call takes no more rows than fill this time, since Ctrl-C must wait for it."""
THREAD_SECONDS = 3e-3
"""Rows that take longer than this in all are worth sharing among threads."""

Outcome = Outputs | Exception


class Program:
    def __init__(
        self, model: Model, inputs: Inputs, setup: Setup, dtype: np.dtype, derivatives: bool
    ) -> None:
        self._model, self._inputs, size = model, inputs, setup.plan.variables.layout.size
        self._setup, self._derivatives = setup, derivatives
        at = model.values_and_derivatives if derivatives else model.values
        # A callback of the user's may not be safe in threads, and must not meet a point twice after a failure.
        is_alone = model.traits.calls_users_python
        is_wide = self._is_wide = setup.plan.on_accelerator and not is_alone
        # Devices that share the data must get their calls in one order, or each waits for the other.
        is_shared = any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in inputs)
        at_once = setup.batch_size or rows_that_fit(model, size, derivatives)
        self._threads = 1 if is_alone or is_wide or is_shared else min(cores.count(), at_once)
        key = "rows", derivatives, is_alone, is_wide and (setup.batch_size, setup.plan.lanes)
        if key not in model.programs:
            model.programs[key] = jit_in_mesh(functools.partial(jaxglob_objective, at, is_wide))

        elements = size * (1 + derivatives * (len(model.equality) + model.least_squares * size))
        elements += sum(leaf.size for leaf in jax.tree.leaves(model.aux_shapes))
        elements += model.rows * bool(model.difference_points)
        rows = min(MOST_ROWS, MOST_ELEMENTS // elements)
        if is_wide:
            rows = setup.batch_size or min(
                setup.plan.lanes, MOST_WIDE_ROWS, chunk_rows(model, setup, derivatives)
            )
        self._points = np.zeros((1 if is_alone else max(rows, 1), size), dtype)
        # A call of the jitted function would follow the settings of each thread, such as its default device.
        self._program = model.programs[key].lower(inputs, self._points, np.int32(1)).compile()
        self._shapes = self._program.out_info[0]
        self._row_seconds = CALL_SECONDS

    def at(self, x: np.ndarray) -> Outputs:
        """At one point, with the residuals as `fun` returned them and their Jacobian. It may raise."""
        rows, sample = self._program(self._inputs, np.broadcast_to(x, self._points.shape), np.int32(1))
        return jax.tree.map(lambda leaf: _on_host(leaf)[0], rows)._replace(
            sample=jax.tree.map(np.asarray, sample)
        )

    def evaluate(self, rows: Rows) -> tuple[Outputs, list[Exception]]:
        """The outputs of every row, of which the idle ones mean nothing, and the errors that rows have raised."""
        live, errors, groups, outcomes = np.flatnonzero(rows.live), [], [], []
        for group, outcome in self._outcomes(rows, live):
            if isinstance(outcome, Exception):
                errors.append(outcome)
                outcome = self._failed()
            groups.append(group)
            outcomes.append(outcome)
        if not groups:
            groups, outcomes = [live[:0]], [self._failed()]
        # Each idle row reads the first outcome.
        order, places = np.concatenate(groups), np.zeros(len(rows.live), int)
        places[order] = np.arange(len(order))
        if len(outcomes) > 1:
            outcomes = [jax.tree.map(_joined, *outcomes)]
        return jax.tree.map(lambda leaf: leaf[places], outcomes[0]), errors

    def _outcomes(self, rows: Rows, live: np.ndarray) -> Iterator[tuple[np.ndarray, Outcome]]:
        """For each group of live rows, its outputs. A row that fails comes alone, with its error."""
        threads = min(self._threads, len(live)) if len(live) * self._row_seconds > THREAD_SECONDS else 1
        # A wide call takes as long for one row as for all.
        timely = len(live) if self._is_wide else int(CALL_SECONDS / self._row_seconds)
        most = min(len(self._points), timely, -(-len(live) // max(threads, 1)))
        groups, lock = (
            [live[i : i + max(most, 1)] for i in range(0, len(live), max(most, 1))],
            threading.Lock(),
        )

        def next_group() -> np.ndarray | None:
            with lock:
                return groups.pop(0) if groups else None

        def work() -> Iterator[tuple[np.ndarray, Outcome]]:
            while (group := next_group()) is not None:
                yield from self._call(rows, group)

        helpers = [cores.submit(list, work()) for _ in range(threads - 1)]
        try:
            yield from work()
        finally:
            groups.clear()
        for helper in helpers:
            if not helper.cancel():
                yield from helper.result()

    def _call(self, rows: Rows, group: np.ndarray) -> Iterator[tuple[np.ndarray, Outcome]]:
        start, points = perf_counter(), np.empty_like(self._points)
        points[: len(group)] = rows.take(group)
        points[len(group) :] = points[0]
        try:
            with failures.quietly(self._model.traits.calls_python):
                outputs, _ = self._program(self._inputs, points, np.int32(len(group)))
                outputs = jax.tree.map(lambda leaf: _on_host(leaf)[: len(group)], outputs)
        except failures.CAUGHT as error:
            if not (self._model.traits.calls_python and failures.is_from_callback(error)):
                raise
            outputs = error
        # A running median, which one slow call does not move far.
        seconds = (perf_counter() - start) / len(group)
        self._row_seconds = min(max(seconds, self._row_seconds / 4), 2 * self._row_seconds)
        if not isinstance(outputs, Exception) or len(group) == 1:
            yield group, outputs
        elif self._is_wide:
            yield from self._narrow._outcomes(rows, group)
        else:
            for row in group:
                yield from self._call(rows, row[None])

    @functools.cached_property
    def _narrow(self) -> "Program":
        """For the rows of a wide call that has failed. An accelerator would need a whole call for each."""
        setup, cpu = self._setup._replace(plan=self._setup.plan._replace(on_accelerator=False)), cpu_device()
        with jax.default_device(cpu):
            inputs = jax.device_put(self._inputs, cpu)
            return Program(self._model, inputs, setup, self._points.dtype, self._derivatives)

    def _failed(self) -> Outputs:
        blank = jax.tree.map(lambda shape: np.zeros((1, *shape.shape[1:]), shape.dtype), self._shapes)
        return blank._replace(
            **jax.tree.map(lambda leaf: leaf + np.nan, {"value": blank.value, "residuals": blank.residuals})
        )


def jaxglob_objective(at: Any, is_wide: bool, inputs: Inputs, points: jax.Array, count: jax.Array) -> Any:
    """The outputs at the first `count` points, and the sample of the last of these."""
    if is_wide or len(points) == 1:
        outputs = jax.vmap(lambda x: at(inputs, x))(points) if is_wide else at(inputs, points[0])
        outputs = outputs if is_wide else jax.tree.map(lambda leaf: leaf[None], outputs)
        return outputs._replace(sample=None), jax.tree.map(lambda leaf: leaf[0], outputs.sample)

    def fill(row: jax.Array, carry: Any) -> Any:
        outputs, put = (
            at(inputs, points[row]),
            functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0),
        )
        return jax.tree.map(put, carry[0], outputs._replace(sample=None)), outputs.sample

    shapes = jax.eval_shape(at, inputs, points[0])
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((len(points), *leaf.shape), leaf.dtype), shapes._replace(sample=None)
    )
    return jax.lax.fori_loop(np.int32(0), count, fill, (blank, jax.tree.map(jnp.zeros_like, shapes.sample)))


def _on_host(leaf: jax.Array) -> Any:
    """Random keys stay with JAX."""
    return np.asarray(leaf) if isinstance(leaf.dtype, np.dtype) else leaf


def _joined(*parts: Any) -> Any:
    return (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts)
