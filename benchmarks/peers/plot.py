"""The headline figure: the share of runs solved against warm time, and against calls."""

import collections
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers.cases import GROUPS
from benchmarks.peers.solvers import PEERS, SOLVERS
from benchmarks.peers.summary import Records

_COSTS = {"seconds": "warm time (s)", "calls": "calls"}
_PEER_COLOURS = ["C0", "C3", "C1", "C2", "C4", "C5", "C7", "C9", "C8"]
_STYLES = {"jaxglob": {"color": "black", "linewidth": 2.6, "zorder": 3}} | {
    peer: {"color": colour, "linewidth": 1.3, "linestyle": "-" if index < 4 else "--"}
    for index, (peer, colour) in enumerate(zip(PEERS, _PEER_COLOURS, strict=True))
}


def plot(records: Records, path: Path) -> None:
    groups = [group for group in GROUPS if any(records.runs(group, solver) for solver in SOLVERS)]
    if not groups:
        return
    figure = Figure(figsize=(max(8, 2.9 * len(groups)), 6), layout="constrained")
    grid = figure.subplots(len(_COSTS), len(groups), sharey=True, squeeze=False)
    lines = {}
    for row, (field, label) in zip(grid, _COSTS.items(), strict=True):
        for ax, group in zip(row, groups, strict=True):
            by_solver = {solver: runs for solver in SOLVERS if (runs := records.runs(group, solver))}
            spent = [run[field] for runs in by_solver.values() for run in runs if run[field] > 0]
            steps = np.geomspace(0.7 * np.quantile(spent, 0.01), 1.1 * max(spent), 400)
            for solver, runs in by_solver.items():
                # Problems weigh equally, as in the tables.
                counts = collections.Counter(run["problem"] for run in runs)
                weights = [1 / counts[run["problem"]] for run in runs]
                reached = [run["solved"] & (run[field] <= steps) for run in runs]
                shares = 100 * np.average(reached, axis=0, weights=weights)
                (lines[solver],) = ax.plot(steps, shares, **_STYLES[solver])
            ax.set(xscale="log", xlabel=label, xlim=steps[[0, -1]], ylim=(0, 102))
            ax.grid(alpha=0.3)
            ax.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel("runs solved (%)")
    for ax, group in zip(grid[0], groups, strict=True):
        ax.set_title(GROUPS[group])
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
