"""Most fits here are one local search from x0, since their subject is what comes after the search."""

import json
import os
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxglob
from benchmarks.fits import nist
from jaxglob import analysis
from jaxglob.fitting.losses import ROBUST
from jaxglob.fitting.noise import Noise

LOCAL = {"method": jaxglob.Multistart(starts=1, lanes=1)}
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, T.size)
START = np.array([1.0, 1.0, 1.0])
DESIGN = np.stack([np.ones_like(T), T, T**2], axis=1)


def decay(t, height, rate, offset):
    return height * jnp.exp(-rate * t) + offset


def numpy_decay(t, height, rate, offset):
    return height * np.exp(-rate * t) + offset


def slopes(t, height, rate, offset):
    xp = jnp if isinstance(rate, jax.Array) else np
    return xp.stack([xp.exp(-rate * t), -height * t * xp.exp(-rate * t), xp.ones_like(t)], axis=1)


Y = numpy_decay(T, 2.5, 1.3, 0.5) + NOISE
POPT, PCOV = scipy.optimize.curve_fit(numpy_decay, T, Y, jac=slopes, **TIGHT)


def residuals(x, y=Y):
    return decay(T, *x) - y


def fit_locally(fun=residuals, x0=START, **options):
    return jaxglob.least_squares(fun, x0, **LOCAL | options)


def test_a_fit_agrees_with_scipy():
    fit = fit_locally()
    assert isinstance(fit, jaxglob.Result) and fit.success and fit.dof == 27 and fit.nfev < 15
    assert_allclose(fit.x, POPT, rtol=1e-8)
    assert_allclose(fit.covariance, PCOV, rtol=1e-7)
    assert_allclose(fit.stderr, np.sqrt(np.diag(PCOV)), rtol=1e-7)
    assert_allclose(fit.residuals, residuals(fit.x), atol=1e-14)
    assert_allclose(fit.fun, np.sum(fit.residuals**2), rtol=1e-13)


def test_the_default_finds_a_frequency_that_a_local_fit_misses():
    def wave(x):
        return x[0] * jnp.sin(x[1] * T + x[2]) - (2 * np.sin(17 * T + 1) + NOISE)

    bounds = [(0, 100), (0, 22), (-3.2, 3.2)]
    assert fit_locally(wave, bounds=bounds).fun > 10
    for key in range(3):
        assert_allclose(jaxglob.least_squares(wave, START, bounds=bounds, key=key).x, [2, 17, 1], atol=0.05)


def test_the_default_survives_a_model_without_slope_or_value_in_places():
    def step(x):
        return jnp.where(x[2] > T, x[0], jnp.sqrt(x[1])) - (np.where(T < 2.95, 1, 2) + NOISE)

    bounds = [(-9, 9), (-9, 9), (0, 4)]
    fit = jaxglob.least_squares(step, np.array([5.0, -1, 1]), bounds=bounds)
    assert T[21] < fit.x[2] <= T[22] and fit.stderr[2] == np.inf
    assert_allclose(fit.x[:2], [1 + NOISE[:22].mean(), (2 + NOISE[22:].mean()) ** 2])


@pytest.mark.crossing
def test_the_default_takes_integers_starts_and_lanes_by_differences():
    def wave(x):
        return x[0] * np.sin(x[1] * T + x[2]) - 2 * np.sin(17 * T + 1)

    options = {
        "bounds": [(0, 9), (0, 22), (-3, 3)],
        "integrality": [False, True, False],
        "starts": [START, 2 * START],
    }
    method = jaxglob.Auto(lanes=2, patience=1)
    for key in range(10):
        fit = jaxglob.least_squares(
            jaxglob.blackbox(wave), method=method, max_evals=10**6, key=key, **options
        )
        assert fit.status == jaxglob.Status.CONVERGED and fit.to_dict()["notes"] == {"x[1]": "integer"}
        assert_allclose(fit.x, [2, 17, 1], rtol=1e-7)


