"""Screening, which is not in the paper: take a trial's value first, and differences only if they will be used.

A trial that is rejected, or that ends its search, then costs 1 evaluation in place of n + 1.
"""

from jaxglob.backend import Array, namespace, select
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.local.lanes import searching
from jaxglob.local.trust_region import accepts
from jaxglob.methods.vns.interruption import Interruption
from jaxglob.methods.vns.state import DESCEND, State


def applies(task: Task) -> bool:
    return task.gradient_cost > 1 and not task.constrained


def ask_values(task: Task, state: State) -> tuple[State, Query]:
    # A search that starts again with new lengths needs its gradient in any case.
    return state, Query(state.lanes.trial, searching(state.lanes) & ~state.lanes.zoom.is_new)


def tell_values(interruption: Interruption, task: Task, state: State, reply: Reply) -> State:
    accepted = accepts(task.space.measured_by(state.lanes.zoom.length), state.lanes, reply.value)
    settled = reply.live & (~accepted | interruption.by_value(task, state, reply.x, reply.value))
    return state._replace(stage=DESCEND, settled=settled, screened=reply.value)


def known_values(task: Task, state: State) -> Array:
    """The screened values, which differences need not take again. The start of a search is never screened."""
    return task.xp.where((state.lanes.steps > 0) & ~state.settled, state.screened, task.xp.inf)


def completed(state: State, reply: Reply) -> Reply:
    """The reply with the settled lanes filled in. They get their old gradient, which they never use."""
    xp = namespace(state.screened)
    sound = state.screened < xp.inf
    settled = reply._replace(
        live=state.settled,
        value=state.screened,
        violation=xp.where(sound, xp.zeros_like(state.screened), xp.inf),
        sound=sound,
        gradient=state.lanes.gradient,
    )
    return select(state.settled, settled, reply)
