"""`curve_fit` with its default search is a drop-in for SciPy's."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, stats

import jaxglob
from tests.curves import FAMILIES
from tests.test_fit_offsets import DATE, UNIX, U
from tests.test_fitting import LOCAL, NOISE, PCOV, POPT, T, Y, decay, numpy_decay, slopes

IS_MASKED = np.isin(np.arange(30), [3, 9])


def errors(pcov):
    return np.sqrt(np.diag(pcov))


def peak(x, height, centre, width, *, xp=np):
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2)


def parabola(x, a, b, c):
    return a + b * x + c * x**2


def assert_same(ours, wanted):
    assert_allclose(ours[0], wanted[0], rtol=1e-4)
    assert_allclose(errors(ours[1]), errors(wanted[1]), rtol=1e-2)


def assert_as_scipy(f, x=T, y=Y, numpy_f=None, **options):
    wanted = scipy.optimize.curve_fit(numpy_f or f, x, y, **options)
    assert_same(jaxglob.curve_fit(f, x, y, **options), wanted)


@pytest.mark.crossing(but="^wave")
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_sum_of_squares_is_never_above_scipys(name, xp):
    family, rng, compared = FAMILIES[name], np.random.default_rng(list(FAMILIES).index(name)), 0
    model, plain = family.written_with(xp), family.written_with(np)
    while compared < 2:
        y, options = family.draw(rng)
        try:
            theirs = scipy.optimize.curve_fit(plain, family.x, y, **options)[0]
        except RuntimeError:
            continue
        ours, compared = jaxglob.curve_fit(model, family.x, y, **options)[0], compared + 1
        misses = (np.array([plain(family.x, *ours), plain(family.x, *theirs)]) - y) / options.get("sigma", 1)
        assert misses[0] @ misses[0] <= (1 + 1e-6) * (misses[1] @ misses[1]), options


@pytest.mark.crossing(but="jax")
@pytest.mark.parametrize("xp", [np, jnp])
def test_shifting_or_rescaling_x_changes_neither_the_fit_nor_its_errors(xp):
    rng, model = np.random.default_rng(0), functools.partial(peak, xp=xp)
    for is_bounded in [False, True] * 3:
        truth = rng.uniform([1, -0.3, 0.15], [3, 0.3, 0.4])
        y, start = peak(U, *truth) + rng.normal(0, 0.05, 30), truth * [0.8, 1, 1.3] + [0, 0.05, 0]
        unit, shift = 10 ** rng.uniform(-9, 9), rng.choice([-1, 1]) * 10 ** rng.uniform(0, 9)
        units, origin = np.array([1, unit, unit]), np.array([0, shift * unit, 0])
        x, box = (shift + U) * unit, origin + units * [[0, -1, 0.02], [10, 1, 2]]
        wanted, covariance = scipy.optimize.curve_fit(peak, (x - origin[1]) / unit, y, start)
        options = {"bounds": box} if is_bounded else {"p0": origin + start * units}
        popt, pcov = jaxglob.curve_fit(model, x, y, **options)
        assert_allclose(((popt - origin) / units - wanted) / errors(covariance), 0, atol=0.01)
        assert_allclose(errors(pcov) / units, errors(covariance), rtol=1e-2)


@pytest.mark.parametrize("is_bounded", [True, False])
def test_the_error_of_a_narrow_peak_at_a_julian_date(is_bounded):
    y = peak(U / 100, 2, 0.0006, 0.002) + NOISE
    wanted = scipy.optimize.curve_fit(peak, U / 100, y, [2, 0.0002, 0.002])[1]
    box = [0, DATE - 0.01, 0.0002], [10, DATE + 0.01, 0.02]
    options = {"bounds": box} if is_bounded else {"p0": [1.5, DATE, 0.0026]}
    assert_allclose(
        errors(jaxglob.curve_fit(peak, DATE + U / 100, y, **options)[1]), errors(wanted), rtol=0.01
    )


def test_a_numpy_line_over_an_hour_of_unix_time():
    x, y = UNIX + 1800 * U, 20 + U + NOISE
    pcov, wanted = jaxglob.curve_fit(lambda x, a, b: np.polyval([b, a], x), x, y)[1], stats.linregress(x, y)
    assert_allclose(errors(pcov), [wanted.intercept_stderr, wanted.stderr], rtol=1e-2)


def test_a_parabola_in_julian_dates():
    y = 1 + U + 2 * U**2 + NOISE
    assert_allclose(
        jaxglob.curve_fit(parabola, DATE + 15 * U, y)[0][2], np.polyfit(15 * U, y, 2)[0], rtol=1e-2
    )


def test_a_slow_numpy_decay_without_a_guess():
    """At SciPy's start of ones, differences see neither the height nor the lifetime."""
    t, model = np.linspace(50, 3000, 80), FAMILIES["decay"].written_with(np)
    y = model(t, 80, 450, 20) + np.random.default_rng(0).normal(0, 0.3, 80)
    assert_same(jaxglob.curve_fit(model, t, y), scipy.optimize.curve_fit(model, t, y, [80, 450, 20]))


