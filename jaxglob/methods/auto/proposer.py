"""What the scheduler and a source of starts say to each other."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import numpy as np

from jaxglob.backend import Array
from jaxglob.engine.protocol import Query, Reply, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.findings import Ends, Findings

MANY, USUAL_LANES = 2**20, 32
CANDIDATES = 8
"""The values that a step may ask for, for each start that a turn can give."""


class Width(NamedTuple):
    lanes: int
    grows: bool
    """Whether the lanes come into use one by one, so that a search which ends early has not paid for them."""
    steps: int = 1
    """Of a round. With several, a step takes as long for a few rows as for all lanes."""

    @property
    def least(self) -> int:
        """The lanes that are always in use."""
        return 1 if self.grows else self.lanes

    @property
    def is_shared(self) -> bool:
        """Whether the vacant lanes are dealt among several turns."""
        return self.grows or self.crowd > 1

    @property
    def places(self) -> int:
        """The most starts that one turn gives."""
        return -(-self.lanes // 4) if self.is_shared else self.lanes

    @property
    def crowd(self) -> int:
        """So many evaluations count as one towards stopping, so that width buys sureness and takes no time."""
        return max(self.lanes // USUAL_LANES, 1) if self.steps > 1 else 1


class Turn(NamedTuple):
    task: Task
    width: Width
    findings: Findings
    key: Array
    """The same in `ask` and in the `tell` that follows."""
    wanted: Array
    """For each of the turn's places, whether a lane is vacant for it."""


class Starts(NamedTuple):
    points: Point
    """At most one for each place. A value that is not known is infinite."""
    chosen: Array
    is_thorough: Array = False
    """Whether a descent runs to convergence however poor it looks, so that lesser minima are reported too."""
    rival: Any = None
    """The minimum that it must beat, if not the best."""
    has_taken_lead: Array = False
    """Whether the proposer's own values have beaten the best minimum."""

    @classmethod
    def one(cls, point: Point, is_chosen: Array, **others: Any) -> "Starts":
        return cls(point.as_batch(), (is_chosen & (point.value < np.inf))[None], **others)


@dataclass_transform(frozen_default=True)
class Proposer:
    """A source of starts for local searches, with its state as fields. Each subclass is a pytree.

    In its turn it may `ask` for points and be told about them, for as many steps as it likes. Then it gives its
    `starts`. It `learn`s after each of its turns, and whenever local searches have ended.
    """

    evaluates: ClassVar[bool] = True
    takes_gradients: ClassVar[bool] = False
    is_independent: ClassVar[bool] = False
    """Whether its starts owe nothing to earlier ends, so that they count as evidence."""
    is_population: ClassVar[bool] = False
    """Whether it makes progress by values of its own, and only hands its best point over."""
    is_check: ClassVar[bool] = False
    """Whether it checks the best minimum. Its work then does not count towards the wait of the stopping rule."""
    refines: ClassVar[bool] = False
    """Whether its descents go on with the best minimum itself."""
    is_move: ClassVar[bool] = False
    """Whether its starts set out from the point of the walk."""
    first_step: ClassVar[float] = 0.03
    """Of its descents, as a share of the start region."""
    flight_steps: ClassVar[int] = 0
    flight_cooling: ClassVar[float] = 1.0
    """The steps of dynamics before each descent, and the share of their first speed that is left at the end."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def replace(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return True

    @classmethod
    def begin(cls, task: Task, width: Width, key: Array) -> Self:
        return cls()

    @classmethod
    def claim(cls, task: Task) -> Claim:
        """On the effort. Without one it gets a turn only when it `is_urgent`."""
        return Claim()

    @classmethod
    def rows(cls, task: Task, width: Width) -> int:
        """Of its query in a trace."""
        return CANDIDATES * width.places

    @classmethod
    def asks(cls, gradient: bool) -> bool:
        """Whether it asks for points in the stage with gradients, or in the one without."""
        return cls.evaluates and cls.takes_gradients == gradient

    def is_urgent(self, task: Task, findings: Findings) -> Array:
        return np.False_

    def room(self, findings: Findings) -> Array:
        """How many of its descents are worth running side by side. Growing lanes stay vacant rather than exceed it."""
        return MANY

    def ask(self, turn: Turn) -> tuple[Self, Query]:
        raise NotImplementedError

    def tell(self, turn: Turn, reply: Reply) -> tuple[Self, Array]:
        """With whether it is ready to give its starts."""
        raise NotImplementedError

    def starts(self, turn: Turn) -> tuple[Self, Starts | None]:
        return self, None

    def learn(self, turn: Turn, ends: Ends) -> tuple[Self, Findings]:
        return self, turn.findings

    def is_owed(self, task: Task, findings: Findings) -> Array:
        """Whether it has work that must be done before the search may stop."""
        return np.False_

    def is_ahead(self, bar: Point) -> Array:
        """Whether it holds a point that beats `bar`, and has yet to hand it over."""
        return np.False_
