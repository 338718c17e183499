"""Reading a call: checking its arguments, tracing its functions, and planning its search."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.api.arguments import plan_search, read_count
from jaxglob.api.transfers import reading_on_host
from jaxglob.api.watching import read_callback, read_loop, read_max_time, refuse_transformations
from jaxglob.checkpoint.resuming import stored_identity
from jaxglob.engine.memory import check_residuals, check_variables
from jaxglob.engine.settings import Settings
from jaxglob.model.allowance import allowance_of
from jaxglob.model.context import is_transformed, precision
from jaxglob.model.model import Inputs, Model, difference_mode
from jaxglob.model.programs import Functions, Trace, trace
from jaxglob.model.recognising import find_model
from jaxglob.model.unread import unread_leaves
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.constraints import read_constraints
from jaxglob.problem.imaginary import NOT_REAL
from jaxglob.problem.libraries.labelled import plain
from jaxglob.problem.libraries.modules import modules_in
from jaxglob.problem.objective import Objective, SumOfSquares
from jaxglob.problem.signature import as_args
from jaxglob.problem.space import Space
from jaxglob.problem.variables import Box, holding, read_variables
from jaxglob.problem.warning import warn
from jaxglob.run.devices import is_accelerator, read_devices
from jaxglob.run.evaluation.chunks import Setup
from jaxglob.run.evaluation.evaluator import Evaluator
from jaxglob.run.monitor import Monitor
from jaxglob.run.widths import lanes_for


class Call(NamedTuple):
    """All that `solve` needs."""

    functions: Functions
    setup: Setup
    settings: Settings
    monitor: Monitor
    loop: str
    on_host: bool
    x0: Any
    """As it was given."""
    model: Model | None = None
    """None for black boxes, and until the call is `traced`."""
    inputs: Inputs = []  # noqa: RUF012
    is_transformed: bool = False
    may_give_up: bool = False
    """Whether differences may take the place of the exact derivative, should that fail."""

    @property
    def is_multi_process(self) -> bool:
        """If so, every process must make the same calls to JAX, and so no clock may steer the search."""
        if self.setup.mesh is not None:
            return self.setup.mesh.is_multi_process
        arrays = [each for each in self.inputs if isinstance(each, jax.Array) and not self.is_transformed]
        return not all(array.is_fully_addressable for array in arrays)

    def evaluator(self) -> Evaluator:
        """For points outside the search, by the program that the search has."""
        assert self.model is not None
        takes_gradients = self.setup.plan.method.unflatten(self.settings.options).takes_gradients()
        return Evaluator(self.model, self.inputs, self.setup, takes_gradients)

    def sharing_programs(self) -> "Call":
        """In a plain call, an earlier model with the same values and first derivatives can take this one's place."""
        return (
            self
            if self.model is None or self.is_transformed
            else self._replace(model=self.model.original or self.model)
        )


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
        plan, settings = plan_search(
            variables, box, objective.difference_points, on_accelerator=on_accelerator, **steering
        )
    if steering["method"] != "auto":
        takes_gradients = plan.method.unflatten(settings.options).takes_gradients()
        objective = objective._replace(is_differentiated=takes_gradients or objective.vector is not None)
    plan = plan._replace(least_squares=objective.vector is not None)
    setup = Setup(plan, None if batch_size is None else read_count("batch_size", batch_size), mesh)
    functions = Functions(
        objective, as_args(args), forms, data, variables.layout, box.dtype, mesh is not None
    )
    return Call(functions, setup, settings, monitor, loop, on_host, x0)


def traced(call: Call) -> Call:
    """With the model of its functions, if they are JAX's."""
    if call.on_host:
        return call
    with reading_on_host():
        call, first_trace = _without_unread(call)
    # A resumed search keeps the derivatives that it had, even if "auto" would now choose others.
    is_auto = call.functions.objective.jac == "auto"
    call = _with_model(
        call, stored_identity(call.monitor.checkpoint).get("jac") if is_auto else None, first_trace
    )
    _refuse_pauses(call)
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
    return _with_model(call, mode).sharing_programs()


