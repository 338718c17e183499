"""A search that Python drives: the engine steps in NumPy, and something else evaluates."""

import dataclasses
import math
from time import monotonic
from typing import Any

import jax
import numpy as np

from jaxglob.checkpoint import storage
from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.driver import Driver, Run
from jaxglob.engine.memory import SURELY_FEW
from jaxglob.engine.protocol import Decide, Evaluate, Stage
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import Plan, Settings
from jaxglob.engine.verdict import result_of
from jaxglob.model.context import precision
from jaxglob.run.structures import with_points

STRETCH_SECONDS = 0.2
"""How long a search aims to run before it hands back control."""


class Course:
    """`run` is replaced as a whole, so Ctrl-C never finds it half updated."""

    def __init__(self, plan: Plan, settings: Settings, aux: Any = None) -> None:
        largest_option = plan.method.unflatten(settings.options).largest_count()
        if max(plan.variables.layout.size, largest_option) > SURELY_FEW:
            # This refuses a state that is too large, before NumPy allocates it.
            with precision(settings.box.dtype):
                jax.eval_shape(lambda settings: Driver(plan, settings).start(None), settings)
        self.plan, self.budget, self.driver = plan, int(settings.budget), Driver(plan, settings)
        self.run = self.driver.start(aux)
        self.compile_seconds = 0.0
        """Spent on compiling since it began, which `max_time` does not count."""
        self.deadline = math.inf
        self._spent = 0
        """The evaluations of its stretches, without those of a checkpoint."""

    @property
    def running(self) -> bool:
        return self.driver.status(self.run) == Status.RUNNING

    @property
    def nfev(self) -> int:
        return int(self.run.ledger.nfev)

    def advance(self, deadline: float = math.inf) -> None:
        """Search for one stretch, which should end by `deadline` on the monotonic clock. It evaluates some point.

        The first stretches double in length, so that a callback can follow a short search too.
        """
        self.deadline, until, nfev = deadline, min(deadline, monotonic() + STRETCH_SECONDS), self.nfev
        while self.running and self.step(until):
            if (done := self.nfev - nfev) and (done >= self._spent or monotonic() >= until):
                break
        self._spent += self.nfev - nfev

    def step(self, until: float) -> bool:
        """Take the stage that is due, and say whether the stretch may go on."""
        if isinstance(stage := self.due(), Evaluate):
            return self.evaluate(stage, until)
        assert isinstance(stage, Decide)
        self.run = self.driver.decide(stage, self.run)
        return True

    def due(self) -> Stage:
        return self.driver.stages[self.run.state.stage]

    def evaluate(self, stage: Evaluate, until: float) -> bool:
        raise NotImplementedError

    def stop(self, *, wait: bool) -> None:
        """Begin no more evaluations. Take in those that have ended, or with `wait` all that have begun."""

    def latest(self, with_failures: bool = False) -> Run:
        """With every answer so far in the ledger."""
        return self.run

    def result(self) -> Result:
        run, mode = self.latest(True), {1: "2-point", 2: "3-point"}.get(self.plan.difference_points, "given")
        # Copies, since a callback may write to them.
        result = jax.tree.map(np.array, result_of(self.driver, run.with_aux(None)))
        result = with_points(result, self.plan.variables.layout.unflatten)
        return dataclasses.replace(
            result, aux=run.ledger.aux, jac_mode=mode, jac_price=self.plan.gradient_price
        )

    def snapshot(self) -> Arrays:
        """All that `restore` needs."""
        return storage.by_name("run", self.run)

    def restore(self, arrays: Arrays) -> bool:
        """Go on from a snapshot, or return False if its state does not fit."""
        if fits := storage.fits("run", self.run, arrays):
            self.run = storage.filled("run", self.run, arrays)
        return fits

    def restart(self, run: Run, arrays: Arrays) -> None:
        """Go on from `run`, which has what a snapshot had found."""
        self.run = run

    def difference(self, arrays: Arrays) -> str | None:
        """How the functions differ from those of a snapshot, if their values show it."""
        return None