def test_a_tiny_sigma_forces_the_curve_through_a_point():
    sigma = np.where(np.arange(30) == 5, 1e-10, 0.05)

    def forced(t, height, rate):
        return numpy_decay(t, height, rate, Y[5] - numpy_decay(T[5], height, rate, 0))

    popt, pcov = jaxglob.curve_fit(numpy_decay, T, Y, sigma=sigma)
    wanted, covariance = scipy.optimize.curve_fit(forced, T, Y)
    # The reference counts the forced point as a degree of freedom.
    assert_same((popt[:2], pcov[:2, :2]), (wanted, covariance * 28 / 27))


def test_a_matrix_of_one_entry_is_a_variance():
    options = {"sigma": [[0.25]], "absolute_sigma": True, "bounds": ([-9, 0, 0], [9, 0, 0])}
    assert_allclose(
        errors(jaxglob.curve_fit(lambda x, a, b, c: a * x, [2.0], [6.0], **options)[1]), [0.25, 0, 0]
    )


def test_exact_data_keep_the_minimum_nearest_to_p0():
    popt, _ = jaxglob.curve_fit(
        lambda x, a, phase, c: a * jnp.sin(x + phase) + c, 6 * U, 2 * np.sin(6 * U) + 1, p0=[2.1, 6.5, 1]
    )
    assert_allclose(popt, [2, 2 * np.pi, 1])


@pytest.mark.crossing
def test_robust_errors_with_an_f_scale_far_below_the_noise():
    data = 1000 * numpy_decay(T, *POPT) + np.random.default_rng(0).normal(0, 50, (20, 30))
    p0 = 1000 ** np.array([1, 0, 1]) * POPT
    fits = [jaxglob.curve_fit(decay, T, y, p0, loss="huber", **LOCAL) for y in data]
    ratios = np.median([errors(pcov) for _, pcov in fits], axis=0) / np.std(
        [popt for popt, _ in fits], axis=0
    )
    assert ((ratios > 2 / 3) & (ratios < 1.5)).all()
    with pytest.warns(scipy.optimize.OptimizeWarning, match="f_scale is below the noise"):
        assert np.isnan(errors(jaxglob.curve_fit(decay, T, data[0], p0=fits[0][0], loss="cauchy")[1])).all()


GRID = np.linspace(-0.5, 4.5, 200)
TEMPLATE = interpolate.interp1d(GRID, np.exp(-((GRID - 2) ** 2)), "cubic")


def integrated(t, height, rate, offset):
    """The solver gives fewer points where the solution blows up."""
    options = {"method": "DOP853", "t_eval": t, "rtol": 1e-7, "atol": 1e-9}
    return integrate.solve_ivp(lambda _, y: offset - rate * y**2, (0, 4), [height], **options).y[0]


