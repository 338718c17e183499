"""Handing a prepared call to the loop that suits it."""

import contextlib
from typing import Any

import jax

from jaxglob.api.implicit import solve_differentiably
from jaxglob.api.preparing import Call
from jaxglob.api.transfers import is_guarded, reading_on_host, spread, upload
from jaxglob.blackboxes.calls import HostModel
from jaxglob.blackboxes.course import BlackBoxCourse
from jaxglob.checkpoint.evidence import describe_program
from jaxglob.checkpoint.identity import identify_functions
from jaxglob.checkpoint.resuming import Checkpoint
from jaxglob.engine.result import Result, Status
from jaxglob.model.context import own_settings
from jaxglob.problem.warning import warn
from jaxglob.run.evaluation import debugging
from jaxglob.run.evaluation.slopes import without_gradient
from jaxglob.run.stepped import SteppedCourse


def solve(call: Call, least_shares: Any = None) -> Result | None:
    """None if the exact derivative fails, so that the call `by_differences` should take this one's place."""
    if call.model is None:
        return _solve_black_box(call, least_shares)
    mesh, monitor = call.setup.mesh, call.monitor
    settings, inputs = call.settings, spread(call.inputs, mesh)
    has_pauses = monitor.is_on or call.loop == "python"
    if not has_pauses and (call.is_transformed or is_guarded() or call.is_multi_process):
        settings = spread(settings, mesh)
        if is_guarded():
            settings, inputs = upload(settings, inputs, call.functions.args, mesh)
        return solve_differentiably(call.model, call.setup, settings, inputs)
    flags = debugging.flags_now()
    with own_settings():
        with _checkpoint(call) as checkpoint:
            setup = call.setup._replace(plan=checkpoint.shaped(call.setup.plan)) if checkpoint else call.setup
            course = SteppedCourse(call.model, inputs, setup, settings, call.loop, flags)
            result = _searched(call, course, checkpoint)
        return None if result is None else _reported(call, course, result)


def _solve_black_box(call: Call, least_shares: Any) -> Result:
    objective, args, forms, data, *_ = call.functions
    with _checkpoint(call) as checkpoint:
        variables, box = call.setup.plan.variables, call.settings.box
        model = HostModel(objective, args, forms, data, variables, box, least_shares)
        plan = call.setup.plan._replace(equality=tuple(model.equality.tolist()))
        return call.monitor.run(BlackBoxCourse(plan, call.settings, model, call.setup.batch_size), checkpoint)


def _searched(call: Call, course: SteppedCourse, checkpoint: Checkpoint | None) -> Result | None:
    # A compiled search would need another program for a look. So it looks afterwards, and only if it met a fault.
    looks_first = not course.is_compiled or call.monitor.is_on
    if call.may_give_up and looks_first and (slopes := course.slopes()) and slopes.fail_from_the_start():
        return None
    result = call.monitor.run(course, checkpoint)
    # A search that the user has watched cannot be taken back.
    may_give_up = call.may_give_up and not call.monitor.is_on and not _is_interrupted(course, result)
    if may_give_up and course.has_repaired and (slopes := course.slopes()):
        with reading_on_host():
            if (not looks_first and slopes.fail_from_the_start()) or slopes.fail_around(result):
                return None
    return result


def _reported(call: Call, course: SteppedCourse, result: Result) -> Result:
    course.report_errors(result)
    if _is_interrupted(course, result):
        if not call.monitor.is_on and course.nfev == 0:
            raise KeyboardInterrupt
        if not call.monitor.is_on:
            warn("The search was interrupted, and returns the best point so far.")
    elif course.has_repaired and (slopes := course.slopes()):
        with reading_on_host():
            slopes.report(result)
            if is_blind := slopes.is_blind_around(result):
                return without_gradient(result, is_blind)
    return result


def _is_interrupted(course: SteppedCourse, result: Result) -> bool:
    return course.running and int(result.status) == Status.INTERRUPTED


def _checkpoint(call: Call) -> contextlib.AbstractContextManager[Checkpoint | None]:
    # Not a generator's context, which writes to the user's exception, and a frozen dataclass refuses that.
    if call.monitor.checkpoint is None:
        return contextlib.nullcontext()
    objective, args, forms, data, layout, dtype, *_ = call.functions
    if call.model is not None and objective.jac == "auto":
        objective = objective._replace(jac=call.model.mode)
    identity = identify_functions(objective, args, forms, data, call.model is None)
    point = jax.ShapeDtypeStruct((layout.size,), dtype)
    program = None if call.model is None else describe_program(call.model, call.inputs, point)
    return contextlib.closing(
        Checkpoint(call.monitor.checkpoint, call.setup.plan, call.settings, identity, program, exclusive=True)
    )
