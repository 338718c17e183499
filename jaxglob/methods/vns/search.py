"""The initialisation and the main loop: section 2 of the paper, whose steps and equations are cited."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxglob.backend import Array, select, when
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import Point, best_row
from jaxglob.engine.tally import Tally
from jaxglob.local.lanes import Lanes, abandon, minimum_values, searching
from jaxglob.local.solver import ABANDONED, CONVERGED, Lane
from jaxglob.local.trust_region import TrustRegion
from jaxglob.methods.vns import screening
from jaxglob.methods.vns.interruption import Interruption
from jaxglob.methods.vns.minima import has_best, is_lower, lowest, record_minima
from jaxglob.methods.vns.neighbours import draw_neighbours, principal_axes
from jaxglob.methods.vns.starts import draw_starts
from jaxglob.methods.vns.state import DESCEND, FOLLOW_UP, LAUNCH, NEIGHBOURS, REVIEW, SCREEN, STARTS, State

MOST_FAILED_STARTS = 20


class VNS(Method):
    """The variable neighbourhood search of Bierlaire, Themans and Zufferey.

    Each phase starts trust-region searches from neighbours of the best minimum x,

        z = x +- alpha d_k v,    d_k = first_size growth^(k - 1),    alpha uniform in [0.75, 1],

    and interrupts those that look unpromising. v is an eigenvector of the SR1 matrix at x, drawn in proportion
    to exp(beta lambda / d_k) by its eigenvalue lambda. A better minimum resets k to 1. Otherwise k grows, and
    the search ends after the last neighbourhood.

    It spends few evaluations on smooth functions whose minima lie a few units apart: distances and gaps are
    in the problem's own units, and the defaults are the paper's. Unlike the paper, it runs on from an
    interrupted search that is below the best minimum, and draws new starts if the first ones all fail.

    `nit` counts the iterations of all local searches, without their starts.

    Args:
        conservative: If no search of a phase converges, run one on from the best point that they reached.
        beta: The weight of curvature in the choice of a direction; 0 draws them uniformly.
        neighbours: Searches in a phase. By default 5 on a CPU, and 5 to 64 on an accelerator.
        neighbourhoods: How many phases in a row may fail to improve.
        first_size: The size of the first neighbourhood.
        growth: The ratio of each size to the one before.
        warm_start: Begin with short searches from `starts` points and go on from the best. If false, begin
            with one search, from `x0` if there is one.
        starts: By default as `neighbours` is by default, and at least one for each point in `minimize(starts=)`.
        warm_steps: The most iterations of a short search.
        max_steps: The most iterations of any other. By default 1000, or 20 n if that is more.
        known_distance: Interrupt a search that steps this close to a known minimum.
        gap: The next two tests apply only to a search that is at least this far above the best minimum.
        flat_gradient: Interrupt it if the norm of its gradient g is at most this.
        armijo: Interrupt it if its step s gained less than this share of -g's.
        screen: With finite differences, take a trial's value first, and its gradient only if the search goes
            on from there. This changes the cost, and not the iterates.
        local: The local solver. Its `first_radius` holds until there is a best minimum; later searches begin
            with the neighbourhood's size.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> def fun(x):
        ...     return jnp.sum(x**2 + 4 * jnp.sin(3 * x))
        >>> result = jaxglob.minimize(fun, bounds=[(-5, 5)] * 2, method=jaxglob.VNS(conservative=True))
        >>> round(float(result.fun), 2)
        -7.48

    References:
        M. Bierlaire, M. Thémans and N. Zufferey, "A heuristic for nonlinear global optimization", report
        TRANSP-OR-070430, École Polytechnique Fédérale de Lausanne, 2007, section 2.
    """

    conservative: bool = option(default=False)
    beta: float = option(default=0.05, at_least=0, below=float("inf"))
    neighbours: int | None = option(default=None, static=True, at_least=1)
    neighbourhoods: int = option(default=5, at_least=0)
    first_size: float = option(default=1.0, above=0, below=float("inf"))
    growth: float = option(default=1.5, at_least=1, below=float("inf"))
    warm_start: bool = option(default=True)
    starts: int | None = option(default=None, static=True, at_least=1)
    warm_steps: int = option(default=20, at_least=0)
    max_steps: int | None = option(default=None, at_least=1)
    known_distance: float = option(default=1.0, at_least=0)
    gap: float = option(default=3.0, at_least=0)
    flat_gradient: float = option(default=1e-3, at_least=0)
    armijo: float = option(default=0.3, at_least=0, at_most=1)
    screen: bool = option(default=True)
    local: TrustRegion = TrustRegion()

    def init(self, task: Task, key: Array) -> State:
        xp = task.xp
        searches = Lanes.of(task, self.local)
        key, draw = random.split(key)
        lanes = searches.start(draw_starts(task.space, draw, max(self._counts(task)), 0))
        return State(
            stage=LAUNCH,
            key=key,
            # The cold start is one search to convergence, from the first of these points.
            role=xp.where(self.warm_start | (task.space.opening_rows > 0), STARTS, FOLLOW_UP),
            lanes=lanes,
            minima=Archive.empty(task.space),
            best=lowest(searches, lanes, lanes.value),
            k=1,
            improved=True,
            failed_starts=0,
            nit=0,
            screened=lanes.value,
            settled=xp.zeros(len(lanes.x), bool),
        )

    def stages(self, task: Task) -> Sequence[Stage]:
        descend = Evaluate(self.ask, self.tell, gradient=True)
        decisions = Decide(self.review), Decide(self.launch)
        if not screening.applies(task):
            return [descend, *decisions]
        screen = Evaluate(screening.ask_values, functools.partial(screening.tell_values, self._interruption))
        return [descend._replace(known=screening.known_values), *decisions, screen]

    def hot_stages(self, task: Task) -> Sequence[int]:
        return (DESCEND, SCREEN) if screening.applies(task) else (DESCEND,)

    def launch(self, task: Task, state: State) -> State:
        """Steps 1 and 2: start the searches of a round."""
        xp = task.xp
        counts = self._counts(task)
        size = self._size(task, state.k)
        key, draw = random.split(state.key)
        starts = draw_starts(task.space, draw, max(counts), state.failed_starts)
        x = xp.where(state.role == FOLLOW_UP, state.lanes.x[_leader(state.lanes)], starts)

        def around_best() -> tuple[Array, Array]:
            best = state.best
            count = counts[NEIGHBOURS]
            next_key, second_draw = random.split(key)
            axes = principal_axes(task.space.measured_by(best.zoom.length), draw, best.hessian)
            neighbours = draw_neighbours(task.space, second_draw, best.x, axes, size, self.beta, count)
            return next_key, xp.concatenate([neighbours, starts[count:]])

        key, x = when(state.role == NEIGHBOURS, around_best, (key, x))
        within_size = dataclasses.replace(self.local, first_radius=size)
        lanes = select(
            has_best(state), Lanes.of(task, within_size).start(x), Lanes.of(task, self.local).start(x)
        )
        unused = xp.arange(len(x)) >= xp.array(counts)[state.role]
        return state._replace(stage=DESCEND, key=key, lanes=abandon(lanes, unused))

    def ask(self, task: Task, state: State) -> tuple[State, Query]:
        return state, Query(state.lanes.trial, searching(state.lanes) & ~state.settled)

    def tell(self, task: Task, state: State, reply: Reply) -> State:
        """One iteration of each local search, and its stopping criteria (sections 2.1 and 2.2)."""
        if screening.applies(task):
            reply = screening.completed(state, reply)
        xp = task.xp
        lanes = Lanes.of(task, self.local).advance(state.lanes, reply)
        iterated = reply.live & (state.lanes.value < xp.inf)
        accepted = iterated & (lanes.x != state.lanes.x).any(axis=1)

        # These tests come before that of convergence, since a screened step has no new gradient to judge.
        unpromising = state.settled | self._interruption.by_value(task, state, lanes.x, lanes.value)
        lanes = lanes._replace(status=xp.where(accepted & unpromising, ABANDONED, lanes.status))
        # The start is tested too. From a flat one the paper's first step, -g, would end on the same plateau.
        stalled = self._interruption.by_gradient(task, state, lanes.value, lanes.gradient)
        lanes = abandon(lanes, stalled | (lanes.steps > self._most_steps(task, state)))

        next_iteration = xp.where(self.screen & screening.applies(task), SCREEN, DESCEND)
        return state._replace(
            stage=xp.where(searching(lanes).any(), next_iteration, REVIEW),
            lanes=lanes,
            nit=state.nit + iterated.sum(),
            settled=xp.zeros_like(state.settled),
        )

    def review(self, task: Task, state: State) -> State:
        """Steps 3 to 7: take in what a round has found, and choose the next."""
        xp = task.xp
        state = record_minima(Lanes.of(task, self.local), state, self.first_size)
        role = xp.where(
            self._needs_follow_up(task, state), FOLLOW_UP, xp.where(has_best(state), NEIGHBOURS, STARTS)
        )
        same_phase = state._replace(
            stage=LAUNCH, role=role, failed_starts=state.failed_starts + (role == STARTS)
        )
        k = xp.where(state.improved, 1, state.k + 1)
        next_phase = same_phase._replace(
            stage=xp.where(k > self.neighbourhoods, FINISHED, LAUNCH), k=k, improved=False
        )
        return select(role == NEIGHBOURS, next_phase, same_phase)

    def may_stop(self, task: Task, state: State) -> Array:
        return state.failed_starts >= MOST_FAILED_STARTS

    def searches_starts(self) -> bool:
        return True

    def report(self, task: Task, state: State) -> Report:
        # A budget or a target may end a round before its review.
        minima = state.minima.add_all(task.space, state.lanes.x, minimum_values(state.lanes))
        return Report(state.nit, minima)

    def recalled(self, task: Task, state: State, best: Point, minima: Archive, tally: Tally) -> State:
        """The best point is the first start. No neighbour could lead back to it, as it is a known minimum."""
        state = self.launch(task, state._replace(minima=minima))
        is_first = (task.xp.arange(len(state.lanes.x)) == 0) & (best.value < np.inf)
        x = task.xp.broadcast_to(best.x, state.lanes.x.shape)
        return state._replace(lanes=Lanes.of(task, self.local).refill(state.lanes, is_first, x))

    def _needs_follow_up(self, task: Task, state: State) -> Array:
        """Whether to run the round's lowest search on to convergence."""
        lanes = state.lanes
        row = _leader(state.lanes)
        unfinished = (lanes.value[row] < np.inf) & (lanes.status[row] != CONVERGED)
        ends_warm_start = ~has_best(state)  # Equation 5.
        all_interrupted = self.conservative & ~(lanes.status == CONVERGED).any()  # Equation 9.
        below_best = (lanes.violation[row] == 0) & is_lower(task, lanes.value[row], state.best)  # Ours.
        return (state.role != FOLLOW_UP) & unfinished & (ends_warm_start | all_interrupted | below_best)

    @property
    def _interruption(self) -> Interruption:
        return Interruption(self.known_distance, self.gap, self.flat_gradient, self.armijo)

    def _size(self, task: Task, k: Array) -> Array:
        dtype = task.space.dtype
        limits = np.finfo(task.space.dtype)
        size = self.first_size * self.growth ** (k - 1).astype(dtype)
        return task.xp.clip(size, limits.tiny, limits.max**0.5)

    def _most_steps(self, task: Task, state: State) -> Array:
        large = max(1000, 20 * task.space.size) if self.max_steps is None else self.max_steps
        return task.xp.where(state.role == STARTS, self.warm_steps, large)

    def _counts(self, task: Task) -> tuple[int, int, int]:
        """How many lanes each role uses."""
        # With fewer than the paper's, a phase would try too few directions.
        default = max(5, task.width(5, 64))
        return max(self.starts or default, task.space.opening_rows), self.neighbours or default, 1


def _leader(lanes: Lane) -> Array:
    return best_row(lanes.value, lanes.violation)