@pytest.mark.crossing(but="^(?!solve_ivp)")
@pytest.mark.parametrize(
    ("model", "p0"),
    [
        (lambda t, a, d, c: numpy_decay(t, a, 1 / math.sqrt(d), c), [2.5, 0.6, 0.5]),
        (lambda t, a, shift, c: a * TEMPLATE(t - shift) + c, [2.5, 0.3, 0.5]),
        (lambda t, a, k, c: numpy_decay(t, a, k, c) if k > 0 else None, [1, 1, 1]),
        (integrated, [3, 0.5, 0.1]),
    ],
    ids=["sqrt", "interp1d", "None", "solve_ivp"],
)
def test_a_point_at_which_the_model_fails_is_a_bad_point(model, p0):
    y, has_failed = model(T, *p0) + NOISE, []

    def watched(t, *p):
        p = list(map(float, p))
        has_failed.append(True)
        values = model(t, *p)
        has_failed[-1] = np.shape(values) != t.shape
        return values

    ours = jaxglob.curve_fit(watched, T, y, p0, max_evals=600)
    assert_same(ours, scipy.optimize.curve_fit(model, T, y, p0))
    assert any(has_failed)


def test_a_mistake_in_the_model_or_the_guess_is_raised():
    with pytest.raises(ValueError, match="math domain"):
        jaxglob.curve_fit(lambda t, a, k, c: numpy_decay(t, a, math.sqrt(k), c), T, Y, [1, -1, 1])
    with pytest.raises(AttributeError, match="expo"):
        jaxglob.curve_fit(lambda t, a, k, c: np.expo(t), T, Y, bounds=(0, 9))


def test_a_model_that_remembers_its_last_call():
    memo = {"p": None}

    def model(x, a, b, c):
        if memo["p"] != (a, b, c):
            memo.update(p=(a, b, c), y=parabola(x, a, b, c))
        return memo["y"]

    assert_allclose(jaxglob.curve_fit(model, T, Y)[0], np.polyfit(T, Y, 2)[::-1], rtol=1e-4)
    assert type(memo["y"]) is np.ndarray


@pytest.mark.parametrize("function", [decay, numpy_decay])
def test_no_tracer_is_left_in_the_users_objects(function):
    class Model:
        def __init__(self):
            self.calls, self.rate = [], 1.0

        def curve(self, t, height, rate, offset):
            self.calls.append(height)
            self.rate = rate
            return function(t, height, self.rate, offset)

    model = Model()
    assert_same(jaxglob.curve_fit(model.curve, T, Y), (POPT, PCOV))
    assert not any(isinstance(value, jax.core.Tracer) for value in [model.rate, *model.calls])


def test_a_model_that_catches_the_errors_of_tracers_is_called_with_numbers():
    def model(t, height, rate, offset):
        try:
            return numpy_decay(t, height, rate, offset)
        except Exception:
            return 0 * t + offset

    assert_same(jaxglob.curve_fit(model, T, Y), (POPT, PCOV))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("model", "numpy_f"), [(decay, numpy_decay), (numpy_decay, None), (parabola, None)])
def test_series(model, numpy_f, dtype):
    x, y = pd.Series(T, index=np.arange(30)[::-1], dtype=dtype), pd.Series(Y, dtype=dtype)
    assert_same(jaxglob.curve_fit(model, x, y), scipy.optimize.curve_fit(numpy_f or model, T, Y))


def test_a_data_frame_keeps_its_columns():
    frame = pd.DataFrame({"t": T.astype(np.float32), "label": "a"})
    assert_same(
        jaxglob.curve_fit(lambda rows, *p: numpy_decay(rows.t, *p), frame, Y, [1, 1, 1]), (POPT, PCOV)
    )


def test_a_model_in_float32():
    fit = jaxglob.curve_fit(lambda t, a, k, c: numpy_decay(t, a, k, c).astype(np.float32), T, Y)
    assert_allclose((fit[0] - POPT) / errors(PCOV), 0, atol=0.02)
    assert_allclose(errors(fit[1]), errors(PCOV), rtol=0.03)


