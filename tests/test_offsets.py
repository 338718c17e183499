"""`minimize` on sums of squares whose data are dates."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxglob

DATE, UNIX = 2459000.5, 1.7e9
U = np.linspace(-1, 1, 30)
ONE_SEARCH = jaxglob.Multistart(starts=1, lanes=1)


def peak(t, x):
    return x[0] * np.exp(-0.5 * ((t - x[1]) / x[2]) ** 2)


def peak_misfit(x, t, y):
    return np.sum((peak(t, x) - y) ** 2)


def peak_gradient(x, t, y):
    z = (t - x[1]) / x[2]
    return 2 * np.stack([np.ones_like(z) / x[0], z / x[2], z**2 / x[2]]) @ (peak(t, x) * (peak(t, x) - y))


def polynomial_misfit(x, t, y):
    return np.sum((np.polyval(x, t) - y) ** 2)


def polynomial_gradient(x, t, y):
    return 2 * (np.polyval(x, t) - y) @ np.vander(t, len(x))


PEAK, POLYNOMIAL = jaxglob.blackbox(peak_misfit), jaxglob.blackbox(polynomial_misfit)


def noisy_peaks():
    """Data, and their least sum of squares."""
    for noise in np.random.default_rng(0).normal(0, 0.04, (5, 30)):
        y = peak(U, [2, 0.06, 0.2]) + noise
        yield y, 2 * scipy.optimize.least_squares(lambda x, y=y: peak(U, x) - y, [2, 0, 0.2]).cost


@pytest.mark.parametrize("jac", [peak_gradient, "2-point"], ids=["exact", "differences"])
@pytest.mark.parametrize(("origin", "unit"), [(DATE, 0.1), (DATE, 1), (59000.5, 1), (UNIX, 1800)])
def test_a_peak_at_a_date_is_found_without_crawling(origin, unit, jac):
    for y, least in noisy_peaks():
        x0, args = np.array([1.5, origin, 0.26 * unit]), (origin + unit * U, y)
        result = jaxglob.minimize(PEAK, x0, args=args, jac=jac, method=ONE_SEARCH)
        assert_allclose(result.fun, least, rtol=1e-5)
        assert result.njev < 150


def test_the_default_method_does_not_take_a_peak_at_a_date_for_noise():
    for y, least in noisy_peaks():
        result = jaxglob.minimize(PEAK, np.array([1.5, DATE, 0.26]), args=(DATE + U, y), max_evals=600)
        assert_allclose(result.fun, least, rtol=1e-5)


def test_differences_are_shortened_for_a_date_beside_a_logarithm():
    for y, least in noisy_peaks():
        x0, options = np.array([1.5, DATE, 0.26]), {"log_scale": [False, False, True], "method": ONE_SEARCH}
        assert_allclose(jaxglob.minimize(PEAK, x0, args=(DATE + U, y), **options).fun, least, rtol=1e-5)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(("origin", "unit", "degree"), [(UNIX, 1800, 1), (DATE, 15, 1), (2000, 15, 2)])
def test_exact_gradients_fit_a_polynomial_in_dates(origin, unit, degree, start):
    for noise in np.random.default_rng(1).normal(0, 0.04, (5, 30)):
        y = np.polyval([2, 1, 20][-degree - 1 :], U) + noise
        x0, args = np.full(degree + 1, start), (origin + unit * U, y)
        result = jaxglob.minimize(POLYNOMIAL, x0, args=args, jac=polynomial_gradient, method=ONE_SEARCH)
        assert_allclose(result.fun, np.polyfit(U, y, degree, full=True)[1][0], rtol=1e-6)


def test_a_minimum_of_zero_is_not_taken_for_a_stall():
    """Every span is short there, and differences of the rounded values are erratic. Starting again would evaluate
    the best point twice."""
    points = []

    def rastrigin(x):
        points.append(tuple(x))
        return 30 + np.sum((x - 0.3) ** 2 - 10 * np.cos(2 * np.pi * (x - 0.3)))

    fun, method = (
        jaxglob.blackbox(rastrigin),
        jaxglob.Multistart(starts=1, lanes=1, local=jaxglob.QuasiNewton(first_step=0.01)),
    )
    for x0 in np.random.default_rng(2).uniform(0.2, 0.4, (10, 3)):
        points.clear()
        result = jaxglob.minimize(fun, x0, bounds=[(-5, 5)] * 3, method=method)
        assert result.fun < 1e-10 and len(set(points)) == len(points)
