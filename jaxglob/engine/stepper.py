"""The search one batch at a time, for points that are evaluated outside JAX."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.engine import storage
from jaxglob.engine.checkpoint import salvage
from jaxglob.engine.driver import Driver, Plan, Run, Settings
from jaxglob.engine.ledger import Ledger
from jaxglob.engine.pieces import Engine, budget_of, piece, result_of, without_limits
from jaxglob.engine.protocol import Decide, Evaluate
from jaxglob.engine.result import Minima, Result, Status
from jaxglob.engine.rows import Rows
from jaxglob.engine.storage import Arrays
from jaxglob.problem.model import Outputs

NONE = -1
"""In place of the number of a stage or of a row."""

# Points are built about this many coordinates at a time, so that n differences need no n x n array.
BUILT_COORDINATES = 2**14


def precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX keeps `dtype`, with x64 on or off. No function of the user's may run in it."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


class Turn(NamedTuple):
    """A run that has asked for a batch, or has ended.

    The batch is whole whatever the budget, so a turn can be resumed with any. The ledger's aux is the row of
    the last batch that became the best point, or NONE. The aux stays in Python, so it can be any object.
    """

    run: Run
    rows: dict[int, Rows]
    """For each evaluating stage, of which only `asking` counts."""
    asking: Any


class Answers(NamedTuple):
    table: Any
    """A row for each point: the value, the constraints, and in a gradient stage the derivatives of each."""
    known: Any


@dataclasses.dataclass
class _Batch:
    turn: Turn
    stage: int
    rows: Rows | None
    answers: Answers
    auxes: dict[int, Any]
    """By row, and under NONE that of the best point before this batch."""
    spent: int
    """Evaluations before this batch."""
    last: bool = False
    """Whether the search ends with it. It is kept, because a larger budget would ask for more of its rows."""


class Stepper:
    """`record` an answer for each of the `waiting` rows, in any order, and then `settle`.

    The compiled pieces do not depend on the objective, so all objectives share them.
    """

    def __init__(self, plan: Plan, settings: Settings, equality: np.ndarray) -> None:
        self.budget, self._dtype = budget_of(settings), settings.box.dtype
        self._engine = Engine(plan, tuple(equality.tolist()))
        with precision(self._dtype):
            self._settings = jax.device_put(settings)
            turn, self._blanks = _start(self._engine)(self._settings)
        self._begin(turn, {})

    @property
    def running(self) -> bool:
        return not self._batch.last

    @property
    def nfev(self) -> int:
        return self._batch.spent + np.count_nonzero(self._batch.answers.known)

    @property
    def ledger(self) -> Ledger:
        return (self._end if self._batch.last else self._batch.turn).run.ledger

    @property
    def wants_derivatives(self) -> bool:
        return self._batch.answers.table.shape[1] > 1 + len(self._engine.equality)

    def waiting(self) -> np.ndarray:
        """The rows of the batch that have no answer yet and are within the budget."""
        batch = self._batch
        if batch.rows is None:
            return np.zeros(0, int)
        return np.flatnonzero(batch.rows.live & ~batch.answers.known)[: self.budget - self.nfev]

    def points(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each of `rows`, with its flat point."""
        asked = self._batch.rows
        count = max(1, BUILT_COORDINATES // self._engine.plan.variables.layout.size)
        for start in range(0, len(rows), count):
            assert asked is not None
            chunk = rows[start : start + count]
            yield from zip(chunk.tolist(), asked.take(chunk, np), strict=True)

    def record(self, row: int, outputs: Outputs) -> None:
        batch = self._batch
        line, split = batch.answers.table[row], 1 + len(self._engine.equality)
        line[0], line[1:split] = outputs.value, outputs.constraints
        if len(line) > split:
            line[split:] = np.append(outputs.gradient, outputs.jacobian)
        if outputs.aux is not None:
            batch.auxes[row] = outputs.aux
        batch.answers.known[row] = True

    def settle(self) -> None:
        """Move on to the next batch, or to the end, if no row is waiting."""
        while self.running and not self.waiting().size:
            turn, aux = self._tell(self._batch.answers.known)
            if int(np.asarray(turn.asking)) == NONE:
                self._end, self._end_aux = turn, aux
                self._batch.last = True
            else:
                self._batch = self._open(turn, {NONE: aux})

    def result(self, failed: Sequence[int] = ()) -> Result:
        """In NumPy arrays. It covers the answers to an incomplete batch, and counts the `failed` rows."""
        return self._result(*self._latest(failed))

    def snapshot(self) -> tuple[Ledger, Minima, Arrays]:
        batch, (run, aux) = self._batch, self._latest(())
        arrays = storage.by_name("run", batch.turn.run) | storage.by_name("rows", batch.turn.rows)
        arrays |= storage.by_name("answers", batch.answers) | {"asking": np.asarray(batch.turn.asking)}
        arrays |= storage.pack("auxes", batch.auxes) | storage.pack("best_aux", aux)
        return run.ledger, self._result(run, aux).minima, arrays

    def recognises(self, arrays: Arrays) -> bool:
        return True

    def restore(self, arrays: Arrays) -> bool:
        model, stage = self._batch.turn, int(arrays["asking"])
        parts = {"run": model.run, "rows": model.rows, "answers": self._blanks.get(stage)}
        if stage not in self._blanks or not all(storage.fits(*part, arrays) for part in parts.items()):
            return False
        run, rows, answers = (storage.filled(*part, arrays) for part in parts.items())
        batch = self._open(Turn(run, rows, arrays["asking"]), storage.unpack("auxes", arrays))
        self._batch = dataclasses.replace(batch, answers=answers)
        self.settle()
        return True

    def restart(self, settings: Settings, arrays: Arrays) -> None:
        with precision(self._dtype):
            turn, _ = _start(self._engine)(settings)
        self._begin(turn._replace(run=salvage(turn.run, arrays)), {NONE: storage.unpack("best_aux", arrays)})

    def _begin(self, turn: Turn, auxes: dict[int, Any]) -> None:
        self._batch = self._open(turn, auxes)
        self.settle()

    def _open(self, turn: Turn, auxes: dict[int, Any]) -> _Batch:
        stage, spent = int(np.asarray(turn.asking)), int(np.asarray(turn.run.ledger.nfev))
        if stage == NONE:
            return _Batch(turn, stage, None, Answers(np.zeros((0, 0)), np.zeros(0, bool)), auxes, spent)
        shape = self._blanks[stage].table.shape
        answers = Answers(np.full(shape, np.nan, self._dtype), np.zeros(shape[0], bool))
        return _Batch(turn, stage, jax.tree.map(np.asarray, turn.rows[stage]), answers, auxes, spent)

    def _tell(self, known: np.ndarray) -> tuple[Turn, Any]:
        """The turn that follows the `known` rows of this batch, and the aux of the best point by then."""
        batch = self._batch
        answers = {} if batch.stage == NONE else {batch.stage: Answers(batch.answers.table, known)}
        with precision(self._dtype):
            turn = _step(self._engine)(self._settings, batch.turn, self._blanks | answers)
        row = int(np.asarray(turn.run.ledger.aux))
        # While no value is finite, the result is the first point.
        return turn, batch.auxes.get(row if batch.spent else max(row, 0))

    def _latest(self, failed: Sequence[int]) -> tuple[Run, Any]:
        batch = self._batch
        if batch.last:
            return self._end.run, self._end_aux
        known = batch.answers.known.copy()
        known[list(failed)] = True
        if not known.any():
            return batch.turn.run, batch.auxes.get(NONE)
        # Only the ledger: the method would take the missing rows for failures.
        turn, aux = self._tell(known)
        return batch.turn.run._replace(ledger=turn.run.ledger), aux

    def _result(self, run: Run, aux: Any) -> Result:
        with precision(self._dtype):
            result = result_of(self._engine)(self._settings, run)
        return dataclasses.replace(jax.tree.map(np.array, result), aux=aux)


@piece
def _start(engine: Engine, settings: Settings) -> tuple[Turn, dict[int, Answers]]:
    """A turn that has yet to ask, and blank answers for each evaluating stage."""
    driver = engine.driver(settings)
    run = driver.start(jax.ShapeDtypeStruct((), np.int32))
    rows, blanks = {}, {}
    for index, stage in enumerate(driver.stages):
        if isinstance(stage, Evaluate):
            rows[index] = jax.tree.map(
                jnp.zeros_like, jax.eval_shape(functools.partial(driver.ask, stage), run)[1]
            )
            derivatives = driver.task.space.size if stage.gradient and rows[index].moved is None else 0
            shape = len(rows[index].live), (1 + len(engine.equality)) * (1 + derivatives)
            blanks[index] = Answers(jnp.zeros(shape, settings.box.dtype), jnp.zeros(shape[0], bool))
    return Turn(run, rows, jnp.int32(NONE)), blanks


@piece
def _step(engine: Engine, settings: Settings, turn: Turn, answers: dict[int, Answers]) -> Turn:
    """Tell the answers, run the deciding stages and ask again, in one call because each call costs time."""
    driver, unlimited = engine.driver(settings), engine.driver(without_limits(settings))

    def due(run: Run) -> jax.Array:
        return jnp.where(driver.status(run) == int(Status.RUNNING), run.state.stage, NONE)

    def tell(index: int, run: Run) -> Run:
        rows = turn.rows[index]._replace(live=answers[index].known)
        return driver.tell(driver.stages[index], run, rows, _outputs(driver, answers[index].table))  # type: ignore[arg-type]

    def ask(index: int, run: Run, _: Rows) -> tuple[Run, Rows]:
        return unlimited.ask(unlimited.stages[index], run)  # type: ignore[arg-type]

    run = turn.run._replace(ledger=turn.run.ledger._replace(aux=jnp.int32(NONE)))
    for index in answers:
        run = lax.cond(turn.asking == index, functools.partial(tell, index), lambda run: run, run)

    deciding = {index: stage for index, stage in enumerate(driver.stages) if isinstance(stage, Decide)}
    if deciding:
        numbers = np.array(list(deciding), np.int32)
        branches = [functools.partial(driver.decide, stage) for stage in deciding.values()]
        run = lax.while_loop(
            lambda run: (due(run) == numbers).any(),
            lambda run: lax.switch((run.state.stage > numbers).sum(), branches, run),
            run,
        )

    asking, rows = due(run), dict(turn.rows)
    for index in answers:
        run, rows[index] = lax.cond(
            asking == index, functools.partial(ask, index), lambda *same: same, run, rows[index]
        )
    return Turn(run, rows, asking)


def _outputs(driver: Driver, table: jax.Array) -> Outputs:
    count, split = len(table), 1 + driver.task.equality.size
    outputs = Outputs(table[:, 0], table[:, 1:split], jnp.arange(count, dtype=jnp.int32))
    if table.shape[1] == split:
        return outputs
    derivatives = table[:, split:].reshape(count, split, -1)
    return outputs._replace(gradient=derivatives[:, 0], jacobian=derivatives[:, 1:])
