"""The search for a fit, put together from its stages."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.protocol import Decide, Evaluate, Method, Report, Stage, Task
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import CONFIRMING, Tally
from jaxglob.local.lanes import Lanes
from jaxglob.local.levenberg_marquardt import LevenbergMarquardt
from jaxglob.methods.fits import descending, screening, turns
from jaxglob.methods.fits.migration import from_second_release
from jaxglob.methods.fits.state import FRESH, GIVEN, LAUNCH, SCREEN, State
from jaxglob.methods.fits.terms import Survey
from jaxglob.methods.shared.reseating import Reseating
from jaxglob.methods.shared.stopping import SelfStopping, has_tried_enough

# Empirical.
FEWEST_SEARCHES, SEARCHES_A_VARIABLE = 2, 0.5
DOUBT = 10
COSTLY_PART = 5  # A search is costly once it has spent one part in so many of its allowance.
OVERTIME = 1.25
THOROUGH = 2000  # Where each search tries so many places, as for a period, three that agree are enough.
MOST_SEARCHES = 150


class AutoFit(SelfStopping):
    """What `least_squares` runs for "auto" when there are no constraints.

    An independent search runs Levenberg-Marquardt from a screened or a given start. Then it sweeps each variable that
    is not linear through that minimum, as finely as the variable needs, and descends again from the best places, until
    nothing gains or it meets the best value.

    With k such variables, it stops when enough searches agree among (2 + k / 2) (1 + 10 m), where m is the share that
    missed. Once searching has been costly, 2 stands in place of 10. Otherwise it stops after 150 searches, or when
    several seconds' worth of evaluations, as read from the program, are spent. `nit` counts the local searches.

    Args:
        lanes: How many local searches run side by side. By default 1 on a CPU, and 64 on an accelerator.
        patience: A factor on both of those limits. Given, the rule applies under a budget too.
    """

    migrations: ClassVar = (from_second_release,)

    def init(self, task: Task, key: jax.Array) -> State:
        space, zero, no = task.space, jnp.int32(0), jnp.bool_(False)
        key, sequence = random.split(key)
        x = jnp.tile(space.start_lower, (self.lanes or task.width(1, 64), 1))
        nothing = Point.unknown(x)
        return State(
            stage=jnp.where(space.has_x0, LAUNCH, SCREEN),
            kind=jnp.where(space.has_x0, GIVEN, FRESH),
            key=key,
            sequence=sequence,
            fresh_turns=zero,
            survey=Survey.blank(space.size),
            reseating=Reseating.begin(task),
            candidates=nothing,
            lanes=Lanes.of(task, LevenbergMarquardt()).start(x),
            doubted=jnp.zeros(len(x), bool),
            checked_value=nothing.value,
            current=Point.unknown(x[0]),
            is_leading=no,
            best=Point.unknown(x[0]),
            level=jnp.zeros((), space.dtype),
            is_unfinished=no,
            is_checked=no,
            resumes=zero,
            minima=Archive.empty(space),
            tally=Tally.empty(space),
            launched=zero,
            spent=zero,
            improved_at=zero,
        )

    def stages(self, task: Task) -> Sequence[Stage]:
        return (
            Evaluate(screening.ask, screening.tell, gradient=True),
            Decide(descending.launch),
            Evaluate(descending.ask, descending.tell, gradient=True),
            Decide(turns.settle),
        )

    def may_stop(self, task: Task, state: State) -> jax.Array:
        dtype, patience = task.space.dtype, self._factor()
        # A search that has just found a new best value gets time to finish.
        allowed = (
            patience
            * jnp.where(state.is_leading, OVERTIME, 1).astype(dtype)
            * jnp.asarray(task.allowance, dtype)
        )
        least_wait = patience * task.space.for_n(lambda n: max(250.0, min(28 * n**2, 170 * n, 1200 + 50 * n)))
        waited = (state.spent - state.improved_at).astype(dtype)
        is_exhausted = (state.spent.astype(dtype) > allowed) | (
            state.tally.searches.astype(dtype) > patience * MOST_SEARCHES
        )
        is_exhausted &= waited > least_wait
        is_owed = state.is_unfinished & (state.resumes < turns.MOST_RESUMES)
        is_settled = self._is_agreed(task, state, patience) & ~state.is_leading
        return (state.stage == SCREEN) & ~is_owed & (is_settled | is_exhausted)

    def for_padding(self) -> Method:
        return self._with_any_patience()

    def report(self, task: Task, state: State) -> Report:
        confirmed = state.is_checked & (self._is_agreed(task, state, CONFIRMING) | state.tally.is_unanimous)
        return Report(state.launched, state.minima, tally=state.tally, confirmed=confirmed)

    def _is_agreed(self, task: Task, state: State, patience: jax.Array | float) -> jax.Array:
        space = task.space
        searched = state.searched(task).astype(space.dtype)
        is_thorough = state.spent // THOROUGH > state.tally.searches
        searched = jnp.where(is_thorough & state.tally.is_unanimous, 0, searched)
        is_costly = task.is_dear | (state.spent > task.allowance // COSTLY_PART)
        least = patience * (FEWEST_SEARCHES + SEARCHES_A_VARIABLE * searched)
        return state.tally.agrees & has_tried_enough(state.tally, least, DOUBT, is_costly)
