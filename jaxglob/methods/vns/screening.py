"""Screening, which is not in the paper: take a trial's value first, and differences only if they will be used.

A trial that is rejected, or that ends its search, then costs 1 evaluation in place of n + 1.
"""

import jax
import jax.numpy as jnp

from jaxglob.backend import select
from jaxglob.engine.protocol import Evaluate, Query, Reply, Task
from jaxglob.local.lanes import searching
from jaxglob.local.solver import Lane
from jaxglob.local.trust_region import accepts
from jaxglob.methods.vns.interruption import Interruption
from jaxglob.methods.vns.state import DESCEND, State


def applies(task: Task) -> bool:
    return task.gradient_cost > 1 and not task.constrained


def ask_values(task: Task, state: State) -> tuple[State, Query]:
    # A search that starts again with new lengths needs its gradient in any case.
    return state, Query(state.lanes.trial, searching(state.lanes) & ~state.lanes.zoom.is_new)


def tell_values(interruption: Interruption, task: Task, state: State, reply: Reply) -> State:
    def would_accept(lane: Lane, value: jax.Array) -> jax.Array:
        return accepts(task.space.measured_by(lane.zoom.length), lane, value)

    accepted = jax.vmap(would_accept)(state.lanes, reply.value)
    settled = reply.live & (~accepted | interruption.by_value(task, state, reply.x, reply.value))
    return state._replace(stage=DESCEND, settled=settled, screened=reply.value)


def sparing(task: Task, descend: Evaluate) -> Evaluate:
    """The gradient stage, whose differences take no screened value again unless they need its residuals too."""

    def known(task: Task, state: State) -> jax.Array:
        # The start of a search is never screened.
        return jnp.where((state.lanes.steps > 0) & ~state.settled, state.screened, jnp.inf)

    return descend if task.least_squares else descend._replace(known=known)


def completed(state: State, reply: Reply) -> Reply:
    """The reply with the settled lanes filled in. They get their old gradient, which they never use."""
    sound = state.screened < jnp.inf
    settled = reply._replace(
        live=state.settled,
        value=state.screened,
        violation=jnp.where(sound, jnp.zeros_like(state.screened), jnp.inf),
        sound=sound,
        gradient=state.lanes.gradient,
    )
    return select(state.settled, settled, reply)
