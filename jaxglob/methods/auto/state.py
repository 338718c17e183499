"""What the parts of the default method share, and the choice of the next one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine import random
from jaxglob.engine.tally import Tally
from jaxglob.methods.shared.reseating import Terms
from jaxglob.engine.archive import Archive
from jaxglob.engine.arrays import first_row, total
from jaxglob.engine.protocol import Task, select
from jaxglob.engine.ranking import Point
from jaxglob.local.solver import Lane
from jaxglob.methods.auto.effort import BREED, EVOLVE, FRESH, PROBE, RESEAT, SCAN, Effort
from jaxglob.methods.auto.evidence import NEGLIGIBLE, Evidence
from jaxglob.methods.auto.walker import Walker

SAMPLE, LAUNCH, DESCEND, SETTLE, ADAPT, SMOOTH = range(6)
SWEEP = SMOOTH
"""Blurring is for many variables and sweeping for few, so the last stage is one or the other."""
FIRST_STAGES = np.array([SAMPLE, SAMPLE, SAMPLE, LAUNCH, SAMPLE, SAMPLE, SMOOTH, SAMPLE, SWEEP], np.int32)

FEWEST_SEARCHES, DOUBT, DOUBT_IF_DEAR, LONG_SHARE, PASSES = 8, 5, 2, 0.1, 1
ROWS = 8
"""The values that a step asks for, for each lane."""


class Descents(NamedTuple):
    """The local searches. Each field has one row a lane."""

    lanes: Lane
    vacant: jax.Array
    """Whether the lane's last search is over and accounted for."""
    starts: Point
    """Where its search began or, for a vacant lane, its best candidate so far."""
    parts: jax.Array
    thorough: jax.Array
    """Whether it runs to convergence however poor it looks, so that lesser minima are reported too."""
    doubted: jax.Array
    checked_value: jax.Array


