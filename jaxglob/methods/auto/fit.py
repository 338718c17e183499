"""The default method for a fit: other proposers, another descent, and rules that suit a sum of squares."""

from collections.abc import Sequence

import numpy as np

from jaxglob.backend import Array, diagonal, select, take
from jaxglob.engine.archive import are_same
from jaxglob.engine.protocol import Task
from jaxglob.engine.rounding import TIE, rounding_of_squares
from jaxglob.engine.tally import CONFIRMING, Tally
from jaxglob.local.lanes import abandon, minimum_values
from jaxglob.local.solver import Lane
from jaxglob.methods.auto.agreement import is_agreed, plain_affordable
from jaxglob.methods.auto.descents import Descents
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Width
from jaxglob.methods.auto.proposers.building import BuildingFits
from jaxglob.methods.auto.proposers.fresh_fits import FreshFits
from jaxglob.methods.auto.proposers.given import Given
from jaxglob.methods.auto.proposers.resuming import Resuming
from jaxglob.methods.auto.proposers.seams import Seams
from jaxglob.methods.auto.proposers.surveying import Surveying
from jaxglob.methods.auto.proposers.walks import GAIN, Walk, walks
from jaxglob.methods.auto.scheduler import Scheduler, State
from jaxglob.methods.auto.sweeps.terms import Survey

# Empirical.
OVERTIME = 1.25
MOST_WALKS = 150
FRUITLESS_WALKS, LONG_STANDING = (
    40,
    3,
)  # If none has met a best fit that was found in the first third of the work.
LINEAR_WALKS = 3  # A linear model has one minimum, so its searches differ only by rounding.
RIVAL = 0.2  # A minimum within this share of the best value is worth reporting, and is polished.
MOST_WINDOWS = 8  # Then even the leader gives way for a turn.
MOST_WINDOWS_IF_GIVEN = 24  # Of minima that tie, users expect the one to which their own start leads.


