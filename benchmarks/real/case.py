"""One problem with its data, as every solver gets it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    fun: Callable[..., Any]
    """Of `(x, *args)`: residuals that are divided by their noise, or else a negative log-likelihood."""
    is_fit: bool
    bounds: list[tuple[float, float]]
    truth: Any
    """A point in the basin of the right answer."""
    args: tuple[Any, ...] = ()
    log_scale: Any = None
    tolerance: float = 0.1
    """A run is right if it ends within this of the lowest value known."""
    reference: float = np.inf
    is_forward: bool = False
    """Whether it has derivatives in forward mode alone."""
    options: dict[str, Any] = field(default_factory=dict)
    """What else jaxglob must be told of the model."""

    def value(self, x: Any) -> Any:
        """Chi-square, or the negative log-likelihood."""
        return (self.fun(x, *self.args) ** 2).sum() if self.is_fit else self.fun(x, *self.args)
