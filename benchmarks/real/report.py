"""The tables and the figure of docs/results/real.md, and those of the README."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import FIGURES
from benchmarks.publish import publish
from benchmarks.real.published import ODE_FIT
from benchmarks.real.runs import OURS, Record
from benchmarks.rivals.timed import EVOLUTION, LOCAL
from jaxglob.analysis import table

PAGE = "docs/results/real.md"
STYLES = {OURS: ("black", "-", 2.4), LOCAL: ("#0072B2", "--", 1.6), EVOLUTION: ("#D55E00", "-.", 1.6)}


class Part(NamedTuple):
    hardware: str
    records: list[Record]


def publish_all(races: list[Part], waits: Part, classic: Part, simulated: Part) -> None:
    records = [record for part in races for record in part.records]
    problems, whole = _by_problem(records), [record for record in records if "right" in record]
    untuned = _by_problem(classic.records)
    for wait in waits.records:
        (problems | untuned)[wait["problem"]][0]["compiling"][OURS] = wait[OURS]
    hardware = ", and on ".join(dict.fromkeys(part.hardware for part in races))
    lenses = _count([record["lists rival"] for record in problems["microlensing"]])
    blocks = {
        "race": f"{_race(problems)}\nMeasured on {hardware}.",
        "compiling": _waits(waits),
        "published": f"{whole_runs(whole)}\nBoth microlensing solutions are listed in {lenses} runs.",
        "classic-race": f"{_race(untuned)}\nMeasured on {classic.hardware}.",
        "classic": whole_runs(classic.records),
        "simulated": f"{whole_runs(simulated.records, LOCAL, EVOLUTION)}\nMeasured on {simulated.hardware}.",
        "sureness": _sureness(whole + classic.records + simulated.records),
    }
    for name, text in blocks.items():
        print(text)
        publish(PAGE, name, text)
    publish("README.md", "race", _race(problems))
    _plot({name: runs for name, runs in problems.items() if name != ODE_FIT})


def whole_runs(records: list[Record], *peers: str) -> str:
    def row(name: str, runs: list[Record]) -> Record:
        seconds = [run["seconds"] for run in runs]
        return {
            "problem": name,
            "right": _count([run["right"] for run in runs]),
            "confirmed": sum(run["confirmed"] for run in runs),
            "seconds: median": round(float(np.median(seconds)), 1),
            "most": round(max(seconds), 1),
        } | {peer: _count([hit < math.inf for hit in _hits(runs, peer)]) for peer in peers}

    return table([row(*entry) for entry in (_by_problem(records) | {"all": records}).items()])


def _race(problems: dict[str, list[Record]]) -> str:
    def cell(runs: list[Record], solver: str) -> str | None:
        if not (hits := _hits(runs, solver)):
            return None
        median, count = float(np.median(hits)), _count([hit < math.inf for hit in hits])
        wait = runs[0]["compiling"][solver]
        return f"{count}: {wait:.1f} + {_seconds(median)}" if median < math.inf else count

    return table(
        [
            {"problem": name, "limit": f"{runs[0]['limit']} s"}
            | {solver: cell(runs, solver) for solver in STYLES}
            for name, runs in problems.items()
        ]
    )


def _waits(waits: Part) -> str:
    seconds = [wait[OURS] for wait in waits.records]
    span = f"{_seconds(min(seconds))} to {_seconds(max(seconds))}"
    return f"On these problems and those below, it is {span}.\n\nMeasured on {waits.hardware}."


def _sureness(records: list[Record]) -> str:
    right = _count([record["right"] for record in records if record["confirmed"]])
    confirmed = _count([record["confirmed"] for record in records if record["right"]])
    return (
        f"Over all the runs on this page that stopped by themselves, {right} that were confirmed were right, and "
        f"{confirmed} that were right were confirmed."
    )


def _plot(problems: dict[str, list[Record]]) -> None:
    figure = Figure((11, 3.1), layout="constrained")
    axes = figure.subplots(1, len(problems), sharey=True)
    for ax, (name, runs) in zip(axes, problems.items(), strict=True):
        limit, compiling = runs[0]["limit"], runs[0]["compiling"]
        for solver in (solver for solver in STYLES if solver in compiling):
            (colour, dash, width), hits, wait = STYLES[solver], _hits(runs, solver), compiling[solver]
            times = np.sort([0, *(hit for hit in hits if hit < math.inf), limit])
            shares = 100 * np.minimum(np.arange(len(times)), len(times) - 2) / len(hits)
            ax.step(wait + times, shares, where="post", color=colour, ls=dash, lw=width, label=solver)
            depth = -6 - 5 * list(STYLES).index(solver)
            ax.plot([0, wait], [depth, depth], color=colour, lw=4, alpha=0.45, solid_capstyle="butt")
        ax.set(title=name, xlabel="seconds", xlim=(0, None), ylim=(-20, 104), yticks=range(0, 101, 25))
        ax.grid(alpha=0.25)
    axes[0].set_ylabel("runs at the published fit (%)")
    axes[0].plot([], [], color="grey", lw=4, alpha=0.6, label="compiling the model")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(FIGURES / "real.png", dpi=110)


def _by_problem(records: list[Record]) -> dict[str, list[Record]]:
    names = dict.fromkeys(record["problem"] for record in records)
    return {name: [record for record in records if record["problem"] == name] for name in names}


def _hits(runs: list[Record], solver: str) -> list[float]:
    return [run[solver] for run in runs if solver in run]


def _count(answers: list[bool]) -> str:
    return f"{sum(answers)} of {len(answers)}"


def _seconds(seconds: float) -> str:
    return f"{seconds:.{2 if seconds < 1 else 1 if seconds < 10 else 0}f} s"
