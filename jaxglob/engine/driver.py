"""One step of a search, with all that the engine promises about it. The loops only repeat these functions."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxglob.backend import Array, cast_like, if_needed, namespace, put, select
from jaxglob.engine import random
from jaxglob.engine.ledger import Ledger, violation
from jaxglob.engine.memory import check_fits
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Stage, Task
from jaxglob.engine.result import Status
from jaxglob.engine.rows import Rows, shares_of, with_differences
from jaxglob.engine.settings import NO_BUDGET, Plan, Settings, narrowed
from jaxglob.engine.shaving import prices_at
from jaxglob.model.model import Outputs
from jaxglob.problem.logarithms import Coordinates
from jaxglob.problem.space import Space

Others = ParamSpec("Others")
Returned = TypeVar("Returned")

_REPEAT = Evaluate(lambda task, state: (state, None), lambda task, state, reply: state)  # type: ignore[arg-type, return-value]
"""A second call at the best point, of which the method hears nothing."""


class Run(NamedTuple):
    """Everything that a resumed search needs."""

    state: Any
    ledger: Ledger

    def with_aux(self, aux: Any) -> "Run":
        return self._replace(ledger=self.ledger._replace(aux=aux))


def own_rules(
    function: Callable[Concatenate["Driver", Others], Returned],
) -> Callable[Concatenate["Driver", Others], Returned]:
    """Both namespaces then broadcast freely, give NaN in silence, and multiply matrices in full precision."""

    @functools.wraps(function)
    def ruled(driver: "Driver", /, *others: Others.args, **named: Others.kwargs) -> Returned:
        if driver.xp is np:
            with np.errstate(all="ignore"):
                return function(driver, *others, **named)
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(driver, *others, **named)

    return ruled


class Driver:
    """A method joined to a problem. It works in the namespace of `settings.box`.

    The rows, the ledger and the result are in the user's units. Only the method sees logarithms.
    """

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.settings, self.xp = plan, settings, namespace(settings.box)
        self._join(plan, settings)

    @own_rules
    def _join(self, plan: Plan, settings: Settings) -> None:
        space = Space.unpack(plan.variables, settings.box)._replace(table=plan.table)
        self.coordinates = Coordinates.of(space)
        self.is_pinned, self.valid = (space.lower == space.upper).all(), space.valid & (settings.budget >= 1)
        self.limit = select(self.is_pinned, np.int32(1), settings.budget)
        """On `nfev`."""
        self.task = Task(
            self.coordinates.search,
            np.array(plan.equality, bool),
            settings.tolerance,
            1 + plan.difference_points * space.size,
            plan.on_accelerator,
            plan.gradient_price,
            plan.least_squares,
            plan.allowance,
            plan.lanes,
            tuple(move.joined(self.coordinates) for move in plan.moves),
        )
        self._users_task = self.task._replace(space=space)
        self.method: Method = plan.method.unflatten(map(self._narrowed, settings.options))
        # A Jacobian by differences needs the residuals at the point, and not only their known sum.
        self.stages = [
            stage._replace(known=None) if plan.least_squares and isinstance(stage, Evaluate) else stage
            for stage in self.method.stages(self.task)
        ]
        self._opening = None if space.starts is None else Evaluate(self._ask_starts, self._tell_starts)
        if self._opening is not None:
            self.stages.append(self._opening)

    @own_rules
    def start(self, aux: Any) -> Run:
        """`aux` stands until a point has a finite value."""
        ledger = Ledger.open(self._users_task, aux)
        state = self.first_state(self.task_at(ledger), self.settings.key)
        if self._opening is not None:
            state = state._replace(stage=self._narrowed(len(self.stages) - 1))
        return Run(state, ledger)

    @own_rules
    def first_state(self, task: Task, key: Array) -> Any:
        # Splitting first makes the streams of keys 0, 1, 2, ... unrelated.
        state = jax.tree.map(self._narrowed, self.method.init(task, random.split(key)[0]))
        check_fits(task.on_accelerator, self.method, state, task.space.size, task.least_squares)
        return state

    def due_on_host(self, run: Run) -> Stage:
        """The next stage for a black box, whose noise may differ from call to call."""
        is_due = run.ledger.wants_repeat and self.method.has_met_noise(self.task, run.state)
        return _REPEAT if is_due else self.stages[run.state.stage]

    @own_rules
    def decide(self, stage: Decide, run: Run) -> Run:
        return Run(cast_like(stage.update(self.task_of(run), run.state), run.state), run.ledger)

    @own_rules
    def ask(self, stage: Evaluate, run: Run) -> tuple[Run, Rows]:
        """The rows are whole. Whoever evaluates them keeps them `within` the `limit`."""
        if stage is _REPEAT:
            return run, Rows(run.ledger.x[None].copy(), None, np.ones(1, bool))
        ledger, task = run.ledger, self.task_of(run)
        space, (state, query) = self.users_task_at(ledger).space, stage.ask(task, run.state)
        points = task.space.wrap(self.xp.asarray(query.x, space.dtype))
        x = self.coordinates.to_user(points)
        live = self.xp.ones(len(x), bool) if query.live is None else self.xp.asarray(query.live)
        if stage is self._opening:
            x = space.starts
        elif space.x0 is not None:
            first = space.x0 if self.method.searches_starts() else ledger.x
            is_first = ledger.nfev == space.opening_rows
            x, live = if_needed(is_first, lambda: (put(x, 0, first), put(live, 0, True)), (x, live))
        rows = Rows(x, None, live)
        if stage.gradient and self.plan.difference_points:
            is_known = None if stage.known is None else stage.known(task, state) < np.inf
            shares = None if query.length is None else shares_of(task.space, points, query.length)
            rows = with_differences(
                space, x, live, self.plan.difference_points, query.least_step, is_known, ledger.spans, shares
            )
        return Run(cast_like(state, run.state), ledger), rows

    @own_rules
    def tell(self, stage: Evaluate, run: Run, rows: Rows, outputs: Outputs) -> Run:
        ledger, reply = self.recorded(stage, run, rows, outputs)
        task = self.task_of(Run(run.state, ledger))
        return Run(cast_like(stage.tell(task, run.state, reply), run.state), ledger)

    @own_rules
    def recorded(self, stage: Evaluate, run: Run, rows: Rows, outputs: Outputs) -> tuple[Ledger, Any]:
        """The ledger with this batch in it, and the `Reply` for the method."""
        if stage is _REPEAT:
            return run.ledger.repeated(rows, outputs), None
        xp, task = self.xp, self.users_task_at(run.ledger)
        values = xp.where(rows.live & xp.isfinite(outputs.value), outputs.value, xp.inf)
        maxcv = xp.zeros_like(values)
        if task.constrained:
            excess = xp.where(task.equality, abs(outputs.constraints), outputs.constraints)
            maxcv = xp.where(xp.isfinite(excess), excess, xp.inf).max(axis=1, initial=0)
        reply, gradients = self._reply(stage, run, rows, outputs, values, maxcv)
        prices = prices_at(self.task_at(run.ledger), reply) if stage.gradient and task.constrained else None

        ledger, trusted = run.ledger, values
        if (trust := self.method.trust(run.state)) is not None:
            ledger = select(trust.vouches, ledger.without_best(), ledger)
            trusted = xp.where(trust.is_wary & ~trust.vouches, xp.inf, values)
        outputs = outputs._replace(value=trusted)
        ledger = ledger.record(task, rows, outputs, maxcv, self.settings.target, prices)
        ledger = ledger._replace(njev=ledger.njev + gradients)
        # The aux of a black box may be any object.
        ledger = cast_like(ledger._replace(aux=None), run.ledger._replace(aux=None))._replace(aux=ledger.aux)
        return ledger, reply

    def _reply(
        self, stage: Evaluate, run: Run, rows: Rows, outputs: Outputs, values: Array, maxcv: Array
    ) -> tuple[Reply, Any]:
        """What the method is told, and how many gradients that took."""
        xp, task = self.xp, self.users_task_at(run.ledger)
        if stage.known is not None:
            known = xp.repeat(stage.known(self.task, run.state), rows.per_point)
            filled = (known < xp.inf) & (xp.arange(len(known)) % rows.per_point == 0)
            rows, values = rows._replace(live=rows.live | filled), xp.where(filled, known, values)
            outputs = outputs._replace(value=xp.where(filled, known, outputs.value))

        value = rows.at_points(values)
        ranked_violation = violation(task, value, rows.at_points(maxcv))
        sound = ranked_violation < xp.inf
        constraints = xp.where(sound[:, None], rows.at_points(outputs.constraints), 0)
        x = self.coordinates.to_search(rows.x)
        reply = Reply(x, rows.at_points(rows.live), value, ranked_violation, constraints, sound)
        return self._with_derivatives(reply, rows, outputs) if stage.gradient else (reply, 0)

    @own_rules
    def status(self, run: Run) -> Array:
        """RUNNING, or the reason to stop."""
        ledger, target, budget = run.ledger, self.settings.target, self.settings.budget
        rule_applies = (budget == NO_BUDGET) | self.method.stops_within_budget()
        rule_holds = (run.state.stage == FINISHED) | (
            rule_applies & self.method.may_stop(self.task, run.state)
        )
        # A sum of squares cannot fall without limit: where x runs off, the value has levelled out.
        at_overflow = Status.CONVERGED if self.plan.least_squares else Status.DIVERGED
        status = np.int32(Status.RUNNING)
        # Of the reasons that hold, the last counts.
        for holds, reason in (
            (ledger.nfev >= self.limit, Status.MAX_EVALS),
            (rule_holds, Status.CONVERGED),
            (ledger.trend.has_overflowed & (target != target), at_overflow),
            (self.has_reached(run), Status.TARGET_REACHED),
            (~self.valid, Status.INVALID_INPUT),
        ):
            status = select(holds, np.int32(reason), status)
        return status

    def has_reached(self, run: Run) -> Array:
        """The target."""
        value, is_feasible = run.ledger.value, run.ledger.maxcv <= self.settings.tolerance
        return (value <= self.settings.target) & is_feasible & (value < np.inf)

    def task_at(self, ledger: Ledger) -> Task:
        """The method's task, with what the best point tells of the size of the variables."""
        return _hinted(self.task, ledger)

    def task_of(self, run: Run) -> Task:
        """As `task_at`, and with the variables that the method has found to be periodic."""
        task = self.task_at(run.ledger)
        space = task.space.joined(self.method.periodic(run.state))
        return task if space is task.space else task._replace(space=space)

    def users_task_at(self, ledger: Ledger) -> Task:
        return _hinted(self._users_task, ledger)

    def _narrowed(self, leaf: Any) -> Array:
        return narrowed(self.xp.asarray(leaf), self.task.space.dtype)

    def _ask_starts(self, task: Task, state: Any) -> tuple[Any, Query]:
        return state, Query(task.space.starts)

    def _tell_starts(self, task: Task, state: Any, reply: Reply) -> Any:
        x0 = task.space.x0 if self.method.searches_starts() else reply.points().best().x
        return self.first_state(task._replace(space=task.space._replace(x0=x0)), self.settings.key)

    def _with_derivatives(self, reply: Reply, rows: Rows, outputs: Outputs) -> tuple[Reply, Array]:
        """The reply with usable derivatives, and how many gradients they count as."""
        xp, continuous, curvature = self.xp, self.coordinates.user.continuous, outputs.curvature
        gradient, jacobian, complete = outputs.gradient, outputs.jacobian, reply.live
        if rows.moved is not None:
            both = rows.derivatives(xp.concatenate([outputs.value[:, None], outputs.constraints], axis=1))
            # A sum of squares comes with the better gradient, from the differences of its residuals.
            gradient, jacobian = gradient if self.plan.least_squares else both[:, 0], both[:, 1:]
            # The budget may have run out among the difference points.
            complete = (
                rows.live.reshape(len(rows.x), -1).sum(axis=1) == 1 + rows.moved.shape[1] * continuous.sum()
            )
        if (slopes := self.coordinates.slopes(rows.x)) is not None:
            gradient, jacobian = gradient * slopes, jacobian * slopes[:, None]
            curvature = None if curvature is None else curvature * slopes[:, None] * slopes[:, :, None]
        sound = reply.sound & complete & (xp.isfinite(gradient) | ~continuous).all(axis=1)
        if self.task.constrained:
            sound &= (xp.isfinite(jacobian) | ~continuous).all(axis=(1, 2))
        usable = sound[:, None] & continuous
        gradient, jacobian = xp.where(usable, gradient, 0), xp.where(usable[:, None], jacobian, 0)
        reply = reply._replace(sound=sound, gradient=gradient, jacobian=jacobian)
        if self.plan.least_squares:
            usable = usable[:, None] & usable[:, :, None] & xp.isfinite(curvature)
            reply = reply._replace(curvature=xp.where(usable, curvature, 0))
        return reply, complete.sum()


def _hinted(task: Task, ledger: Ledger) -> Task:
    is_same = task.xp is np and ledger.hints == task.space.hints
    return task if is_same else task._replace(space=task.space._replace(hints=ledger.hints))
