"""The terms of a sum, such as peaks, lines or the components of a mixture: which variables each has, and how it is
switched off."""

import math
from typing import NamedTuple

import numpy as np

from jaxglob.backend import Array, namespace
from jaxglob.engine import random
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.problem.space import Space

SHARED = -1
TRIALS = 4
"""The gradients that tell whether one variable is a height."""
# Empirical.
FEW_TERMS = 4  # Sweeps re-seat so many as quickly as a build adds them.
FAINT = 1e-6  # A height this small, as a share of its start region, switches its term off.
DOUBLING = 0.04  # A slope has doubled if its ratio is within this of 2.


class Summands(NamedTuple):
    """Each field has one entry a variable."""

    term: Array
    """The number of its term's first height, or SHARED."""
    is_height: Array
    off: Array
    """For a height, the value that switches its term off."""

    @classmethod
    def of(cls, scales: Array, off: Array) -> "Summands":
        """`scales[i, j]` says that variable j acts only in proportion to variable i, which is then a height.

        Of the variables that a height scales, those with the fewest heights are its term's own. A common width has
        more. A wave that is written with a cosine and a sine is one term with two heights.
        """
        # The concentration of a peak scales its position, but is itself scaled by the true height.
        scales = scales & ~scales.any(axis=0)[:, None]
        xp, counts = namespace(scales), scales.sum(axis=0)
        is_own = scales & (counts == xp.where(scales, counts, len(counts)).min(axis=1, keepdims=True))
        is_height, term = is_own.any(axis=1), xp.where(is_own.any(axis=0), is_own.argmax(axis=0), SHARED)
        return cls(xp.where(is_height, term[is_own.argmax(axis=1)], term).astype(np.int32), is_height, off)

    @property
    def is_first(self) -> Array:
        """True for one variable of each term."""
        return self.term == np.arange(len(self.term))

    @property
    def count(self) -> Array:
        return self.is_first.sum()

    @property
    def together(self) -> Array:
        """For each pair of variables, whether they are of one term."""
        return (self.term[:, None] == self.term) & (self.term != SHARED)


class Heights(NamedTuple):
    """Finding the terms from gradients alone. When a faint height is doubled, so are the slopes of its term.

    Each variable is tried as a factor, near zero, and as the logarithm of one, at the low end of its range.
    """

    base: Array
    """All variables stand at one share of their ranges. Like terms then coincide, and no datum rests on just one."""
    errors: Array
    """Entry i, j is how far the slope of variable j was from doubling with variable i."""
    summands: Summands
    tried: Array

    @classmethod
    def unknown(cls, task: Task, key: Array) -> "Heights":
        xp, space = task.xp, task.space
        base = space.from_unit(xp.full(space.size, 0.2 + 0.6 * random.uniform(key, (), space.dtype)))
        errors = xp.full((space.size, space.size), np.inf, space.dtype)
        return cls(base, errors, Summands.of(errors < 0, space.start_lower), np.int32(0))

    @property
    def is_complete(self) -> Array:
        return self.tried >= len(self.base)

    def query(self, task: Task, rows: int) -> Query:
        xp, low, is_moved = task.xp, task.space.start_lower, self._moves(rows // TRIALS)
        trials = xp.stack([faint(task.space), 2 * faint(task.space), low, low + math.log(2)])
        x = xp.where(is_moved[:, None], trials, self.base).reshape(rows, -1)
        return Query(x, xp.repeat(is_moved.any(axis=1), TRIALS))

    def told(self, task: Task, reply: Reply) -> "Heights":
        xp, is_moved = task.xp, self._moves(len(reply.x) // TRIALS)
        # The axes are the variable that is tried, the way in which, before or after doubling, and the slope's variable.
        slopes, x = (each.reshape(len(is_moved), 2, 2, -1) for each in (reply.gradient, reply.x))
        errors = abs(slopes[:, :, 1] / slopes[:, :, 0] - 2)
        errors = xp.where((errors < DOUBLING) & ~is_moved[:, None], errors, np.inf)
        is_factor = (errors[:, 0].min(axis=1) <= errors[:, 1].min(axis=1))[:, None]
        errors, off = (xp.where(is_factor, each[:, 0], each[:, 1]) for each in (errors, x[:, :, 0]))
        is_tried, rows = is_moved.any(axis=0), is_moved.argmax(axis=0)
        errors = xp.where(is_tried[:, None], errors[rows], self.errors)
        off = xp.where(is_tried, off[rows].diagonal(), self.summands.off)
        # The width of a narrow peak scales its height too, but less exactly.
        return Heights(self.base, errors, Summands.of(errors < errors.T, off), self.tried + len(is_moved))

    def _moves(self, count: int) -> Array:
        return (self.tried + np.arange(count))[:, None] == np.arange(len(self.base))


def faint(space: Space) -> Array:
    """The allowed heights that are nearest to zero, but at which a term still has slopes."""
    small = FAINT * (space.start_upper - space.start_lower)
    return space.clip(space.xp.where(space.upper > 0, small, -small))