def test_the_default_ends_on_a_linear_model():
    fit = jaxglob.least_squares(lambda x: DESIGN @ x - Y, START)
    assert fit.confirmed
    assert_allclose(fit.x, np.linalg.lstsq(DESIGN, Y)[0])


def test_of_mirror_minima_the_start_decides():
    def peak(x):
        return x[0] * jnp.exp(-(((T - x[1]) / x[2]) ** 2)) - (3 * np.exp(-((T - 2) ** 2)) + 1e-6 * NOISE)

    for key, sign in enumerate([1, -1, 1, -1]):
        fit = jaxglob.least_squares(peak, np.array([1, 1, sign * 2.0]), key=key)
        assert_allclose(fit.x, [3, 2, sign], rtol=1e-5)


def test_the_alias_of_a_period_does_not_displace_the_guess():
    """At whole times, periods of 40 and 40 / 39 fit equally well, with sines of opposite signs."""
    t = np.arange(1.0, 61.0)

    def cycle(x):
        return x[0] * jnp.cos(2 * np.pi * t / x[1]) + x[2] * jnp.sin(2 * np.pi * t / x[1])

    data = cycle([1.0, 40, 1]) + np.random.default_rng(0).normal(0, 0.05, t.size)
    starts = np.array([[1, 40 / 39, -1]])
    fit = jaxglob.least_squares(lambda x: cycle(x) - data, np.array([1, 38, -1.5]), starts=starts)
    assert_allclose(fit.x, [1, 40, 1], rtol=0.05)


def test_pytrees_print_by_name_and_convert_to_json():
    def parts(p):
        r = residuals([p["term"]["height"], p["term"]["rate"], p["offset"]])
        return {"early": r[:10].reshape(2, 5), "late": r[10:]}, {"note": p["offset"]}

    x0 = {"term": {"height": 1.0, "rate": 1.0}, "offset": 1.0}
    fit = fit_locally(parts, x0, has_aux=True, bounds={"offset": (0.6, 2)})
    assert fit.residuals["early"].shape == (2, 5) and fit.aux["note"] == 0.6
    rows = {line.split()[0]: line for line in repr(fit).splitlines() if line}
    assert "at lower bound" in rows["offset"]
    value, error = map(float, rows["term.rate"].split()[1:])
    assert_allclose([value, error], [fit.x["term"]["rate"], fit.stderr["term"]["rate"]], rtol=5e-3)

    data = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert data["x"]["offset"] == 0.6 and data["stderr"]["offset"] is None and data["status"] == "CONVERGED"
    assert data["notes"] == {"offset": "at lower bound"} and data["minima"]["fun"] == [data["fun"]]
    assert data["history"]["fun"][-1] == data["fun"]
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.parametrize(
    ("limits", "error", "note"), [((0.6, 0.6), 0, "fixed"), ((0.6, 1e12), np.nan, "at lower bound")]
)
def test_the_errors_hold_a_variable_that_cannot_move(limits, error, note):
    fit = fit_locally(x0=np.array([1, 1, 0.6]), bounds=[(0, 1e12), (0, 1e12), limits])
    popt, pcov = scipy.optimize.curve_fit(lambda t, a, k: numpy_decay(t, a, k, 0.6), T, Y, **TIGHT)
    assert fit.dof == 28 and fit.to_dict()["notes"] == {"x[2]": note}
    assert_allclose(fit.x, [*popt, 0.6], rtol=1e-7)
    assert_allclose(fit.covariance[:2, :2], pcov, rtol=1e-5)
    assert_allclose(fit.stderr[2], error)


@pytest.mark.parametrize("jac", ["auto", "2-point"])
@pytest.mark.parametrize("noise", [1, 0])
def test_an_unidentifiable_parameter_has_an_infinite_error(jac, noise):
    y = 3 * np.exp(-1.3 * T) + noise * NOISE
    fit = fit_locally(lambda x: x[0] * jnp.exp(x[2] - x[1] * T) - y, jac=jac)
    pcov = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, 3 * np.exp(-1.3 * T) + NOISE)[1]
    assert np.isinf(fit.stderr).tolist() == [True, False, True] and fit.dof == 28
    assert_allclose(fit.stderr[1], noise * pcov[1, 1] ** 0.5, rtol=1e-4, atol=1e-9)
    assert "The data do not determine it" in repr(fit)


