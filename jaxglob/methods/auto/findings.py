"""What the local searches have found, which every proposer may read."""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import Array, select, take
from jaxglob.engine.archive import Archive
from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import Point, best_row
from jaxglob.engine.tally import Tally, counted_values, depth_of


class Ends(NamedTuple):
    """The descents that have just ended. The first seven fields have one row a lane."""

    points: Point
    """Unknown for the other lanes."""
    is_independent: Array
    is_mine: Array
    fell_back: Array
    """To the minimum that it had to beat."""
    is_cut_short: Array
    has_gained: Array
    """Whether it came clearly below the minimum that it had to beat."""
    origins: Array
    """For a move, the value of the minimum from which it set out. Otherwise infinite."""
    running: Array
    """How many descents of the proposer that is told go on."""
    is_record: Array
    """Whether the lowest is now the best point,"""
    is_new: Array
    """whether that is by more than the level,"""
    is_elsewhere: Array
    """and whether it lies in another minimum."""
    is_rough: Array
    """Whether the lowest stalled on a slope, as at a kink, or had no slope to follow."""

    @classmethod
    def none(cls, task: Task, x: Array) -> "Ends":
        no, nowhere, points = np.False_, task.xp.zeros(len(x), bool), Point.unknown(x)
        return cls(
            points, nowhere, nowhere, nowhere, nowhere, nowhere, points.value, np.int32(0), no, no, no, no
        )

    @property
    def row(self) -> Array:
        """Of the lowest."""
        return best_row(self.points.value, self.points.violation)

    def lowest(self, chosen: Array) -> Point:
        points = self.points.only(chosen)
        return take(points, best_row(points.value, points.violation))


class Findings(NamedTuple):
    best: Point
    """The best end of a descent."""
    level: Array
    """How far a value may lie above it, and still agree with it."""
    minima: Archive
    tally: Tally
    walks: Tally
    """For a fit, only the searches that went on from their first minimum. They have no hits of their own."""
    is_checked: Array
    """Whether every variable has been swept through the best minimum, where that is due."""
    is_vouched_for: Array
    """Whether chains of sweeps from other minima have led to it."""
    launched: Array
    ended: Array
    """These two count descents."""
    work: Array
    found_at: Array
    """The work so far, and at the last gain of consequence."""
    has_waited: Array
    """Whether the stopping rule would be content, but for the work that proposers are owed."""
    lowest_start: Array
    """The lowest value from which an independent descent has come down."""
    last_start: Array
    """The latest point from which one set out."""
    evidence: Any
    """For `minimize`, an `evidence.Evidence`."""
    walker: Any = None
    """For `minimize`, the `Walker` from whose point the moves set out."""
    vetting: Any = None
    """With exact gradients too, the `Vetting` of its records."""
    least_step: Any = None
    """For finite differences, as `Query` has it."""
    survey: Any = None
    """For a fit, how the variables act,"""
    runner_up: Any = None
    """the lowest value at which a descent has ended without agreeing with the best,"""
    is_sampled: Any = None
    """and whether all the plain descents that it owes have ended."""
    periodic: Any = None
    """A mask of the variables that have proved periodic. From the next step on, `task.space` has it too."""

    @classmethod
    def none(cls, task: Task) -> "Findings":
        space, zero, no = task.space, np.int32(0), np.False_
        x, infinity = space.start_lower if space.x0 is None else space.x0, space.dtype.type(np.inf)
        tally = Tally.empty(space)
        return cls(
            Point.unknown(x),
            0.0,
            Archive.empty(space),
            tally,
            tally,
            no,
            no,
            zero,
            zero,
            zero,
            zero,
            no,
            infinity,
            x,
            None,
            periodic=space.xp.zeros(space.size, bool),
        )

    @property
    def depth(self) -> Array:
        return depth_of(self.best.value, self.lowest_start)

    def bar(self, share: float) -> Point:
        """What a point must beat to gain more than this share of the best minimum's depth."""
        return self.best._replace(value=self.best.value - share * self.depth)

    @property
    def best_value(self) -> Array:
        """Infinite unless it is feasible."""
        return select(self.best.violation == 0, self.best.value, self.best.value + np.inf)

    def counting(self, task: Task, ends: Point) -> "Findings":
        """With the independent searches that ended at these points. The unknown ones do not count."""
        values = counted_values(ends.value, ends.violation)
        return self._replace(
            tally=self.tally.counting(task.space, self.minima, ends.x, values, self.best_value, self.level)
        )
