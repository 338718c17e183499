"""What steers a search: the plan, which picks the solver's code, and the settings, which are traced."""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.problem.variables import Variables

NO_BUDGET = 1_900_000_000
"""The cap on `nfev` when the user sets none. It leaves the int32 counters room to round up."""


def narrowed(array: Any, dtype: np.dtype) -> Any:
    """Floats in the problem's `dtype` and signed integers as int32, whatever JAX's defaults are."""
    return array.astype({"f": dtype, "i": np.int32}.get(array.dtype.kind, array.dtype))


class Plan(NamedTuple):
    """All that picks the solver's code. It knows nothing of the user's functions but their shapes."""

    variables: Variables
    method: Any
    """The pytree structure of the method, which holds its static options."""
    difference_points: int
    on_accelerator: bool
    equality: tuple[bool, ...] = ()
    """One entry a constraint row: true for c(x) = 0, false for c(x) <= 0."""
    least_squares: bool = False


class Settings(NamedTuple):
    """All that can change without compiling, in few arrays because each costs time to pass."""

    box: Any
    """The rows that `problem.variables.Box` names."""
    levels: Any
    words: Any
    options: list[Any]

    @property
    def target(self) -> Any:
        """NaN for none."""
        return self.levels[0]

    @property
    def tolerance(self) -> Any:
        return self.levels[1]

    @property
    def budget(self) -> Any:
        return self.words[0]

    @property
    def key(self) -> Any:
        return self.words[1:3]

    @property
    def gradient_price(self) -> Any:
        return self.words[3]

    @property
    def allowance(self) -> Any:
        return self.words[4]

    def with_words(
        self, *, budget: Any = None, key: Any = None, gradient_price: Any = None, allowance: Any = None
    ) -> "Settings":
        xp = self.words.__array_namespace__()
        words = [
            self.budget if budget is None else budget,
            *(self.key if key is None else key),
            self.gradient_price if gradient_price is None else gradient_price,
            self.allowance if allowance is None else allowance,
        ]
        return self._replace(words=xp.stack([xp.asarray(word, dtype=np.uint32) for word in words]))

    def without_limits(self) -> "Settings":
        """The same search, which no budget, target or optional stopping rule cuts short."""
        xp = self.levels.__array_namespace__()
        levels = xp.concatenate([np.full(1, np.nan, self.levels.dtype), self.levels[1:]])
        return self.with_words(budget=NO_BUDGET - 1)._replace(levels=levels)
