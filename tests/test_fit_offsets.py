"""Dates as x values, and other fits whose scales are far apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats

import jaxglob
from jaxglob import analysis
from tests.test_fitting import NOISE, TIGHT, T, Y, decay, fit_locally, numpy_decay, residuals

DATE, UNIX = 2459000.5, 1.7e9
U = np.linspace(-1, 1, 30)
BRIEF = jaxglob.Multistart(starts=1, lanes=1, max_steps=60)
"""Where J'J has lost a direction, the search crawls to its last step, and the steps after it find the minimum."""


def peak(t, x):
    return x[0] * np.exp(-0.5 * ((t - x[1]) / x[2]) ** 2)


def jax_peak(t, x):
    return x[0] * jnp.exp(-0.5 * ((t - x[1]) / x[2]) ** 2)


def traced_peak(x, t, y):
    return jax_peak(t, x) - y


def parabola(x, t, y):
    return x[0] + x[1] * t + x[2] * t**2 - y


PEAK = peak(U, [2, 0.06, 0.2]) + NOISE
BOXED_PEAK = jaxglob.blackbox(lambda x, t, y: peak(t, x) - y)


@pytest.mark.parametrize("fun", [traced_peak, BOXED_PEAK], ids=["exact", "differences"])
def test_shifting_or_rescaling_x_changes_neither_a_peak_nor_its_errors(fun):
    rng = np.random.default_rng(0)
    for _ in range(25):
        truth = rng.uniform([1, -0.3, 0.15], [3, 0.3, 0.4])
        y, start = peak(U, truth) + rng.normal(0, 0.05, 30), truth * [0.8, 1, 1.3] + [0, 0.05, 0]
        unit, shift = 10 ** rng.uniform(-9, 9), rng.choice([-1, 1]) * 10 ** rng.uniform(0, 10)
        units, origin = np.array([1, unit, unit]), np.array([0, shift * unit, 0])
        t = (shift + U) * unit
        plain = fit_locally(traced_peak, start, args=((t - origin[1]) / unit, y))
        moved = fit_locally(fun, origin + start * units, args=(t, y))
        assert_allclose(((moved.x - origin) / units - plain.x) / plain.stderr, 0, atol=5e-3)
        assert_allclose(moved.stderr / units, plain.stderr, rtol=1e-3)


@pytest.mark.parametrize(("is_black_box", "decades"), [(False, 5), (True, 3.5)])
def test_shifting_or_rescaling_x_changes_neither_a_parabola_nor_its_errors(is_black_box, decades):
    """The condition grows as the square of the shift. Differences have two thirds of the digits to lose."""
    rng, fun = np.random.default_rng(1), jaxglob.blackbox(parabola) if is_black_box else parabola
    for _ in range(15):
        y = np.polyval(rng.normal(size=3), U) + rng.normal(0, 0.05, 30)
        unit, shift = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(0, decades)
        fit = fit_locally(fun, args=((shift + U) * unit, y), method=BRIEF)
        wanted, covariance = np.polyfit(U, y, 2, cov=True)
        assert fit.status == jaxglob.Status.CONVERGED
        assert abs(fit.x[2] * unit**2 - wanted[0]) < 0.01 * covariance[0, 0] ** 0.5
        assert_allclose(fit.stderr[2] * unit**2, covariance[0, 0] ** 0.5, rtol=1e-2)


def test_a_parabola_in_julian_dates():
    t, y = DATE + 15 * U, 1 + U + 2 * U**2 + NOISE
    fit, (wanted, covariance) = (
        fit_locally(parabola, args=(t, y), method=BRIEF),
        np.polyfit(U, y, 2, cov=True),
    )
    assert fit.success and fit.minima.fun[0] == fit.fun == fit.to_dict()["history"]["fun"][-1]
    assert_allclose(
        225 * np.array([fit.x[2], fit.stderr[2]]), [wanted[0], covariance[0, 0] ** 0.5], rtol=1e-3
    )
    assert_allclose(
        fit.derived(lambda x: parabola(x, DATE, 0)), [wanted[2], covariance[2, 2] ** 0.5], rtol=1e-3
    )
    assert_allclose(fit.residuals, parabola(fit.x, t, y), atol=1e-4)


def test_a_sum_of_squares_never_diverges():
    fit = fit_locally(lambda x: jnp.append(x[:2] - 1, jnp.abs(x[2]) ** -0.01))
    assert fit.status == jaxglob.Status.CONVERGED and fit.x[2] > 1e6


def test_a_line_over_an_hour_of_unix_time():
    t, y = UNIX + 1800 * U, 20 + U + NOISE
    line, wanted = jaxglob.blackbox(lambda x: np.polyval(x[:2], t) - y), stats.linregress(t, y)
    fit = fit_locally(line, bounds=[(None, None), (None, None), (1, 1)])
    assert_allclose(fit.x[:2], [wanted.slope, wanted.intercept], rtol=1e-4)
    assert_allclose(fit.stderr[:2], [wanted.stderr, wanted.intercept_stderr], rtol=1e-3)
    errors = jaxglob.uncertainty(
        lambda x: jnp.sum((x[0] * t + x[1] - y) ** 2) / (2 * fit.noise**2), fit.x[:2]
    )
    assert_allclose(errors.stderr, fit.stderr[:2], rtol=1e-2)


