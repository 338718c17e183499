"""Reading a call: checking its arguments, tracing its functions, and planning its search."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.api.arguments import plan_search, read_count
from jaxglob.api.transfers import reading_on_host
from jaxglob.api.watching import read_callback, read_loop, read_max_time, refuse_transformations
from jaxglob.checkpoint.resuming import stored_jac
from jaxglob.engine.memory import check_residuals, check_variables
from jaxglob.engine.settings import Settings
from jaxglob.engine.widths import widest
from jaxglob.loops.devices import is_accelerator, read_devices
from jaxglob.loops.evaluation.chunks import Setup
from jaxglob.loops.evaluation.probes import PROBES, values_at_probe
from jaxglob.loops.monitor import Monitor
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.constraints import read_constraints
from jaxglob.problem.imaginary import NOT_REAL
from jaxglob.problem.libraries.labelled import plain
from jaxglob.problem.libraries.modules import modules_in
from jaxglob.problem.objective import Objective, SumOfSquares
from jaxglob.problem.signature import as_args
from jaxglob.problem.variables import Box, Variables, holding, read_variables
from jaxglob.problem.warning import warn
from jaxglob.solvers.compiling import precision
from jaxglob.tracing.allowance import allowance_of
from jaxglob.tracing.model import Inputs, Model, difference_mode
from jaxglob.tracing.programs import Functions, Trace, trace
from jaxglob.tracing.recognising import find_model
from jaxglob.tracing.unread import unread_leaves
from jaxglob.xla.unstable import is_transformed


class Call(NamedTuple):
    """All that `solve` needs."""

    functions: Functions
    setup: Setup
    settings: Settings
    monitor: Monitor
    loop: str
    model: Model | None = None
    """None for black boxes."""
    inputs: Inputs = []  # noqa: RUF012
    is_transformed: bool = False
    may_give_up: bool = False
    """Whether differences may take the place of the exact derivative, should that fail."""


def prepare(
    fun: Any,
    x0: Any,
    *,
    bounds: Any,
    start_region: Any,
    args: Any,
    constraints: Any,
    integrality: Any,
    log_scale: Any,
    starts: Any,
    jac: Any,
    has_aux: bool,
    max_time: Any,
    batch_size: Any,
    devices: Any,
    callback: Any,
    progress: bool,
    checkpoint: Any,
    loop: Any,
    **steering: Any,
) -> Call:
    """From all the arguments of `minimize`. `steering` has those of `plan_search`."""
    with reading_on_host():
        forms, data = read_constraints(constraints)
        bare, mesh = fun.fun if isinstance(fun, SumOfSquares) else fun, read_devices(devices)
        on_host = isinstance(bare, BlackBox) or any(isinstance(form.fun.value, BlackBox) for form in forms)
        on_accelerator = not on_host and is_accelerator(mesh)
        check_variables(on_accelerator, x0, bounds, start_region)
        objective, loop = Objective.read(fun, jac, has_aux, on_host), read_loop(loop, on_host)
        monitor = Monitor(read_max_time(max_time), read_callback(callback), bool(progress), checkpoint)
        _refuse_conflicts(on_host, monitor, loop, mesh)
        # For a black box, NumPy has float64 whether or not JAX has.
        with precision(np.float64 if on_host else None):
            variables, box = read_variables(
                x0, bounds, start_region, integrality, log_scale, starts, objective.vector is not None
            )
        functions = Functions(
            objective, as_args(args), forms, data, variables.layout, box.dtype, mesh is not None
        )
        variables, box, traced = (
            (variables, box, None) if on_host else _without_unread(functions, variables, box, x0)
        )
        plan, settings = plan_search(
            variables, box, objective.difference_points, on_accelerator=on_accelerator, **steering
        )
    if steering["method"] != "auto":
        takes_gradients = plan.method.unflatten(settings.options).takes_gradients()
        objective = objective._replace(is_differentiated=takes_gradients or objective.vector is not None)
    plan = plan._replace(least_squares=objective.vector is not None)
    setup = Setup(plan, None if batch_size is None else read_count("batch_size", batch_size), mesh)
    call = Call(
        functions._replace(objective=objective, layout=variables.layout), setup, settings, monitor, loop
    )
    if on_host:
        return call
    # A resumed search keeps the derivatives that it had, even if "auto" would now choose others.
    mode = stored_jac(checkpoint) if objective.jac == "auto" and checkpoint is not None else None
    call = _traced(call, mode, traced)
    _refuse_complex_values(call)
    return call


def by_differences(call: Call) -> Call:
    """In place of a call whose exact derivative has failed."""
    mode = difference_mode(call.functions.dtype)
    warn(
        f"fun is finite at points where its exact derivative is not, so the search uses jac={mode!r}. "
        "Pass that yourself to avoid this warning.",
        RuntimeWarning,
    )
    return _traced(call, mode)


def _refuse_conflicts(on_host: bool, monitor: Monitor, loop: str, mesh: Any) -> None:
    if on_host:
        refuse_transformations("A black box", "write the function with jax.numpy")
    elif monitor.is_on:
        refuse_transformations("max_time, callback, progress or checkpoint", "leave these out")
    elif loop == "python":
        refuse_transformations("loop='python'", "leave loop out")
    if mesh is not None and on_host:
        raise ValueError("devices cannot run a black box. Spread it with jaxglob.blackbox(f, workers=...).")
    if mesh is not None and mesh.is_multi_process and monitor.is_on:
        raise ValueError(
            "max_time, callback, progress and checkpoint need all devices in one process, because each "
            "process would pause by its own clock. Leave them out, and limit the search by max_evals."
        )


def _without_unread(
    functions: Functions, variables: Variables, box: Any, x0: Any
) -> tuple[Variables, Any, Trace | None]:
    """A module's fields stay as they are if nothing trains them. A trace that is still good is handed on."""
    layout = variables.layout
    if layout.structure.num_nodes == 1 or not variables.has_x0:
        return variables, box, None
    given = layout.unflatten(Box.of(box).x0) if x0 is None else plain(x0)
    if not modules_in(given):
        return variables, box, None
    fields, traced = jax.tree.leaves(modules_in(layout.bare(range(len(layout.shapes))))), trace(functions)
    variables, box = holding(variables, box, given, unread_leaves(traced, layout).intersection(fields))
    return variables, box, traced if variables.layout is layout else None


