"""The search in rounds: proposers fill the vacant lanes, all lanes descend, and those that end are booked."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxglob.backend import Array, select, take, when
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import Tally
from jaxglob.local.lanes import searching, trials
from jaxglob.methods.auto.descents import Descents
from jaxglob.methods.auto.effort import LARGE, Effort, favours_descents
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn, Width

SCHEDULE, DESCEND, SAMPLE = range(3)
"""The stages. Samples with gradients and samples without are one each."""
NOBODY = -1
MOST_WORK = 2_000_000_000


class State(NamedTuple):
    stage: Array
    key: Array
    findings: Findings
    descents: Descents
    proposers: tuple[Proposer, ...]
    effort: Effort
    turn: Array
    """The number of the proposer whose turn it is."""
    wanted: Array
    unbooked: Array
    """The work of each proposer that the clocks do not show yet."""
    is_done: Array


class Scheduler(Method):
    """It names no proposer. A subclass lists them, and says how to judge descents and when to stop."""

    lanes: int | None = option(default=None, static=True, at_least=1)
    patience: float | None = option(default=None, above=0)

    descents_a_lane: ClassVar[int]
    """One more lane comes into use each time that so many descents have ended."""

    def proposers(self, task: Task, width: Width) -> Sequence[type[Proposer]]:
        """Of those that are urgent, the first goes next."""
        raise NotImplementedError

    def first_findings(self, task: Task) -> Findings:
        raise NotImplementedError

    def interrupted(self, task: Task, findings: Findings, descents: Descents) -> Descents:
        """After a step, without the descents that will not pay."""
        raise NotImplementedError

    def booked(self, task: Task, state: State) -> tuple[Findings, Ends]:
        """With the descents that have ended."""
        raise NotImplementedError

    def judged(self, task: Task, state: State) -> State:
        """With whether the search is done."""
        raise NotImplementedError

    def is_confirmed(self, task: Task, state: State) -> Array:
        raise NotImplementedError

    def init(self, task: Task, key: Array) -> State:
        width = self.width(task)
        kinds = self._kinds(task)
        key, *keys = random.split(key, 1 + len(kinds))
        return State(
            stage=SCHEDULE,
            key=key,
            findings=self.first_findings(task),
            descents=Descents.none(task, width.lanes),
            proposers=tuple(kind.begin(task, width, own) for kind, own in zip(kinds, keys, strict=True)),
            effort=Effort.start(task, [kind.claim(task) for kind in kinds]),
            turn=NOBODY,
            wanted=np.zeros(width.places, bool),
            unbooked=np.zeros(len(kinds), np.int32),
            is_done=False,
        )

    def stages(self, task: Task) -> Sequence[Stage]:
        samples = (
            Evaluate(
                functools.partial(self._ask, gradient), functools.partial(self._tell, gradient), gradient
            )
            for gradient in self._samples(task)
        )
        return Decide(self._schedule), Evaluate(self._trials, self._descend, gradient=True), *samples

    def hot_stages(self, task: Task) -> Sequence[int]:
        with_gradients = [SAMPLE + i for i, gradient in enumerate(self._samples(task)) if gradient]
        return DESCEND, *(with_gradients if task.space.size >= LARGE**2 else ())

    def may_stop(self, task: Task, state: State) -> Array:
        return state.is_done

    def stops_within_budget(self) -> bool:
        return self.patience is not None

    def searches_starts(self) -> bool:
        return True

    def report(self, task: Task, state: State) -> Report:
        findings = state.findings
        return Report(
            findings.launched, findings.minima, tally=findings.tally, confirmed=self.is_confirmed(task, state)
        )

    def recalled(self, task: Task, state: State, best: Point, minima: Archive, tally: Tally) -> State:
        level = task.xp.where(tally.floor < np.inf, best.value - tally.floor, 0)
        findings = state.findings._replace(best=best, level=level, minima=minima, tally=tally, walks=tally)
        is_found, ends = best.value < np.inf, Ends.none(task, state.descents.lanes.x)
        ends = ends._replace(is_record=is_found, is_new=is_found, is_elsewhere=is_found)
        return self._taught(task, state._replace(findings=findings), ends, np.True_)

    # A round.

    def _schedule(self, task: Task, state: State) -> State:
        """End a proposer's turn, book the descents that have ended, and give the next turn."""
        state = self._charged(task, state)
        state = when(state.turn != NOBODY, lambda: self._launched(task, state), state)
        has_ends, nothing = state.descents.has_ended.any(), Ends.none(task, state.descents.lanes.x)
        state, ends = when(has_ends, lambda: self._settled(task, state), (state, nothing))
        state = self.judged(task, self._taught(task, state, ends, has_ends))
        return self._next_turn(task, state._replace(key=random.split(state.key)[0]))

    def _ask(self, gradient: bool, task: Task, state: State) -> tuple[State, Query]:
        turn, numbers = self._turn(task, state), _askers(state, gradient)
        if task.xp is np:
            return _in_turn(state, numbers, lambda proposer: proposer.ask(turn), None)
        rows = max(state.proposers[number].rows(task, turn.width) for number in numbers)

        def whole_query(proposer: Proposer) -> tuple[Proposer, Query]:
            proposer, query = proposer.ask(turn)
            live = task.xp.ones(len(query.x), bool) if query.live is None else query.live
            return proposer, Query(
                _filled(query.x, rows), _filled(live, rows) & (np.arange(rows) < len(live))
            )

        blank = Query(task.xp.zeros((rows, task.space.size), task.space.dtype), task.xp.zeros(rows, bool))
        return _in_turn(state, numbers, whole_query, blank)

    def _tell(self, gradient: bool, task: Task, state: State, reply: Reply) -> State:
        turn = self._turn(task, state)

        def tell(proposer: Proposer) -> tuple[Proposer, Array]:
            return proposer.tell(
                turn, reply if task.xp is np else take(reply, slice(proposer.rows(task, turn.width)))
            )

        state, is_ready = _in_turn(state, _askers(state, gradient), tell, np.False_)
        work = reply.live.sum() * (np.arange(len(state.proposers)) == state.turn)
        return state._replace(
            stage=select(is_ready, SCHEDULE, state.stage),
            key=random.split(state.key)[0],
            unbooked=state.unbooked + work,
        )

    def _trials(self, task: Task, state: State) -> tuple[State, Query]:
        return state, trials(state.descents.lanes)._replace(least_step=state.findings.least_step)

    def _descend(self, task: Task, state: State, reply: Reply) -> State:
        descents = state.descents.advanced(task, reply, state.findings.least_step)
        descents = self.interrupted(task, state.findings, descents)
        # Booking and refilling take steps of their own, so the lanes wait until a quarter of them can share those.
        is_due = 3 * descents.has_ended.sum() >= searching(descents.lanes).sum()
        is_owner = descents.owners == np.arange(len(state.proposers))[:, None]
        unbooked = state.unbooked + task.gradient_price * (is_owner & reply.live).sum(axis=1)
        return state._replace(stage=select(is_due, SCHEDULE, DESCEND), descents=descents, unbooked=unbooked)

    # The parts of scheduling.

    def _charged(self, task: Task, state: State) -> State:
        findings, work = state.findings, (state.unbooked * ~flags(state, "is_check")).sum()
        effort, evidence = state.effort, findings.evidence
        if evidence is not None:
            mood = evidence.mood(task, findings)
            effort = effort.charged(task, state.unbooked, flags(state, "is_independent"), *mood)
        findings = findings._replace(work=task.xp.minimum(findings.work + work, MOST_WORK))
        return state._replace(findings=findings, effort=effort, unbooked=0 * state.unbooked)

    def _launched(self, task: Task, state: State) -> State:
        xp, turn, places = task.xp, self._turn(task, state), len(state.wanted)
        best = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (places, *leaf.shape)), state.findings.best)
        nowhere = xp.zeros(places, bool)
        blank = Starts(best, nowhere, nowhere, best, np.False_)

        def whole_starts(proposer: Proposer) -> tuple[Proposer, Starts]:
            proposer, given = proposer.starts(turn)
            if given is None:
                return proposer, blank
            count, rival = len(given.chosen), given.rival or state.findings.best
            return proposer, Starts(
                _filled(given.points, places),
                _filled(given.chosen, places) & state.wanted & (xp.arange(places) < count),
                _filled(nowhere[:count] | given.is_thorough, places),
                _filled(rival.as_batch(), places),
                xp.asarray(given.has_taken_lead),
            )

        state, starts = _in_turn(state, range(len(state.proposers)), whole_starts, blank)
        is_independent, first_step = (
            xp.asarray(flags(state, name))[state.turn] for name in ("is_independent", "first_step")
        )
        descents = when(
            starts.chosen.any(),
            lambda: state.descents.launched(task, starts, state.turn, is_independent, first_step),
            state.descents,
        )
        findings = state.findings._replace(
            launched=state.findings.launched + xp.maximum(starts.chosen.sum(), is_independent),
            last_start=select(is_independent, starts.points.x[0], state.findings.last_start),
        )
        effort = state.effort.rewarded(task, state.turn, starts.has_taken_lead)
        return state._replace(findings=findings, descents=descents, effort=effort)

    def _settled(self, task: Task, state: State) -> tuple[State, Ends]:
        xp, descents, old = task.xp, state.descents, state.findings.best
        findings, ends = self.booked(task, state)
        finder = descents.owners[ends.row]
        # On a rough function any nearby start may stall a little lower, which says nothing for its proposer.
        is_telling = (
            ~ends.is_rough
            | xp.asarray(flags(state, "is_population"))[finder]
            | (task.space.integer is not None)
        )
        # Where descents are few, small gains along a flat direction would win their finder most of them.
        is_earned = ends.is_elsewhere & (old.value < np.inf) & is_telling & (not favours_descents(task))
        descents = descents._replace(
            is_vacant=descents.is_vacant | descents.has_ended,
            rivals=select(descents.rivals.value == old.value, findings.best.as_batch(), descents.rivals),
        )
        findings = findings._replace(ended=findings.ended + state.descents.has_ended.sum())
        return state._replace(
            findings=findings, descents=descents, effort=state.effort.rewarded(task, finder, is_earned)
        ), ends

    def _taught(self, task: Task, state: State, ends: Ends, has_ends: Array) -> State:
        proposers, findings, descents = list(state.proposers), state.findings, state.descents

        def learn(number: int, findings: Findings) -> tuple[Proposer, Findings]:
            is_own = descents.owners == number
            own = ends._replace(is_mine=is_own & ends.is_mine, running=(is_own & ~descents.is_vacant).sum())
            return proposers[number].learn(
                self._turn(task, state._replace(findings=findings), 1 + number), own
            )

        for number, proposer in enumerate(state.proposers):
            if type(proposer).learn is not Proposer.learn:
                learnt = functools.partial(learn, number, findings)
                proposers[number], findings = when(
                    has_ends | (state.turn == number), learnt, (proposer, findings)
                )
        return state._replace(proposers=tuple(proposers), findings=findings)

    def _next_turn(self, task: Task, state: State) -> State:
        xp, findings, width, samples = task.xp, state.findings, self.width(task), self._samples(task)
        in_use = (
            xp.minimum(1 + findings.ended // self.descents_a_lane, width.lanes)
            if width.grows
            else width.lanes
        )
        vacancies = in_use - (~state.descents.is_vacant).sum()
        stages = [
            SAMPLE + samples.index(each.takes_gradients) if each.evaluates else SCHEDULE
            for each in state.proposers
        ]

        def choose() -> Array:
            is_urgent = xp.asarray([each.is_urgent(task, findings) for each in state.proposers])
            # The others need a minimum to start from.
            clock = xp.where(
                flags(state, "is_independent") | (findings.best.value < np.inf), state.effort.clock, np.inf
            )
            return xp.where(
                is_urgent.any(), is_urgent.argmax(), xp.where(clock.min() < np.inf, clock.argmin(), NOBODY)
            )

        turn = when(vacancies > 0, choose, np.int32(NOBODY))
        stage = xp.asarray([*stages, DESCEND])[turn]
        return state._replace(stage=stage, turn=turn, wanted=xp.arange(width.places) < vacancies)

    def _turn(self, task: Task, state: State, stream: int = 0) -> Turn:
        return Turn(
            task,
            self.width(task),
            state.findings,
            state.key + np.uint32(0x9E3779B9 * (1 + stream) % 2**32),
            state.wanted,
        )

    def width(self, task: Task) -> Width:
        return Width(self.lanes or task.width(task.lanes, 64), self.lanes is None and not task.on_accelerator)

    def _kinds(self, task: Task) -> list[type[Proposer]]:
        width = self.width(task)
        return [kind for kind in self.proposers(task, width) if kind.applies(task, width)]

    def _samples(self, task: Task) -> list[bool]:
        """For each stage that samples, whether it takes gradients."""
        return sorted({kind.takes_gradients for kind in self._kinds(task) if kind.evaluates})


def flags(state: State, name: str) -> np.ndarray:
    return np.array([getattr(proposer, name) for proposer in state.proposers])


def _askers(state: State, gradient: bool) -> list[int]:
    return [
        i for i, each in enumerate(state.proposers) if each.evaluates and each.takes_gradients == gradient
    ]


def _in_turn(
    state: State, numbers: Sequence[int], act: Callable[[Any], Any], blank: Any
) -> tuple[State, Any]:
    """`act` on the proposer whose turn it is, which is one of `numbers`. In a trace, `blank` has the outcome's shape."""
    proposers, outcome = list(state.proposers), blank
    for number in numbers:
        acted = functools.partial(act, proposers[number])
        proposers[number], outcome = when(state.turn == number, acted, (proposers[number], outcome))
    return state._replace(proposers=tuple(proposers)), outcome


def _filled(tree: Any, rows: int) -> Any:
    """With the last row repeated, which is as harmless to the objective as that row is."""
    return jax.tree.map(
        lambda leaf: leaf[np.minimum(np.arange(rows), len(leaf) - 1)] if len(leaf) < rows else leaf, tree
    )