@pytest.mark.parametrize("bounds", [None, [(0, 9), (DATE - 0.01, DATE + 0.01), (2e-4, 0.02)]])
def test_a_narrow_peak_at_a_julian_date_keeps_its_budget(bounds):
    calls = []
    fun = jaxglob.blackbox(lambda x: calls.append(x) or peak(DATE + U / 100, x) - PEAK)
    wanted = fit_locally(traced_peak, np.array([1.5, 0, 0.0026]), args=(U / 100, PEAK)).stderr
    start = np.array([1.5, DATE, 0.0026])
    fit = fit_locally(fun, start, bounds=bounds)
    assert fit.nfev == len(calls)
    assert_allclose(fit.stderr, wanted, rtol=1e-3)
    for budget in range(int(fit.nfev) - 8, int(fit.nfev)):
        calls.clear()
        cut = fit_locally(fun, start, bounds=bounds, max_evals=budget)
        assert cut.nfev == len(calls) <= budget
        assert np.isnan(cut.stderr).all() or np.allclose(cut.stderr, wanted, rtol=0.05, atol=0)


@pytest.mark.crossing
def test_under_jit_the_errors_are_right_or_say_why_not():
    def model(x, t, sigma):
        return traced_peak(x, t, PEAK) / sigma

    solve = jax.jit(lambda x0, *args: fit_locally(model, x0, args=args, jac="2-point"))
    plain = fit_locally(traced_peak, np.array([1.5, 0, 0.0026]), args=(U / 100, PEAK))
    moved = solve(np.array([1.5, DATE, 0.0026]), DATE + U / 100, np.ones(30))
    assert_allclose((moved.x - np.array([0, DATE, 0]) - plain.x) / plain.stderr, 0, atol=0.01)
    assert_allclose(moved.stderr, plain.stderr, rtol=1e-3)
    stuck = solve(np.array([1.5, 0, 0.26]), U, np.where(np.arange(30) == 12, 1e-10, 1))
    assert np.isnan(stuck.stderr).all() and "Subtract large offsets" in repr(stuck)


@pytest.mark.parametrize("is_black_box", [False, True])
def test_a_tiny_sigma_forces_the_curve_through_a_point(is_black_box):
    sigma = np.where(np.arange(30) == 5, 1e-10, 0.05)
    popt, pcov = scipy.optimize.curve_fit(
        lambda t, a, k: numpy_decay(t, a, k, Y[5] - numpy_decay(T[5], a, k, 0)), T, Y, **TIGHT
    )
    box = jaxglob.blackbox(lambda x: (numpy_decay(T, *x) - Y) / sigma)
    fit = fit_locally(box if is_black_box else lambda x: (decay(T, *x) - Y) / sigma, method=BRIEF)
    assert_allclose(fit.x[:2], popt, rtol=1e-4)
    # The reference counts the forced point as a degree of freedom.
    assert_allclose(fit.stderr[:2], np.sqrt(np.diag(pcov) * 28 / 27), rtol=1e-3)


def test_a_noisy_simulator_keeps_its_errors():
    rng = np.random.default_rng(0)
    fit = fit_locally(
        jaxglob.blackbox(lambda x: numpy_decay(T, *x) - Y + rng.normal(0, 1e-7, 30)), fit_locally().x
    )
    assert_allclose(fit.stderr, fit_locally(residuals).stderr, rtol=0.1)


def test_a_constraint_near_a_date_is_not_taken_for_active():
    later = jaxglob.Inequality(lambda x: jnp.array([x[1] - DATE - 0.005, x[0] - 9]))
    fit = fit_locally(
        traced_peak, np.array([1.5, DATE, 0.0026]), args=(DATE + U / 100, PEAK), constraints=[later]
    )
    assert fit.dof == 27 and fit.to_dict()["notes"] == {}


def test_exact_data_keep_the_minimum_nearest_to_x0():
    for key, turns in enumerate([1, 1, 3, -20]):
        start = np.array([2.1, 2 * np.pi * turns + 0.2, 0.4])
        fit = jaxglob.least_squares(
            lambda x: x[0] * jnp.sin(6 * U + x[1]) + x[2] - 2 * np.sin(6 * U) - 0.5, start, key=key
        )
        assert_allclose(fit.x, [2, 2 * np.pi * turns, 0.5])
        assert "cannot tell" not in repr(fit)


def test_a_date_prints_with_the_digits_of_its_error():
    problem = {"args": (DATE + U / 1000, PEAK)}
    fit = fit_locally(traced_peak, np.array([1.5, DATE, 2.6e-4]), **problem)
    row = next(line for line in repr(fit).splitlines() if line.startswith("x[1]"))
    assert abs(float(row.split()[1]) - fit.x[1]) < 0.1 * fit.stderr[1]
    intervals = analysis.profile_likelihood(traced_peak, fit, variables=[1], **problem)
    value, lower, upper = map(float, repr(intervals).splitlines()[2].split()[1:])
    assert_allclose([value - lower, upper - value], stats.t.ppf(0.975, 27) * fit.stderr[1], rtol=0.1)
