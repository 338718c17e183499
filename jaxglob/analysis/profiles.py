"""Performance profiles (Dolan and More, 2002)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglob.analysis.runs import Runs

COSTS = ("mean_nfev", "mean_nfev_to_hit", "ert", "warm_time")


@dataclass(frozen=True, eq=False)
class Profile:
    """For each solver, its cost on each problem over the lowest cost of any solver; inf where it failed."""

    ratios: dict[str, np.ndarray]

    def fraction(self, solver: str, factor: Any) -> Any:
        """The share of the problems that `solver` solves within `factor` (or each factor) of the best."""
        ratios = self.ratios[solver]
        return np.searchsorted(np.sort(ratios[np.isfinite(ratios)]), factor, side="right") / len(ratios)


def performance_profile(costs: Mapping[str, Any] | Iterable[Runs], cost: str = "mean_nfev") -> Profile:
    """Equations 18 and 19 of Bierlaire, Themans and Zufferey (2007).

    With f[p, a] the cost of solver a on problem p, r[p, a] = f[p, a] / min_b f[p, b], and the profile of a
    at pi is the share of problems with r[p, a] <= pi. A problem that no solver solves counts against all.

    Args:
        costs: The output of `compare`; or, for each solver, one positive cost a problem, with NaN, inf or
            None for a failure.
        cost: Which figure of `Runs` is the cost: "mean_nfev", "mean_nfev_to_hit", "ert" or "warm_time".

    Example:
        >>> float(performance_profile({"a": [10, 30], "b": [20, None]}).fraction("b", 2))
        0.5
    """
    by_solver = costs if isinstance(costs, Mapping) else _costs_of(costs, cost)
    rows = [np.array(row, float).ravel() for row in by_solver.values()]
    if len({len(row) for row in rows}) != 1 or not len(rows[0]):
        counts = {solver: len(row) for solver, row in zip(by_solver, rows, strict=True)}
        raise ValueError(f"Each solver needs one cost a problem, and at least one; the counts are {counts}.")
    matrix = np.where(np.isnan(rows), np.inf, rows)
    if (matrix <= 0).any():
        raise ValueError("Costs must be positive. Mark a failure with NaN, inf or None.")
    ratios = np.divide(matrix, matrix.min(axis=0), out=np.full_like(matrix, np.inf), where=matrix < np.inf)
    return Profile(dict(zip(by_solver, ratios, strict=True)))


def _costs_of(compared: Iterable[Runs], cost: str) -> dict[str, list[float]]:
    if cost not in COSTS:
        raise ValueError(f"Unknown cost {cost!r}. Choose one of {', '.join(COSTS)}.")
    cells: dict[tuple[str, str], float] = {}
    for runs in compared:
        cell = (runs.label, runs.problem.name)
        if cell in cells:
            raise ValueError(f"{cell[0]!r} appears twice on {cell[1]!r}. Give distinct labels and names.")
        cells[cell] = getattr(runs, cost) if runs.success.any() else np.inf
        if np.isnan(cells[cell]):
            raise ValueError(f"The cost {cost!r} needs runs made with first_hit=True.")
    labels, problems = dict.fromkeys(label for label, _ in cells), dict.fromkeys(name for _, name in cells)
    try:
        return {label: [cells[label, name] for name in problems] for label in labels}
    except KeyError as error:
        raise ValueError(f"Every solver must have run on every problem, but {error} is missing.") from None
