"""The published fits, from a folder that holds each as a Python file beside its data."""

import runpy
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real.case import Case

CHEAP = {
    "rv_hd164922": "two planets",
    "eis_battery": "battery impedance",
    "microlens_ob05086": "microlensing",
    "hmm_earthquakes": "hidden Markov model",
}
COSTLY = "boehm_stat5"
ODE_FIT, ODE_LIKELIHOOD = 'stiff ODE, by noise="separate"', "stiff ODE, by minimize"


def read(folder: Path, stem: str) -> dict[str, Any]:
    return runpy.run_path(str(folder / f"{stem}.py"))


def case_of(folder: Path, stem: str) -> Case:
    names = read(folder, stem)
    return Case(
        CHEAP.get(stem, ODE_LIKELIHOOD),
        names.get("residuals") or names["objective"],
        "residuals" in names,
        names["BOUNDS"],
        names["PUBLISHED"],
        log_scale=names.get("LOG_SCALE"),
        tolerance=names["TOLERANCE"],
        reference=names["REFERENCE"],
        is_forward=stem == COSTLY,
    )


def ode_fit(folder: Path) -> Case:
    """The six rates alone. Its values are those of the fit at which the negative log-likelihood is the given one."""
    names = read(folder, COSTLY)
    count, best = names["Y"].size, names["REFERENCE"]
    lowest, highest = (
        count / (2 * np.pi) * np.exp(2 * np.array([best, best + names["TOLERANCE"]]) / count - 1)
    )
    return Case(
        ODE_FIT,
        lambda x: list(names["misfit"](x)),
        True,
        names["BOUNDS"][:6],
        None,
        log_scale=True,
        tolerance=highest - lowest,
        reference=lowest,
        options={"noise": "separate"},
    )
