"""Running solvers many times."""

import dataclasses
import operator
from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

import jax
import numpy as np

from jaxglob.analysis.runs import Runs
from jaxglob.api.precision import reusable
from jaxglob.engine.result import Result, unless_interrupted
from jaxglob.model.context import default_platform
from jaxglob.problem.blackbox import BlackBox
from jaxglob.suites import Problem, get

_HOST_OPTIONS = ("callback", "checkpoint", "max_time", "progress")
_MAY_HAVE_COMPILED = 1.0
"""A run of fewer seconds has compiled no part of the search."""


def repeat(problem: Problem | str, runs: int = 20, *, label: str | None = None, **options: Any) -> Runs:
    """Solve one problem `runs` times. `options` are those of `compare` and `problem.minimize`.

    Example:
        >>> repeat("rc", runs=5, method="multistart").success_rate
        1.0
    """
    if label is None:
        method = options.get("method", "auto")
        label = method if isinstance(method, str) else type(method).__name__
    return compare([problem], {label: {}}, runs, **options)[0]


def compare(
    problems: Iterable[Problem | str],
    solvers: Mapping[str, Mapping[str, Any]],
    runs: int = 20,
    *,
    key: int = 0,
    first_hit: bool = True,
    vectorize: bool | None = None,
    **options: Any,
) -> list[Runs]:
    """Run every solver on every problem, with the keys `key`, `key + 1`, ...

    Args:
        problems: Problems, or their names in `jaxglob.suites`.
        solvers: For each label, its options of `problem.minimize`, as in `{"fd": {"jac": "2-point"}}`.
        first_hit: Whether to replay the successful runs with `target=problem.target`, for the exact
            evaluations and time to the first hit. Runs that already stop there need no replay.
        vectorize: Whether to run all keys under one `jax.vmap`. By default only on an accelerator: on a
            CPU the runs of a batch go one after another, so it gains no more than `loop="compiled"`.
        options: Options of `problem.minimize` that all solvers share. Each run is a plain call, and starts at
            once. For hundreds of runs, `loop="compiled"` repays its compilation.

    Returns:
        One `Runs` for each problem and solver.
    """
    if not isinstance(runs, int | np.integer) or runs < 1:
        raise ValueError(f"runs must be a whole number of at least 1; got {runs!r}.")
    if not isinstance(key, int | np.integer):
        raise TypeError(f"key must be an int, the first of {runs} consecutive keys; got {key!r}.")
    if not isinstance(solvers, Mapping) or not solvers:
        raise TypeError("solvers must map labels to options, as in {'vns': {'method': 'vns'}}.")
    keys = operator.index(key) + np.arange(runs)
    listed = [problems] if isinstance(problems, str | Problem) else problems
    shared = reusable(options)
    compared = []
    options_of = {label: shared | reusable(own) for label, own in solvers.items()}
    for problem in [get(each) if isinstance(each, str) else each for each in listed]:
        trials = {label: _Trial(problem, own, keys, vectorize) for label, own in options_of.items()}
        lowest = min(trial.best.min() for trial in trials.values())
        if problem.f_star is None and np.isfinite(lowest):
            problem = dataclasses.replace(problem, f_star=float(lowest))
        compared += [trial.judge(problem, label, first_hit) for label, trial in trials.items()]
    return compared


class _Trial:
    """One solver's runs, before it is known what counts as a success."""

    def __init__(
        self, problem: Problem, options: dict[str, Any], keys: np.ndarray, vectorize: bool | None
    ) -> None:
        self.problem, self.options, self.keys = problem, options, keys
        needs_python = _needs_python(problem, options)
        gains_from_vmap = default_platform() != "cpu" and not needs_python and options.get("devices") is None
        self.vectorize = gains_from_vmap if vectorize is None else vectorize
        # The budget is no part of a program, so a budget of 1 compiles the one that the runs begin with.
        _, warm_up = self._solve(keys if self.vectorize else keys[:1], max_evals=1)
        self.compile_time = float(warm_up.sum())
        self.results, self.time = self._solve(keys)
        if not (self.vectorize or needs_python) and options.get("loop", "auto") == "auto":
            self._retime_slowest()
        # Only feasible points enter the history.
        self.best = np.min(self.results.history.fun, axis=1).astype(float)

    def judge(self, problem: Problem, label: str, first_hit: bool) -> Runs:
        target = problem.target
        success = self.best <= (-np.inf if target is None else target)
        nfev_to_hit, time_to_hit = np.full((2, len(self.keys)), np.nan)
        if success.any() and self.options.get("target") == target:
            nfev_to_hit[success], time_to_hit[success] = self.results.nfev[success], self.time[success]
        elif success.any() and first_hit:
            replayed = success | self.vectorize  # a batch of another size would compile again
            results, time = self._solve(self.keys[replayed], target=target)
            kept = success[replayed]
            nfev_to_hit[success], time_to_hit[success] = results.nfev[kept], time[kept]
        return Runs(
            problem,
            label,
            self.keys,
            self.results,
            success,
            nfev_to_hit,
            time_to_hit,
            self.time,
            self.compile_time,
        )

    def _retime_slowest(self) -> None:
        """The first long run compiles the busy stages of the search on its way, and the others reuse them."""
        slowest = self.time.argmax()
        if self.time[slowest] > _MAY_HAVE_COMPILED:
            again = min(self._solve(self.keys[[slowest]])[1][0], self.time[slowest])
            self.compile_time += float(self.time[slowest] - again)
            self.time[slowest] = again

    def _solve(self, keys: np.ndarray, **overrides: Any) -> tuple[Result, np.ndarray]:
        """The stacked results, and the seconds that each took."""

        def solve(key: Any) -> Result:
            return self.problem.minimize(**{**self.options, **overrides, "key": key})

        if self.vectorize:
            results, seconds = _timed(jax.vmap(solve), keys)
            return results, np.full(len(keys), seconds / len(keys))
        each, times = zip(*(_timed(solve, int(key)) for key in keys), strict=True)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each), np.array(times)


def _timed(solve: Any, key: Any) -> tuple[Result, float]:
    start = perf_counter()
    result = jax.block_until_ready(solve(key))
    seconds = perf_counter() - start
    return unless_interrupted(jax.device_get(result)), seconds


def _needs_python(problem: Problem, options: Mapping[str, Any]) -> bool:
    functions = [problem.fun, *(getattr(constraint, "fun", None) for constraint in problem.constraints)]
    return any(isinstance(fun, BlackBox) for fun in functions) or any(map(options.get, _HOST_OPTIONS))