class State(NamedTuple):
    stage: jax.Array | int
    part: jax.Array | int
    key: jax.Array
    effort: Effort
    evidence: Evidence
    best: Point
    """The best end of a local search."""
    known: Archive
    """The ends of local searches, converged or not."""
    known_count: jax.Array
    minima: Archive
    tally: Tally
    descents: Descents
    walker: Walker
    screening: Any
    evolving: Any
    breeding: Any
    blurring: Any
    noise: Any
    sweeping: Any
    """The own state of each of these modules. The last four are None where they do not apply."""
    launched: jax.Array

    @property
    def rows(self) -> int:
        return ROWS * len(self.descents.vacant)

    def charge(self, parts: jax.Array | int, work: jax.Array) -> "State":
        """Book `work[i]` to `parts[i]`, or all to one part."""
        booked = work if jnp.ndim(parts) else total(work)[None]
        return self._replace(
            effort=self.effort.charge(jnp.reshape(parts, -1), booked),
            evidence=self.evidence.after_work(total(booked)),
        )

    def next_part(self, task: Task) -> "State":
        """Hand the vacant lanes to the part whose turn it is."""
        is_blank = self.evidence.is_blank(task, self.known_count)
        # Nothing but the values can guide a search among whole numbers, so they do not make a function rough.
        is_rough = self.evidence.is_rough & ~is_blank & (task.space.integer is None)
        effort = self.effort.book(task, jnp.where(is_blank, 0, self.evidence.novelty), is_rough)
        has_starts = self.launched < task.given_starts
        part = jnp.where((self.best.value < jnp.inf) & ~has_starts, effort.next_part(), FRESH)
        if self.noise is not None:
            part = jnp.where(self.noise.is_due & (self.best.value < jnp.inf) & ~has_starts, PROBE, part)
        state = self
        if self.sweeping is not None:
            state, reseats = self._reseating(task, ~has_starts)
            part = jnp.where(reseats, RESEAT, part)

        # A population begins at its first turn, when the best point shows where and on what scale.
        is_unborn = (part == EVOLVE) & (self.evolving.runs < 0)
        if self.breeding is not None:
            is_unborn |= (part == BREED) & (self.breeding.runs < 0)
        stage = jnp.where(has_starts, LAUNCH, jnp.where(is_unborn, ADAPT, jnp.asarray(FIRST_STAGES)[part]))
        opening = select((part == SCAN) | (part == PROBE), self.best, Point.unknown(self.best.x))
        state = state._replace(stage=stage, part=part, effort=effort)
        return state.with_starts(self.descents.vacant, opening)

    def descend_from(self, task: Task, point: Point, wanted: jax.Array) -> "State":
        """Start a local search at `point` if `wanted`, and otherwise go on to the next part."""
        return select(wanted & (point.value < jnp.inf), self.launching(point), self.next_part(task))

    def launching(self, point: Point) -> "State":
        vacant = self.descents.vacant
        state = self.with_starts(vacant, Point.unknown(point.x))._replace(stage=LAUNCH)
        return state.with_starts(jnp.arange(len(vacant), dtype=jnp.int32) == first_row(vacant), point)

    def has_waited(self, task: Task, patience: jax.Array | float = 1) -> jax.Array:
        """Whether the best minimum has stood for long enough, or the searches agree on it and more would take long."""
        evidence, dtype = self.evidence, task.space.dtype
        wait = evidence.wait(task, self.known_count) * patience
        # A population that is ahead of the best minimum gets time to hand its point over.
        bar = self.bar(NEGLIGIBLE)
        is_led = self.evolving.run.best.beats(bar)
        if self.breeding is not None:
            is_led |= self.breeding.lowest < bar.value
        has_stood = (evidence.work - evidence.found_at).astype(dtype) > jnp.where(is_led, 2 * wait, wait)
        if task.gradient_cost > 1:
            return has_stood
        is_long = evidence.work.astype(dtype) > LONG_SHARE * patience * jnp.asarray(task.allowance, dtype)
        return has_stood | (is_long & ~is_led & self.is_agreed(task, patience))

    def is_agreed(self, task: Task, patience: jax.Array | float) -> jax.Array:
        return self.tally.suffices(patience * FEWEST_SEARCHES, jnp.where(task.is_dear, DOUBT_IF_DEAR, DOUBT).astype(task.space.dtype))

    def owes_reseating(self, task: Task) -> jax.Array:
        if self.sweeping is None:
            return jnp.bool_(False)
        is_allowed = ~self.evidence.is_rough & (self.sweeping.spent < task.allowance) & (self.best.value < jnp.inf)
        return is_allowed & self.sweeping.reseating.has_work(task, unknown_terms(task))

    def _reseating(self, task: Task, may_begin: jax.Array) -> tuple["State", jax.Array]:
        """The state ready for its next sweep or peak, if it is time for one, and whether it is."""
        (key, draw), terms, sweeping, work = random.split(self.key), unknown_terms(task), self.sweeping, self.evidence.work
        reseating = sweeping.reseating.planned(task, terms, jnp.inf, PASSES)
        is_owed = self._replace(sweeping=sweeping._replace(reseating=reseating)).owes_reseating(task)
        reseats = may_begin & is_owed & ((work >= sweeping.due_at) | self.has_waited(task))
        sweeping = sweeping._replace(
            reseating=select(reseats, reseating.advanced(task, draw, terms, self.best.x), reseating),
            due_at=jnp.where(reseats, 0, jnp.where(sweeping.due_at == 0, 3 * jnp.minimum(work, 2**29), sweeping.due_at)),
        )
        return self._replace(key=jnp.where(reseats, key, self.key), sweeping=sweeping), reseats

    def with_starts(self, chosen: jax.Array, point: Point) -> "State":
        starts = select(chosen, point.as_batch(), self.descents.starts)
        return self._replace(descents=self.descents._replace(starts=starts))

    def is_led_by(self, point: Point) -> jax.Array:
        """Whether a population's best point beats the best minimum by more than rounding."""
        return point.beats(self.bar(ROUNDING))

    def bar(self, share: float) -> Point:
        """What a point must beat to gain more than this share of the best minimum's depth."""
        return self.best._replace(value=self.best.value - share * self.evidence.depth(self.best.value))


ROUNDING = 1e-12
"""Values that differ by this share of their depth are level. It decides near zero, where eps |f| cannot."""


def unknown_terms(task: Task) -> Terms:
    return Terms(jnp.zeros(task.space.size, bool), None)
