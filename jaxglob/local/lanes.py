"""A batch of local searches, each advanced by one trial point a step."""

from typing import NamedTuple

from jaxglob.backend import Array, if_needed, namespace, on_rows, select, when
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.rows import is_shortened
from jaxglob.local.lagrangian import AugmentedLagrangian
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver, Zoom
from jaxglob.local.sqp import SequentialQuadratic

MISMATCH = 30
"""Empirical. A search goes on with new lengths if one of those at its end differs from its own by this factor."""


class Lanes(NamedTuple):
    task: Task
    solver: LocalSolver

    @classmethod
    def of(cls, task: Task, solver: LocalSolver) -> "Lanes":
        """Lanes of `solver`, inside an augmented Lagrangian if the task has constraints that it would not heed."""
        needs_wrapping = task.constrained and not isinstance(
            solver, AugmentedLagrangian | SequentialQuadratic
        )
        return cls(task, AugmentedLagrangian(solver=solver) if needs_wrapping else solver)

    def inner(self, lanes: Lane) -> Lane:
        """The lanes as the given solver knows them. In an augmented Lagrangian their values are the merit's."""
        return lanes.memory.inner if isinstance(self.solver, AugmentedLagrangian) else lanes

    def start(self, x: Array) -> Lane:
        x = self.task.space.project(x.astype(self.task.space.dtype))
        return self._start(x, self.task.space.length(x))

    def refill(self, lanes: Lane, chosen: Array, x: Array) -> Lane:
        return on_rows(chosen, lambda _, x: self.start(x), lanes, x)

    def advance(self, lanes: Lane, reply: Reply) -> Lane:
        """A batch of one lane must be searching."""
        # Choosing between the old and the new would copy the memory of a lone lane, which may be large.
        return (
            self._step(lanes, reply) if len(lanes.x) == 1 else on_rows(reply.live, self._step, lanes, reply)
        )

    def _start(self, x: Array, length: Array) -> Lane:
        lane = self.solver.start(self._measured(length), x)
        return lane._replace(zoom=Zoom(length, self.task.xp.zeros(len(x), bool), x))

    def _step(self, lanes: Lane, reply: Reply) -> Lane:
        xp, space, (length, is_new, unrolled) = self.task.xp, self.task.space, lanes.zoom
        seen = lanes._replace(value=xp.where(is_new, xp.inf, lanes.value), zoom=None)
        if space.periodic is not None:
            # To the solver a periodic variable has no bounds, and its trial was evaluated where it asked.
            seen = seen._replace(x=unrolled)
            reply = reply._replace(x=xp.where(space.periodic & xp.isfinite(seen.trial), seen.trial, reply.x))
        stepped = self.solver.step(self._measured(length), seen, reply)
        zoom = Zoom(length, xp.zeros_like(is_new), stepped.x)
        stepped = stepped._replace(x=space.wrap(stepped.x), steps=lanes.steps + 1, zoom=zoom)
        # A search with the wrong lengths ends too soon, or crawls.
        is_due = ~searching(stepped) | (stepped.steps % (50 + 10 * self.task.space.size) == 0)
        rarely = if_needed if self.task.round(len(is_due)) > 1 else when
        return rarely(is_due.any(), lambda: self._zoomed(stepped, is_due, seen, reply), stepped)

    def _zoomed(self, lanes: Lane, is_due: Array, before: Lane, reply: Reply) -> Lane:
        """Start again where a search has come to variables of quite another size, or has stalled on its lengths."""
        xp, space = self.task.xp, self.task.space
        old, new = lanes.zoom.length, space.length(lanes.x)
        shortened = self.solver.lengths(self._measured(old), lanes, before, reply)
        # Lengths that grew again would stall the search again, without end.
        new = select(is_shortened(space, shortened).any(axis=1), xp.minimum(new, shortened), new)
        differs = space.continuous & ((new > MISMATCH * old) | (old > MISMATCH * new))

        def again(lanes: Lane, length: Array) -> Lane:
            fresh = self._start(space.project(lanes.x), length)
            zoom = fresh.zoom._replace(is_new=~fresh.zoom.is_new)
            return lanes._replace(
                trial=fresh.trial, promise=fresh.promise, status=fresh.status, memory=fresh.memory, zoom=zoom
            )

        return on_rows(is_due & differs.any(axis=1) & (lanes.value < xp.inf), again, lanes, new)

    def _measured(self, length: Array) -> Task:
        return self.task._replace(space=self.task.space.measured_by(length))


def trials(lanes: Lane) -> Query:
    return Query(lanes.trial, searching(lanes), length=lanes.zoom.length)


def searching(lanes: Lane) -> Array:
    return lanes.status == SEARCHING


def abandon(lanes: Lane, chosen: Array) -> Lane:
    return lanes._replace(status=namespace(lanes.x).where(chosen & searching(lanes), ABANDONED, lanes.status))


def minimum_values(lanes: Lane) -> Array:
    """The value of each lane that has converged to a feasible point, and infinity for the others."""
    xp = namespace(lanes.x)
    return xp.where((lanes.status == CONVERGED) & (lanes.violation == 0), lanes.value, xp.inf)