@pytest.mark.parametrize("model", [decay, numpy_decay])
@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
def test_masked_points_are_left_out(model, name):
    data = {"xdata": T, "ydata": Y + 5 * IS_MASKED, "sigma": 1 + T}
    wanted = scipy.optimize.curve_fit(numpy_decay, **{key: value[~IS_MASKED] for key, value in data.items()})
    assert_same(jaxglob.curve_fit(model, **data | {name: np.ma.masked_array(data[name], IS_MASKED)}), wanted)


def test_what_a_model_hides_under_a_mask_is_not_fitted():
    def model(t, height, rate, offset):
        return np.ma.masked_array(numpy_decay(t, height, rate, offset), IS_MASKED)

    with pytest.raises(RuntimeError, match=r"at 3, 9"):
        jaxglob.curve_fit(model, T, Y)
    wanted = scipy.optimize.curve_fit(numpy_decay, T[~IS_MASKED], Y[~IS_MASKED])
    assert_same(jaxglob.curve_fit(model, T, np.ma.masked_array(Y, IS_MASKED)), wanted)


def test_none_in_the_bounds_is_no_limit():
    assert_same(jaxglob.curve_fit(numpy_decay, T, Y, bounds=([0, 0, None], [None, 5, None])), (POPT, PCOV))


@pytest.mark.parametrize("model", [decay, numpy_decay])
def test_col_deriv(model):
    assert_as_scipy(model, numpy_f=numpy_decay, jac=lambda t, *p: slopes(t, *p).T, col_deriv=True)


def test_a_callable_loss():
    assert_as_scipy(
        numpy_decay, method="trf", loss=lambda z: np.array([z, np.ones_like(z), np.zeros_like(z)])
    )


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("options", [{"bounds": (0, 10), "max_nfev": 10}, {"maxfev": 40}])
def test_a_cap_that_is_ample_for_scipy(options):
    assert_as_scipy(numpy_decay, p0=[1, 2, 1], **options)


@pytest.mark.parametrize("cap", [{"maxfev": 5}, {"max_evals": 20}])
def test_a_cap_that_cuts_the_fit_short_is_an_error(cap):
    with pytest.raises(RuntimeError, match="still improving"):
        jaxglob.curve_fit(numpy_decay, T, Y, [9, 9, 9], **cap)


def pressing_ctrl_c(function, at_call):
    calls = itertools.count(1)

    def pressed(*arguments):
        if next(calls) == at_call:
            raise KeyboardInterrupt
        return function(*arguments)

    return pressed


def test_ctrl_c_gives_no_parameters_and_no_intervals():
    with pytest.raises(KeyboardInterrupt):
        jaxglob.curve_fit(pressing_ctrl_c(numpy_decay, 40), T, Y, [1, 2, 1])

    def residuals(p):
        return numpy_decay(T, *p) - Y

    fit = jaxglob.least_squares(jaxglob.blackbox(residuals), [1.0, 2.0, 1.0])
    with pytest.raises(KeyboardInterrupt):
        jaxglob.analysis.profile_likelihood(jaxglob.blackbox(pressing_ctrl_c(residuals, 40)), fit)


def test_a_model_that_draws_random_numbers_draws_at_each_point():
    rng, draws = np.random.default_rng(0), []

    def line(t, slope):
        draws.append(rng.normal(0, 1e-9))
        return slope * t + draws[-1]

    assert jaxglob.curve_fit(line, T, 2 * T + 0.01 * np.cos(9 * T))[0][0] == pytest.approx(2, abs=0.01)
    assert len(draws) > 20


@pytest.mark.parametrize("model", [numpy_decay, decay])
def test_the_users_float32_programs_and_a_fit_can_share_their_data(model):
    t = T.copy()
    with jax.enable_x64(False):
        first = jaxglob.curve_fit(model, t, Y, **LOCAL)[0]
        narrow = jax.jit(lambda x: x * t)
        assert narrow(2.0).dtype == np.float32
        assert_allclose([first, jaxglob.curve_fit(model, t, Y, **LOCAL)[0]], [POPT, POPT], rtol=1e-6)
