"""The hard fits, from their bounds alone."""

import math
from typing import Any

import numpy as np

import jaxglob
from benchmarks.fits.hard import HELD_OUT, TUNING, HardFit
from benchmarks.rivals import fits as peers
from jaxglob.analysis import table

BUDGET, ODE_BUDGET = 12_000, 500
"""A peer runs until its first hit or this many calls, and is judged at the calls that jaxglob used."""
SINGLE = "least_squares, once"
PEERS = {
    SINGLE: peers.least_squares,
    "least_squares, restarted": peers.least_squares,
    "differential_evolution": peers.differential_evolution,
    **peers.MINUITS,
    "Optimistix": peers.optimistix,
}

Record = dict[str, Any]


def measure(solver: str) -> list[Record]:
    if solver == "jaxglob":
        return [_ours(fit, key) for fit in [*HELD_OUT, *TUNING] for key in range(5 if fit.is_ode else 30)]
    return [_theirs(fit, solver, key) for fit in HELD_OUT for key in range(2 if fit.is_ode else 5)]


def _ours(fit: HardFit, key: int) -> Record:
    result = jaxglob.least_squares(fit.compiled[0], bounds=fit.bounds, key=key)
    hits = np.asarray(result.history.nfev)[np.asarray(result.history.fun) <= fit.target]
    return {"problem": fit.name, "hit": int(hits[0]) if hits.size else math.inf, "calls": int(result.nfev)}


def _theirs(fit: HardFit, solver: str, key: int) -> Record:
    case = peers.Case(fit.residuals, fit.target, *np.transpose(fit.bounds).astype(float), True, 1e-8)
    starts: Any = peers.random_starts(case, key)
    tally = peers.Tally(case, ODE_BUDGET if fit.is_ode else BUDGET, stops_at_hit=True)
    if solver == SINGLE:
        starts = [next(starts)]
    elif PEERS[solver] is peers.differential_evolution:
        starts = [key]
    return {"problem": fit.name, "hit": peers.run(PEERS[solver], tally, starts).hit}


def report(records: dict[str, list[Record]]) -> str:
    def column(solver: str, fit: HardFit, field: str) -> np.ndarray:
        return np.array([run[field] for run in records[solver] if run["problem"] == fit.name])

    def ours(fit: HardFit) -> Record:
        hits, calls = column("jaxglob", fit, "hit"), column("jaxglob", fit, "calls")
        return {
            "fit": fit.name,
            "variables": len(fit.bounds),
            "solved": f"{np.sum(hits < math.inf)} of {len(hits)}",
            "calls a hit": round(np.minimum(hits, calls).sum() / max(np.sum(hits < math.inf), 1)),
            "calls to the end": round(calls.mean()),
        }

    own, shares = [], []
    for fit in HELD_OUT:
        own.append(row := ours(fit))
        if row["calls to the end"] > (ODE_BUDGET if fit.is_ode else BUDGET):
            raise ValueError(f"The peers had fewer calls than jaxglob on {fit.name}. Raise their budget.")
        budgets = {
            solver: math.inf if solver in ("jaxglob", SINGLE) else row["calls to the end"] + 1
            for solver in records
        }
        budgets["differential_evolution"] = math.inf
        shares.append({solver: np.mean(column(solver, fit, "hit") < budgets[solver]) for solver in records})
    shares.append({solver: np.mean([share[solver] for share in shares]) for solver in records})
    names = [*(fit.name for fit in HELD_OUT), "mean"]
    compared = [
        {"fit": name} | {solver: f"{value:.0%}" for solver, value in share.items()}
        for name, share in zip(names, shares, strict=True)
    ]
    return "\n\n".join(
        [
            table(own),
            "The share of runs solved:",
            table(compared),
            "The fits used for tuning:",
            table(list(map(ours, TUNING))),
        ]
    )
