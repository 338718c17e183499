"""What a method and the engine say to each other."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import Options
from jaxglob.engine.ranking import Point
from jaxglob.engine.tally import Tally
from jaxglob.problem.space import Space

FINISHED = -1
"""The `stage` of a method that has nothing more to ask."""
DEAR = 3000
"""Empirical. A function is dear if its `Task.allowance` is less."""
ROUND = 16


class Task(NamedTuple):
    """What a method may know of the problem. The budget and the target are withheld, so that they
    decide only where a search ends and never its path."""

    space: Space
    equality: Any
    """A mask with one entry a constraint row: true for c(x) = 0, false for c(x) <= 0."""
    tolerance: Array
    """The largest violation that counts as feasible."""
    gradient_cost: int
    """Evaluations for a value with its gradient: 1 if exact, n + 1 or 2n + 1 by differences."""
    on_accelerator: bool
    """Whether the backend is an accelerator, on which large batches cost little more than small ones."""
    gradient_price: int = 1
    """The work of a value with its gradient, in values. An exact gradient may be dear too."""
    least_squares: bool = False
    """Whether the value is a sum of squares, so that gradient stages are told its `curvature` too."""
    allowance: int = DEAR
    """How many values with their gradients take several seconds, as far as the function's program tells."""
    lanes: int = 1
    """How many points a step can take at little more than the cost of one."""
    moves: tuple[Callable[[Array, Array], Array], ...] = ()
    """The user's own. Each takes a batch of keys and a point, and gives a new point for each key."""

    @property
    def xp(self) -> ModuleType:
        return self.space.xp

    def width(self, on_cpu: int, on_accelerator: int) -> int:
        """The default number of lanes. Large rows fill an accelerator with fewer."""
        return min(on_accelerator, self.lanes) if self.on_accelerator else on_cpu

    def round(self, lanes: int) -> int:
        """The steps for which so many lanes descend without a look at those that have ended.

        An accelerator waits for the host at each look, which matters unless a step is much work.
        """
        return ROUND if self.on_accelerator and lanes > 1 and self.lanes >= ROUND else 1

    @property
    def is_dear(self) -> bool:
        return self.allowance < DEAR

    @property
    def constrained(self) -> bool:
        return self.equality.size > 0


class Query(NamedTuple):
    x: Array
    """A batch of points. In a trace it has the same shape at every step of a stage."""
    live: Array | None = None
    """The rows that are wanted, or None for all. Only these are counted."""
    least_step: Array | None = None
    """The shortest step for finite differences, as a share of `space.length(x)`. Noise needs a long one."""
    length: Array | None = None
    """For each point, the lengths of the local search that asks. Where it has shortened them, so are differences."""


class Reply(NamedTuple):
    """The answer to a query, row by row. It never holds a NaN."""

    x: Array
    """The points as evaluated: projected into the space, and with `x0` as the very first of a run."""
    live: Array
    value: Array
    """Infinite for a bad or idle row."""
    violation: Array
    """Zero if feasible, or else the largest violation of a constraint. Infinite for a bad or idle row."""
    constraints: Array
    sound: Array
    """Whether the value, the constraints and all their derivatives were finite."""
    gradient: Any = None
    jacobian: Any = None
    """In a gradient stage. Zero for rows that are not sound, and for fixed and integer variables."""
    curvature: Any = None
    """Likewise, for least squares: the Gauss-Newton matrix 2 J'J, where J is the Jacobian of the residuals."""

    def points(self) -> Point:
        return Point(self.x, self.value, self.violation)


class Evaluate(NamedTuple):
    """A stage that asks for points and is told about them."""

    ask: Callable[[Task, Any], tuple[Any, Query]]
    tell: Callable[[Task, Any, Reply], Any]
    gradient: bool = False
    known: Callable[[Task, Any], Array] | None = None
    """For finite differences of a plain objective: from the state, the value at each asked point, or infinity
    where the method lacks it. A point with a known value is not evaluated again."""
    steps: int = 1
    """A program takes so many in a row, whatever stage the state names. The method must bear with idle rows."""


class Decide(NamedTuple):
    """A stage that evaluates nothing: the place for rare or costly work, outside the hot loops."""

    update: Callable[[Task, Any], Any]


Stage = Evaluate | Decide


class Trust(NamedTuple):
    is_wary: Array
    """Whether only points that are vouched for may become the result."""
    vouches: Array
    """Whether the best of these points becomes the result, whatever was lower."""


class Report(NamedTuple):
    """A method's part of the result."""

    nit: Array
    minima: Archive | None = None
    info: dict[str, Array] | None = None
    tally: Tally | None = None
    """From a method that makes independent searches, with hits for the rows of `minima`."""
    confirmed: Array | bool = False
    is_singular: Array = np.False_
    """Whether the best point is known to be no minimum."""


class Method(Options):
    """A search, as pure functions over a state.

    The state is a NamedTuple of arrays of fixed shapes, from the namespace `task.xp`. Its field `stage` is the index
    of the stage to run next, or FINISHED. The engine repeats a stage for as long as the state names it, and casts each
    new state to the dtypes of the first, so `stage=POLISH` needs no conversion.
    """

    def init(self, task: Task, key: Array) -> Any:
        raise NotImplementedError

    def stages(self, task: Task) -> Sequence[Stage]:
        """In a trace, every `Evaluate` compiles the objective once more, so have few."""
        raise NotImplementedError

    def report(self, task: Task, state: Any) -> Report:
        raise NotImplementedError

    def may_stop(self, task: Task, state: Any) -> Array | bool:
        """A stopping rule that applies only when the user gave no budget."""
        return False

    def periodic(self, state: Any) -> Array | None:
        """A mask of the variables that it has found to be periodic. Its `task.space` and its queries then wrap."""
        return None

    def trust(self, state: Any) -> Trust | None:
        """In the points that it has just asked for, if low values can be false."""
        return None

    def has_met_noise(self, task: Task, state: Any) -> Array | bool:
        """If so, a black box is called again at each new best point, and the result has that fresh value."""
        return False

    def takes_gradients(self) -> bool:
        """If not, the objective's derivative is never traced."""
        return True

    def searches_starts(self) -> bool:
        """Whether it searches from each of `space.starts`. If not, the best of them becomes its `x0`."""
        return False

    def stops_within_budget(self) -> Array | bool:
        """Whether `may_stop` applies under a budget too."""
        return False

    def hot_stages(self, task: Task) -> Sequence[int]:
        """The stages that a long plain call compiles. The others stay in NumPy."""
        return range(len(self.stages(task)))

    def recalled(self, task: Task, state: Any, best: Point, minima: Archive, tally: Tally) -> Any:
        """A first state that has taken in what an earlier search found, when that one's own state does not fit."""
        found = {"minima": minima, "tally": tally}
        return state._replace(**{name: found[name] for name in found if name in state._fields})
