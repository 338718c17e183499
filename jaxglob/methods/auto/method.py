"""The default method, put together from its parts."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.protocol import Decide, Evaluate, Method, Report, Stage, Task
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import CONFIRMING, Tally
from jaxglob.local.curvature import with_inverses
from jaxglob.methods.auto import (
    blurring,
    chain,
    cmaes,
    de,
    descending,
    noise,
    sampling,
    screening,
    settling,
    sweeping,
)
from jaxglob.methods.auto.effort import FRESH, PROBE, RESEAT, Effort, shares_for
from jaxglob.methods.auto.evidence import Evidence
from jaxglob.methods.auto.hops import Walker
from jaxglob.methods.auto.migration import from_first_release, from_second_release, with_renamed_parts
from jaxglob.methods.auto.state import FEWEST_SEARCHES, LAUNCH, ROWS, SAMPLE, State
from jaxglob.methods.shared.stopping import SelfStopping


class Auto(SelfStopping):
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
        lanes: How many local searches run side by side. By default 1 on a CPU, which needs the fewest
            evaluations, and 64 on an accelerator. Raise it to keep several devices or workers busy.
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

    migrations: ClassVar = (from_first_release, from_second_release, with_renamed_parts, with_inverses)

    def init(self, task: Task, key: jax.Array) -> State:
        space, lanes = task.space, self.lanes or task.width(1, 64)
        key, sequence_key, run_key = random.split(key, 3)
        x = space.start_lower if space.x0 is None else space.x0
        everywhere = jnp.broadcast_to(x[None], (lanes, space.size))
        # A search from x0 needs no screening, but the noise there must be measured first.
        is_probing = jnp.logical_and(space.has_x0, noise.applies(task))
        return State(
            stage=jnp.where(space.has_x0 & ~is_probing, LAUNCH, SAMPLE),
            part=jnp.where(is_probing, PROBE, FRESH),
            key=key,
            effort=Effort.start(task, self.shares(task)),
            evidence=Evidence.none(task),
            best=Point.unknown(x),
            known=Archive.empty(space),
            known_count=jnp.int32(0),
            minima=Archive.empty(space),
            tally=Tally.empty(space),
            descents=descending.begin(task, everywhere),
            walker=Walker.at(Point.unknown(x)),
            screening=screening.begin(sequence_key, everywhere),
            cmaes=cmaes.begin(task, lanes, run_key, x, jnp.int32(-1)),
            de=de.unborn(task, ROWS * lanes) if de.applies(task) else None,
            blurring=blurring.first(task, run_key) if blurring.applies(task) else None,
            noise=noise.unmeasured(task) if noise.applies(task) else None,
            chain=chain.Chain.begin(task) if chain.applies(task) else None,
            launched=jnp.int32(0),
        )

    def stages(self, task: Task) -> Sequence[Stage]:
        return (
            Evaluate(sampling.ask, sampling.tell),
            Decide(descending.launch),
            Evaluate(descending.ask, descending.tell, gradient=True),
            Decide(settling.settle),
            Decide(sampling.adapt),
            *([Evaluate(blurring.ask, blurring.tell, gradient=True)] if blurring.applies(task) else []),
            *([Evaluate(sweeping.ask, sweeping.tell, gradient=True)] if chain.applies(task) else []),
        )

    def shares(self, task: Task) -> jax.Array:
        """Of the effort, one entry a part. The ablation benchmark overrides this to leave parts out."""
        return jnp.asarray(
            task.space.for_n(lambda n: shares_for(n, blurring.applies(task))), task.space.dtype
        )

    def may_stop(self, task: Task, state: State) -> jax.Array:
        descents, lanes = state.descents, state.descents.lanes
        patience = self._factor()
        is_polishing = descending.ends_of(lanes).beats(state.best) & ~descents.vacant
        has_tried = state.launched > FEWEST_SEARCHES * len(is_polishing) + task.space.start_count
        is_reseating = (state.owes_reseating(task) | (state.part == RESEAT)) & (patience >= 1)
        return state.has_waited(task, patience) & has_tried & ~is_polishing.any() & ~is_reseating

    def for_padding(self) -> Method:
        return self._with_any_patience()

    def report(self, task: Task, state: State) -> Report:
        is_checked = state.chain is None or state.chain.is_following | ~state.owes_reseating(task)
        confirmed = state.is_agreed(task, CONFIRMING) & is_checked
        return Report(state.launched, state.minima, tally=state.tally, confirmed=confirmed)
