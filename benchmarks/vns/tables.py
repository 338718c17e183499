"""Our figures beside the published ones."""

import math
from collections.abc import Iterable
from typing import Any

from benchmarks.common import geometric_mean
from benchmarks.vns.runs import PUBLISHED, Figures, Measured
from jaxglob.analysis import table

VARIANTS = ("VNS", "VNSa", "VNSb")
RIVALS = ("CHA", "DSSA", "DTS", "SAHPS")
# No choice of what the paper leaves open was made on these.
HELD_OUT = ("hm", "mg", "cv", "s7", "r5", "z5")


def summary(measured: Measured) -> str:
    held_out = {name: ours for name, ours in measured["VNS"].items() if name in HELD_OUT}
    return table(
        [
            *(_summary_row(variant, measured[variant], variant) for variant in VARIANTS),
            _summary_row("VNS, held-out problems", held_out, "VNS"),
            _summary_row("VNS, screen=False", measured["unscreened"], "VNS"),
            _summary_row("VNS, exact gradients", measured["exact"], "VNS"),
        ]
    )


def success(measured: Measured) -> str:
    return table(
        {
            "problem": name,
            "n": ours.dim,
            "VNS": _whole(ours.success),
            "paper": PUBLISHED["table1"][name]["VNS"],
            "median miss": float(f"{ours.miss:.3g}"),
            **{label: _of(measured, label, name, "success") for label in ("VNSa", "VNSb", "exact")},
            **{rival: PUBLISHED["table1"][name].get(rival) for rival in (*RIVALS, "GVNS")},
        }
        for name, ours in measured["VNS"].items()
    )


def evaluations(measured: Measured) -> str:
    rows = []
    for name, ours in measured["VNS"].items():
        theirs = PUBLISHED["table2"].get(name, {})
        row = {"problem": name, "VNS": _whole(ours.nfev), "nit (n + 1)": _whole(ours.charged)}
        row |= {"paper": theirs.get("VNS"), "ratio": _rounded(ours.nfev / theirs.get("VNS", math.nan))}
        for variant in VARIANTS[1:]:
            row |= {
                variant: _of(measured, variant, name, "nfev"),
                f"paper {variant[-1]}": theirs.get(variant),
            }
        rows.append(row | {rival: theirs.get(rival) for rival in RIVALS})
    return table(rows)


def first_hits(measured: Measured) -> str:
    return table(
        {
            "problem": name,
            "VNS": _whole(ours.to_hit),
            "paper": theirs["VNS"],
            "ratio": _rounded(ours.to_hit / theirs["VNS"]),
            "GVNS": theirs["GVNS"],
        }
        for name, ours in measured["VNS"].items()
        if (theirs := PUBLISHED["table4"].get(name))
    )


def gradients(measured: Measured) -> str:
    return table(
        {
            "n": dim,
            "nfev, differences": _whole(differences.nfev),
            "nfev, exact": _whole(exact.nfev),
            "nfev ratio": _rounded(differences.nfev / exact.nfev, 1),
            "ms, differences": _rounded(1000 * differences.seconds, 1),
            "ms, exact": _rounded(1000 * exact.seconds, 1),
            "time ratio": _rounded(differences.seconds / exact.seconds, 1),
        }
        for dim, (differences, exact) in by_dimension(measured).items()
    )


def by_dimension(measured: Measured) -> dict[int, tuple[Figures, Figures]]:
    """With differences and with exact gradients, the geometric means over the problems that both solved."""

    def mean(label: str, names: list[str]) -> Figures:
        rows = [measured[label][name] for name in names]
        return rows[0]._replace(
            nfev=geometric_mean(row.nfev for row in rows), seconds=geometric_mean(row.seconds for row in rows)
        )

    groups: dict[int, list[str]] = {}
    for name, ours in measured["VNS"].items():
        if ours.success and measured["exact"][name].success:
            groups.setdefault(ours.dim, []).append(name)
    return {dim: (mean("VNS", names), mean("exact", names)) for dim, names in groups.items()}


def _summary_row(label: str, ours: dict[str, Figures], column: str) -> dict[str, Any]:
    def ratio(field: str) -> float | None:
        theirs = {name: PUBLISHED["table2"].get(name, {}).get(column) for name in ours if ours[name].success}
        return _rounded(geometric_mean(getattr(ours[name], field) / n for name, n in theirs.items() if n))

    return {
        "runs": label,
        "problems": len(ours),
        "success, %": _mean(figures.success for figures in ours.values()),
        "paper, %": _mean(PUBLISHED["table1"][name].get(column, math.nan) for name in ours),
        "nfev / paper": ratio("nfev"),
        "nit (n + 1) / paper": ratio("charged"),
    }


def _of(measured: Measured, label: str, name: str, field: str) -> int | None:
    return _whole(getattr(measured[label][name], field)) if name in measured[label] else None


def _mean(values: Iterable[float]) -> float | None:
    values = list(values)
    return _rounded(sum(values) / len(values), 1)


def _whole(value: float) -> int | None:
    return None if math.isnan(value) else round(value)


def _rounded(value: float, digits: int = 2) -> float | None:
    return None if math.isnan(value) else round(value, digits)
