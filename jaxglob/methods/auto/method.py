"""The default method: its proposers, and its rules for interrupting a descent and for stopping."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxglob.backend import Array, if_needed, select
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Task
from jaxglob.engine.tally import CONFIRMING
from jaxglob.local.lanes import abandon, searching
from jaxglob.methods.auto import booking
from jaxglob.methods.auto.descents import Descents, is_noisy
from jaxglob.methods.auto.effort import is_structured
from jaxglob.methods.auto.evidence import LONGER_IF_UNSURE, NEGLIGIBLE, Evidence
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.moves.dynamics import Annealings, Kicks
from jaxglob.methods.auto.moves.hops import Hops
from jaxglob.methods.auto.moves.move import Walking
from jaxglob.methods.auto.moves.own import own_move
from jaxglob.methods.auto.moves.reinsertions import Reinsertions
from jaxglob.methods.auto.moves.soft_modes import SoftModes
from jaxglob.methods.auto.moves.symmetries import Symmetries
from jaxglob.methods.auto.moves.vacancies import Vacancies
from jaxglob.methods.auto.proposer import Proposer, Width
from jaxglob.methods.auto.proposers.blurring import Blurring
from jaxglob.methods.auto.proposers.building import BuildingSums
from jaxglob.methods.auto.proposers.chains import Chains
from jaxglob.methods.auto.proposers.cmaes import CmaesRuns
from jaxglob.methods.auto.proposers.de import DeRuns
from jaxglob.methods.auto.proposers.fresh import Fresh
from jaxglob.methods.auto.proposers.given import Given
from jaxglob.methods.auto.proposers.noise import NoiseProbe
from jaxglob.methods.auto.proposers.redraws import Redraws
from jaxglob.methods.auto.proposers.resuming import Resuming
from jaxglob.methods.auto.proposers.scans import Scans
from jaxglob.methods.auto.proposers.seams import Seams
from jaxglob.methods.auto.proposers.valleys import Valleys
from jaxglob.methods.auto.scheduler import Scheduler, State
from jaxglob.methods.auto.vetting import Vetting
from jaxglob.methods.auto.walker import Walker

# Empirical.
FEWEST_SEARCHES = 8
DOUBT, DOUBT_IF_DEAR = 5, 2  # See `Tally.has_tried`.
LONG_SHARE = 0.1  # A search that has spent this share of its allowance stops as soon as the descents agree.


class Auto(Scheduler):
    """Local searches from several kinds of start, with effort moving to the kinds that pay.

    Starts come from low-discrepancy samples, scans and redraws of a few variables, CMA-ES, differential evolution,
    and a Metropolis walk over minima. With many variables the walk has moves for structure: dynamics, soft modes, and
    the re-insertion and symmetry of rows. A search that heads for a known or a poor minimum is interrupted; one that
    sets a record runs to full precision, and is passed over if it ends at a pole or in rounding error. Every length is
    a share of the start region, and values are only compared or divided by one another, so units do not matter. With
    finite differences it measures the noise in the function, and sets their step by it.

    Without a budget it stops when the best minimum has stood for twice the evaluations that found it, and for longer
    the more minima it has met and the fewer independent searches agree. `nit` counts the starts tried.

    Args:
        lanes: How many local searches run side by side. By default a plain call on a cheap function begins with one
            and grows to 32, a black box or a traced call on a CPU has one, and an accelerator grows to 4,096. Give
            it to keep several devices or workers busy.
        patience: A factor on how long the stopping rule waits. If given, the rule applies under `max_evals` too.
        moves: Your own moves for the walk. Each is a JAX function `f(key, x)` that returns a new `x`.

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

    moves: Sequence[Callable[[Any, Any], Any]] = option(default=(), static=True)

    def __post_init__(self) -> None:
        if not isinstance(self.moves, list | tuple) or not all(map(callable, self.moves)):
            raise TypeError(f"Auto(moves=...) must be a list of functions f(key, x); got {self.moves!r:.80}.")
        vars(self)["moves"] = tuple(self.moves)
        super().__post_init__()

    def lanes_earned(self, task: Task, ended: Array) -> Array:
        return 4 * ended if is_structured(task) else ended // 4

    def proposers(self, task: Task, width: Width) -> Sequence[type[Proposer]]:
        own = map(own_move, range(len(task.moves)))
        moves = *own, Hops, Reinsertions, Symmetries, Vacancies, Kicks, Annealings, SoftModes
        return (
            Seams,
            NoiseProbe,
            Given,
            Resuming,
            Valleys,
            BuildingSums,
            Chains,
            Fresh,
            Scans,
            Redraws,
            Walking,
            *moves,
            CmaesRuns,
            DeRuns,
            Blurring,
        )

    def vets(self, task: Task) -> bool:
        return task.gradient_cost == 1

    def first_findings(self, task: Task) -> Findings:
        findings = Findings.none(task)
        own = {"vetting": Vetting(findings.best.x)} if self.vets(task) else {"least_step": 0.0}
        return findings._replace(evidence=Evidence.none(task), walker=Walker(findings.best), **own)

    def has_met_noise(self, task: Task, state: State) -> Array:
        return state.findings.least_step is not None and is_noisy(task, state.findings.least_step)

    def interrupted(self, task: Task, findings: Findings, descents: Descents) -> Descents:
        lanes, rivals = descents.lanes, descents.rivals
        is_behind = ~lanes.points().beats(rivals)
        gap = task.xp.where(
            is_behind & (lanes.violation == 0) & ~descents.is_thorough, lanes.value - rivals.value, 0
        )
        descents = descents.judged(task, gap, booking.window(task))
        # Ripples can lie this near, so the first descents that are to count as evidence must arrive.
        may_return = is_behind & (~descents.is_independent | findings.tally.agrees)
        way = descents.starts.x, lanes.x, rivals.x, lanes.zoom.length
        is_returning = if_needed(
            may_return.any(),
            lambda: may_return & booking.has_reached(task.space, *way, booking.RETURNING),
            may_return,
            reads=lanes.x,
        )
        return descents._replace(
            lanes=abandon(descents.lanes, is_returning | (lanes.steps >= booking.longest_descent(task)))
        )

    def booked(self, task: Task, state: State) -> tuple[Findings, Ends]:
        roles = (
            task.xp.asarray(state.team.each(name))[state.descents.owners]
            for name in ("is_population", "is_check", "is_move")
        )
        return booking.booked(task, state.findings, state.descents, *roles)

    def judged(self, task: Task, state: State) -> State:
        findings, lanes, has_waited = state.findings, state.descents.lanes, self._has_waited(task, state, 1)
        reached = select(lanes.steps == 0, state.descents.starts, lanes.points())
        is_polishing = (searching(lanes) & reached.beats(findings.best)).any()
        if findings.vetting is not None:
            # There is no end to the descents on their way to a pole.
            is_polishing &= findings.vetting.singular == 0
        is_owed = task.xp.asarray([each.is_owed(task, findings) for each in state.team.members]).any()
        is_content = has_waited & ~is_owed
        if self.patience is not None:
            is_content = self._has_waited(task, state, self.patience) & ~(is_owed & (self.patience >= 1))
        in_use = 1 if self.width(task).grows else self.lanes_in_use(task, state)
        has_tried = findings.launched > FEWEST_SEARCHES * in_use + task.space.start_count
        return state._replace(
            findings=findings._replace(has_waited=has_waited), is_done=is_content & has_tried & ~is_polishing
        )

    def is_confirmed(self, task: Task, state: State) -> Array:
        is_checked = state.findings.is_checked | (not Chains.applies(task, self.width(task)))
        is_attained = state.findings.vetting is None or ~state.findings.vetting.is_unattained
        return _is_agreed(task, state.findings, CONFIRMING) & is_checked & is_attained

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
