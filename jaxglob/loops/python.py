"""The loop that Python drives: ask, evaluate, tell. It serves JAX functions, black boxes and `Search`."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglob.engine.result import Result
from jaxglob.engine.settings import Settings
from jaxglob.solvers.packing import Buffers
from jaxglob.solvers.parts import NONE, gauge
from jaxglob.solvers.solver import Asked, Contexts, Solver


class Position(NamedTuple):
    """Where a search stands. It is replaced as a whole, so Ctrl-C never finds it half updated."""

    buffers: Buffers
    """The packed run."""
    due: int
    """The stage to run next, or NONE if the search has ended."""
    nfev: int
    aux: Any
    """Of the best point."""
    nerr: int = 0
    asked: Asked | None = None
    """What the stage that is due asks from here, if that is known."""
    result: Result | None = None
    """If the program that led here gave it too."""


Evaluated = tuple[Any, Callable[[int], Any], int]
"""The answers; the aux, given the row that has become the best point or NONE; and how many rows raised an error."""
Evaluate = Callable[[Position], Evaluated | None]
"""From a position that has asked. None if the batch is not yet complete."""


class PythonLoop:
    def __init__(
        self,
        solver: Solver,
        evaluate: Evaluate,
        whole_batches: bool = False,
        scope: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext,
    ) -> None:
        """With `whole_batches`, the budget is left to `evaluate`. Only the solver runs in `scope`."""
        self._solver, self._evaluate, self._whole_batches, self._scope = (
            solver,
            evaluate,
            whole_batches,
            scope,
        )
        self.outline = solver.parts.outline

    def prepare(self, settings: Settings) -> Contexts:
        """The solver's settings, as the other methods take them."""
        with self._scope():
            context = self._solver.prepare(settings)
            return context, self._solver.prepare(
                settings.without_limits()
            ) if self._whole_batches else context

    def start(self, contexts: Contexts, aux: Any) -> Position:
        with self._scope():
            buffers = self._solver.start(contexts[0])
        return Position(buffers, gauge(buffers)[0], 0, aux)

    def resume(self, contexts: Contexts, at: Position) -> Position:
        """A position from elsewhere, with whether it runs on under these settings."""
        with self._scope():
            buffers = self._solver.resumed(contexts[0], at.buffers)
        return Position(buffers, gauge(buffers)[0], at.nfev, at.aux, at.nerr)

    def step(self, contexts: Contexts, at: Position) -> Position | None:
        """Ask, or else evaluate and tell. None while answers are lacking."""
        if at.asked is None:
            return self.ask(contexts, at)
        evaluated = self._evaluate(at)
        return evaluated and self.tell(contexts, at, evaluated)

    def ask(self, contexts: Contexts, at: Position) -> Position:
        """Go on to the next stage that evaluates, and have it ask."""
        with self._scope():
            buffers, due = self._solver.decided(at.due, contexts[0], at.buffers)
            asked = None if due == NONE else self._writable(self._solver.ask(due, contexts, buffers))
        return Position(buffers, due, at.nfev, at.aux, at.nerr, asked)

    def tell(self, contexts: Contexts, at: Position, evaluated: Evaluated) -> Position:
        answers, aux_after, errors = evaluated
        assert at.asked is not None
        with self._scope():
            buffers, asked = self._solver.tell(at.due, contexts, at.asked, answers)
        due, nfev, best_row = gauge(buffers)
        again = self._writable(asked) if due == at.due else None
        return Position(buffers, due, nfev, aux_after(best_row), at.nerr + errors, again)

    def result(self, contexts: Contexts, at: Position) -> Result:
        with self._scope():
            return self._solver.result(contexts[0], at.buffers)

    def _writable(self, asked: Asked) -> Asked:
        """The course of a black box may move the difference points of its query."""
        return (asked[0], np.array(asked[1])) if self._whole_batches else asked
