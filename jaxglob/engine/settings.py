"""What steers a search: the plan, which picks its code, and the settings, which are traced."""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.engine.users_moves import UsersMove
from jaxglob.problem.row_table import Table
from jaxglob.problem.variables import Variables

NO_BUDGET = 1_900_000_000
"""The cap on `nfev` when the user sets none. It leaves the int32 counters room to round up."""


def narrowed(array: Any, dtype: np.dtype) -> Any:
    """Floats in the problem's `dtype` and signed integers as int32, whatever the namespace's defaults are."""
    return array.astype({"f": dtype, "i": np.int32}.get(array.dtype.kind, array.dtype), copy=False)[()]


class Plan(NamedTuple):
    """All that picks the search's code. Of the user's functions it knows only the shapes and the cost."""

    variables: Variables
    method: Any
    """The pytree structure of the method, which holds its static options."""
    difference_points: int
    on_accelerator: bool
    gradient_price: int
    allowance: int
    lanes: int = 1
    """These four are as `Task` has them."""
    equality: tuple[bool, ...] = ()
    """One entry a constraint row: true for c(x) = 0, false for c(x) <= 0."""
    least_squares: bool = False
    table: Table | None = None
    moves: tuple[UsersMove, ...] = ()


class Settings(NamedTuple):
    """All that can change without compiling."""

    box: Any
    """The rows that `problem.variables.Box` names."""
    target: Any
    """NaN for none."""
    tolerance: Any
    budget: Any
    key: Any
    options: list[Any]
    """The leaves of the method."""
