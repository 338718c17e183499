"""Warm times, from repeating in one process the first run of each problem, where that was a success."""

import functools
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

from benchmarks.common import machine
from benchmarks.contest import OURS, ratio, seed_of
from benchmarks.peers.entrants import CONTEST, problems_of, shared
from benchmarks.tally import Functions
from jaxglob.analysis import table
from jaxglob.suites import Problem

GROUP, REPEATS = "bbob5", 3
COMPILED, IN_JIT = f'{OURS} with loop="compiled"', f"{OURS} inside jax.jit"


def timing() -> str:
    solved = {
        (each.solver, each.problem)
        for each in CONTEST.records()
        if each.group == GROUP and each.run == 0 and each.solved
    }
    own = {OURS: _plain, COMPILED: _compiled, IN_JIT: _in_jit}
    solvers = own | {name: solver.solve for name, solver in CONTEST.solvers.items() if name != OURS}
    warm: dict[str, dict[str, float]] = {name: {} for name in solvers}
    compiling: dict[str, list[float]] = {name: [] for name in solvers}
    for problem in problems_of(GROUP):
        budget, seed = CONTEST.groups[GROUP].budget(problem), seed_of(problem, 0)
        for name, solver in solvers.items():
            if name in own or ((name, problem.name) in solved and problem.name in warm[OURS]):
                solve = functools.partial(solver, GROUP, problem, budget, seed)
                outcome, first = _timed(solve)
                seconds = min(_timed(solve)[1] for _ in range(REPEATS if first < 1 else 1))
                compiling[name].append(first - seconds)
                if outcome[0]:
                    warm[name][problem.name] = seconds
        Functions.cache_clear()
    rows = [
        {
            "solver": name,
            "median warm time, ms": f"{1000 * statistics.median(seconds.values()):.2f} (on {len(seconds)})",
            "time over jaxglob's": "1" if name == OURS else ratio(seconds, warm[OURS]),
            "over that inside jax.jit": "1" if name == IN_JIT else ratio(seconds, warm[IN_JIT]),
            "longest compilation, s": f"{max(compiling[name]):.1f}",
        }
        for name, seconds in warm.items()
    ]
    return f"{table(rows)}\n{machine('scipy', 'nlopt', 'evosax')}. Load average: {os.getloadavg()[0]:.1f}."


def _plain(_: str, problem: Problem, budget: int, seed: int) -> tuple[bool]:
    return (bool(problem.minimize(max_evals=budget, target=problem.target, key=seed).success),)


def _compiled(group: str, problem: Problem, budget: int, seed: int) -> tuple[bool]:
    result = shared(group)[problem.name].minimize(
        max_evals=budget, target=problem.target, key=seed, loop="compiled"
    )
    return (bool(result.success),)


def _in_jit(group: str, problem: Problem, budget: int, seed: int) -> tuple[bool]:
    solve, args = _program(group), shared(group)[problem.name].args
    return (bool(solve(args, budget, problem.target, seed)),)


@functools.cache
def _program(group: str) -> Callable[..., jax.Array]:
    """The problems of the group differ only in their `args` and their target."""
    first = next(iter(shared(group).values()))
    return jax.jit(
        lambda args, budget, target, key: (
            first.minimize(args=args, max_evals=budget, target=target, key=key).success
        )
    )


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return solve(), time.perf_counter() - start