def _refuse_conflicts(on_host: bool, monitor: Monitor, loop: str, mesh: Any) -> None:
    if on_host:
        refuse_transformations("A black box", "write the function with jax.numpy")
    elif monitor.is_on:
        refuse_transformations("max_time, callback, progress or checkpoint", "leave these out")
    elif loop == "python":
        refuse_transformations("loop='python'", "leave loop out")
    if mesh is not None and on_host:
        raise ValueError("devices cannot run a black box. Spread it with jaxglob.blackbox(f, workers=...).")


def _refuse_pauses(call: Call) -> None:
    if call.is_multi_process and (call.monitor.is_on or call.loop == "python"):
        raise ValueError(
            "max_time, callback, progress, checkpoint and loop='python' need all devices in one process, because "
            "each process would pause by its own clock. Leave them out, and limit the search by max_evals."
        )


def _without_unread(call: Call) -> tuple[Call, Trace | None]:
    """A module's fields stay as they are if nothing trains them. A trace that is still good is handed on."""
    plan, layout, box = call.setup.plan, call.functions.layout, call.settings.box
    if layout.structure.num_nodes == 1 or not plan.variables.has_x0:
        return call, None
    given = layout.unflatten(Box.of(box).x0) if call.x0 is None else plain(call.x0)
    if not modules_in(given):
        return call, None
    fields, first = jax.tree.leaves(modules_in(layout.bare(range(len(layout.shapes))))), trace(call.functions)
    variables, box = holding(plan.variables, box, given, unread_leaves(first, layout).intersection(fields))
    if variables.layout is layout:
        return call, first
    moves = tuple(move._replace(layout=variables.layout) for move in plan.moves)
    return call._replace(
        functions=call.functions._replace(layout=variables.layout),
        setup=call.setup._replace(plan=plan._replace(variables=variables, moves=moves)),
        settings=call.settings._replace(box=box),
    ), None


def _refuse_complex_values(call: Call) -> None:
    """A program can only make a bad point of a value that is not real. So look at a few before the search."""
    model, is_shared = call.model, call.setup.mesh is not None or call.is_multi_process
    if model is None or not model.has_complex_values or call.is_transformed or is_shared:
        return
    with jax.transfer_guard("allow"):
        space = Space.unpack(call.setup.plan.variables, np.asarray(call.settings.box))
        rows = call.evaluator().probes(space)
    if np.isnan(rows).any(axis=1).all():
        name = "fun" if np.isnan(rows[:, 0]).all() else "A constraint"
        raise TypeError(
            f"{name} returned complex numbers that are not real, or NaN, at each point tried. {NOT_REAL}"
        )


def _with_model(call: Call, mode: str | None, first_trace: Trace | None = None) -> Call:
    """`mode` is that of the derivatives, if jac="auto" is not to choose it."""
    functions, plan = call.functions, call.setup.plan
    size, is_auto = functions.layout.size, functions.objective.jac == "auto"
    model, inputs = find_model(functions, first_trace)
    if mode != model.mode and mode in ("reverse", "forward", "2-point", "3-point"):
        model, inputs = find_model(functions._replace(objective=functions.objective._replace(jac=mode)))
    transformed = is_transformed()
    if model.least_squares:
        check_residuals(
            plan.on_accelerator, model.rows, size, functions.dtype, model.difference_points, inputs
        )
    is_stepped = not transformed and call.loop != "compiled" and call.setup.mesh is None
    plan = plan._replace(
        equality=model.equality,
        difference_points=model.difference_points,
        gradient_price=model.price,
        allowance=allowance_of(model, size),
        lanes=lanes_for(model, size, plan.on_accelerator, is_stepped),
        table=model.table,
    )
    return call._replace(
        setup=call.setup._replace(plan=plan),
        model=model,
        inputs=inputs,
        is_transformed=transformed,
        may_give_up=is_auto and mode is None,
    )
