"""The tables of what programs ask of an H100. They hold counts, and say nothing of time."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxglob
from benchmarks.gpu import costs, h100, peers, plain, programs
from benchmarks.gpu.programs import Program
from benchmarks.gpu.rounds import Rounds, numbered
from benchmarks.gpu.schedule import Schedule
from jaxglob.methods import METHODS

MIB, GIB = 2**20, 2**30
SEEDS = range(5)
SMALL, WIDTH = 10, 64
LARGE, HUGE = 10**6, 10**7

Row = dict[str, Any]


class Footprint(NamedTuple):
    memory: int
    copied: float
    """The most that any step copies, as a share of the state."""
    step: costs.Cost
    """Of the stage that was asked for, without its inner loops of unknown length."""


def footprint(program: Program, stage: int = 0) -> Footprint:
    arguments = program.arguments(0)
    with h100.as_on_a_gpu():
        compiled = h100.compiled(program.function, arguments, program.donated)
    schedule = Schedule(compiled.as_text())
    main = costs.main_loop(schedule)
    if program.has_stages:
        loop, copied = costs.stages(schedule)[stage], costs.most_copied(schedule)
    else:
        loop, copied = main, costs.of_round(schedule, main, 1).copied
    share = copied / schedule.bytes_updated(main)
    return Footprint(h100.bytes_needed(compiled), share, costs.of_round(schedule, loop, 0))


def large_row(program: Program, stage: int) -> Row:
    memory, copied, step = footprint(program, stage)
    return {
        "memory, GiB": round(memory / GIB, 2),
        "most copied": f"{copied:.0%}",
        "launches": round(step.launches),
        "waits": round(step.waits),
        "MiB moved": round(step.moved / MIB),
    }


def solved_row(program: Program, seeds: range = SEEDS) -> Row:
    """The same traced program is compiled for the GPU, and run on the CPU to count its rounds."""
    with h100.as_on_a_gpu():
        traced = jax.make_jaxpr(program.function)(*program.arguments(0))
    compiled = h100.compiled(numbered(traced), jax.tree.leaves(program.arguments(0)))
    schedule = Schedule(compiled.as_text())
    loops = costs.stages(schedule) if program.has_stages else [costs.main_loop(schedule)]

    rounds: Rounds = collections.Counter()
    counting = jax.jit(numbered(traced, rounds))
    total, steps, solved = costs.Cost(), 0.0, []
    for seed in seeds:
        rounds.clear()
        solved.append(np.asarray(counting(*jax.tree.leaves(program.arguments(seed)))[0]))
        jax.effects_barrier()
        total, steps = total + costs.of_run(schedule, rounds), steps + costs.steps_in(loops, rounds)
    a_step, a_run = total * (1 / steps), total * (1 / len(seeds))
    return {
        "memory, MiB": round(h100.bytes_needed(compiled) / MIB, 2),
        "launches a step": round(a_step.launches),
        "waits a step": round(a_step.waits, 1),
        "KiB a step": round(a_step.moved / 1024),
        "solved": f"{np.sum(solved):,} of {np.size(solved):,}",
        "steps": round(steps / len(seeds)),
        "launches": round(a_run.launches),
        "waits": round(a_run.waits),
        "MiB moved": round(a_run.moved / MIB),
    }


def _solved(
    make: Callable[..., Program], *arguments: Any, seeds: range = SEEDS, **options: Any
) -> Callable[[], Row]:
    return lambda: solved_row(make(*arguments, **options), seeds)


def _large(make: Callable[..., Program], *arguments: Any, stage: int = 0) -> Callable[[], Row]:
    return lambda: large_row(make(*arguments), stage)


_HOT_STAGES = {"auto": 2, "hics": 2, "vns": 0}
_in_small = functools.partial(_solved, objective="Rosenbrock", size=SMALL)

TABLES: dict[str, dict[str, Callable[[], Row]]] = {
    "gpu-small": {
        "bare objective": _in_small(peers.bare, rows=WIDTH, seeds=range(1)),
        "Optax L-BFGS": _in_small(peers.lbfgs, lanes=WIDTH),
        "evosax CMA-ES": _in_small(peers.evosax_cmaes, population=WIDTH),
        **{method: _in_small(programs.search, method) for method in METHODS},
        "auto, a plain call": _in_small(plain.search, "auto"),
        "a fit": _solved(programs.fits, None),
        "1,000 fits under vmap": _solved(programs.fits, 1000, seeds=range(1)),
        "1,000 fits, 4 lanes": _solved(programs.fits, 1000, seeds=range(1), method=jaxglob.Auto(lanes=4)),
    },
    "gpu-large": {
        "bare objective, 1e6": _large(peers.bare, "wells", LARGE, 1),
        "Optax L-BFGS, 1e6": _large(peers.lbfgs, "wells", LARGE, 1),
        "auto, 1e6": _large(programs.search, "auto", "wells", LARGE, stage=_HOT_STAGES["auto"]),
        **{
            f"{method}, 1e7": _large(programs.search, method, "wells", HUGE, stage=stage)
            for method, stage in _HOT_STAGES.items()
        },
        "auto, 1e7, a plain call": _large(plain.search, "auto", "wells", HUGE, stage=2),
        "a fit, 1e6 residuals": _large(programs.long_fit, LARGE, stage=2),
    },
}