class AutoFit(Scheduler):
    """What `least_squares` runs for "auto" when there are no constraints.

    A walk runs Levenberg-Marquardt from a screened or a given start. Then it sweeps each variable that is not linear
    through that minimum, as finely as the variable needs, and descends again from the best places, until nothing gains
    or it meets the best value. A sum of many like terms is also built one term at a time, and a cheap model gets many
    plain descents from random starts.

    It stops when these searches agree, as `agreement` has it, or else once more of them are not worth their cost.
    `nit` counts the local searches. The options are those of `Auto`.
    """

    def lanes_earned(self, task: Task, ended: Array) -> Array:
        """Plain descents need every lane at once. A walk limits its own."""
        return 8 * ended

    def proposers(self, task: Task, width: Width) -> Sequence[type[Proposer]]:
        return Seams, Given, Surveying, Resuming, BuildingFits, *walks(width), FreshFits

    def first_findings(self, task: Task) -> Findings:
        return Findings.none(task)._replace(
            survey=Survey.blank(task.space.size), runner_up=np.inf, is_sampled=plain_affordable(task) == 0
        )

    def interrupted(self, task: Task, findings: Findings, descents: Descents) -> Descents:
        lanes, rivals, best = descents.lanes, descents.rivals, findings.best
        is_judged = ~descents.is_thorough & (lanes.value < np.inf)
        gap = task.xp.where(is_judged & (lanes.value > best.value), lanes.value - best.value, 0)
        descents = descents.judged(task, gap, _window(task))
        is_level = is_judged & (lanes.value > rivals.value) & (lanes.value <= rivals.value + findings.level)
        is_over = (is_level & are_same(task.space, lanes.x, rivals.x)) | _is_cut_short(task, descents)
        return descents._replace(
            lanes=abandon(descents.lanes, is_over),
            is_doubted=descents.is_doubted & (gap > RIVAL * best.value),
        )

    def booked(self, task: Task, state: State) -> tuple[Findings, Ends]:
        xp, space, findings, descents = task.xp, task.space, state.findings, state.descents
        best, lanes, ends = findings.best, descents.lanes, descents.ends()
        # The error of an adaptive solver can exceed the level, so the place may speak for a descent too.
        is_back = are_same(space, ends.x, best.x) & (abs(ends.value - best.value) < GAIN * best.value)
        ends = ends._replace(value=xp.where(is_back, xp.minimum(ends.value, best.value), ends.value))
        row = ends.value.argmin()
        found, level = take(ends, row), _level(task, take(lanes, row))
        is_record = found.value < best.value
        is_refinement = is_back[row] | xp.asarray(state.team.each("refines"))[descents.owners[row]]
        is_new = (found.value + level < best.value) & ~is_refinement
        others = xp.append(ends.value, xp.minimum(findings.runner_up, select(is_new, best.value, np.inf)))
        best, level = select(is_record, (found, level), (best, findings.level))
        minima, is_replaced = findings.minima.add_tracking(
            space, lanes.x, xp.where(descents.has_ended, minimum_values(lanes), np.inf)
        )

        def following(tally: Tally) -> Tally:
            floor = xp.where(is_new, np.inf, xp.minimum(tally.floor, best.value - level))
            return tally._replace(floor=floor).following(is_replaced, best.value, level)

        findings = findings._replace(
            best=best,
            level=level,
            runner_up=xp.where(others > best.value + level, others, np.inf).min(),
            minima=minima,
            tally=following(findings.tally),
            walks=following(findings.walks),
            is_checked=findings.is_checked & ~is_new,
            found_at=select(is_new, findings.work, findings.found_at),
        )
        is_fresh, is_cut_short = descents.has_ended & descents.is_independent, _is_cut_short(task, descents)
        outcome = Ends.none(task, ends.x)._replace(
            points=ends,
            is_independent=is_fresh,
            is_mine=descents.has_ended,
            fell_back=is_back,
            is_cut_short=is_cut_short,
            is_record=is_record,
            is_new=is_new,
            is_elsewhere=is_new,
        )
        return findings.counting(task, ends.only(is_fresh)), outcome

    def judged(self, task: Task, state: State) -> State:
        xp, findings = task.xp, state.findings
        patience = 1 if self.patience is None else self.patience
        is_leading = xp.asarray(
            [each.is_leading for each in state.team.members if isinstance(each, Walk)]
        ).any()
        is_owed = xp.asarray([each.is_owed(task, findings) for each in state.team.members]).any()
        is_exhausted = _is_exhausted(task, findings, patience, is_leading)
        is_settled = (
            is_agreed(task, findings, patience) & (findings.is_sampled | (patience < 1)) & ~is_leading
        )
        is_polishing = (
            ~state.descents.is_vacant & (state.descents.lanes.value + findings.level < findings.best.value)
        ).any()
        return state._replace(is_done=~is_owed & ~is_polishing & (is_settled | is_exhausted))

    def is_confirmed(self, task: Task, state: State) -> Array:
        findings = state.findings
        do_searches_agree = is_agreed(task, findings, CONFIRMING) | findings.walks.is_unanimous
        return findings.is_checked & findings.is_sampled & do_searches_agree


def _is_exhausted(task: Task, findings: Findings, patience: Array, is_leading: Array) -> Array:
    """Whether to stop without agreement."""
    n, walks = task.space.size, findings.walks.searches
    # A walk that has just found a new best value gets time to finish.
    is_spent = findings.work > patience * task.allowance * select(is_leading, OVERTIME, 1.0)
    is_fruitless = (findings.tally.agreeing <= 1) & (findings.work // LONG_STANDING > findings.found_at)
    most_walks = select(is_fruitless, FRUITLESS_WALKS, MOST_WALKS)
    most_walks = select(findings.survey.terms.searched(task).any(), most_walks, LINEAR_WALKS)
    has_stood = findings.work - findings.found_at > patience * max(
        250, min(28 * n**2, 170 * n, 1200 + 50 * n)
    )
    return (is_spent | (walks > patience * most_walks)) & has_stood


def _window(task: Task) -> int:
    return min(task.space.size, 100) + 5


def _is_cut_short(task: Task, descents: Descents) -> Array:
    windows = task.xp.where(descents.is_thorough, MOST_WINDOWS_IF_GIVEN, MOST_WINDOWS)
    return descents.lanes.steps >= windows * _window(task)


def _level(task: Task, lane: Lane) -> Array:
    """The change of its value that is no more than rounding, or the error of an adaptive solver."""
    value = task.xp.where(lane.value < np.inf, lane.value, 0)
    rounding = rounding_of_squares(lane.x, value, diagonal(lane.memory.curvature))
    return max(1e-5, task.space.eps**0.5) * value + TIE * rounding
