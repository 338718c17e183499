"""Running jaxglob with its defaults, and then each peer."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import jax
import numpy as np

import jaxglob
from benchmarks.fresh import in_fresh_process
from benchmarks.real import classic, published, simulated
from benchmarks.real.case import Case
from benchmarks.real.reference import reference_of
from benchmarks.rivals.timed import EVOLUTION, LOCAL, Peers

Record = dict[str, Any]
OURS = "jaxglob"
RIVAL_GAP = 2.34
"""How much worse in chi-square the second microlensing solution is."""
CHEAP_SECONDS, ODE_SECONDS = 15, 70
ODE_CALLS, CLASSIC_CALLS = 400, 3000
OTHER_KEY = 100
WARMING_SECONDS = 5
"""A search that is going to compile its hot stages has done so by then."""


def solve(case: Case, key: int, **options: Any) -> tuple[Any, float]:
    """The result of a plain call, and its seconds."""
    call, start = jaxglob.least_squares if case.is_fit else jaxglob.minimize, perf_counter()
    result = call(
        case.fun,
        bounds=case.bounds,
        args=case.args,
        log_scale=case.log_scale,
        key=key,
        **case.options | options,
    )
    jax.block_until_ready(result.fun)
    return result, perf_counter() - start


def on_published(folder: Path) -> list[Record]:
    cases = (published.case_of(folder, stem) for stem in published.CHEAP)
    return [run for case in cases for run in _race(case, 20, {LOCAL: 10, EVOLUTION: 10}, CHEAP_SECONDS)]


def on_ode_fit(folder: Path) -> list[Record]:
    return _race(published.ode_fit(folder), 5, {}, ODE_SECONDS)


def on_ode_likelihood(folder: Path) -> list[Record]:
    case = published.case_of(folder, published.COSTLY)
    return _race(case, 10, {LOCAL: 10}, ODE_SECONDS, runs_to_its_end=False)


def on_classic() -> list[Record]:
    """No fit of these models is published, so the reference is the lowest value that any solver finds beforehand."""
    records = []
    for case in (make() for make in classic.MAKERS):
        peers = Peers(case)
        for solver in (LOCAL, EVOLUTION):
            peers.hit(solver, case.args, OTHER_KEY, CHEAP_SECONDS, -math.inf)
        ours = float(solve(case, OTHER_KEY)[0].fun)
        print(case.name, {OURS: ours, "peers": peers.lowest}, flush=True)
        known = dataclasses.replace(case, reference=min(ours, peers.lowest))
        records += _race(known, 10, {LOCAL: 5, EVOLUTION: 5}, CHEAP_SECONDS)
    return records


def waits(folder: Path) -> list[Record]:
    """What jaxglob compiles on its way to the reference, in a new process."""
    makers = {functools.partial(published.case_of, folder, stem): None for stem in published.CHEAP} | {
        functools.partial(published.ode_fit, folder): ODE_CALLS,
        functools.partial(published.case_of, folder, published.COSTLY): ODE_CALLS,
        **dict.fromkeys(classic.MAKERS, CLASSIC_CALLS),
    }
    records = []
    for make, calls in makers.items():
        seconds = in_fresh_process(_wait, make, calls, jax_enable_x64=True)
        records.append({"problem": make().name, OURS: seconds})
        print(records[-1], flush=True)
    return records


def on_simulated(makers: dict[str, list[simulated.Maker]], peer_runs: int) -> list[Record]:
    """One run on each of ten data sets. In the first `peer_runs`, each peer then gets as long as jaxglob took."""
    records = []
    for make in (make for each in makers.values() for make in each):
        cases = [make(np.random.default_rng(seed)) for seed in range(10)]
        peers = Peers(cases[0])
        solve(cases[0], OTHER_KEY, max_time=WARMING_SECONDS)
        for key, case in enumerate(cases):
            target = reference_of(case) + case.tolerance
            record = {"problem": case.name} | _whole_run(case, key, target)
            for solver in (LOCAL, EVOLUTION) if key < peer_runs else ():
                record[solver] = peers.hit(solver, case.args, key, record["seconds"], target)
            records.append(record)
            print(record, flush=True)
    return records


def _race(
    case: Case, keys: int, peer_runs: dict[str, int], limit: float, runs_to_its_end: bool = True
) -> list[Record]:
    """When each solver first reaches the reference. A target ends a search of jaxglob's, and does not steer it."""
    peers, target, records = Peers(case), case.reference + case.tolerance, []
    solve(case, OTHER_KEY, max_time=WARMING_SECONDS)
    for key in range(keys):
        record = {"problem": case.name} | (_whole_run(case, key, target) if runs_to_its_end else {})
        result, seconds = solve(case, key, target=target, **({} if runs_to_its_end else {"max_time": limit}))
        record[OURS] = seconds if result.fun <= target and seconds <= limit else math.inf
        for solver in (solver for solver, count in peer_runs.items() if key < count):
            record[solver] = peers.hit(solver, case.args, key, limit, target)
        records.append(record)
        print(record, flush=True)
    records[0] |= {"limit": limit, "compiling": peers.compiling}
    return records


def _wait(make: Callable[[], Case], calls: int | None) -> float:
    """A search may compile more as it goes, such as a repaired derivative. So it is timed against its own repeat."""
    case = make()
    target = case.reference + case.tolerance if case.reference < math.inf else None
    first, again = (solve(case, 0, target=target, max_evals=calls)[1] for _ in range(2))
    return first - again


def _whole_run(case: Case, key: int, target: float) -> Record:
    result, seconds = solve(case, key)
    gaps = np.asarray(result.minima.fun) - float(result.fun)
    return {
        "right": bool(result.fun <= target),
        "confirmed": bool(result.confirmed),
        "seconds": seconds,
        "calls": int(result.nfev),
        "lists rival": bool((np.abs(gaps - RIVAL_GAP) < 0.05).any()),
    }
