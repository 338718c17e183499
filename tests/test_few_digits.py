"""Black boxes that compute in float32, or whose results have been rounded."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxglob import Equality, Multistart, blackbox, curve_fit, least_squares, minimize
from jaxglob.fitting import digits
from tests.watched import assert_same

T = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(0, 0.02, 40)
Y, BOX = 3 * np.exp(-1.5 * T) + NOISE, [(0, 10)] * 2


def decay(p):
    return p[0] * np.exp(-p[1] * T)


def jitter(p):
    return np.random.default_rng(np.frombuffer(p.tobytes(), np.uint32)).normal(0, 1e-5, len(T))


COARSE = {
    "float32": lambda p: np.float32(np.float32(decay(p.astype(np.float32))) - Y),
    "4 decimals": lambda p: np.round(decay(p), 4) - Y,
    "one factor rounded": lambda p: p[0] * np.round(np.exp(-p[1] * T), 4) - Y,
    "jitter": lambda p: decay(p) + jitter(p) - Y,
}


def counted_fit(residuals, **options):
    calls = []
    fit = least_squares(blackbox(lambda p: calls.append(p) or residuals(p)), **{"bounds": BOX, **options})
    assert fit.nfev == len(calls) <= options.get("max_evals", np.inf)
    return fit


def assert_agree(fit, right):
    assert fit.success and np.max(np.abs(fit.x - right.x) / right.stderr) < 0.05
    assert_allclose(fit.stderr, right.stderr, rtol=0.01)


@pytest.mark.parametrize("kind", COARSE)
def test_a_fit_of_a_black_box_with_few_digits(kind):
    assert_agree(counted_fit(COARSE[kind]), counted_fit(lambda p: decay(p) - Y))


@pytest.mark.parametrize("max_evals", [150, 1000])
def test_the_search_itself_takes_longer_steps(max_evals):
    fit = counted_fit(COARSE["4 decimals"], max_evals=max_evals)
    assert_agree(fit, counted_fit(lambda p: decay(p) - Y))


def test_a_wave_with_few_digits_is_found():
    def wave(t, height, frequency):
        return np.array([float(f"{value:.4f}") for value in height * np.sin(frequency * t)])

    y = 2 * np.sin(17 * T) + NOISE
    right = counted_fit(lambda p: p[0] * np.sin(p[1] * T) - y, bounds=[(0, 5), (0, 25)])
    popt, pcov = curve_fit(wave, T, y, bounds=(0, [5, 25]))
    assert np.max(np.abs(popt - right.x) / right.stderr) < 0.05
    assert_allclose(np.diag(pcov) ** 0.5, right.stderr, rtol=0.01)


def test_a_resumed_fit_with_few_digits_is_the_unbroken_one(tmp_path):
    least_squares(blackbox(COARSE["4 decimals"]), bounds=BOX, max_evals=300, checkpoint=tmp_path / "run.npz")
    resumed = least_squares(blackbox(COARSE["4 decimals"]), bounds=BOX, checkpoint=tmp_path / "run.npz")
    assert_same(resumed, counted_fit(COARSE["4 decimals"]))


def bowl(x):
    return np.sum((x - np.array([3, 4], x.dtype)) ** 2) + 3


def test_one_local_search_of_a_float32_function():
    def search(workers):
        box = blackbox(lambda x: bowl(x.astype(np.float32)), workers)
        return minimize(box, [1.0, 1.0], bounds=BOX, method=Multistart(starts=1))

    assert_allclose(search(None).x, [3, 4], atol=3e-3)
    with ThreadPoolExecutor(3) as pool:
        assert_same(search(pool), search(None))


@pytest.mark.parametrize("jac", ["2-point", lambda x: 2 * (x - [3, 4])])
def test_a_float32_constraint(jac):
    circle = Equality(blackbox(lambda x: np.sum(x.astype(np.float32) ** 2) - 1))
    result = minimize(blackbox(bowl), bounds=BOX, constraints=circle, jac=jac, method=Multistart(starts=3))
    assert_allclose(result.x, [0.6, 0.8], atol=1e-3)


def measured(residuals, x, lower, upper):
    calls, x = [], np.array(x, float)

    def at(coordinates, wanted):
        calls.extend(np.flatnonzero(wanted))
        return np.column_stack([residuals(point) for point in np.where(np.eye(len(x)), coordinates, x)])

    place = digits.Place(at, x, residuals(x), len(T), np.array(lower, float), np.array(upper, float))
    return digits.measure(place, np.ones(len(x), bool), digits.Coarseness(0 * x), 1000), len(calls)


def test_a_smooth_function_takes_two_calls_for_each_variable():
    found, calls = measured(lambda p: decay(p) - Y, [3, 1.5, 1], [0] * 3, [10] * 3)
    assert not found.steps.any() and calls == 6


def test_a_narrow_peak_at_a_date_is_not_taken_for_noise():
    found, _ = measured(lambda p: np.exp(-((1.7e9 + 20 * T - p[0]) ** 2) / 99), [1.7e9 + 40], [0], [np.inf])
    assert not found.steps.any()


def test_the_noise_of_rounding_is_measured():
    found, _ = measured(COARSE["one factor rounded"], [3, 1.5], [0, 0], [10, 10])
    assert found.steps[0] == 0 < found.steps[1] and 0.3 < found.noise / (3e-4 / 12**0.5) < 10


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_longer_steps_stay_inside_the_bounds(jac):
    seen = []

    def coarse(x):
        seen.append(x)
        return np.float32(x @ x)

    options = {"bounds": [(0, 1), (0, 1), (0.5, 0.5)], "method": Multistart(lanes=1), "max_evals": 3}
    minimize(blackbox(coarse), [0.5, 1, 0.5], jac=jac, **options)
    first, second = np.array(seen[1:]) - seen[0]
    assert first[0] > 1e-5 and second[1] < -1e-5 and first[2] == second[2] == 0
