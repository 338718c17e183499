"""The default method: its proposers, and its rules for interrupting a descent and for stopping."""

from collections.abc import Sequence
from typing import ClassVar

from jaxglob.backend import Array, select
from jaxglob.engine.protocol import Task
from jaxglob.engine.tally import CONFIRMING
from jaxglob.local.lanes import abandon, searching
from jaxglob.methods.auto import booking
from jaxglob.methods.auto.descents import Descents
from jaxglob.methods.auto.evidence import NEGLIGIBLE, Evidence
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Width
from jaxglob.methods.auto.proposers.blurring import Blurring
from jaxglob.methods.auto.proposers.building import BuildingSums
from jaxglob.methods.auto.proposers.chains import Chains
from jaxglob.methods.auto.proposers.cmaes import CmaesRuns
from jaxglob.methods.auto.proposers.de import DeRuns
from jaxglob.methods.auto.proposers.fresh import Fresh
from jaxglob.methods.auto.proposers.given import Given
from jaxglob.methods.auto.proposers.hops import Hops
from jaxglob.methods.auto.proposers.noise import NoiseProbe
from jaxglob.methods.auto.proposers.redraws import Redraws
from jaxglob.methods.auto.proposers.scans import Scans
from jaxglob.methods.auto.proposers.seams import Seams
from jaxglob.methods.auto.scheduler import Scheduler, State

# Empirical.
FEWEST_SEARCHES = 8
DOUBT, DOUBT_IF_DEAR = 5, 2  # See `Tally.has_tried`.
LONG_SHARE = 0.1  # A search that has spent this share of its allowance stops as soon as the descents agree.
LONGER_IF_UNSURE = 4
MOST_WINDOWS = 60


