"""A batch of local searches, each advanced by one trial point a step."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.local.lagrangian import AugmentedLagrangian
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver


class Lanes(NamedTuple):
    """The operations on a `Lane` whose fields have a leading batch axis."""

    task: Task
    solver: LocalSolver

    @classmethod
    def of(cls, task: Task, solver: LocalSolver) -> "Lanes":
        """Lanes of `solver`, inside an augmented Lagrangian if the task has constraints."""
        needs_wrapping = task.constrained and not isinstance(solver, AugmentedLagrangian)
        return cls(task, AugmentedLagrangian(solver=solver) if needs_wrapping else solver)

    def inner(self, lanes: Lane) -> Lane:
        """The lanes as the given solver knows them. Under constraints their values are those of the merit."""
        return lanes.memory.inner if self.task.constrained else lanes

    def start(self, x: jax.Array) -> Lane:
        return jax.vmap(functools.partial(self.solver.start, self.task))(self.task.space.project(x))

    def refill(self, lanes: Lane, chosen: jax.Array, x: jax.Array) -> Lane:
        return select(chosen, self.start(x), lanes)

    def advance(self, lanes: Lane, reply: Reply) -> Lane:
        """A batch of one lane must be searching."""
        step = functools.partial(self.solver.step, self.task)
        is_alone = len(lanes.x) == 1
        if is_alone:
            # vmap would turn slices into gathers, and the choice below would copy a large memory.
            stepped = jax.tree.map(
                lambda leaf: leaf[None], step(*jax.tree.map(lambda leaf: leaf[0], (lanes, reply)))
            )
        else:
            stepped = jax.vmap(step)(lanes, reply)
        stepped = stepped._replace(steps=lanes.steps + 1, status=stepped.status.astype(jnp.int32))
        return stepped if is_alone else select(reply.live, stepped, lanes)


def trials(lanes: Lane) -> Query:
    return Query(lanes.trial, searching(lanes))


def searching(lanes: Lane) -> jax.Array:
    return lanes.status == SEARCHING


def abandon(lanes: Lane, chosen: jax.Array) -> Lane:
    return lanes._replace(status=jnp.where(chosen & searching(lanes), ABANDONED, lanes.status))


def minimum_values(lanes: Lane) -> jax.Array:
    """The value of each lane that has converged to a feasible point, and infinity for the others."""
    return jnp.where((lanes.status == CONVERGED) & (lanes.violation == 0), lanes.value, jnp.inf)