def test_an_unused_variable_and_too_few_data_have_infinite_errors():
    assert np.isinf(fit_locally(lambda x: decay(T, x[0], x[1], 0.5) - Y).stderr).tolist() == [
        False,
        False,
        True,
    ]
    exact = fit_locally(lambda x: residuals(x)[::10])
    assert exact.fun < 1e-25 and np.isinf(exact.stderr).all() and "too few data" in repr(exact)


def test_what_a_module_only_carries_has_no_error():
    class Decay(pytest.importorskip("equinox").Module):
        values: jax.Array
        curve: object

    fit = fit_locally(lambda model: model.curve(T, *model.values) - Y, Decay(jnp.ones(3), decay))
    assert_allclose(fit.stderr.values, np.sqrt(np.diag(PCOV)), rtol=1e-7)
    assert fit.stderr.curve is None and "values[2]" in repr(fit)
    assert json.loads(json.dumps(fit.to_dict()))["minima"]["x"]["values"] == [fit.x.values.tolist()]


def test_units_change_nothing():
    units = np.array([1e-12, 1e9, 1.0])
    fit = fit_locally(lambda x: 1e-20 * residuals(x / units), START * units)
    assert_allclose(fit.x / units, POPT, rtol=1e-8)
    assert_allclose(fit.stderr / units, np.sqrt(np.diag(PCOV)), rtol=1e-7)


def test_complex_residuals_count_as_two():
    fit = fit_locally(lambda x: jax.lax.complex(residuals(x)[:15], residuals(x)[15:]))
    assert_allclose(fit.covariance, PCOV, rtol=1e-7)


@pytest.mark.parametrize("loss", ROBUST)
def test_robust_losses_are_scipys(loss):
    y = Y + 3 * (np.arange(30) % 9 == 4)
    options = {"loss": loss, "f_scale": 0.1}
    theirs = scipy.optimize.least_squares(lambda x: numpy_decay(T, *x) - y, POPT, **options, **TIGHT)
    fit = fit_locally(
        x0=POPT, args=(y,), jac=(lambda x, _: slopes(T, *x)) if loss == "cauchy" else "auto", **options
    )
    assert_allclose(fit.fun, 2 * theirs.cost, rtol=1e-12)
    assert_allclose(fit.x, theirs.x, rtol=1e-6)
    assert_allclose(fit.residuals, residuals(fit.x, y), atol=1e-14)
    assert_allclose(fit.stderr, np.sqrt(np.diag(PCOV)), rtol=0.7)

    vector, r = Noise.read(loss, 0.1), np.array([-3, -0.05, 0, 0.2])
    pull = jax.grad(lambda r: jnp.sum(vector(r, jnp) ** 2) / 2)
    pulls, firmness = jax.jit(lambda r: jax.jvp(pull, (r,), (jnp.ones(4),)))(r)
    assert_allclose([vector.pulls(r, np), vector.curvatures(r, np)], [pulls, firmness], rtol=1e-9, atol=1e-14)


def test_an_active_constraint_removes_a_direction():
    options = {"constraints": [jaxglob.Inequality(lambda x: jnp.array([x[0] + x[2] - 2.8, x[1] - 9]))]}
    fit = fit_locally(**options)
    popt, pcov = scipy.optimize.curve_fit(lambda t, a, k: numpy_decay(t, a, k, 2.8 - a), T, Y, **TIGHT)
    assert fit.dof == 28 and set(fit.to_dict()["notes"]) == {"x[0]", "x[2]"} and fit.nfev < 80
    assert_allclose(fit.x[:2], popt, rtol=1e-4)
    assert_allclose(fit.stderr, np.sqrt(np.diag(pcov))[[0, 1, 0]], rtol=1e-3)


