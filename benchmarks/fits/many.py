"""A thousand small fits: under `vmap`, in loops over SciPy, and how often their intervals hold the truth."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jaxglob
from benchmarks.fresh import timed
from jaxglob.analysis import profile_likelihood, table

COUNT, NOISE = 1000, 0.05
TIMES = np.linspace(0, 4, 40)
LOWER, UPPER = np.array([0.1, 0, 1, -np.pi]), np.array([3, 1, 25, np.pi])
BOUNDS = jaxglob.Bounds(LOWER, UPPER)


def _wave(xp: ModuleType, t: Any, amplitude: Any, decay: Any, frequency: Any, phase: Any) -> Any:
    return amplitude * xp.exp(-decay * t) * xp.sin(frequency * t + phase)


def _slopes(t: np.ndarray, amplitude: float, decay: float, frequency: float, phase: float) -> np.ndarray:
    angle = frequency * t + phase
    sine, cosine = np.exp(-decay * t) * np.array([np.sin(angle), np.cos(angle)])
    return np.array([sine, -t * amplitude * sine, t * amplitude * cosine, amplitude * cosine]).T


def _steady(xp: ModuleType, t: Any, amplitude: Any, offset: Any, frequency: Any, phase: Any) -> Any:
    """A local fit can widen the basin of a damped wave by trying a fast decay. This one has no such way out."""
    return offset + amplitude * xp.sin(frequency * t + phase)


def _steady_slopes(
    t: np.ndarray, amplitude: float, offset: float, frequency: float, phase: float
) -> np.ndarray:
    cosine = amplitude * np.cos(frequency * t + phase)
    return np.array([np.sin(frequency * t + phase), np.ones_like(t), t * cosine, cosine]).T


@jax.jit
def _residuals(x: jax.Array, data: jax.Array) -> jax.Array:
    return _wave(jnp, TIMES, *x) - data


def _simulate(model: Callable[..., Any] = _wave) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(100)
    truths = LOWER + (UPPER - LOWER) * rng.uniform(0.15, 0.85, (COUNT, 4))
    return truths, model(np, TIMES, *truths.T[..., None]) + rng.normal(0, NOISE, (COUNT, TIMES.size))


def throughput() -> str:
    return table(_timings("steady wave", _steady, _steady_slopes) + _timings("damped wave", _wave, _slopes))


def _timings(name: str, model: Callable[..., Any], slopes: Callable[..., Any]) -> list[dict[str, Any]]:
    def squares(x: np.ndarray, data: np.ndarray) -> float:
        return float(np.sum((model(np, TIMES, *x) - data) ** 2))

    def curve_fit(data: np.ndarray, p0: np.ndarray = (LOWER + UPPER) / 2, **options: Any) -> float:
        with contextlib.suppress(RuntimeError):
            popt = scipy.optimize.curve_fit(
                functools.partial(model, np), TIMES, data, p0, jac=slopes, **options
            )[0]
            return squares(popt, data)
        return np.inf

    def anneal(data: np.ndarray) -> float:
        def gradient(x: np.ndarray, *_: Any) -> np.ndarray:
            return 2 * (model(np, TIMES, *x) - data) @ slopes(TIMES, *x)

        box = np.transpose([LOWER, UPPER])
        local = {"method": "L-BFGS-B", "jac": gradient, "bounds": box}
        return scipy.optimize.dual_annealing(squares, box, (data,), minimizer_kwargs=local, rng=0).fun

    def scan(data: np.ndarray) -> float:
        """What a user does who knows that only the frequency is hard."""
        starts = np.tile((LOWER + UPPER) / 2, (16, 1))
        starts[:, 2] = np.linspace(LOWER[2], UPPER[2], 16)
        return min(curve_fit(data, start) for start in starts)

    @jax.jit
    @jax.vmap
    def solve(data: jax.Array, key: jax.Array) -> Any:
        fit = jaxglob.least_squares(lambda x: model(jnp, TIMES, *x) - data, bounds=BOUNDS, key=key)
        return fit.fun, fit.stderr

    def looped(function: Callable[[np.ndarray], float], count: int) -> Callable[[], np.ndarray]:
        return lambda: np.array([function(data) for data in signals[:count]])

    truths, signals = _simulate(model)
    targets = 1.0001 * np.array([curve_fit(*each) for each in zip(signals, truths, strict=True)])
    compiled, compile_seconds = timed(lambda: solve.lower(signals, np.arange(COUNT)).compile())
    runs = {
        "jaxglob under vmap": lambda: np.asarray(compiled(signals, np.arange(COUNT))[0]),
        "dual_annealing": looped(anneal, 100),
        "curve_fit from 16 frequencies": looped(scan, 200),
        "curve_fit with the bounds": looped(functools.partial(curve_fit, bounds=(LOWER, UPPER)), 200),
        "curve_fit without them": looped(curve_fit, COUNT),
    }
    rows: list[dict[str, Any]] = []
    for solver, run in runs.items():
        with warnings.catch_warnings(action="ignore"):
            values, seconds = timed(run)
        row = {"model": name, "solver": solver, "fits": len(values)}
        row |= {
            "solved": f"{np.mean(values <= targets[: len(values)]):.1%}",
            "ms a fit": 1e3 * seconds / len(values),
        }
        rows.append(row | {"seconds to compile": None if rows else compile_seconds})
    return [row | {"time over jaxglob's": row["ms a fit"] / rows[0]["ms a fit"]} for row in rows]


def coverage() -> str:
    truths, signals = _simulate()

    def negative_log_likelihood(x: jax.Array, data: jax.Array) -> jax.Array:
        return jnp.sum(_residuals(x, data) ** 2) / (2 * NOISE**2)

    def covered(x: Any, stderr: Any, quantile: float) -> np.ndarray:
        return np.abs(np.asarray(x) - truths) <= quantile * np.asarray(stderr)

    def fit_all(signals: np.ndarray, **options: Any) -> Any:
        return jax.jit(
            jax.vmap(lambda data: jaxglob.least_squares(_residuals, args=(data,), bounds=BOUNDS, **options))
        )(signals)

    fits, student = fit_all(signals), scipy.stats.t.ppf(0.975, TIMES.size - 4)
    errors = jax.vmap(
        lambda x, data: jaxglob.uncertainty(negative_log_likelihood, x, args=(data,), bounds=BOUNDS)
    )(fits.x, signals)
    rng = np.random.default_rng(101)
    spoiled = signals + np.where(
        rng.random(signals.shape) < 0.05, rng.normal(0, 10 * NOISE, signals.shape), 0
    )
    robust = fit_all(spoiled, loss="soft_l1", f_scale=2 * NOISE)
    hits = {
        "least_squares": covered(fits.x, fits.stderr, student),
        'loss="soft_l1", with 5% outliers': covered(robust.x, robust.stderr, student),
        "uncertainty, with the noise known": covered(errors.x, errors.stderr, scipy.stats.norm.ppf(0.975)),
        "profile_likelihood": np.zeros((COUNT // 4, 4), bool),
    }
    # Each data set profiles one variable, in turn.
    on_host = jax.tree.map(np.asarray, fits)
    for i, (truth, data) in enumerate(zip(truths, signals, strict=True)):
        fit = jax.tree.map(lambda leaf, i=i: leaf[i], on_host)
        ends = profile_likelihood(_residuals, fit, variables=i % 4, args=(data,), bounds=BOUNDS)
        hits["profile_likelihood"][i // 4, i % 4] = ends.lower[i % 4] <= truth[i % 4] <= ends.upper[i % 4]
    names = ("amplitude", "decay", "frequency", "phase", "all")
    return table(
        [
            {"95% intervals from": source}
            | {name: f"{share:.1%}" for name, share in zip(names, [*each.mean(0), each.mean()], strict=True)}
            for source, each in hits.items()
        ]
    )
