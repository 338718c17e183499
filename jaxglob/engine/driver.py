"""One step of a search, with all that the engine promises about it. The loops only repeat these functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglob.engine import random
from jaxglob.engine.archive import Archive, are_same
from jaxglob.engine.ledger import HISTORY_ROWS, Ledger, violation
from jaxglob.engine.memory import check_fits
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Task
from jaxglob.engine.result import History, Minima, Result, Status
from jaxglob.engine.rows import Rows, rows_for, shares_of
from jaxglob.engine.settings import NO_BUDGET, Plan, Settings, narrowed
from jaxglob.engine.tally import Tally
from jaxglob.problem.logarithms import Coordinates
from jaxglob.problem.space import Space
from jaxglob.tracing.model import Outputs


class Run(NamedTuple):
    """Everything that a resumed search needs."""

    state: Any
    ledger: Ledger


def coordinates_of(plan: Plan, settings: Settings) -> Coordinates:
    return Coordinates.of(Space.unpack(plan.variables, settings.box, settings.unpadded))


class Driver:
    """A method joined to a problem. Built inside a trace.

    The rows, the ledger and the result are in the user's units. Only the method sees logarithms.
    """

    def __init__(self, plan: Plan, settings: Settings, coordinates: Coordinates | None = None) -> None:
        self.plan, self.coordinates = plan, coordinates or coordinates_of(plan, settings)
        space = self.coordinates.user
        self.target, self.budget, self.key = settings.target, settings.budget, settings.key
        self._is_pinned = (space.lower == space.upper).all()
        self._limit = jnp.where(self._is_pinned, 1, self.budget)
        self.valid = space.valid & (self.budget >= 1)
        self.task = Task(
            self.coordinates.search,
            np.array(plan.equality, bool) if settings.equality is None else settings.equality,
            settings.tolerance,
            1 + plan.difference_points * space.size,
            plan.on_accelerator,
            settings.gradient_price,
            plan.least_squares,
            settings.allowance,
            plan.widest,
        )
        self.method: Method = plan.method.unflatten(
            narrowed(jnp.asarray(leaf), space.dtype) for leaf in settings.options
        )
        # A Jacobian by differences needs the residuals at the point, and not only their known sum.
        self.stages = [
            stage._replace(known=None) if plan.least_squares and isinstance(stage, Evaluate) else stage
            for stage in self.method.stages(self.task)
        ]
        self._opening = None if space.starts is None else Evaluate(self._ask_starts, self._tell_starts)
        if self._opening is not None:
            self.stages.append(self._opening)

    def start(self, aux_shapes: Any) -> Run:
        ledger = Ledger.open(self.task._replace(space=self.coordinates.user), aux_shapes)
        state = self._first_state(self._task_at(ledger))
        if self._opening is not None:
            state = state._replace(
                stage=jnp.where(self.task.space.opening_rows > 0, len(self.stages) - 1, state.stage)
            )
        state = jax.tree.map(lambda leaf: narrowed(jnp.asarray(leaf), self.task.space.dtype), state)
        check_fits(
            self.plan.on_accelerator, self.method, state, self.task.space.size, self.plan.least_squares
        )
        return Run(state, ledger)

    def decide(self, stage: Decide, run: Run) -> Run:
        # Without the barrier XLA would move work on the fields that this stage leaves alone out of its loop,
        # and so do it on every round of the stages.
        # A small search on an accelerator is packed, and there the barrier would unpack each field by a kernel.
        is_packed = self.plan.on_accelerator and self.plan.widest is None
        held = run.state if is_packed else lax.optimization_barrier(run.state)
        state = _cast_like(stage.update(self._task_at(run.ledger), held), held)
        return run._replace(
            state=jax.tree.map(lambda new, same, old: old if new is same else new, state, held, run.state)
        )

    def ask(self, stage: Evaluate, run: Run) -> tuple[Run, Rows]:
        ledger, task = run.ledger, self._task_at(run.ledger)
        space, (state, query) = self._users_task_at(ledger).space, stage.ask(task, run.state)
        x = self.coordinates.to_user(query.x.astype(space.dtype))
        live = jnp.ones(len(x), bool) if query.live is None else query.live
        is_top = jnp.arange(len(x)) == 0
        if stage is self._opening:
            assert space.starts is not None
            x = space.starts
        elif space.x0 is not None:
            is_first = is_top & (ledger.nfev == space.opening_rows) & space.has_x0
            first = space.x0 if self.method.searches_starts() else ledger.x
            x, live = jnp.where(is_first[:, None], first[None], x), live | is_first
        difference_points = self.plan.difference_points if stage.gradient else 0
        is_known = None if stage.known is None else stage.known(task, state) < jnp.inf
        rows = rows_for(
            space,
            x,
            live,
            difference_points,
            self._limit - ledger.nfev,
            query.least_step,
            is_known,
            ledger.spans,
            None if query.length is None else shares_of(task.space, query.x, query.length),
        )
        return run._replace(state=_cast_like(state, run.state)), rows

    def tell(self, stage: Evaluate, run: Run, rows: Rows, outputs: Outputs) -> Run:
        values = jnp.where(rows.live & jnp.isfinite(outputs.value), outputs.value, jnp.inf)
        excess = jnp.where(self.task.equality[None], jnp.abs(outputs.constraints), outputs.constraints)
        maxcv = jnp.where(jnp.isfinite(excess), excess, jnp.inf).max(axis=1, initial=0)
        ledger = run.ledger.record(
            self._users_task_at(run.ledger), rows, outputs._replace(value=values), maxcv, self.target
        )
        if stage.known is not None:
            known = jnp.repeat(stage.known(self.task, run.state), rows.per_point)
            filled = (known < jnp.inf) & (jnp.arange(len(known)) % rows.per_point == 0)
            rows, values = rows._replace(live=rows.live | filled), jnp.where(filled, known, values)
            outputs = outputs._replace(value=jnp.where(filled, known, outputs.value))

        value = rows.at_points(values)
        ranked_violation = violation(self.task, value, rows.at_points(maxcv))
        sound = ranked_violation < jnp.inf
        constraints = jnp.where(sound[:, None], rows.at_points(outputs.constraints), 0)
        x = self.coordinates.to_search(rows.x)
        reply = Reply(x, rows.at_points(rows.live), value, ranked_violation, constraints, sound)
        if stage.gradient:
            reply, gradients = self._with_derivatives(reply, rows, outputs)
            ledger = ledger._replace(njev=ledger.njev + gradients)
        return Run(_cast_like(stage.tell(self._task_at(ledger), run.state, reply), run.state), ledger)

    def _first_state(self, task: Task) -> Any:
        # Splitting first makes the streams of keys 0, 1, 2, ... unrelated.
        return self.method.init(task, random.split(self.key)[0])

    def _ask_starts(self, task: Task, state: Any) -> tuple[Any, Query]:
        assert task.space.starts is not None
        starts = task.space.starts
        return state, Query(starts, jnp.arange(len(starts), dtype=jnp.int32) < task.space.opening_rows)

    def _tell_starts(self, task: Task, state: Any, reply: Reply) -> Any:
        x0 = task.space.x0 if self.method.searches_starts() else reply.points().best().x
        return self._first_state(task._replace(space=task.space._replace(x0=x0)))

    def _task_at(self, ledger: Ledger) -> Task:
        """The method's task, with what the best point tells of the size of the variables."""
        return self.task._replace(space=self.coordinates.search._replace(hints=ledger.hints))

    def _users_task_at(self, ledger: Ledger) -> Task:
        return self.task._replace(space=self.coordinates.user._replace(hints=ledger.hints))

    def _with_derivatives(self, reply: Reply, rows: Rows, outputs: Outputs) -> tuple[Reply, jax.Array]:
        """The reply with usable derivatives, and how many gradients they count as."""
        continuous, curvature = self.coordinates.user.continuous, outputs.curvature
        gradient, jacobian, complete = outputs.gradient, outputs.jacobian, reply.live
        if rows.moved is not None:
            both = rows.derivatives(jnp.concatenate([outputs.value[:, None], outputs.constraints], axis=1))
            # A sum of squares comes with the better gradient, from the differences of its residuals.
            gradient, jacobian = gradient if self.plan.least_squares else both[:, 0], both[:, 1:]
            # The budget may have run out among the difference points.
            complete = (
                rows.live.reshape(len(rows.x), -1).sum(axis=1) == 1 + rows.moved.shape[1] * continuous.sum()
            )
        if (slopes := self.coordinates.slopes(rows.x)) is not None:
            gradient, jacobian = gradient * slopes, jacobian * slopes[:, None]
            curvature = None if curvature is None else curvature * slopes[:, None] * slopes[:, :, None]
        gradient, jacobian = (
            jnp.where(continuous[None], gradient, 0),
            jnp.where(continuous[None, None], jacobian, 0),
        )
        sound = (
            reply.sound
            & complete
            & jnp.isfinite(gradient).all(axis=1)
            & jnp.isfinite(jacobian).all(axis=(1, 2))
        )
        gradient, jacobian = (
            jnp.where(sound[:, None], gradient, 0),
            jnp.where(sound[:, None, None], jacobian, 0),
        )
        reply = reply._replace(sound=sound, gradient=gradient, jacobian=jacobian)
        if self.plan.least_squares:
            usable = sound[:, None, None] & continuous[None, None] & continuous[None, :, None]
            reply = reply._replace(curvature=jnp.where(usable & jnp.isfinite(curvature), curvature, 0))
        return reply, complete.sum(dtype=jnp.int32)

    def status(self, run: Run) -> jax.Array:
        """RUNNING, or the reason to stop."""
        ledger = run.ledger
        rule_applies = (self.budget == NO_BUDGET) | self.method.stops_within_budget()
        rule_holds = (run.state.stage == FINISHED) | (
            rule_applies & self.method.may_stop(self.task, run.state)
        )
        reached = ledger.value <= self.target
        if self.task.constrained:
            reached &= ledger.maxcv <= self.task.tolerance
        # A sum of squares cannot fall without limit: where x runs off, the value has levelled out.
        at_overflow = Status.CONVERGED if self.plan.least_squares else Status.DIVERGED
        status: Any = _code(Status.RUNNING)
        # Of the reasons that hold, the last counts.
        for holds, reason in (
            (ledger.nfev >= self._limit, Status.MAX_EVALS),
            (rule_holds, Status.CONVERGED),
            (ledger.trend.has_overflowed & jnp.isnan(self.target), at_overflow),
            (reached & (ledger.value < jnp.inf), Status.TARGET_REACHED),
            (~self.valid, Status.INVALID_INPUT),
        ):
            status = lax.select(holds, _code(reason), status)
        return status

    def _verdict(self, run: Run, minima: Archive) -> tuple[jax.Array, jax.Array]:
        """The status once the outcome is weighed, and whether the best point is an answer."""
        ledger, stopped = run.ledger, self.status(run)
        feasible = violation(self.task, ledger.value, ledger.maxcv) == 0
        is_minimum = (are_same(self.coordinates.user, minima.x, ledger.x) & (minima.value < jnp.inf)).any()
        ran_off = ~is_minimum & ledger.trend.was_running_off(stopped != _code(Status.CONVERGED))
        is_open = self.valid & (stopped != _code(Status.TARGET_REACHED))
        has_ended = is_open & (stopped != _code(Status.RUNNING))
        status, is_answer = stopped, feasible & ~(ledger.value > self.target)
        status = lax.select(
            self._is_pinned & (status == _code(Status.MAX_EVALS)), _code(Status.CONVERGED), status
        )
        for holds, failure in (
            # Under constraints, a constant objective asks for any feasible point.
            (ledger.trend.is_flat & (not self.task.constrained), Status.FLAT),
            ((ran_off | ledger.trend.has_overflowed) & (not self.plan.least_squares), Status.DIVERGED),
            (~feasible, Status.INFEASIBLE),
            (ledger.value == jnp.inf, Status.NO_FINITE_VALUE),
        ):
            status = lax.select(holds & has_ended, _code(failure), status)
            is_answer &= ~(holds & is_open)
        return status, is_answer

    def result(self, run: Run) -> Result:
        ledger, layout = run.ledger, self.plan.variables.layout
        space, report = (
            self._users_task_at(ledger).space,
            self.method.report(self._task_at(ledger), run.state),
        )
        best_value = jnp.where(violation(self.task, ledger.value, ledger.maxcv) == 0, ledger.value, jnp.inf)
        written = jnp.arange(HISTORY_ROWS, dtype=jnp.int32) <= ledger.history_row
        archive = Archive.empty(space) if report.minima is None else report.minima
        archive = archive._replace(x=self.coordinates.to_user(archive.x))
        status, success = self._verdict(run, archive)
        tally = Tally.empty(space) if report.tally is None else report.tally
        minima, count, hits = archive.led_by(space, ledger.x, best_value, tally.hits)
        # A search that was stopped may just have found a lower point.
        is_tallied, is_found = best_value >= tally.floor, best_value < jnp.inf
        finder = (is_found & (tally.is_derived | ~is_tallied | (tally.agreeing == 0))).astype(jnp.int32)
        counts = {"searches": tally.searches + finder, "hits": hits.at[0].add(finder)}
        return Result(
            x=layout.unflatten(ledger.x),
            fun=ledger.value,
            success=success,
            status=status,
            nfev=ledger.nfev,
            njev=ledger.njev,
            nit=jnp.asarray(report.nit, jnp.int32),
            maxcv=ledger.maxcv,
            aux=ledger.aux,
            history=History(
                jnp.where(written, ledger.history_nfev, ledger.nfev),
                jnp.where(written, ledger.history_value, best_value),
            ),
            minima=Minima(layout.unflatten(minima.x), minima.value, count),
            info=(report.info or {}) | ({} if report.tally is None else counts),
            confirmed=report.confirmed & is_tallied & success,
            _agreeing=jnp.where(is_tallied & is_found, tally.agreeing, 0) + finder,
            nerr=jnp.int32(0),
        )


def _code(status: Status) -> np.int32:
    return np.int32(status)


def _cast_like(new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda leaf, model: leaf if leaf is model else jnp.asarray(leaf, model.dtype), new, old
    )