class Auto(Scheduler):
    """Local searches from several kinds of start, with effort moving to the kinds that pay.

    Starts come from low-discrepancy samples, scans of one variable at a time, basin hopping, redraws of a
    few variables, CMA-ES, differential evolution and, for many variables, descent on a blurred function. A search
    that heads for a known or a poor minimum is interrupted; one that sets a record runs to full precision. Every
    length is a share of the start region, and values are only compared or divided by one another, so units do not
    matter. With finite differences it measures the noise in the function, and sets their step by it.

    Without a budget it stops when the best minimum has stood for twice the evaluations that found it, and for at least

        140 (min(n, 10) + 1) + 75 (min(n, 100) + 1) m / (1 + k / 2),

    where m counts the other minima met, up to 31, and k the fresh searches that found the best one again. While k is 0,
    m is 4 more. With exact gradients it waits four times as long while few independent searches agree, and it first
    sweeps each variable through the best minimum. `nit` counts the starts tried.

    Args:
        lanes: How many local searches run side by side. By default a plain call on a cheap function begins with one
            and grows to 32, a black box or a traced call on a CPU has one, and an accelerator has 64. Give it to keep
            several devices or workers busy.
        patience: A factor on how long the stopping rule waits. If given, the rule applies under `max_evals` too.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxglob
        >>> ripples = lambda x: jnp.sum((x - 1) ** 2 - jnp.cos(6 * (x - 1)))
        >>> result = jaxglob.minimize(ripples, bounds=[(-5, 5)] * 2, method=jaxglob.Auto(patience=2))
        >>> round(float(result.fun), 4)
        -2.0

    References:
        D. Wales and J. Doye, Global optimization by basin-hopping, J. Phys. Chem. A 101, 5111, 1997.

        J. Moré and S. Wild, Estimating computational noise, SIAM J. Sci. Comput. 33, 1292, 2011.

        See `CMAES` and `DE` for those parts.
    """

    descents_a_lane: ClassVar = 4

    def proposers(self, task: Task, width: Width) -> Sequence[type[Proposer]]:
        return (
            Seams,
            NoiseProbe,
            Given,
            BuildingSums,
            Chains,
            Fresh,
            Scans,
            Redraws,
            Hops,
            CmaesRuns,
            DeRuns,
            Blurring,
        )

    def first_findings(self, task: Task) -> Findings:
        least_step = 0.0 if task.gradient_cost > 1 else None
        return Findings.none(task)._replace(evidence=Evidence.none(task), least_step=least_step)

    def interrupted(self, task: Task, findings: Findings, descents: Descents) -> Descents:
        lanes, rivals = descents.lanes, descents.rivals
        window = 2 * (min(task.space.size, 1000) + 5) * (5 if task.constrained else 1)
        is_behind = ~lanes.points().beats(rivals)
        gap = task.xp.where(
            is_behind & (lanes.violation == 0) & ~descents.is_thorough, lanes.value - rivals.value, 0
        )
        descents = descents.judged(task, gap, window)
        is_near = booking.has_reached(
            task.space, descents.starts.x, lanes.x, rivals.x, lanes.zoom.length, booking.RETURNING
        )
        # Ripples can lie this near, so the first descents that are to count as evidence must arrive.
        is_returning = is_behind & is_near & (~descents.is_independent | findings.tally.agrees)
        return descents._replace(
            lanes=abandon(descents.lanes, is_returning | (lanes.steps >= MOST_WINDOWS * window))
        )

    def booked(self, task: Task, state: State) -> tuple[Findings, Ends]:
        roles = (
            task.xp.asarray(state.team.each(name))[state.descents.owners]
            for name in ("is_population", "is_check")
        )
        return booking.booked(task, state.findings, state.descents, *roles)

    def judged(self, task: Task, state: State) -> State:
        findings, lanes, has_waited = state.findings, state.descents.lanes, self._has_waited(task, state, 1)
        is_polishing = (searching(lanes) & lanes.points().beats(findings.best)).any()
        is_owed = task.xp.asarray([each.is_owed(task, findings) for each in state.team.members]).any()
        is_content = has_waited & ~is_owed
        if self.patience is not None:
            is_content = self._has_waited(task, state, self.patience) & ~(is_owed & (self.patience >= 1))
        width = self.width(task)
        has_tried = (
            findings.launched > FEWEST_SEARCHES * (1 if width.grows else width.lanes) + task.space.start_count
        )
        return state._replace(
            findings=findings._replace(has_waited=has_waited), is_done=is_content & has_tried & ~is_polishing
        )

    def is_confirmed(self, task: Task, state: State) -> Array:
        is_checked = state.findings.is_checked | (not Chains.applies(task, self.width(task)))
        return _is_agreed(task, state.findings, CONFIRMING) & is_checked

    def _has_waited(self, task: Task, state: State, patience: Array) -> Array:
        """Whether the best minimum has stood for long enough, given the evidence and what more would cost."""
        findings, bar = state.findings, state.findings.bar(NEGLIGIBLE)
        # A population that is ahead of the best minimum gets time to hand its point over.
        is_led = task.xp.asarray([each.is_ahead(bar) for each in state.team.members]).any()
        stood, wait = (
            findings.work - findings.found_at,
            findings.evidence.wait(task, findings) * patience * (1 + is_led),
        )
        if task.gradient_cost > 1:
            return stood > wait
        used = findings.work / (patience * max(task.allowance, 1))
        is_unsure = (
            ~(findings.tally.agrees | findings.is_vouched_for) & (used < 1) & ~findings.evidence.is_rough
        )
        is_settled = (used > LONG_SHARE) & ~is_led & _is_agreed(task, findings, patience)
        return is_settled | (stood > select(is_unsure, LONGER_IF_UNSURE * wait, wait))


def _is_agreed(task: Task, findings: Findings, patience: Array) -> Array:
    has_tried = findings.tally.has_tried(patience * FEWEST_SEARCHES, DOUBT_IF_DEAR if task.is_dear else DOUBT)
    return (findings.tally.agrees | findings.is_vouched_for) & has_tried