@pytest.mark.parametrize(
    ("budget", "jac"), [(None, "auto"), (25, "auto"), (7, "auto"), (1, "auto"), (None, "given")]
)
def test_a_black_box_counts_the_calls_for_its_errors(budget, jac):
    points = []

    def simulator(x):
        points.append(x.copy())
        return numpy_decay(T, *x) - Y

    jac = (lambda x: slopes(T, *x)) if jac == "given" else jac
    upper = POPT[1] + 1e-6
    fit = fit_locally(
        jaxglob.blackbox(simulator), max_evals=budget, jac=jac, bounds=[(0, 9), (0, upper), (0, 9)]
    )
    assert fit.nfev == len(points) <= (budget or 100) and max(x[1] for x in points) <= upper
    if budget is None:
        assert_allclose(fit.covariance, PCOV, rtol=1e-5)
    assert np.isnan(fit.stderr).all() == (budget in (1, 7))


@pytest.mark.crossing
def test_under_jit_vmap_and_grad_a_linear_fit_has_its_closed_form():
    def solve(y, stretch):
        return fit_locally(lambda x: (DESIGN * stretch) @ x - y)

    def closed(y, stretch):
        inverse = jnp.linalg.inv((DESIGN * stretch).T @ (DESIGN * stretch))
        x = inverse @ (DESIGN * stretch).T @ y
        return x, jnp.sqrt(jnp.diag(inverse) * jnp.sum(((DESIGN * stretch) @ x - y) ** 2) / 27)

    def with_slopes(function):
        def figure(y, stretch):
            x, stderr = function(y, stretch)
            return x[1] + 10 * stderr[2]

        return jax.jit(jax.vmap(jax.value_and_grad(figure, (0, 1)), (0, None)))(np.array([Y, Y[::-1]]), 1.5)

    ours = with_slopes(lambda *problem: ((fit := solve(*problem)).x, fit.stderr))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-9), ours, with_slopes(closed))


@pytest.mark.crossing
def test_one_bad_member_spoils_no_batch_in_float32():
    t, data = T.astype(np.float32), np.array([Y, np.where(T[7] == T, np.nan, Y)], np.float32)
    fits = jax.vmap(
        lambda y: fit_locally(lambda x: decay(t, *x) - y, START.astype(np.float32), jac="3-point")
    )(data)
    assert fits.covariance.dtype == np.float32 and fits.success.tolist() == [True, False]
    assert_allclose(fits.stderr[0], np.sqrt(np.diag(PCOV)), rtol=1e-2)
    assert np.isnan(fits.stderr[1]).all() and "(at 7)" in fits.message[1] and "stderr" in repr(fits)
    assert json.loads(json.dumps(fits.to_dict()))["notes"][0] == {}


def test_nan_in_the_data_is_named():
    y = np.where(np.isin(np.arange(30), [3, 11]), np.nan, Y)
    fit = fit_locally(args=(y,))
    assert not fit.success and "2 of 30" in fit.message and "(at 3, 11)" in fit.message
    with pytest.raises(ValueError, match=r"ydata\[3\]"):
        jaxglob.curve_fit(decay, T, y)


def test_new_data_and_scales_compile_nothing(compilations):
    fit_locally(args=(Y,), loss="huber", f_scale=0.1)
    with compilations() as seen:
        fit = fit_locally(args=(2 * Y,), loss="huber", f_scale=20)
    assert seen == []
    assert_allclose(fit.x, POPT * [2, 1, 2], rtol=1e-7)


