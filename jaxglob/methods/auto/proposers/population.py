"""What the two populations share: when they hand their best point to a descent, and when they give up."""

from typing import ClassVar, Self

import numpy as np

from jaxglob.backend import Array, select
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.evidence import ROUNDING
from jaxglob.methods.auto.proposer import CANDIDATES, Proposer, Starts, Turn

# Empirical. Both compare the spread of a population's values with its gap to the best minimum.
HOPELESS = 0.01
PROMISING = 0.3


class Evolving(Proposer):
    """A turn is one generation or, beside many lanes, as many as cost what a round of those does."""

    is_population: ClassVar = True

    offer: Point
    """Unknown unless it is to be polished."""
    has_taken_lead: Array
    runs: Array
    """The number of this run, or -1 before the first."""
    milestone: Array
    """The width at which its best point is next polished."""
    used: Array
    """The values of this turn."""

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        starts = Starts.one(self.offer, np.True_, has_taken_lead=self.has_taken_lead)
        return self.replace(offer=Point.unknown(self.offer.x), has_taken_lead=np.False_, used=0), starts

    def offering(self, turn: Turn, best: Point, spread: Array, is_due: Array, has_gained: Array) -> Self:
        """At the end of a generation. With dear gradients, only a point that may set a record is worth polishing."""
        is_worthy = (spread >= PROMISING * _gap(turn, best)) | (turn.task.gradient_price < 2)
        has_taken_lead = self.has_taken_lead | (has_gained & best.beats(turn.findings.bar(ROUNDING)))
        return self.replace(offer=select(is_due & is_worthy, best, self.offer), has_taken_lead=has_taken_lead)

    def is_ready(self, turn: Turn) -> Array:
        """At the end of a generation."""
        due = 4 * CANDIDATES * (turn.wanted.sum() - 1) * turn.width.is_shared
        return (self.offer.value < np.inf) | (self.used >= due)


def is_hopeless(turn: Turn, best: Point, spread: Array) -> Array:
    return spread < HOPELESS * _gap(turn, best)


def room_for_cmaes(size: int) -> float:
    """With very few variables CMA-ES settles too soon on a ripple, and hops and differential evolution do better."""
    return min(size / 5, 1) ** 2


def _gap(turn: Turn, best: Point) -> Array:
    other = turn.findings.best
    return select((best.violation == 0) & (other.violation == 0), best.value - other.value, 0.0)
