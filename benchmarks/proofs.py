"""Time `jaxglob.prove` against SCIP, and publish docs/results/proofs.md.

Both get the same minimiser, the same relative gap and the same limit of CPU time.
"""

import argparse
import functools
import operator
import time
import types
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pyscipopt
from scipy.optimize import least_squares

import jaxglob
from benchmarks.common import machine, use_float64
from benchmarks.fits.hard import HELD_OUT, TUNING, HardFit
from benchmarks.fits.nist import MODELS, Dataset
from benchmarks.publish import publish
from jaxglob.analysis import table

GAP, SECONDS = 1e-6, 10


class Case(NamedTuple):
    name: str
    model: Callable[[Any, Any, Any], Any]
    """Of a namespace, the points at which there are data, and the parameters."""
    points: np.ndarray
    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    near: np.ndarray
    """A start from which a local fit reaches the minimum."""

    def residuals(self, x: Any, xp: Any = jnp) -> Any:
        return (self.model(xp, self.points, x) - self.data).ravel()

    def minimiser(self) -> np.ndarray:
        fun, tight = functools.partial(self.residuals, xp=np), dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        return least_squares(fun, self.near, bounds=(self.lower, self.upper), x_scale="jac", **tight).x


def nist(folder: Path, sizes: range, both_signs: bool = False) -> Iterator[Case]:
    for name, model in MODELS.items():
        dataset = Dataset.read(folder, name)
        if len(dataset.parameters) in sizes:
            far = 10 * dataset.parameters
            ends = np.sort([-far if both_signs else 0 * far, far], axis=0) + 0.0
            spread = functools.partial(lambda model, xp, t, x: model(xp, t, *x), model)
            yield Case(name, spread, dataset.x, dataset.y, *ends, dataset.parameters)


def simulated(fit: HardFit) -> Case:
    return Case(
        fit.name, fit.model, fit.times, fit.data, *np.array(fit.bounds, float).T, np.array(fit.truth, float)
    )


def period() -> Case:
    rng = np.random.default_rng(0)
    nights = rng.choice(300, 30, replace=False) + rng.uniform(-0.02, 0.02, 30)
    measured = 2 * np.sin(2 * np.pi * nights / 2.7) + rng.normal(0, 0.5, 30)
    box = np.array([[0, 0.5], [10, 100], [2, 2.7]])
    return Case(
        "the README's period", lambda xp, t, x: x[0] * xp.sin(2 * np.pi * t / x[1]), nights, measured, *box
    )


_HARD = {fit.name: fit for fit in (*TUNING, *HELD_OUT)}
# fmt: off
TUNED = [
    HardFit("two Gaussian peaks", _HARD["three Gaussian peaks"].model, np.linspace(0, 100, 100),
            [3, 22, 4, 5, 61, 3], [(0, 50), (0, 100), (0.1, 50)] * 2, 0.1),
    _HARD["three exponentials"],
    _HARD["two frequencies"],
]
UNTUNED = [
    _HARD["reaction chain"],
    HardFit("two Lorentzian peaks",
            lambda xp, t, x: sum(x[k] / (1 + ((t - x[k + 1]) / x[k + 2]) ** 2) for k in (0, 3)),
            np.linspace(400, 700, 120), [9, 583, 6, 5, 601, 9], [(0, 100), (400, 700), (0.5, 100)] * 2, 0.1),
    HardFit("a damped wave on a slope",
            lambda xp, t, x: x[0] * xp.exp(-x[1] * t) * xp.sin(x[2] * t + x[3]) + x[4] + x[5] * t,
            np.linspace(0, 6, 80), [3, 0.4, 6.1, 0.8, 1, -0.2],
            [(0, 20), (0, 5), (0, 20), (-np.pi, np.pi), (-10, 10), (-5, 5)], 0.1),
    HardFit("two logistic steps",
            lambda xp, t, x: sum(x[k] / (1 + xp.exp((x[k + 1] - t) / x[k + 2])) for k in (0, 3)),
            np.linspace(0, 50, 70), [4, 13, 1.5, 7, 34, 2.5], [(0, 50), (0, 50), (0.1, 20)] * 2, 0.1),
    HardFit("a peak on a decay",
            lambda xp, t, x: x[0] + x[1] * xp.exp(-x[2] * t) + x[3] * xp.exp(-(((t - x[4]) / x[5]) ** 2)),
            np.linspace(0, 20, 90), [1, 12, 0.3, 2.5, 7.7, 0.9],
            [(-10, 10), (0, 100), (0, 5), (0, 50), (0, 20), (0.1, 10)], 0.1),
]
# fmt: on


def by_jaxglob(case: Case, x: np.ndarray) -> tuple[float | None, float, int]:
    """The seconds of the proof, or None if there is none, those of the whole call, and the number of boxes."""
    readings = []

    def clock() -> float:
        readings.append(time.process_time())
        return readings[-1]

    start = time.process_time()
    with mock.patch("jaxglob.proof.proving.monotonic", clock), warnings.catch_warnings(action="ignore"):
        proof = jaxglob.prove(
            case.residuals, x, bounds=jaxglob.Bounds(case.lower, case.upper), gap=GAP, max_time=SECONDS
        )
    end = time.process_time()
    return end - readings[0] if proof.proven else None, end - start, proof.boxes


