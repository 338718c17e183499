"""Timing solvers on problems, all by the same rule."""

import dataclasses
import functools
import os
import statistics
import time
import warnings
import zlib
from collections.abc import Callable
from multiprocessing.queues import SimpleQueue
from typing import Any, NamedTuple

import jax

from benchmarks.common import use_float64
from benchmarks.peers import evosax_peers
from benchmarks.peers.cases import budget, cases
from benchmarks.peers.solvers import EVOSAX, HOST, KERNELS, Solver, solver
from benchmarks.peers.tally import compile_kernel, value_at
from jaxglob.suites import Problem

SHORT_SECONDS = 0.05
SHORT_REPEATS = 3

Record = dict[str, Any]

_cases = functools.cache(cases)


class Run(NamedTuple):
    solver: str
    problem: str
    instance: int


class Task(NamedTuple):
    """Runs that share compilations, and so stay in one process."""

    group: str
    runs: list[Run]
    method: str


def start_worker(cores: "SimpleQueue[int | None]") -> None:
    """Keep to one core, so that workers do not disturb each other's timings."""
    if (core := cores.get()) is not None:
        os.sched_setaffinity(0, {core})
    use_float64()
    # Handing each call to another thread can cost a peer several times the call itself.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("ignore", module="scipy|cma")


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return run(), time.perf_counter() - started


def warm_timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the seconds; for a short run, the median of several identical ones."""
    result, seconds = timed(run)
    repeats = SHORT_REPEATS - 1 if seconds < SHORT_SECONDS else 0
    return result, statistics.median([seconds, *(timed(run)[1] for _ in range(repeats))])


def measure(task: Task) -> list[Record]:
    """A record for each run of the task."""
    records, compile_seconds = [], {}
    for run in task.runs:
        solve, problem = solver(run.solver, task.group, task.method), _problem(task, run)
        if run.solver not in compile_seconds:
            compile_seconds[run.solver] = _compile(run.solver, solve, problem, task.group)
        figures = _run(solve, problem, task.group, run.instance)
        records.append({"solver": run.solver, **figures, "compile_seconds": compile_seconds[run.solver]})
    return records


def _problem(task: Task, run: Run) -> Problem:
    names = {each.problem for each in task.runs}
    problems = [problem for problem in _cases(task.group, run.instance) if problem.name in names]
    if run.solver in EVOSAX:
        problems = evosax_peers.sharing_one_program(problems)
    problem = next(problem for problem in problems if problem.name == run.problem)
    return dataclasses.replace(problem, args=jax.device_put(problem.args))


def _compile(name: str, solve: Solver, problem: Problem, group: str) -> float:
    """Compile all that a solver needs, and return the seconds."""
    # Tracing first keeps an objective's one-off set-up out of the figure of whichever solver comes first.
    jax.eval_shape(problem.fun, problem.lower, *problem.args)
    if name in HOST:
        return sum(compile_kernel(problem, kind) for kind in KERNELS.get(name, ("value", "gradient")))
    solved_at_once = dataclasses.replace(problem, f_star=1e300)
    return timed(lambda: solve(solved_at_once, budget(group, problem), 0))[1]


def _run(solve: Solver, problem: Problem, group: str, instance: int) -> Record:
    allowed, seed = budget(group, problem), zlib.crc32(f"{problem.name} {instance}".encode()) // 2
    outcome, seconds = warm_timed(lambda: solve(problem, allowed, seed))
    best = outcome.best if outcome.x is None else value_at(problem, outcome.x)
    return {
        "group": group,
        "problem": problem.name,
        "instance": instance,
        "budget": allowed,
        "solved": bool(best <= problem.target and int(outcome.calls) <= allowed),
        "error": best - problem.f_star,
        "calls": int(outcome.calls),
        "gradients": int(outcome.gradients),
        "seconds": seconds,
    }
