"""Running jaxglob with its defaults, and then each peer for as long."""

from collections.abc import Iterable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import jaxglob
from benchmarks.real import published, simulated
from benchmarks.real.case import Case
from benchmarks.real.peers import EVOLUTION, LOCAL, Peers
from benchmarks.real.reference import reference_of

Record = dict[str, Any]
RIVAL_GAP = 2.34
"""How much worse in chi-square the second microlensing solution is."""
ODE_SECONDS = 70


def solve(case: Case, key: int, **options: Any) -> tuple[Any, float]:
    """The result and its seconds. The loop is that of a script's first call, however many calls came before."""
    call, start = jaxglob.least_squares if case.is_fit else jaxglob.minimize, perf_counter()
    result = call(
        case.fun,
        bounds=case.bounds,
        args=case.args,
        log_scale=case.log_scale,
        key=key,
        loop="python",
        **options,
    )
    result.fun.block_until_ready()
    return result, perf_counter() - start


def contest(
    group: str, cases: list[Case], peer_runs: int, solvers: Iterable[str], **options: Any
) -> list[Record]:
    """One run on each of `cases`, which share a model. The peers take part in the first `peer_runs`."""
    compiling, peers, records = solve(cases[0], 0, max_evals=20)[1], Peers(cases[0]), []
    for key, case in enumerate(cases):
        (result, seconds), target = solve(case, key, **options), reference_of(case) + case.tolerance
        record = {"group": group, "problem": case.name, "compiling": compiling} | _judged(
            result, seconds, target
        )
        for solver in solvers if key < peer_runs else ():
            record[solver] = bool(peers.lowest(solver, case.args, key, seconds, target) <= target)
        records.append(record)
        print(record, flush=True)
    return records


def on_published(folder: Path, keys: int, peer_runs: int) -> list[Record]:
    cases = (published.case_of(folder, stem) for stem in published.CHEAP)
    return [
        run for case in cases for run in contest("published", [case] * keys, peer_runs, (LOCAL, EVOLUTION))
    ]


def on_simulated(makers: dict[str, list[simulated.Maker]], seeds: int, peer_runs: int) -> list[Record]:
    records = []
    for group, each in makers.items():
        for make in each:
            cases = [make(np.random.default_rng(seed)) for seed in range(seeds)]
            records += contest(group, cases, peer_runs, (LOCAL, EVOLUTION))
    return records


def on_ode_likelihood(folder: Path, keys: int) -> list[Record]:
    case = published.case_of(folder, published.COSTLY)
    return contest("ode", [case] * keys, keys, (LOCAL,), max_time=ODE_SECONDS)


def on_ode_fit(folder: Path, keys: int) -> list[Record]:
    names = published.read(folder, published.COSTLY)
    count, bounds = names["Y"].size, names["BOUNDS"][:6]
    case = Case(
        'stiff ODE, by noise="separate"', lambda x: list(names["misfit"](x)), True, bounds, None, (), True
    )
    # The value of the fit at which the negative log-likelihood is within the tolerance.
    target = count / (2 * np.pi) * np.exp(2 * (names["REFERENCE"] + names["TOLERANCE"]) / count - 1)
    heading = {
        "group": "ode",
        "problem": case.name,
        "compiling": solve(case, 0, noise="separate", max_evals=2)[1],
    }
    records = []
    for key in range(keys):
        records.append(heading | _judged(*solve(case, key, noise="separate"), target))
        print(records[-1], flush=True)
    return records


def _judged(result: Any, seconds: float, target: float) -> Record:
    gaps = np.asarray(result.minima.fun) - float(result.fun)
    return {
        "right": bool(result.fun <= target),
        "confirmed": bool(result.confirmed),
        "seconds": seconds,
        "calls": int(result.nfev),
        "lists rival": bool((np.abs(gaps - RIVAL_GAP) < 0.05).any()),
    }
