"""The search as one XLA program, for `jit`, `vmap` and `grad`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxglob.engine.driver import Driver, Run
from jaxglob.engine.protocol import Decide, Stage
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import Settings
from jaxglob.loops.devices import on_each_device
from jaxglob.loops.dispatch import repeat_packed, repeat_stages
from jaxglob.loops.evaluation.chunks import Setup
from jaxglob.loops.evaluation.repairs import repaired_rows
from jaxglob.loops.evaluation.slopes import Lowest
from jaxglob.solvers.parts import NONE
from jaxglob.tracing.model import Inputs, Model
from jaxglob.xla.fusion import fused

Carry = tuple[Run, Lowest | None]


def search(model: Model, setup: Setup, settings: Settings, inputs: Inputs) -> Result:
    """Inside a trace."""

    def whole(settings: Settings, inputs: Inputs) -> Result:
        driver = Driver(setup.plan, settings)
        run = driver.start(model.aux_shapes)

        def on_a_copy(settings: Settings, inputs: Inputs, run: Run) -> Carry:
            return to_the_end(Driver(setup.plan, settings), settings, inputs, run)

        if setup.mesh is None:
            run, lowest = to_the_end(driver, settings, inputs, run)
        else:
            run, lowest = on_each_device(on_a_copy, setup.mesh)(settings, inputs, run)
        return driver.result(run) if lowest is None else lowest.judged(driver.result(run))

    def to_the_end(driver: Driver, settings: Settings, inputs: Inputs, run: Run) -> Carry:
        def step(stage: Stage, carry: Carry) -> Carry:
            run, lowest = carry
            if isinstance(stage, Decide):
                return driver.decide(stage, run), lowest
            run, rows = driver.ask(stage, run)
            outputs = repaired_rows(model, inputs, rows, stage.gradient, setup)
            if lowest is not None and stage.gradient:
                lowest = lowest.after(outputs, rows.live, setup.plan, settings)
            return driver.tell(stage, run, rows, outputs), lowest

        def due(carry: Carry) -> jax.Array:
            return jnp.where(driver.status(carry[0]) == int(Status.RUNNING), carry[0].state.stage, NONE)

        lowest = Lowest.start(settings.box.dtype) if model.is_guarded else None
        steps = [functools.partial(step, stage) for stage in driver.stages]
        # Packing copies the small arrays, which pays while the lanes leave the device mostly idle.
        if setup.plan.on_accelerator and setup.plan.widest is None:
            return repeat_packed(steps, due, (run, lowest), settings.box.dtype)
        return repeat_stages(steps, due, (run, lowest))

    return dataclasses.replace(fused(whole)(settings, inputs), jac_mode=model.mode, jac_price=model.price)
