"""A batch of local searches, each advanced by one trial point a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.arrays import dot
from jaxglob.engine.large import tied
from jaxglob.engine.protocol import Query, Reply, Task, select
from jaxglob.engine.rows import is_shortened
from jaxglob.local.lagrangian import AugmentedLagrangian
from jaxglob.local.quasi_newton import Move, QuasiNewton
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver, Zoom, free_variables

# Empirical.
MISMATCH = 30
"""A search goes on with new lengths if one of those at its end differs from its own by this factor."""
STIFF, SOFT = 1e-6, 1e-3
"""A variable's span is the share of its length over which it changes the value by the value's own size. A search
stalls if one span is below the first of these while another is above the second."""
SPANS = 10
"""It then goes on with lengths of at most so many spans."""
FEW_COORDINATES = 2**16
"""With so few in all lanes, an accelerator does rare work at every step, rather than wait for the host to skip it."""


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
        x = self.task.space.project(x)
        return jax.vmap(self._start)(x, self.task.space.length(x))

    def refill(self, lanes: Lane, chosen: jax.Array, x: jax.Array) -> Lane:
        return select(chosen, self.start(x), lanes)

    def advance(self, lanes: Lane, reply: Reply) -> Lane:
        """A batch of one lane must be searching."""
        is_alone = len(lanes.x) == 1
        if is_alone:
            # vmap would turn slices into gathers, and the choice below would copy a large memory.
            stepped, move = jax.tree.map(
                lambda leaf: leaf[None], self._step(*jax.tree.map(lambda leaf: leaf[0], (lanes, reply)))
            )
        else:
            stepped, move = jax.vmap(self._step)(lanes, reply._replace(sound=reply.sound & reply.live))
            stepped = select(reply.live, stepped, self.solver.resting(lanes, stepped))
        # A search with the wrong lengths ends too soon, or crawls.
        is_due = reply.live & (~searching(stepped) | (stepped.steps % (50 + 10 * self.task.space.n) == 0))
        if self.task.on_accelerator and lanes.x.size <= FEW_COORDINATES:
            return self._zoomed(stepped, is_due, move)
        # A loop of at most one round costs nothing when it is skipped, where a choice would copy the memory.
        rounds = is_due.any().astype(jnp.int32)
        return jax.lax.fori_loop(
            jnp.int32(0), rounds, lambda _, old: self._zoomed(old, is_due, move), stepped
        )

    def _start(self, x: jax.Array, length: jax.Array) -> Lane:
        lane = self.solver.start(_measured(self.task, length), x)
        return lane._replace(zoom=Zoom(length, jnp.bool_(False)))

    def _step(self, lane: Lane, reply: Reply) -> tuple[Lane, Move | None]:
        length, is_new = lane.zoom
        seen = lane._replace(value=jnp.where(is_new, jnp.inf, lane.value), zoom=None)
        task, move = _measured(self.task, length), None
        if isinstance(self.solver, QuasiNewton):
            stepped = self.solver.step_after(task, seen, reply, move := Move.to(reply, seen))
        else:
            stepped = self.solver.step(task, seen, reply)
        status, zoom = stepped.status.astype(jnp.int32), Zoom(length, jnp.bool_(False))
        return stepped._replace(steps=lane.steps + 1, status=status, zoom=zoom), move

    def _zoomed(self, lanes: Lane, is_due: jax.Array, move: Move | None) -> Lane:
        """Start again where a search has come to variables of quite another size, or where its last `move` shows
        that some lengths are far too long."""
        # This ties the work to the loop that may skip it. XLA would move what no round changes ahead of that loop.
        space = self.task.space
        held, move, ruler = tied((lanes._replace(memory=None), move, space.ruler), lanes.status)
        space = space._replace(ruler=ruler)
        x = space.project(held.x)
        old, new = lanes.zoom.length, space.length(x)
        if move is not None:
            shortened = jax.vmap(self._shortened)(held, *move)
            # Lengths that grew again would stall the search again, without end.
            new = jnp.where(
                is_shortened(space, shortened).any(axis=1, keepdims=True), jnp.minimum(new, shortened), new
            )
        fresh = jax.vmap(self._start)(x, new)
        differs = space.continuous[None] & ((new > MISMATCH * old) | (old > MISMATCH * new))
        fresh = fresh._replace(
            x=lanes.x,
            value=lanes.value,
            violation=lanes.violation,
            gradient=lanes.gradient,
            steps=lanes.steps,
            zoom=Zoom(new, jnp.ones_like(is_due)),
        )
        return select(is_due & differs.any(axis=1) & (lanes.value < jnp.inf), fresh, lanes)

    def _shortened(self, lane: Lane, step: jax.Array, change: jax.Array) -> jax.Array:
        """The lane's lengths, cut to a few spans if it has stalled, as it does where a variable is a date or
        multiplies one. With s the step and y the change, y_i^2 / s'y is a lower bound on the curvature H_ii."""
        length, size, bend = lane.zoom.length, jnp.abs(lane.value), dot(step, change)
        # In mid-search a step may be long and meet a wall, whose curvature says nothing of the place.
        is_known = ~searching(lane) & (bend > 0) & (size > 0) & (size < jnp.inf)
        root = jnp.sqrt(jnp.where(is_known, bend, 1)) * jnp.sqrt(jnp.where(is_known, size, 1))
        per_span = jnp.where(is_known, jnp.abs(change) * length / root, 0)
        # Near a minimum of zero every span is short. The slope shows that even where the curvature is not known.
        slope = jnp.abs(lane.gradient) * length
        is_soft = (SOFT * per_span < 1) & (SOFT * slope < size) & (slope > 0)
        is_free = free_variables(self.task.space, lane.x, lane.gradient)
        has_stalled = (is_free & is_soft).any() & (is_free & (STIFF * per_span > 1)).any()
        shorter = length / jnp.maximum(per_span / SPANS, 1)
        return jnp.where(has_stalled & (shorter > 0), shorter, length)


def _measured(task: Task, length: jax.Array) -> Task:
    return task._replace(space=task.space.measured_by(length))


def trials(lanes: Lane) -> Query:
    return Query(lanes.trial, searching(lanes), length=lanes.zoom.length)


def searching(lanes: Lane) -> jax.Array:
    return lanes.status == SEARCHING


def abandon(lanes: Lane, chosen: jax.Array) -> Lane:
    return lanes._replace(status=jnp.where(chosen & searching(lanes), ABANDONED, lanes.status))


def minimum_values(lanes: Lane) -> jax.Array:
    """The value of each lane that has converged to a feasible point, and infinity for the others."""
    return jnp.where((lanes.status == CONVERGED) & (lanes.violation == 0), lanes.value, jnp.inf)
