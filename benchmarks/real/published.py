"""The published fits, from a folder that holds each as a Python file beside its data."""

import runpy
from pathlib import Path
from typing import Any

from benchmarks.real.case import Case

CHEAP = {
    "rv_hd164922": "two planets",
    "eis_battery": "battery impedance",
    "microlens_ob05086": "microlensing",
    "hmm_earthquakes": "hidden Markov model",
}
COSTLY = "boehm_stat5"


def read(folder: Path, stem: str) -> dict[str, Any]:
    return runpy.run_path(str(folder / f"{stem}.py"))


def case_of(folder: Path, stem: str) -> Case:
    names = read(folder, stem)
    return Case(
        CHEAP.get(stem, "stiff ODE, by minimize"),
        names.get("residuals") or names["objective"],
        "residuals" in names,
        names["BOUNDS"],
        names["PUBLISHED"],
        log_scale=names.get("LOG_SCALE"),
        tolerance=names["TOLERANCE"],
        reference=names["REFERENCE"],
        is_forward=stem == COSTLY,
    )