def test_a_fit_resumes_from_its_checkpoint(tmp_path):
    assert fit_locally(checkpoint=tmp_path / "fit", max_evals=3).nfev == 3
    resumed, whole = fit_locally(checkpoint=tmp_path / "fit"), fit_locally()
    assert resumed.nfev == whole.nfev and (resumed.covariance == whole.covariance).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "l1"}, "Unknown loss"),
        ({"f_scale": 0}, "positive"),
        ({"max_nfev": 9}, "max_evals"),
        ({"fscale": 1}, "f_scale"),
        ({"method": "trf"}, "Multistart"),
        ({"fun": lambda x: None}, "at least one residual"),
        ({"fun": lambda x: (x, "text")}, "has_aux"),
    ],
)
def test_least_squares_names_a_mistake(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxglob.least_squares(**{"fun": residuals, "x0": START} | options)


SIGMA = 0.05 * (1 + T)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.3, "absolute_sigma": True},
        {"sigma": SIGMA, "jac": slopes, "bounds": (0, np.inf)},
        {"sigma": np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(T, T)), "absolute_sigma": True},
        {"sigma": SIGMA, "nan_policy": "omit", "ydata": np.where(T[4] == T, np.nan, Y)},
        {"p0": [2, 1, 0], "bounds": scipy.optimize.Bounds([0, 0, -1], 9), "xdata": list(T)},
        {"f": numpy_decay, "sigma": SIGMA},
    ],
)
def test_curve_fit_agrees_with_scipy(options):
    options = {"f": decay, "xdata": T, "ydata": Y} | options | TIGHT
    popt, pcov = scipy.optimize.curve_fit(**options | {"f": numpy_decay})
    with jax.enable_x64(False):
        ours = jaxglob.curve_fit(**options, **LOCAL)
    assert type(ours[0]) is np.ndarray and ours[0].dtype == np.float64
    assert_allclose(ours[0], popt, rtol=1e-6)
    assert_allclose(ours[1], pcov, rtol=1e-4)


def test_curve_fit_takes_scipys_cap_as_a_cap():
    popt, _, info, *_ = jaxglob.curve_fit(decay, T, Y, maxfev=10**6, method="lm", full_output=True)
    assert info["nfev"] < 1000
    assert_allclose(popt, POPT, rtol=1e-7)


def test_curve_fit_warns_of_a_covariance_that_it_cannot_give():
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"popt\[0\], popt\[2\]: unidentifiable"):
        _, pcov, info, *_ = jaxglob.curve_fit(
            lambda t, a, k, b: decay(t, a * b, k, 0.5), T, Y, full_output=True, **LOCAL
        )
    assert pcov[0, 0] == np.inf and info["fvec"].shape == Y.shape


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"bounds": ([0, 0], 5)}, "3 parameters"),
        ({"sigma": np.ones(4)}, "shape"),
        ({"sigma": T}, r"sigma\[0\] is 0"),
        ({"sigma": -np.eye(30)}, "positive definite"),
        ({"ydata": Y[:, None]}, "shape"),
        ({"ydata": []}, "empty"),
        ({"f": lambda *values: 0}, "p0"),
    ],
)
def test_curve_fit_names_a_mistake(options, words):
    with pytest.raises(ValueError, match=words):
        jaxglob.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | options)


def normal(p, data):
    return jnp.sum((data - p["mean"]) ** 2 / (2 * p["sd"] ** 2) + jnp.log(p["sd"]))


def test_uncertainty_of_a_normal_sample():
    def errors(data, **options):
        return jaxglob.uncertainty(normal, {"mean": data.mean(), "sd": data.std()}, args=(data,), **options)

    plain, exact = errors(Y), Y.std() / np.sqrt([30, 60])
    assert_allclose(plain.covariance, np.diag(exact**2), atol=1e-14)
    assert "sd" in repr(plain) and plain.to_dict()["notes"] == {}
    stderr, slope = jax.jit(jax.value_and_grad(lambda scale: errors(scale * Y).stderr["sd"]))(2.0)
    assert_allclose([stderr, slope], [2 * exact[1], exact[1]])
    assert_allclose(errors(Y, bounds={"mean": (Y.mean(), 9)}).stderr["mean"], exact[0])


@pytest.mark.parametrize(
    ("fun", "notes"),
    [
        (lambda x: (x[0] * x[1] - 1 - 1e-9) ** 2 + (x[2] - 1) ** 2, ["unidentifiable"] * 2),
        (lambda x: (x[0] - 1) ** 2 - (x[1] - 1) ** 2 + (x[2] - 1) ** 2, ["not a minimum"]),
        (lambda x: jnp.sum((x - 5) ** 2), ["not a minimum"] * 3),
        (lambda x: jnp.sum(jnp.abs(x - 1) ** 0.5), ["at a kink"] * 3),
        (lambda x: jnp.sum(jnp.sqrt(-x)), ["error unknown"] * 3),
    ],
)
def test_uncertainty_gives_no_small_number_where_there_is_none(fun, notes):
    errors = jaxglob.uncertainty(fun, START)
    assert list(errors.to_dict()["notes"].values()) == notes
    assert np.sum(~np.isfinite(errors.stderr)) == len(notes)


