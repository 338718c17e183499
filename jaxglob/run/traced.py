"""The search as one XLA program, for `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.engine.driver import Driver, Run
from jaxglob.engine.protocol import Decide, Stage
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import Settings
from jaxglob.engine.verdict import result_of
from jaxglob.model.model import Inputs, Model
from jaxglob.run.devices import on_each_device
from jaxglob.run.evaluation.chunks import Setup
from jaxglob.run.evaluation.repairs import repaired_rows
from jaxglob.run.evaluation.slopes import Lowest
from jaxglob.run.structures import with_points

Carry = tuple[Run, Lowest | None]


def search(model: Model, setup: Setup, settings: Settings, inputs: Inputs) -> Result:
    """Inside a trace."""

    def whole(settings: Settings, inputs: Inputs) -> Result:
        driver = Driver(setup.plan, settings)
        run = driver.start(jax.tree.map(jnp.zeros_like, model.aux_shapes))
        run, lowest = advance(model, setup, settings, inputs, run, range(len(driver.stages)))
        result = result_of(driver, run)
        return result if lowest is None else lowest.judged(result)

    if not setup.plan.on_accelerator and jax.device_count() == 1:
        # In lockstep every member of a batch would wait for the slowest, and take every branch.
        whole = jax.custom_batching.sequential_vmap(whole)
    result = with_points(whole(settings, inputs), setup.plan.variables.layout.unflatten)
    return dataclasses.replace(result, jac_mode=model.mode, jac_price=model.price)


def advance(
    model: Model,
    setup: Setup,
    settings: Settings,
    inputs: Inputs,
    run: Run,
    stages: Sequence[int],
    pause: Any = None,
) -> Carry:
    """Take these stages as they come due, until the search ends or `nfev` reaches `pause`.

    Each stage is a loop of its own, so a hot loop holds no other stage's work, and under `vmap` a stage that no
    member is in costs nothing.
    """

    def on_one_device(settings: Settings, inputs: Inputs, run: Run, pause: Any) -> Carry:
        driver = Driver(setup.plan, settings)

        def step(stage: Stage, carry: Any) -> Any:
            _, run, lowest = carry
            if isinstance(stage, Decide):
                run = driver.decide(stage, run)
            else:
                run, rows = driver.ask(stage, run)
                rows = rows.within(driver.limit - run.ledger.nfev)
                outputs, is_repaired = repaired_rows(model, inputs, rows, stage.gradient, setup)
                if lowest is not None and stage.gradient:
                    lowest = lowest.after(outputs, rows.live, is_repaired, setup.plan, settings)
                run = driver.tell(stage, run, rows, outputs)
            return due(run), run, lowest

        def due(run: Run) -> jax.Array:
            goes_on = (driver.status(run) == int(Status.RUNNING)) & (pause is None or run.ledger.nfev < pause)
            return jnp.where(
                goes_on & (run.state.stage == jnp.array(stages, jnp.int32)).any(), run.state.stage, -1
            )

        def each_stage(carry: Any) -> Any:
            for index in stages:
                is_due = functools.partial(lambda index, carry: carry[0] == index, index)
                carry = lax.while_loop(is_due, functools.partial(step, driver.stages[index]), carry)
            return carry

        carry = due(run), run, Lowest.start(settings.box.dtype) if model.is_guarded else None
        if len(stages) == 1:
            return each_stage(carry)[1:]
        return lax.while_loop(lambda carry: carry[0] >= 0, each_stage, carry)[1:]

    return (on_each_device(on_one_device, setup.mesh) if setup.mesh else on_one_device)(
        settings, inputs, run, pause
    )
