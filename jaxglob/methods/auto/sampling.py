"""The one stage that asks for values alone. All parts share it, since each stage compiles the objective again."""

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.methods.auto import cmaes, de, noise, screening
from jaxglob.methods.auto.effort import CMAES, DE, PROBE, REDRAW
from jaxglob.methods.auto.state import ADAPT, LAUNCH, SAMPLE, State


def ask(task: Task, state: State) -> tuple[State, Query]:
    draw = random.split(state.key)[1]
    # What is not listed, the first generation of differential evolution included, is drawn from the start region.
    askers = [(state.part == REDRAW, screening.ask_redraws), (state.part == CMAES, cmaes.ask)]
    if state.de is not None:
        askers.append(((state.part == DE) & ~state.de.population.is_filling, de.ask))
    if state.noise is not None:
        askers.append((state.part == PROBE, noise.ask))

    index = sum(jnp.where(is_due, jnp.int32(place), 0) for place, (is_due, _) in enumerate(askers, 1))
    branches = [
        lambda asker=asker: _padded(asker(task, state, draw), state.rows)
        for asker in (screening.ask_region, *(asker for _, asker in askers))
    ]
    return state, jax.lax.switch(index, branches)


def tell(task: Task, state: State, reply: Reply) -> State:
    """Each part is told, and all but one ignore it. A branch would copy the populations."""
    key, draw = random.split(state.key)
    state, is_screened = screening.tell(task, state, reply)
    state, is_complete = cmaes.tell(task, state, reply)
    if state.de is not None:
        state, is_bred = de.tell(task, state, draw, reply)
        is_complete |= is_bred
    stage = jnp.where(is_screened, LAUNCH, jnp.where(is_complete, ADAPT, SAMPLE))
    state = state.charge(state.part, reply.live)._replace(key=key, stage=stage)
    if state.noise is None:
        return state
    # The very first search waits for a probe at its start.
    is_first = is_screened & state.noise.is_due & (state.launched == 0)
    probed = select(state.part == PROBE, noise.tell(task, state, reply), state)
    return select(is_first, probed._replace(stage=SAMPLE, part=PROBE), probed)


def adapt(task: Task, state: State) -> State:
    """End a generation of the population whose turn it is."""
    key, draw = random.split(state.key)

    def by_cmaes() -> tuple:
        new, outcome = cmaes.adapt(task, state, draw)
        return new, state.de, outcome

    def by_de() -> tuple:
        return state.cmaes, *de.adapt(task, state)

    new_cmaes, new_de, (best, wants_polish, is_leading) = (
        by_cmaes() if state.de is None else jax.lax.cond(state.part == CMAES, by_cmaes, by_de)
    )
    effort = state.effort.reward(task, jnp.asarray(state.part), is_leading)
    state = state._replace(key=key, effort=effort, cmaes=new_cmaes, de=new_de)
    return state.descend_from(task, best, wants_polish)


def _padded(query: Query, rows: int) -> Query:
    """Idle rows repeat the last point, so that they are as harmless to the objective as it is."""
    assert query.live is not None
    extra = rows - len(query.x)
    x = jnp.concatenate([query.x, jnp.broadcast_to(query.x[-1:], (extra, query.x.shape[1]))])
    return Query(x, jnp.pad(query.live, (0, extra)))
