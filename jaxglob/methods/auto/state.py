"""What the parts of the default method share, and the choice of the next one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.arrays import first_row, total
from jaxglob.engine.protocol import Task, select
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import Tally
from jaxglob.local.solver import Lane
from jaxglob.methods.auto.effort import CMAES, DE, FRESH, PROBE, RESEAT, SCAN, Effort
from jaxglob.methods.auto.evidence import NEGLIGIBLE, Evidence
from jaxglob.methods.auto.hops import Walker
from jaxglob.methods.shared.stopping import has_tried_enough

SAMPLE, LAUNCH, DESCEND, SETTLE, ADAPT, SMOOTH = range(6)
SWEEP = SMOOTH
"""Blurring is for many variables and sweeping for few, so the last stage is one or the other."""
FIRST_STAGES = np.array([SAMPLE, SAMPLE, SAMPLE, LAUNCH, SAMPLE, SAMPLE, SMOOTH, SAMPLE, SWEEP], np.int32)

# Empirical.
FEWEST_SEARCHES = 8
DOUBT = 5  # See `Tally.has_tried`.
LONG_SHARE = 0.1  # A search that has spent this share of its allowance stops as soon as the searches agree.
LONGER_IF_UNSURE = 4
PART_IF_ROUGH = 5
"""A rough function may have endless basins, so its sweeps get one part in so many of the allowance."""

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
    cmaes: Any
    de: Any
    blurring: Any
    noise: Any
    chain: Any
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
        has_starts = self.launched < task.space.start_count
        part = jnp.where((self.best.value < jnp.inf) & ~has_starts, effort.next_part(), FRESH)
        if self.noise is not None:
            part = jnp.where(self.noise.is_due & (self.best.value < jnp.inf) & ~has_starts, PROBE, part)
        state = self
        if self.chain is not None:
            state, reseats = self._reseating(task, ~has_starts)
            part = jnp.where(reseats, RESEAT, part)

        # A population begins at its first turn, when the best point shows where and on what scale.
        is_unborn = (part == CMAES) & (self.cmaes.runs < 0)
        if self.de is not None:
            is_unborn |= (part == DE) & (self.de.runs < 0)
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
        """Whether the best minimum has stood for long enough, given the evidence and what more would cost."""
        evidence, dtype = self.evidence, task.space.dtype
        wait = evidence.wait(task, self.known_count) * patience
        # A population that is ahead of the best minimum gets time to hand its point over.
        bar = self.bar(NEGLIGIBLE)
        is_led = self.cmaes.run.best.beats(bar)
        if self.de is not None:
            is_led |= self.de.lowest < bar.value
        stood, wait = (evidence.work - evidence.found_at).astype(dtype), jnp.where(is_led, 2 * wait, wait)
        if task.gradient_cost > 1:
            return stood > wait
        used = evidence.work.astype(dtype) / (patience * jnp.asarray(task.allowance, dtype))
        is_unsure = ~self.agrees & (used < 1) & ~evidence.is_rough
        is_settled = (used > LONG_SHARE) & ~is_led & self.is_agreed(task, patience)
        return is_settled | (stood > jnp.where(is_unsure, LONGER_IF_UNSURE * wait, wait))

    def is_agreed(self, task: Task, patience: jax.Array | float) -> jax.Array:
        return self.agrees & has_tried_enough(self.tally, patience * FEWEST_SEARCHES, DOUBT, task.is_dear)

    @property
    def agrees(self) -> jax.Array:
        return self.tally.agrees | (self.chain is not None and self.chain.agrees)

    def owes_reseating(self, task: Task) -> jax.Array:
        if self.chain is None:
            return jnp.bool_(False)
        is_allowed = ~self.evidence.is_rough | (self.chain.spent < task.allowance // PART_IF_ROUGH)
        return is_allowed & self.chain.has_work(task)

    def _reseating(self, task: Task, may_begin: jax.Array) -> tuple["State", jax.Array]:
        """The state ready for the chain's next sweep or peak, if it is time for one, and whether it is."""
        (key, draw), work = random.split(self.key), self.evidence.work
        is_due = (self.chain.is_due(task, work) & ~self.evidence.is_rough) | self.has_waited(task)
        reseats = may_begin & is_due & self.owes_reseating(task)
        chain = self.chain.taking_turn(task, draw, reseats, work)
        return self._replace(key=jnp.where(reseats, key, self.key), chain=chain), reseats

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
