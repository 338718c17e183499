"""What `prove` returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Proof:
    """The best point of a sum of squares, and a lower bound that holds in the whole box.

    Attributes:
        x: The best point, in the structure of the variables.
        fun: Its sum of squares.
        lower_bound: No point within the bounds has a lower sum of squares. This holds even if `proven` is false.
        proven: Whether `lower_bound >= (1 - gap) * fun`, or the residuals at `x` are zero but for rounding.
        message: The verdict in words. If nothing is proven, it says why.
        open_variables: If nothing is proven, the names of the variables that kept boxes open, worst first. Each has
            the range in which the open boxes lie.
        boxes: How many boxes were bounded.
    """

    x: Any
    fun: float
    lower_bound: float
    proven: bool
    message: str
    open_variables: dict[str, tuple[float, float]]
    boxes: int

    def __repr__(self) -> str:
        names = ("message", "proven", "fun", "lower_bound", "x", "boxes")
        return "\n".join(f"{name:>11}: {getattr(self, name)}" for name in names)
