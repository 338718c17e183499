"""Running a small plain call on the CPU, where it ends before an accelerator's search would have been compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxglob.api.preparing import Call
from jaxglob.api.transfers import is_guarded
from jaxglob.engine.settings import NO_BUDGET
from jaxglob.model.allowance import FOR_ANY_POINT, seconds_of_gradient
from jaxglob.model.context import cpu_device
from jaxglob.model.model import Model
from jaxglob.run.widths import lanes_for

Outcome = TypeVar("Outcome")

TO_COMPILE = 15.0
"""The least seconds in which a whole search is compiled for a GPU."""
FEW_VARIABLES, USUAL_POINTS = 64, 15_000
"""With fewer variables, a search that has no budget seldom takes more points. That of a cluster does."""


def where_sooner(run: Callable[[Call], Outcome], call: Call) -> Outcome:
    """Whichever device runs the call, the user gets arrays on the default one."""
    plan, model = call.setup.plan, call.model
    may_move = plan.on_accelerator and not _is_placed(call)
    if model is None or not (may_move and _is_small(call, model)) or (cpu := cpu_device()) is None:
        return run(call)
    lanes = lanes_for(model, call.functions.layout.size, on_accelerator=False, is_stepped=True)
    call = call._replace(setup=call.setup._replace(plan=plan._replace(on_accelerator=False, lanes=lanes)))
    if (callback := call.monitor.callback) is not None:
        call = call._replace(monitor=call.monitor._replace(callback=functools.partial(_at_home, callback)))
    with jax.default_device(cpu):
        outcome = run(call._replace(inputs=_brought(call.inputs)))
    return _brought(outcome)


def _is_placed(call: Call) -> bool:
    """Whether the user has asked for a device, a width or one program."""
    if call.is_transformed or call.loop == "compiled" or call.setup.mesh is not None or is_guarded():
        return True
    method = call.setup.plan.method.unflatten(call.settings.options)
    arrays = [leaf for leaf in jax.tree.leaves((call.x0, call.inputs)) if isinstance(leaf, jax.Array)]
    return (
        jax.default_device.value is not None
        or not jax.sharding.get_abstract_mesh().empty
        or any(array.committed for array in arrays)
        or getattr(method, "lanes", None) is not None
        or call.monitor.checkpoint is not None  # It must still fit when the budget is raised.
    )


def _is_small(call: Call, model: Model) -> bool:
    size, budget = call.functions.layout.size, call.settings.budget
    is_cluster = model.table is not None and not model.least_squares
    if size >= FEW_VARIABLES or is_cluster or model.traits.names_hardware:
        return False
    points = USUAL_POINTS if budget == NO_BUDGET else int(budget)
    return points * (FOR_ANY_POINT + seconds_of_gradient(model, size)) < TO_COMPILE


def _at_home(callback: Callable[[Any], Any], result: Any) -> None:
    with jax.default_device(None):
        callback(_brought(result))


def _brought(tree: Any) -> Any:
    """With its JAX arrays on the default device. NumPy leaves them uncommitted, but would lose a weak type."""

    def bring(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or jax.typeof(leaf).weak_type:
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(bring(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return jax.device_put(np.asarray(leaf))

    with jax.transfer_guard("allow"):
        return jax.tree.map(bring, tree)
