"""The search one step at a time, for points that are evaluated outside JAX."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.driver import Driver, Plan, Run, Settings
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate
from jaxglob.engine.result import Result, Status
from jaxglob.engine.rows import Rows
from jaxglob.problem.model import Outputs


class Request(NamedTuple):
    rows: Rows
    """As NumPy arrays."""
    derivatives: bool
    """Whether the outputs must include gradients and Jacobians."""


class Stepper:
    """Call `ask` and `tell` in turn. The compiled pieces do not depend on the objective, so all share them."""

    def __init__(self, plan: Plan, settings: Settings, equality: np.ndarray) -> None:
        self._pieces = _Pieces(plan, tuple(equality.tolist()))
        self._settings = jax.device_put(settings)
        self.run, self._due = _start(self._pieces, self._settings)
        self._asked: tuple[Run, Rows] | None = None

    def ask(self) -> Request | None:
        """The next rows to evaluate, or None when the search has ended."""
        while (index := int(self._due)) != FINISHED:
            run, due, rows, derivatives = _begin(self._pieces, index, self._settings, self.run)
            if rows is not None:
                self._asked = run, rows
                return Request(jax.device_get(rows), derivatives is not None)
            self.run, self._due = run, due
        return None

    def tell(self, outputs: Outputs) -> None:
        """Give the outputs for all rows of the request, with anything in the idle ones."""
        assert self._asked is not None
        self.run, self._due = _tell(self._pieces, int(self._due), self._settings, *self._asked, outputs)
        self._asked = None

    def result(self) -> Result:
        return jax.device_get(_result(self._pieces, self._settings, self.run))


class _Pieces(NamedTuple):
    plan: Plan
    equality: tuple[bool, ...]

    def driver(self, settings: Settings) -> Driver:
        return Driver(self.plan, settings, np.array(self.equality, bool))


def _due(driver: Driver, run: Run) -> jax.Array:
    return jnp.where(driver.status(run) == int(Status.RUNNING), run.state.stage, FINISHED)


@functools.partial(jax.jit, static_argnums=0)
def _start(pieces: _Pieces, settings: Settings) -> tuple[Run, jax.Array]:
    driver = pieces.driver(settings)
    run = driver.start(None)
    return run, _due(driver, run)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _begin(pieces: _Pieces, index: int, settings: Settings, run: Run) -> tuple[Run, Any, Rows | None, Any]:
    """A whole deciding stage, or the first half of an evaluating one."""
    driver = pieces.driver(settings)
    stage = driver.stages[index]
    if isinstance(stage, Decide):
        run = driver.decide(stage, run)
        return run, _due(driver, run), None, None
    run, rows = driver.ask(stage, run)
    return run, None, rows, () if stage.gradient and rows.moved is None else None


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tell(
    pieces: _Pieces, index: int, settings: Settings, run: Run, rows: Rows, outputs: Outputs
) -> tuple[Run, jax.Array]:
    driver = pieces.driver(settings)
    stage = driver.stages[index]
    assert isinstance(stage, Evaluate)
    if run.ledger.aux is None:
        # The shape of a black box's aux is not known until its first call.
        run = run._replace(ledger=run.ledger._replace(aux=jax.tree.map(lambda leaf: leaf[0], outputs.aux)))
    run = driver.tell(stage, run, rows, outputs)
    return run, _due(driver, run)


@functools.partial(jax.jit, static_argnums=0)
def _result(pieces: _Pieces, settings: Settings, run: Run) -> Result:
    return pieces.driver(settings).result(run)
