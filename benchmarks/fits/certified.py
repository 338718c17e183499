"""The NIST problems, from both starts."""

import itertools
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxglob
from benchmarks.common import geometric_mean
from benchmarks.fits.nist import MODELS, Dataset
from benchmarks.rivals import fits as peers
from jaxglob.analysis import table

KEYS, BUDGET, EVOLUTION_BUDGET, MINUIT_BUDGET = 5, 2000, 3000, 5000
SINGLE, RESTARTED = "least_squares, once", "least_squares, restarted"
PEERS = [SINGLE, RESTARTED, "differential_evolution", *peers.MINUITS, "Optimistix"]

Record = dict[str, Any]


def measure(folder: Path, solver: str) -> list[Record]:
    records = []
    for name in sorted(MODELS):
        data = Dataset.read(folder, name)
        for number, start in enumerate(data.starts, 1):
            runs = _ours(data, start) if solver == "jaxglob" else [_theirs(data, start, solver)]
            records += [{"problem": name, "start": number} | run for run in runs]
    return records


def _ours(data: Dataset, start: np.ndarray) -> list[Record]:
    records, residuals = [], jax.jit(data.residuals)
    for key in range(KEYS):
        fit = jaxglob.least_squares(residuals, start, key=key)
        replay = jaxglob.least_squares(residuals, start, key=key, target=data.sum_of_squares + data.tolerance)
        record = _judged(data, float(fit.fun), np.asarray(fit.x), int(fit.nfev))
        records.append(
            record
            | {
                "hit": int(replay.nfev) if replay.success else math.inf,
                "stderr": _error(fit.stderr, data.stderr),
            }
        )
    return records


def _theirs(data: Dataset, start: np.ndarray, solver: str) -> Record:
    # jaxglob's start region, widened where it misses the answer, since differential_evolution cannot leave it.
    lower = np.minimum(start - 3 * np.abs(start), data.parameters - np.abs(data.parameters))
    upper = np.maximum(start + 3 * np.abs(start), data.parameters + np.abs(data.parameters))
    case = peers.Case(data.residuals, data.sum_of_squares + data.tolerance, lower, upper, False, 1e-15)
    function, starts, budget = {
        SINGLE: (peers.least_squares, [start], BUDGET),
        RESTARTED: (peers.least_squares, itertools.chain([start], peers.random_starts(case, 0)), BUDGET),
        "differential_evolution": (peers.differential_evolution, [0], EVOLUTION_BUDGET),
        **{name: (minuit, [start], MINUIT_BUDGET) for name, minuit in peers.MINUITS.items()},
        "Optimistix": (peers.optimistix, [start], 5001),
    }[solver]
    tally = peers.run(function, peers.Tally(case, budget, stops_at_hit=solver == RESTARTED), starts)
    return _judged(data, tally.value, tally.x, tally.calls) | {"hit": tally.hit}


def _judged(data: Dataset, value: float, x: np.ndarray, calls: int) -> Record:
    is_right = abs(value - data.sum_of_squares) <= data.tolerance
    return {"squares": is_right, "parameters": _error(x, data.parameters), "calls": calls}


def _error(found: Any, certified: np.ndarray) -> float:
    return float(np.max(np.abs(np.asarray(found) / certified - 1)))


def report(records: dict[str, list[Record]]) -> str:
    def of(solver: str, record: Record) -> list[Record]:
        return [
            run
            for run in records[solver]
            if (run["problem"], run["start"]) == (record["problem"], record["start"])
        ]

    def median(runs: list[Record], field: str) -> float:
        return float(np.median([run[field] for run in runs]))

    def is_whole(run: Record) -> bool:
        return run["squares"] and run["parameters"] <= 1e-6 and run["stderr"] <= 1e-3

    summary = []
    for solver, runs in records.items():
        if solver == RESTARTED:
            solved = [run["hit"] <= median(of("jaxglob", run), "calls") for run in runs]
            row = {"sum of squares": f"{np.mean(solved):.1%}"}
        else:
            row = {
                "sum of squares": f"{np.mean([run['squares'] for run in runs]):.1%}",
                "and parameters": f"{np.mean([run['squares'] and run['parameters'] <= 1e-6 for run in runs]):.1%}",
                "and errors": f"{np.mean(list(map(is_whole, runs))):.1%}" if solver == "jaxglob" else None,
                "calls to the end": round(geometric_mean(run["calls"] for run in runs)),
            }
        hits = [run["hit"] for run in runs if run["hit"] < math.inf]
        summary.append(
            {"solver": solver, "runs": len(runs)} | row | {"calls to the hit": round(geometric_mean(hits))}
        )

    rows: dict[str, Record] = {}
    for theirs in records[SINGLE]:
        ours, row = of("jaxglob", theirs), rows.setdefault(theirs["problem"], {"problem": theirs["problem"]})
        for column, value in (
            ("runs right", sum(map(is_whole, ours))),
            ("jaxglob, to the hit", median(ours, "hit")),
            ("SciPy, to the hit", theirs["hit"]),
            ("jaxglob, to the end", median(ours, "calls")),
            ("SciPy, to the end", theirs["calls"]),
        ):
            text = f"{value:,.0f}" if value < math.inf else "never"
            row[column] = f"{row[column]} / {text}" if column in row else text
    ratios = [
        median(of("jaxglob", run), "hit") / run["hit"] for run in records[SINGLE] if run["hit"] < math.inf
    ]
    comparison = (
        f"On the {len(ratios)} starts from which one least_squares succeeds, jaxglob's first hit takes "
        f"{geometric_mean(ratios):.2f} times its calls (geometric mean), and more than 1.5 times on "
        f"{sum(ratio > 1.5 for ratio in ratios)}. Each cell below gives start 1 / start 2, with medians over the keys."
    )
    return f"{table(summary)}\n\n{comparison}\n\n{table(list(rows.values()))}"
