"""The statistics of one solver's runs on one problem."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxglob.engine.result import Result
from jaxglob.suites import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """One solver on one problem, with one array entry a run.

    Attributes:
        problem: The problem. If it had no `f_star`, the lowest feasible value of any run stands in.
        label: The solver's name in tables and plots.
        keys: The int keys, so `problem.minimize(key=keys[i], ...)` replays run i.
        results: The runs' results, stacked into NumPy arrays.
        success: Whether a run ended at a feasible point with `fun <= problem.target`.
        nfev_to_hit, time_to_hit: Evaluations and seconds until it first saw one; NaN if it never did.
        time: Seconds to the end of a run, compiled already. Vectorised runs share their time equally.
        compile_time: Seconds of tracing and compiling; about 0 if the program had been compiled before.
    """

    problem: Problem
    label: str
    keys: np.ndarray
    results: Result
    success: np.ndarray
    nfev_to_hit: np.ndarray
    time_to_hit: np.ndarray
    time: np.ndarray
    compile_time: float

    @property
    def nfev(self) -> np.ndarray:
        return np.asarray(self.results.nfev, np.int64)

    @property
    def success_rate(self) -> float:
        return float(self.success.mean())

    def success_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Wilson's score interval for the success rate, which stays informative at 0% and 100%."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence}.")
        z = NormalDist().inv_cdf((1 + confidence) / 2)
        rate = self.success_rate
        runs = len(self.keys)
        centre = (rate + z**2 / (2 * runs)) / (1 + z**2 / runs)
        radius = z * math.sqrt(rate * (1 - rate) / runs + (z / (2 * runs)) ** 2) / (1 + z**2 / runs)
        return (centre - radius if rate > 0 else 0.0), (centre + radius if rate < 1 else 1.0)

    @property
    def mean_nfev(self) -> float:
        """Mean evaluations to the end of the successful runs (the VNS paper's measure); NaN without one."""
        return self._mean_of_successes(self.nfev)

    @property
    def mean_nfev_to_hit(self) -> float:
        return self._mean_of_successes(self.nfev_to_hit)

    @property
    def ert(self) -> float:
        """Expected running time: evaluations to the first hit, if each failed run is followed by a new one.

        It is the sum over runs of the evaluations to the hit, or else to the end, over the number of hits.
        """
        spent = np.where(self.success, self.nfev_to_hit, self.nfev).sum()
        return float(spent / self.success.sum()) if self.success.any() else math.inf

    @property
    def warm_time(self) -> float:
        """Mean seconds a run, without compilation."""
        return float(self.time.mean())

    def summary(self) -> dict[str, Any]:
        """One row of a table."""
        low, high = self.success_interval()
        return {
            "problem": self.problem.name,
            "dim": self.problem.dim,
            "solver": self.label,
            "runs": len(self.keys),
            "success_rate": self.success_rate,
            "success_low": low,
            "success_high": high,
            "mean_nfev": self.mean_nfev,
            "mean_nfev_to_hit": self.mean_nfev_to_hit,
            "ert": self.ert,
            "best": float(np.min(self.results.history.fun)),
            "compile_time": self.compile_time,
            "warm_time": self.warm_time,
        }

    def __repr__(self) -> str:
        return (
            f"Runs({self.label!r} on {self.problem.name!r}: {self.success.sum()} of {len(self.keys)} "
            f"succeeded, mean_nfev={self.mean_nfev:.0f}, ert={self.ert:.0f}, warm_time={self.warm_time:.3g})"
        )

    def _mean_of_successes(self, values: np.ndarray) -> float:
        return float(values[self.success].mean()) if self.success.any() else math.nan
