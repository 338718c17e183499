"""The list L of minima and its best point: steps 4 and 5 of the paper's main loop."""

import numpy as np

from jaxglob.backend import Array, select, take
from jaxglob.engine.protocol import Task
from jaxglob.local.lanes import Lanes, minimum_values
from jaxglob.local.solver import Lane
from jaxglob.methods.vns.state import FOLLOW_UP, Best, State

# A minimum within this share of the first neighbourhood is the best one, found again to a few more digits.
SAME_MINIMUM = 0.01


def record_minima(searches: Lanes, state: State, first_size: float) -> State:
    """Add the minima of a round to L (equation 10), and make the best of L the centre (equation 11)."""
    task, lanes = searches.task, state.lanes
    found = minimum_values(state.lanes)
    # Where the paper gives up, a feasible point at which the iterations ran out serves as the centre.
    eligible = task.xp.where((state.role == FOLLOW_UP) & (lanes.violation == 0), lanes.value, found)
    candidate = lowest(searches, lanes, eligible)
    elsewhere = ((candidate.x - state.best.x) ** 2).sum() > (SAME_MINIMUM * first_size) ** 2
    return state._replace(
        minima=state.minima.add_all(task.space, lanes.x, found),
        best=select(candidate.value < state.best.value, candidate, state.best),
        improved=state.improved | (elsewhere & is_lower(task, found.min(), state.best)),
    )


def lowest(searches: Lanes, lanes: Lane, values: Array) -> Best:
    hessians = searches.inner(lanes).memory.hessian
    return take(Best(lanes.x, values, hessians, lanes.zoom), values.argmin())


def has_best(state: State) -> Array:
    return state.best.value < np.inf


def is_lower(task: Task, value: Array, best: Best) -> Array:
    """Lower by more than two minima of equal depth would seem to differ."""
    return value + task.space.eps**0.5 * abs(task.xp.where(value < np.inf, value, 0)) < best.value
