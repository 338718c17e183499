"""The search as one XLA program, for `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.backend import when
from jaxglob.engine.driver import Driver, Run
from jaxglob.engine.protocol import Decide, Evaluate, Stage
from jaxglob.engine.result import Result, Status
from jaxglob.engine.rows import Rows
from jaxglob.engine.settings import Settings
from jaxglob.engine.verdict import result_of
from jaxglob.model.model import Inputs, Model, Outputs
from jaxglob.run.devices import on_each_device
from jaxglob.run.evaluation.chunks import Setup, evaluate_rows
from jaxglob.run.evaluation.repairs import faulty, in_any_member, repaired_rows
from jaxglob.run.evaluation.slopes import Lowest
from jaxglob.run.structures import with_points
from jaxglob.run.widths import lanes_of_a_member

Carry = tuple[Run, Lowest | None]


def search(model: Model, setup: Setup, settings: Settings, inputs: Inputs) -> Result:
    """Inside a trace."""
    whole = functools.partial(_whole, model, setup)
    if setup.plan.on_accelerator:
        whole = _narrowing_under_vmap(model, setup)
    elif _is_on_one_device():
        # In lockstep every member of a batch would wait for the slowest, and take every branch.
        whole = jax.custom_batching.sequential_vmap(whole)
    result = with_points(whole(settings, inputs), setup.plan.variables.layout.unflatten)
    return dataclasses.replace(result, jac_mode=model.mode, jac_price=model.price)


def _is_on_one_device() -> bool:
    """If not, the members of a batch may lie on different devices. Inside `shard_map` each has a batch of its own."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 or 0 < len(mesh.manual_axes) == len(mesh.axis_names)


def _whole(model: Model, setup: Setup, settings: Settings, inputs: Inputs) -> Result:
    driver = Driver(setup.plan, settings)
    run = driver.start(jax.tree.map(jnp.zeros_like, model.aux_shapes))
    run, lowest = advance(model, setup, settings, inputs, run, range(len(driver.stages)))
    result = result_of(driver, run)
    return result if lowest is None else lowest.judged(result)


def _narrowing_under_vmap(model: Model, setup: Setup) -> Any:
    """The whole search. The members of a batch share the lanes that one would have had."""
    whole = jax.custom_batching.custom_vmap(functools.partial(_whole, model, setup))

    @whole.def_vmap
    def batched(members: int, is_batched: Any, *arguments: Any) -> tuple[Result, Result]:
        plan = setup.plan._replace(lanes=lanes_of_a_member(setup.plan.lanes, members))
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(is_batched))
        result = jax.vmap(functools.partial(_whole, model, setup._replace(plan=plan)), axes)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return whole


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
            elif stage.steps > 1:
                run, lowest = _round(driver, stage, model, setup, inputs, (run, lowest))
            else:
                run, rows = driver.ask(stage, run)
                rows = rows.within(driver.limit - run.ledger.nfev)
                outputs, is_repaired = repaired_rows(model, inputs, rows, stage.gradient, setup)
                run, lowest = _told(driver, stage, (run, lowest), rows, outputs, is_repaired)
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


def _round(
    driver: Driver, stage: Evaluate, model: Model, setup: Setup, inputs: Inputs, carry: Carry
) -> Carry:
    """The stage's steps, with no choice among them. Rows that need the guards wait for a second such round."""

    def steps(is_guarded: bool, carry: Carry) -> tuple[Carry, jax.Array]:
        def step(_: jax.Array, before: tuple[Carry, jax.Array]) -> tuple[Carry, jax.Array]:
            (run, lowest), has_fault = before
            run, rows = driver.ask(stage, run)
            rows = rows.within(jnp.where(driver.has_reached(run), 0, driver.limit - run.ledger.nfev))
            outputs = evaluate_rows(model if is_guarded else model.first_try, inputs, rows, True, setup)
            if model.tries_twice and not is_guarded:
                is_faulty = faulty(outputs, rows.live)
                rows, has_fault = rows._replace(live=rows.live & ~is_faulty), has_fault | is_faulty.any()
            return _told(driver, stage, (run, lowest), rows, outputs, is_guarded), has_fault

        return lax.fori_loop(0, stage.steps, step, (carry, jnp.array(False)))

    carry, has_fault = steps(False, carry)
    return (
        when(in_any_member(has_fault), lambda: steps(True, carry)[0], carry) if model.tries_twice else carry
    )


def _told(
    driver: Driver, stage: Evaluate, carry: Carry, rows: Rows, outputs: Outputs, is_repaired: Any
) -> Carry:
    run, lowest = carry
    if lowest is not None and stage.gradient:
        lowest = lowest.after(outputs, rows.live, is_repaired, driver.plan, driver.settings)
    return driver.tell(stage, run, rows, outputs), lowest