def test_the_profile_of_a_linear_fit_is_students_interval():
    def line(x):
        return DESIGN @ x - Y

    fit = fit_locally(line)
    intervals = analysis.profile_likelihood(line, fit, confidence=0.9)
    reach = scipy.stats.t.ppf(0.95, 27) * fit.stderr
    assert_allclose([fit.x - intervals.lower, intervals.upper - fit.x], [reach, reach], rtol=1e-3)
    with pytest.raises(ValueError, match="same"):
        analysis.profile_likelihood(residuals, fit)
    with pytest.raises(ValueError, match=r"x\[0\]"):
        analysis.profile_likelihood(line, fit, variables="slope")


def test_a_profile_keeps_bounds_and_constraints_from_iterators():
    def problem(kind):
        limits = [jaxglob.Inequality(lambda x: x[1] - POPT[1] - 0.01)]
        return {"bounds": kind([(0, 9), (POPT[1] - 0.02, 9), (0, 9)]), "constraints": kind(limits)}

    intervals = analysis.profile_likelihood(
        residuals, fit_locally(x0=POPT, **problem(list)), variables=1, **problem(iter)
    )
    assert_allclose([intervals.lower[1], intervals.upper[1]], POPT[1] + [-0.02, 0.01], atol=1e-4)


def test_a_profile_is_open_where_the_data_set_no_limit():
    matplotlib.use("agg")
    y = numpy_decay(T, 2.5, 40, 0.5) + NOISE
    problem = {"args": (y,), "bounds": [(0, 9), (0, None), (0, 9)]}
    fun = jax.jit(residuals)
    fit = fit_locally(fun, **problem)
    intervals = analysis.profile_likelihood(fun, fit, variables=["x[1]"], **problem)
    assert (
        intervals.upper[1] == np.inf and np.isnan(intervals.lower[0]) and "no limit above" in repr(intervals)
    )
    at_end = np.linalg.lstsq(slopes(T, 1, intervals.lower[1], 0)[:, ::2], y)[1][0]
    assert_allclose((at_end / fit.fun - 1) * 27, scipy.stats.f.ppf(0.95, 1, 27), rtol=1e-3)

    (panel,) = analysis.plot_likelihood(intervals)
    assert panel.get_xlabel() == "x[1]" and panel.lines[1].get_ydata()[0] == intervals.threshold
    ax = analysis.plot_fit(lambda t: decay(t, *fit.x), T[::-1], y[::-1], sigma=0.05)
    assert_allclose(ax.child_axes[0].lines[0].get_ydata(), -fit.residuals[::-1] / 0.05, atol=1e-9)
    for axes in (panel, ax):
        axes.figure.canvas.draw()
        matplotlib.pyplot.close(axes.figure)


NIST = Path(os.environ.get("JAXGLOB_NIST") or Path(__file__).parents[2] / "shared" / "nist")


@pytest.mark.crossing(but="Chwirut1")
@pytest.mark.skipif(not NIST.is_dir(), reason="JAXGLOB_NIST must name the folder of NIST's files")
@pytest.mark.parametrize("name", ["Bennett5", "Chwirut1", "Eckerle4", "MGH10", "Nelson", "Rat42"])
def test_nists_certified_values(name):
    data = nist.Dataset.read(NIST, name)
    for start in data.starts:
        fit = jaxglob.least_squares(data.residuals, start)
        assert_allclose(fit.fun, data.sum_of_squares, rtol=1e-9)
        assert_allclose(fit.x, data.parameters, rtol=1e-6)
        assert_allclose(fit.stderr, data.stderr, rtol=1e-3)
