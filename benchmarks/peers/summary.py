"""Figures from saved runs."""

import collections
import json
import math
import statistics
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import geometric_mean
from benchmarks.peers.measure import Record


class Ratios(NamedTuple):
    """A peer's cost over jaxglob's: geometric means over the problems that both solve."""

    calls: float
    seconds: float
    problems: int


class Records:
    """The latest record of each run in a file."""

    def __init__(self, path: Path) -> None:
        self._runs: dict[tuple[str, str], dict[tuple[str, int], Record]] = collections.defaultdict(dict)
        for record in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
            self._runs[record["group"], record["solver"]][record["problem"], record["instance"]] = record

    def runs(self, group: str, solver: str, problem: str | None = None) -> list[Record]:
        every = self._runs.get((group, solver), {}).values()
        return [run for run in every if problem in (None, run["problem"])]

    def problems(self, group: str, solver: str = "jaxglob") -> list[str]:
        return sorted({run["problem"] for run in self.runs(group, solver)})

    def share(self, group: str, solver: str, problem: str | None = None, gradient_cost: int = 1) -> float:
        """The percentage solved, if a call that returns a gradient costs `gradient_cost`.

        Problems weigh equally, however many runs each had.
        """
        solved = collections.defaultdict(list)
        for run in self.runs(group, solver, problem):
            cost = run["calls"] + (gradient_cost - 1) * run["gradients"]
            solved[run["problem"]].append(run["solved"] and cost <= run["budget"])
        return 100 * statistics.fmean(map(statistics.fmean, solved.values())) if solved else math.nan

    def lead(self, group: str, peer: str, problems: list[str]) -> float:
        """Points of share solved by which jaxglob leads a peer, averaged over `problems`."""
        leads = [self.share(group, "jaxglob", name) - self.share(group, peer, name) for name in problems]
        return statistics.fmean(leads) if leads else math.nan

    def median(self, field: str, group: str, solver: str, problem: str | None = None) -> float:
        values = [run[field] for run in self.runs(group, solver, problem)]
        return statistics.median(values) if values else math.nan

    def cost(self, field: str, group: str, solver: str, problem: str) -> float:
        """The geometric mean of `field` over the solved runs; NaN without one."""
        return geometric_mean(run[field] for run in self.runs(group, solver, problem) if run["solved"])

    def ratios(self, groups: list[str], peer: str) -> Ratios:
        both = [
            (group, problem)
            for group in groups
            for problem in self.problems(group)
            if self.share(group, "jaxglob", problem) > 0 and self.share(group, peer, problem) > 0
        ]
        calls, seconds = (
            geometric_mean(
                self.cost(field, group, peer, problem) / self.cost(field, group, "jaxglob", problem)
                for group, problem in both
            )
            for field in ("calls", "seconds")
        )
        return Ratios(calls, seconds, len(both))

    def fits_per_second(self, mode: str, solver: str) -> float:
        return self.median("fits", "fits", solver, mode) / self.median("seconds", "fits", solver, mode)
