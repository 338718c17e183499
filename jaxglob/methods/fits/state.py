"""What the stages of the search for a fit share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.archive import Archive
from jaxglob.engine.arrays import total
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import Tally
from jaxglob.local.solver import Lane
from jaxglob.methods.fits.terms import Survey
from jaxglob.methods.shared.reseating import Reseating, rows_for

SCREEN, LAUNCH, DESCEND, SETTLE = range(4)
GIVEN, FRESH, RESEAT, RESUME, SURVEY = range(5)
"""The kinds of turn: from the user's starts, from anywhere, from the current minimum with one term moved, from the
best point itself, where a search was cut short, and one that learns the terms."""


class State(NamedTuple):
    stage: jax.Array | int
    kind: jax.Array | int
    key: jax.Array
    sequence: jax.Array
    """The key that fixes the low-discrepancy sequence."""
    fresh_turns: jax.Array
    survey: Survey
    reseating: Reseating
    candidates: Point
    """Each lane's start, with the value by which it was judged."""
    lanes: Lane
    doubted: jax.Array
    checked_value: jax.Array
    current: Point
    """The lowest point of the independent search that is under way."""
    is_leading: jax.Array
    """Whether that search has found a new best value."""
    best: Point
    """The best end of a local search."""
    level: jax.Array
    """The change of its value that is no more than rounding, or the error of an adaptive solver."""
    is_unfinished: jax.Array
    is_checked: jax.Array
    """Whether every variable has been swept through it in full."""
    resumes: jax.Array
    minima: Archive
    tally: Tally
    launched: jax.Array
    spent: jax.Array
    improved_at: jax.Array
    """These two count Jacobians, and a little more for each step that takes just a few."""

    @property
    def rows(self) -> int:
        return rows_for(len(self.doubted))

    @property
    def is_opening(self) -> jax.Array:
        """Whether this turn begins an independent search."""
        return jnp.logical_or(self.kind == FRESH, self.kind == GIVEN)

    def searched(self, task: Task) -> jax.Array:
        """How many variables are neither pinned nor linear."""
        return total(self.survey.terms.searched(task))