class _Symbol:
    """An expression of SCIP's with the arithmetic that the models use. A variable exponent needs a positive base."""

    __array_priority__ = 1

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    @staticmethod
    def lifted(function: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
        def method(*operands: Any) -> "_Symbol":
            bare = [each.expression if isinstance(each, _Symbol) else float(each) for each in operands]
            return _Symbol(function(*(bare[::-1] if is_reflected else bare)))

        return method


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float):
        return base**exponent
    return pyscipopt.exp(exponent * (np.log(base).item() if isinstance(base, float) else pyscipopt.log(base)))


for _name in ("add", "sub", "mul", "truediv", "pow", "neg"):
    _function = _power if _name == "pow" else getattr(operator, _name)
    setattr(_Symbol, f"__{_name}__", _Symbol.lifted(_function))
    setattr(_Symbol, f"__r{_name}__", _Symbol.lifted(_function, is_reflected=True))
_SCIP = types.SimpleNamespace(
    exp=_Symbol.lifted(pyscipopt.exp),
    sin=_Symbol.lifted(pyscipopt.sin),
    asarray=np.asarray,
    prod=np.prod,
    stack=list,
)


def by_scip(case: Case, x: np.ndarray) -> float | str | None:
    """The residuals are scaled so that the minimum is 1, since SCIP's tolerances are absolute."""
    known = case.residuals(x, np)
    scale, model = float(np.linalg.norm(known)), pyscipopt.Model()
    variables = [model.addVar(lb=lo, ub=hi) for lo, hi in zip(case.lower, case.upper, strict=True)]
    symbols = np.array([_Symbol(variable) for variable in variables])
    try:
        values = np.array([case.model(_SCIP, point, symbols) for point in case.points.T.tolist()]).T.ravel()
    except AttributeError as error:
        return f"no {error.name}"
    residuals, total = [model.addVar(lb=None) for _ in known], model.addVar()
    for residual, value, datum in zip(residuals, values, case.data.ravel().tolist(), strict=True):
        model.addCons((value.expression - datum) / scale == residual)
    model.addCons(pyscipopt.quicksum(residual**2 for residual in residuals) <= total)
    model.setObjective(total)
    start = model.createSol()
    for variable, value in zip([*variables, *residuals, total], [*x, *known / scale, 1.0], strict=True):
        model.setSolVal(start, variable, value)
    model.addSol(start)
    model.hideOutput()
    model.setParams({"limits/gap": GAP, "limits/time": SECONDS, "timing/clocktype": 1})
    began = time.process_time()
    try:
        model.optimize()
    except Exception:  # The only kind that it raises.
        return "failed"
    if model.getStatus() == "timelimit":
        return None
    is_right = model.getStatus() in ("optimal", "gaplimit") and abs(model.getDualbound() - 1) < 1e-3
    return time.process_time() - began if is_right else "wrong"


def _cell(seconds: float | str | None) -> str:
    return f"{seconds:.2f}" if isinstance(seconds, float) else seconds or "-"


def measure(cases: list[Case], with_scip: bool = True) -> str:
    rows = []
    for case in cases:
        x = case.minimiser()
        seconds, whole, boxes = by_jaxglob(case, x)
        row = {
            "fit": case.name,
            "parameters": len(x),
            "boxes": f"{boxes:,}",
            "proof": seconds,
            "whole call": whole,
        }
        rows.append(row | ({"SCIP": by_scip(case, x)} if with_scip else {}))
        print(rows[-1], flush=True)
    timed = [name for name in ("proof", "whole call", "SCIP") if name in rows[0]]
    counts = {name: f"{sum(isinstance(row[name], float) for row in rows)} of {len(rows)}" for name in timed}
    total = dict.fromkeys(rows[0], "") | counts | {"fit": "proven", "whole call": ""}
    return table([*(row | {name: _cell(row[name]) for name in timed} for row in rows), total])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.proofs", description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("parts", nargs="*", help="some of nist, signs, tuned and untuned; by default all")
    options = parser.parse_args()
    if not (options.folder / "Misra1a.dat").exists():
        parser.error("the folder must hold Misra1a.dat and the other 26 files")
    use_float64()
    *others, lanczos3 = nist(options.folder, range(6, 7))
    parts = {
        "nist": list(nist(options.folder, range(2, 6))),
        "signs": list(nist(options.folder, range(2, 6), both_signs=True)),
        "tuned": [period(), *map(simulated, TUNED), lanczos3],
        "untuned": [*others, *map(simulated, UNTUNED)],
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    for part in options.parts or parts:
        publish("docs/results/proofs.md", part, measure(parts[part], with_scip=part != "signs"))
    publish("docs/results/proofs.md", "machine", f"Measured on {machine('numpy', 'pyscipopt')}.")


if __name__ == "__main__":
    main()
