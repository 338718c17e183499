"""Small problems with known answers, which a GPU must find and confirm as the CPU does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxglob
from benchmarks.gpu.float32 import exact_value
from benchmarks.gpu.platforms import Case, Outcome, Stopwatch
from benchmarks.startup import many_fits
from jaxglob import suites
from jaxglob.fitting.result import Fit

TOLERANCE = 1e-3
README_FIT = {"height": (2.16803, 0.157), "period": (2.70063, 0.000472)}
"""The values and standard errors that the README prints."""
LEAST_SOLVED = 0.95


def searches(quick: bool) -> list[Case]:
    cases = [
        Case("minimize, float32", functools.partial(_search, "auto", np.float32)),
        Case("minimize, float64", functools.partial(_search, "auto", np.float64)),
        Case("hics", functools.partial(_search, "hics", np.float64)),
        Case("vns", functools.partial(_search, "vns", np.float64)),
    ]
    return cases[:1] if quick else cases


def fits(quick: bool) -> list[Case]:
    cases = [
        Case("the README's fit, float32", functools.partial(_readme_fit, np.float32, True)),
        Case("the README's fit, float64", functools.partial(_readme_fit, np.float64, True)),
        Case(
            "the README's fit, on the device of its choice", functools.partial(_readme_fit, np.float64, False)
        ),
        Case("a linear fit, float32", _linear_fit),
    ]
    return cases[::3] if quick else cases


def batched_fits(quick: bool) -> list[Case]:
    counts = (20,) if quick else (100, 10_000)
    return [Case(f"{count:,} fits", functools.partial(_batched_fits, count)) for count in counts]


def true_value(problem: suites.Problem, x: np.ndarray) -> float:
    with jax.default_device(jax.devices("cpu")[0]):
        return float(exact_value(problem)(np.asarray(x)[None])[0])


def _search(method: str, dtype: type) -> Outcome:
    problem = suites.get("hartman6").shifted(0)
    # A small call would otherwise leave a GPU for the CPU.
    with jax.default_device(jax.devices()[0]), Stopwatch() as watch:
        result = jax.device_get(problem.minimize(method=method, dtype=dtype))
    gaps = np.array([result.fun, true_value(problem, result.x)]) - problem.f_star
    is_right = result.fun.dtype == dtype and np.all(abs(gaps) < TOLERANCE)
    return _outcome(is_right, watch, result)


def _readme_fit(dtype: type, is_placed: bool) -> Outcome:
    rng = np.random.default_rng(0)
    nights = rng.choice(300, 30, replace=False) + rng.uniform(-0.02, 0.02, 30)
    measured = 2 * np.sin(2 * np.pi * nights / 2.7) + rng.normal(0, 0.5, 30)
    nights, measured = nights.astype(dtype), measured.astype(dtype)

    def residuals(p: dict[str, jax.Array]) -> jax.Array:
        return p["height"] * jnp.sin(2 * jnp.pi * nights / p["period"]) - measured

    bounds = {"height": (dtype(0), dtype(10)), "period": (dtype(0.5), dtype(100))}
    with jax.default_device(jax.devices()[0] if is_placed else None), Stopwatch() as watch:
        fit = jax.device_get(jaxglob.least_squares(residuals, bounds=bounds))
    values, errors = np.transpose(list(README_FIT.values()))
    is_right = fit.fun.dtype == dtype and _agrees(fit, values, errors)
    return _outcome(is_right, watch, fit)


def _linear_fit() -> Outcome:
    """Its noise is less than the rounding of a product in TF32."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(256, 8)).astype(np.float32)
    data = (design @ rng.uniform(1, 2, 8) + rng.normal(0, 1e-3, 256)).astype(np.float32)
    bounds = jaxglob.Bounds(np.zeros(8, np.float32), 3)
    with jax.default_device(jax.devices()[0]), Stopwatch() as watch:
        fit = jax.device_get(jaxglob.least_squares(lambda x: design @ x - data, bounds=bounds))
    design = design.astype(float)
    values, (squares,), *_ = np.linalg.lstsq(design, data.astype(float))
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (256 - 8))
    return _outcome(_agrees(fit, values, errors), watch, fit)


def _agrees(fit: Fit, values: np.ndarray, errors: np.ndarray) -> bool:
    """To a tenth of a standard error, with errors that are right to 2%."""
    found, stderr = (np.hstack(jax.tree.leaves(tree)) for tree in (fit.x, fit.stderr))
    return bool(np.all(abs(found - values) < errors / 10)) and np.allclose(stderr, errors, rtol=0.02, atol=0)


def _batched_fits(count: int) -> Outcome:
    signals, least = many_fits.waves(count, seed=0)
    with Stopwatch() as watch:
        fits = jax.device_get(jax.jit(jax.vmap(many_fits.fit))(signals, np.arange(count)))
    squares = np.sum((many_fits.wave(np, fits.x.T[..., None]) - signals) ** 2, axis=1)
    solved = np.mean(squares <= least)
    is_right = solved >= LEAST_SOLVED and np.allclose(fits.fun, squares)
    return _outcome(is_right, watch, fits, solved=f"{solved:.1%}")


def _outcome(is_right: bool, watch: Stopwatch, result: jaxglob.Result, **figures: str) -> Outcome:
    figures["evaluations"] = f"{np.sum(result.nfev, dtype=np.int64):,}"
    confirmed = float(np.mean(result.confirmed))
    return Outcome(bool(is_right), watch.seconds, watch.compile_seconds, figures, confirmed=confirmed)