def _refuse_complex_values(call: Call) -> None:
    """A program can only make a bad point of a value that is not real. So look at a few before the search."""
    model = call.model
    if model is None or not model.has_complex_values or call.is_transformed or call.setup.mesh is not None:
        return
    probe = functools.partial(
        values_at_probe, model, call.inputs, call.setup.plan.variables, call.settings.box
    )
    with jax.transfer_guard("allow"):
        rows = np.array([probe(number, Box.of(call.settings.box).x0) for number in range(PROBES)])
    if np.isnan(rows).any(axis=1).all():
        name = "fun" if np.isnan(rows[:, 0]).all() else "A constraint"
        raise TypeError(
            f"{name} returned complex numbers that are not real, or NaN, at each point tried. {NOT_REAL}"
        )


def _traced(call: Call, mode: str | None, traced: Trace | None = None) -> Call:
    """`mode` is that of the derivatives, if jac="auto" is not to choose it."""
    functions, plan, settings = call.functions, call.setup.plan, call.settings
    size, is_auto = functions.layout.size, functions.objective.jac == "auto"
    model, inputs = find_model(functions, traced)
    if mode != model.mode and mode in ("reverse", "forward", "2-point", "3-point"):
        model, inputs = find_model(functions._replace(objective=functions.objective._replace(jac=mode)))
    transformed = is_transformed(settings, inputs)
    if model.original is not None and not transformed:
        model = model.original
    if model.least_squares:
        check_residuals(
            plan.on_accelerator, model.rows, size, functions.dtype, model.difference_points, inputs
        )
    plan = plan._replace(
        equality=model.equality,
        difference_points=model.difference_points,
        widest=widest(size, model.rows) if plan.on_accelerator else None,
    )
    return call._replace(
        setup=call.setup._replace(plan=plan),
        settings=settings._replace(
            gradient_price=np.int32(model.price) if is_auto else settings.gradient_price,
            allowance=np.int32(allowance_of(model, size)),
        ),
        model=model,
        inputs=inputs,
        is_transformed=transformed,
        may_give_up=is_auto and mode is None,
    )
