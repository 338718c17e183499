"""The search in rounds: proposers fill the vacant lanes, all lanes descend, and those that end are booked."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, put, select, when
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Decide, Evaluate, Method, Query, Reply, Report, Stage, Task, Trust
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import Tally
from jaxglob.local.lanes import searching, trials
from jaxglob.methods.auto import vetting
from jaxglob.methods.auto.descents import Descents
from jaxglob.methods.auto.effort import LARGE, Effort, favours_descents, is_structured
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Turn, Width
from jaxglob.methods.auto.team import NOBODY, Team

SCHEDULE, DESCEND, SAMPLE = range(3)
"""The stages. Samples with gradients and samples without are one each."""
MOST_WORK = 2_000_000_000
START_WORK = 10
"""Empirical. Without this charge, a move that falls back at once would take most of the turns."""
FIRST_LANES, TO_EARN_A_LANE = 4, 24
"""Empirical. On an accelerator, each round brings two thirds more lanes into use."""


class State(NamedTuple):
    stage: Array
    key: Array
    findings: Findings
    descents: Descents
    team: Team
    effort: Effort
    wanted: Array
    """As `Turn` has it."""
    unbooked: Array
    """The work of each proposer that the clocks do not show yet."""
    is_done: Array
    descended: Array = 0
    """The evaluations of descents, and of samples before the first minimum, as far as they matter to the width."""


class Scheduler(Method):
    """It names no proposer. A subclass lists them, and says how to judge descents and when to stop."""

    lanes: int | None = option(default=None, static=True, at_least=1)
    patience: float | None = option(default=None, above=0)

    def lanes_earned(self, task: Task, ended: Array) -> Array:
        """Those that come into use, beside the first, once so many descents have ended."""
        return ended

    def proposers(self, task: Task, width: Width) -> Sequence[type[Proposer]]:
        """Of those that are urgent, the first goes next."""
        raise NotImplementedError

    def vets(self, task: Task) -> bool:
        """Whether its findings have a `vetting`."""
        return False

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
            descents=Descents.none(task, width.lanes, any(kind.flight_steps for kind in kinds)),
            team=Team(
                tuple(kind.begin(task, width, own) for kind, own in zip(kinds, keys, strict=True)), NOBODY
            ),
            effort=Effort.start(task, [kind.claim(task) for kind in kinds]),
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
        descend = Evaluate(self._trials, self._descend, gradient=True, steps=self.width(task).steps)
        if not self.vets(task):
            return Decide(self._schedule), descend, *samples
        return Decide(self._schedule_or_vet), descend, *samples, Evaluate(_ask_vetting, _tell_vetting)

    def hot_stages(self, task: Task) -> Sequence[int]:
        with_gradients = [SAMPLE + i for i, gradient in enumerate(self._samples(task)) if gradient]
        return DESCEND, *(with_gradients if task.space.size >= LARGE**2 else ())

    def may_stop(self, task: Task, state: State) -> Array:
        return state.is_done

    def stops_within_budget(self) -> bool:
        return self.patience is not None

    def periodic(self, state: State) -> Array:
        return state.findings.periodic

    def searches_starts(self) -> bool:
        return True

    def report(self, task: Task, state: State) -> Report:
        findings, confirmed = state.findings, self.is_confirmed(task, state)
        report = Report(findings.launched, findings.minima, tally=findings.tally, confirmed=confirmed)
        if (vetted := findings.vetting) is None:
            return report
        return report._replace(info={"singular": vetted.singular}, is_singular=vetted.has_no_minimum)

    def trust(self, state: State) -> Trust | None:
        vetted = state.findings.vetting
        return None if vetted is None else Trust(vetted.is_wary, vetted.vouches)

    def recalled(self, task: Task, state: State, best: Point, minima: Archive, tally: Tally) -> State:
        level = task.xp.where(tally.floor < np.inf, best.value - tally.floor, 0)
        findings = state.findings._replace(best=best, level=level, minima=minima, tally=tally, walks=tally)
        is_found, ends = best.value < np.inf, Ends.none(task, state.descents.lanes.x)
        ends = ends._replace(is_record=is_found, is_new=is_found, is_elsewhere=is_found)
        return self._taught(task, state._replace(findings=findings), ends, np.True_)

    def width(self, task: Task) -> Width:
        lanes = self.lanes or task.lanes
        return Width(lanes, self.lanes is None and not task.on_accelerator, task.round(lanes))

    def _schedule_or_vet(self, task: Task, state: State) -> State:
        """A record is vetted before it is booked."""
        has_doubts = vetting.has_doubts(state.findings, state.descents)
        state = when(~has_doubts, lambda: self._schedule(task, state), state)

        def diverted() -> State:
            findings = state.findings._replace(
                vetting=state.findings.vetting._replace(next_stage=state.stage)
            )
            return state._replace(
                stage=SAMPLE + len(self._samples(task)), findings=findings, is_done=np.False_
            )

        return when(has_doubts | vetting.is_behind(state.findings), diverted, state)

    def _schedule(self, task: Task, state: State) -> State:
        """End a proposer's turn, book the descents that have ended, and give the next turn."""
        state, is_idle = self._charged(task, state), state.team.acting == NOBODY
        was_vacant = state.descents.is_vacant
        state = when(~is_idle, lambda: self._launched(task, state), state)
        has_launched = (state.descents.is_vacant != was_vacant).any()
        # Where hardly any point has a value, the few starts that have one must not wait for the lanes to fill.
        is_barren = ~is_idle & ~has_launched & (state.findings.best.value == np.inf)
        has_ends, nothing = state.descents.has_ended.any(), Ends.none(task, state.descents.lanes.x)
        state, ends = when(has_ends, lambda: self._settled(task, state), (state, nothing))
        state = self.judged(task, self._taught(task, state, ends, has_ends | is_idle))
        return self._next_turn(task, state._replace(key=_next(state.key)), is_barren)

    def _ask(self, gradient: bool, task: Task, state: State) -> tuple[State, Query]:
        team, query = state.team.ask(self._turn(task, state), gradient)
        return state._replace(team=team), query

    def _tell(self, gradient: bool, task: Task, state: State, reply: Reply) -> State:
        team, is_ready = state.team.tell(self._turn(task, state), gradient, reply)
        width, work = self.width(task), reply.live.sum()
        if width.crowd > 1:
            # All lanes have waited for it. But a few rows must not count for more than they do on a CPU.
            work = task.xp.maximum(work, task.xp.minimum(work * width.crowd, width.lanes))
        unbooked = put(state.unbooked, team.acting, state.unbooked[team.acting] + work)
        stage = select(is_ready, SCHEDULE, state.stage)
        if width.steps > 1:
            state = _widened(task, state, reply.live.sum() * (state.findings.best.value == np.inf))
        return state._replace(stage=stage, key=_next(state.key), team=team, unbooked=unbooked)

    def _trials(self, task: Task, state: State) -> tuple[State, Query]:
        return state, trials(state.descents.lanes)._replace(least_step=state.findings.least_step)

    def _descend(self, task: Task, state: State, reply: Reply) -> State:
        descents = state.descents.advanced(task, reply, state.findings.least_step)
        descents = self.interrupted(task, state.findings, descents)
        # Booking and refilling take steps of their own, so the lanes wait until a quarter of them can share those.
        is_due = 3 * descents.has_ended.sum() >= searching(descents.lanes).sum()
        unbooked = state.unbooked + task.gradient_price * (_by_owner(state) & reply.live).sum(axis=1)
        state = state._replace(descents=descents, unbooked=unbooked)
        if self.width(task).steps > 1:
            state = _widened(task, state, reply.live.sum())
            is_due |= self._has_room(task, state)
        return state._replace(stage=select(is_due, SCHEDULE, DESCEND))

    def _charged(self, task: Task, state: State) -> State:
        findings, effort, works = state.findings, state.effort, -(-state.unbooked // self.width(task).crowd)
        work = (works * ~state.team.each("is_check")).sum()
        if findings.evidence is not None:
            mood = findings.evidence.mood(task, findings)
            effort = effort.charged(task, works, state.team.each("is_independent"), *mood)
        findings = findings._replace(work=task.xp.minimum(findings.work + work, MOST_WORK))
        return state._replace(findings=findings, effort=effort, unbooked=0 * state.unbooked)

    def _launched(self, task: Task, state: State) -> State:
        xp, findings, (team, starts) = task.xp, state.findings, state.team.starts(self._turn(task, state))

        def trait(name: str) -> Array:
            return xp.asarray(team.each(name))[team.acting]

        count, old, is_independent = starts.chosen.sum(), state.descents, trait("is_independent")
        return state._replace(
            team=team,
            descents=when(count > 0, lambda: old.launched(task, starts, team.acting, trait), old),
            findings=findings._replace(
                launched=findings.launched + select(count > 0, count, is_independent * state.wanted.sum()),
                last_start=select(is_independent, starts.points.x[0], findings.last_start),
            ),
            unbooked=put(state.unbooked, team.acting, START_WORK * is_structured(task) * count),
            effort=when(
                starts.has_taken_lead, lambda: state.effort.rewarded(task, team.acting), state.effort
            ),
        )

    def _settled(self, task: Task, state: State) -> tuple[State, Ends]:
        descents, old, (findings, ends) = state.descents, state.findings.best, self.booked(task, state)
        finder = descents.owners[ends.row]
        # On a rough function any nearby start may stall a little lower, which says nothing for its proposer.
        is_telling = ~ends.is_rough | task.xp.asarray(state.team.each("is_population"))[finder]
        is_earned = ends.is_elsewhere & (old.value < np.inf) & (is_telling | (task.space.integer is not None))
        # Where descents are few, small gains along a flat direction would win their finder most of them.
        is_earned &= not favours_descents(task)
        effort = when(is_earned, lambda: state.effort.rewarded(task, finder), state.effort)
        if is_structured(task):
            effort = effort.encouraged((_by_owner(state) & ends.has_gained).any(axis=1))
        settled = state._replace(
            findings=findings._replace(ended=findings.ended + descents.has_ended.sum()),
            descents=descents._replace(
                is_vacant=descents.is_vacant | descents.has_ended,
                rivals=select(descents.rivals.value == old.value, findings.best.as_batch(), descents.rivals),
            ),
            effort=effort,
        )
        return settled, ends

    def _taught(self, task: Task, state: State, ends: Ends, is_news: Array) -> State:
        turn, descents = self._turn(task, state)._replace(key=~state.key), state.descents
        team, findings = state.team.taught(turn, ends, descents.owners, ~descents.is_vacant, is_news)
        return state._replace(team=team, findings=findings)

    def _next_turn(self, task: Task, state: State, is_barren: Array) -> State:
        xp, findings, team, width = task.xp, state.findings, state.team, self.width(task)
        running, in_use = (~state.descents.is_vacant).sum(), self.lanes_in_use(task, state)
        rooms = xp.full(len(team.members), width.lanes)
        if width.grows and width.lanes > 1:
            own = (_by_owner(state) & ~state.descents.is_vacant).sum(axis=1)
            rooms = xp.asarray([each.room(findings) for each in team.members]) - own

        def choose() -> Array:
            is_urgent = xp.asarray([each.is_urgent(task, findings) for each in team.members])
            # The others need a minimum to start from.
            may_act = team.each("is_independent") | (findings.best.value < np.inf)
            if is_structured(task):
                may_act &= (rooms > 0) | ~team.each("is_move")
            clock = xp.where(may_act, state.effort.clock, np.inf)
            return select(
                is_urgent.any(), is_urgent.argmax(), select(clock.min() < np.inf, clock.argmin(), NOBODY)
            )

        has_turn = self._has_room(task, state) & ~(is_barren & (running > 0))
        acting: Array = when(has_turn, choose, np.int32(NOBODY))
        vacancies = xp.minimum(in_use - running, rooms[acting])
        acting = select(vacancies > 0, acting, NOBODY)
        # The stage with gradients follows the one without, if there is that.
        has_values = (team.each("evaluates") & ~team.each("takes_gradients")).any()
        stages = np.where(
            team.each("evaluates"), SAMPLE + (team.each("takes_gradients") & has_values), SCHEDULE
        )
        stage = select(acting == NOBODY, select(running > 0, DESCEND, SCHEDULE), xp.asarray(stages)[acting])
        wanted = xp.arange(width.places) < vacancies
        return state._replace(stage=stage, team=team._replace(acting=acting), wanted=wanted)

    def lanes_in_use(self, task: Task, state: State) -> Array:
        """Unless the user chose them they grow in number, so that a small budget goes to descents that can end."""
        if self.lanes is not None:
            return self.lanes
        if self.width(task).steps > 1:
            return task.xp.minimum(FIRST_LANES + state.descended // TO_EARN_A_LANE, task.lanes)
        if task.on_accelerator:
            return task.lanes
        return task.xp.minimum(1 + self.lanes_earned(task, state.findings.ended), task.lanes)

    def _has_room(self, task: Task, state: State) -> Array:
        """For a turn. It makes all lanes wait, so where they are many it must have many to fill."""
        in_use = self.lanes_in_use(task, state)
        vacancies = in_use - (~state.descents.is_vacant).sum()
        return vacancies > (in_use // 8 if self.width(task).crowd > 1 or is_structured(task) else 0)

    def _turn(self, task: Task, state: State) -> Turn:
        return Turn(task, self.width(task), state.findings, state.key, state.wanted)

    def _kinds(self, task: Task) -> list[type[Proposer]]:
        width = self.width(task)
        return [kind for kind in self.proposers(task, width) if kind.applies(task, width)]

    def _samples(self, task: Task) -> list[bool]:
        """For each stage that samples, whether it takes gradients."""
        return sorted({kind.takes_gradients for kind in self._kinds(task) if kind.evaluates})


def _ask_vetting(task: Task, state: State) -> tuple[State, Query]:
    findings, query = vetting.ask(task, state.findings, state.descents)
    return state._replace(findings=findings), query


def _tell_vetting(task: Task, state: State, reply: Reply) -> State:
    findings, descents = vetting.tell(task, state.findings, state.descents, reply)
    return state._replace(stage=findings.vetting.next_stage, findings=findings, descents=descents)


def _widened(task: Task, state: State, evaluations: Array) -> State:
    return state._replace(
        descended=task.xp.minimum(state.descended + evaluations, TO_EARN_A_LANE * task.lanes)
    )


def _by_owner(state: State) -> Array:
    """For each proposer, which lanes are its own."""
    return state.descents.owners == np.arange(len(state.unbooked))[:, None]


def _next(key: Array) -> Array:
    """Keys pass through a hash before any draw, so steps of two odd numbers will do."""
    return key + np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)
