"""Noise models, derived quantities, and what a fit prints and draws. They share the solvers of test_fitting.py."""

import dataclasses
import json
import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats

import jaxglob
from jaxglob import analysis
from jaxglob.engine.result import Minima
from jaxglob.fitting.least_squares import read_noise
from jaxglob.fitting.losses import ROBUST
from jaxglob.fitting.scatter import Scatter
from tests.test_fitting import (
    DESIGN,
    NOISE,
    PCOV,
    POPT,
    START,
    TIGHT,
    T,
    Y,
    decay,
    fit_locally,
    numpy_decay,
    residuals,
    slopes,
)

IS_ROUGH = np.arange(30) % 3 == 0
MIXED = Y + 9 * NOISE * IS_ROUGH


def in_two(r):
    return {"rough": r[IS_ROUGH], "smooth": r[~IS_ROUGH]}


def two_kinds(x, y=MIXED):
    return in_two(residuals(x, y))


def misfit(x, y=MIXED):
    """The negative log-likelihood at the best two levels."""
    parts = in_two(numpy_decay(T, *x) - y).values()
    return -sum(stats.norm.logpdf(r, scale=np.sqrt(np.mean(r**2))).sum() for r in parts)


def reweighted(y=MIXED):
    """The maximum-likelihood fit by SciPy, its covariance, and the level of each point."""
    sigma = np.ones(30)
    for _ in range(40):
        popt, pcov = scipy.optimize.curve_fit(numpy_decay, T, y, POPT, sigma, jac=slopes, **TIGHT)
        parts = in_two(numpy_decay(T, *popt) - y).values()
        sigma = np.where(IS_ROUGH, *(np.sqrt(np.mean(r**2)) for r in parts))
    return popt, pcov, sigma


def with_doubt_of_levels(popt, pcov, sigma):
    """The sandwich in which each leaf has the factor (m / d)(1 + 8 / d), for m residuals and d degrees of freedom."""
    weighted = slopes(T, *popt) / sigma[:, None]
    inverse = np.linalg.inv(weighted.T @ weighted)
    spare = 1 - np.diag(weighted @ inverse @ weighted.T)
    rough, smooth, whole = (len(d) / d.sum() * (1 + 8 / d.sum()) for d in (*in_two(spare).values(), spare))
    return pcov @ (weighted.T * np.where(IS_ROUGH, rough, smooth) / whole) @ weighted @ inverse


@pytest.fixture
def pyplot():
    matplotlib.use("agg")
    yield
    matplotlib.pyplot.close("all")


def test_common_and_known_noise_have_their_likelihoods():
    common, known = fit_locally(), fit_locally(lambda x: residuals(x) / 0.08, noise="known")
    r = numpy_decay(T, *POPT) - Y
    assert_allclose([common.noise, known.noise], [np.sqrt(r @ r / 27), 1])
    twice = -2 * stats.norm.logpdf(r, scale=np.sqrt(np.mean(r**2))).sum()
    assert_allclose([common.aic, common.bic], twice + 4 * np.array([2, np.log(30)]))
    assert_allclose(
        [known.aic, known.bic], -2 * stats.norm.logpdf(r / 0.08).sum() + 3 * np.array([2, np.log(30)])
    )
    pcov = scipy.optimize.curve_fit(
        numpy_decay, T, Y, sigma=np.full(30, 0.08), absolute_sigma=True, jac=slopes, **TIGHT
    )[1]
    assert_allclose(known.covariance, pcov, rtol=1e-6)
    pinned = fit_locally(x0=POPT, bounds=[(0, 9), (0, 9), (POPT[2], POPT[2])])
    assert_allclose(pinned.aic, common.aic - 2)
    assert np.isnan(fit_locally(loss="huber").aic)


def two_slopes(x):
    return jnp.concatenate(list(in_two(slopes(T, *x)).values()))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": "2-point"},
        {"jac": two_slopes},
        {"fun": jaxglob.blackbox(lambda x: in_two(numpy_decay(T, *x) - MIXED))},
        {"fun": jaxglob.blackbox(lambda x: in_two(numpy_decay(T, *x) - MIXED)), "jac": two_slopes},
    ],
)
def test_separate_levels_maximise_the_likelihood(options):
    fit, (popt, pcov, sigma) = fit_locally(**{"fun": two_kinds} | options, noise="separate"), reweighted()
    assert_allclose(fit.x, popt, rtol=1e-6)
    assert_allclose(fit.covariance, with_doubt_of_levels(popt, pcov, sigma), rtol=1e-5)
    assert_allclose([fit.noise["rough"], fit.noise["smooth"]], sigma[:2], rtol=1e-6)
    assert_allclose(fit.aic, 2 * misfit(popt) + 2 * 5)
    assert_allclose(fit.fun, 30 * stats.gmean(sigma**2))
    assert json.loads(json.dumps(fit.to_dict()))["noise"].keys() == {"rough", "smooth"}


def test_the_profile_follows_the_noise():
    fit = fit_locally(two_kinds, noise="separate")
    end = analysis.profile_likelihood(two_kinds, fit, variables=1).upper[1]
    least = scipy.optimize.minimize(lambda p: misfit([p[0], end, p[1]]), POPT[::2]).fun
    threshold = stats.f.ppf(0.95, 1, 27) * fit.stderr[1] / reweighted()[1][1, 1] ** 0.5
    assert_allclose(2 * (least - misfit(fit.x)), 30 * np.log1p(threshold / 27), rtol=1e-3)
    with pytest.raises(ValueError, match="noise='separate'"):
        analysis.profile_likelihood(two_kinds, fit, noise="common")

    def line(x):
        return (DESIGN @ x - Y) / 0.3

    fit = fit_locally(line, noise="known")
    end = analysis.profile_likelihood(line, fit, variables=1).upper[1]
    assert_allclose(end - fit.x[1], stats.norm.ppf(0.975) * fit.stderr[1], rtol=1e-3)


def test_a_leaf_that_is_fitted_exactly():
    idle = fit_locally(lambda x: (residuals(x), jnp.zeros(2), jnp.zeros(0)), noise="separate")
    assert_allclose(idle.x, POPT, rtol=1e-6)
    assert_allclose(idle.stderr, np.sqrt(np.diag(PCOV)), rtol=0.01)
    short = fit_locally(lambda x: (residuals(x), x[2] - 0.45), np.array([2.5, 1.3, 0.4501]), noise="separate")
    assert short.success and not np.isfinite(short.stderr).any() and "too few data" in repr(short)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"noise": 0.1}, "divide"), ({"noise": "separate", "loss": "huber"}, "linear loss")],
)
def test_a_mistake_in_noise_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        fit_locally(**options)


def test_the_concentrated_likelihood_has_its_exact_hessian():
    vector = read_noise("separate")

    def plain(r):
        return 5 * jnp.mean(r[:2] ** 2) ** 0.4 * jnp.mean(r[2:] ** 2) ** 0.6

    functions = plain, lambda r: jnp.sum(vector((r[:2], r[2:]), jnp) ** 2)
    assert_allclose(*(jax.jit(jax.hessian(function))(Y[:5] - 2) for function in functions), rtol=1e-10)


@pytest.mark.crossing
def test_the_reports_work_under_jit_and_vmap():
    def half_life(x):
        return np.log(2) / x[1]

    def solve(y):
        fit = fit_locally(two_kinds, args=(y,), noise="separate")
        return fit, fit.derived(half_life)

    data = numpy_decay(T, *POPT) + np.random.default_rng(1).normal(
        0, np.where(IS_ROUGH, 0.3, 0.05), (1000, 30)
    )
    fits, derived = jax.jit(jax.vmap(solve))(data)
    one, its_derived = solve(data[3])
    for ours, wanted in (
        ((fits.noise, fits.aic, fits.bic), (one.noise, one.aic, one.bic)),
        (derived, its_derived),
    ):
        jax.tree.map(lambda a, b: assert_allclose(a[3], b, rtol=1e-6), ours, wanted)
    assert_allclose(fits.derived(half_life), derived)
    covered = np.abs(derived.value - half_life(POPT)) < stats.t.ppf(0.975, 27) * derived.stderr
    assert 0.92 < covered.mean() < 0.97


def test_derived_quantities_follow_the_covariance():
    fit = fit_locally(lambda p: residuals([p["a"], *p["rest"]]), {"a": 1.0, "rest": np.ones(2)})
    value, stderr = fit.derived(lambda p: {"curve": decay(T, p["a"], *p["rest"]), "same": p, "one": 1})
    assert_allclose(value["curve"], numpy_decay(T, *POPT), rtol=1e-7)
    assert_allclose(stderr["curve"] ** 2, np.diag(slopes(T, *POPT) @ PCOV @ slopes(T, *POPT).T), rtol=1e-6)
    jax.tree.map(assert_allclose, stderr["same"], fit.stderr)
    assert stderr["one"] == 0
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        fit.derived(lambda p: np.log(p["a"]))


def test_derived_quantities_of_variables_without_an_error():
    held = fit_locally(bounds=[(0, 9), (0, 9), (0.6, 9)])
    assert_allclose(held.derived(lambda x: (x[2], x[0] + x[2])).stderr, [np.nan, held.stderr[0]])
    lost = fit_locally(lambda x: decay(T, x[0] * x[2], x[1], 0.5) - Y)
    pcov = scipy.optimize.curve_fit(lambda t, a, k: numpy_decay(t, a, k, 0.5), T, Y, **TIGHT)[1]
    stderr = lost.derived(lambda x: (x[0] * x[2], x[0] + 2 * x[2], x[0])).stderr
    assert_allclose(stderr, [pcov[0, 0] ** 0.5, np.inf, np.inf], rtol=1e-5)


def test_a_black_box_keeps_float64_in_what_is_derived():
    with jax.enable_x64(False):
        fit = fit_locally(jaxglob.blackbox(lambda x: numpy_decay(T, *x) - Y))
        value, stderr = fit.derived(lambda x: x)
    assert_allclose([value, stderr], [fit.x, fit.stderr], rtol=1e-12)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("f_scale", [0.02, 2])
def test_robust_intervals_cover_the_truth_or_are_unknown(loss, f_scale):
    """The noise is 1, and the design orthonormal. Reweighting finds the fits, for which the errors are ours."""
    design = np.linalg.qr(DESIGN)[0]
    data = np.random.default_rng(0).normal(size=(300, 30))
    x = data @ design
    for _ in range(100):
        weights = ROBUST[loss].weight(np, ((data - x @ design.T) / f_scale) ** 2)
        x = np.linalg.solve(design.T * weights[:, None] @ design, (weights * data @ design)[..., None])[
            ..., 0
        ]
    for noise in ("common", "known"):
        vector = read_noise(noise, loss, f_scale)
        found = [Scatter.of(vector, r, np.int32(3), np) for r in data - x @ design.T]
        is_sound, variance = np.array([(each.is_sound, each.variance) for each in found]).T
        if loss == "cauchy" and f_scale < 1:
            assert not is_sound.any()
        else:
            assert (
                is_sound.all() and 0.92 < np.mean(x**2 < stats.f.ppf(0.95, 1, 27) * variance[:, None]) < 0.98
            )


def test_a_small_f_scale_gives_usable_errors_or_a_reason():
    assert_allclose(
        fit_locally(x0=POPT, loss="huber", f_scale=1e-3).stderr, 1.25 * np.sqrt(np.diag(PCOV)), rtol=0.3
    )
    fading = fit_locally(x0=POPT, loss="cauchy", f_scale=1e-3)
    assert (
        np.isnan(fading.stderr).all()
        and np.isnan(fading.noise)
        and "f_scale is below the noise" in repr(fading)
    )


def with_minima(fit, rows, excess):
    """As if the search had also found these minima, so much worse in chi-square."""
    x, values = np.zeros((32, 3)), np.full(32, np.inf)
    x[: 1 + len(rows)] = [fit.x, *rows]
    values[: 1 + len(rows)] = fit.fun * (1 + np.array([0, *excess]) / int(fit.dof))
    return dataclasses.replace(fit, minima=Minima(x, values, np.int32(1 + len(rows))))


def test_a_printed_fit_lists_its_rivals():
    fit = fit_locally()
    assert "cannot tell" not in repr(fit) and "exactly as well" not in repr(fit)
    a, b, c = fit.x.tolist()
    rows = [(b, a, c), (c, b, a), (a + 1e-3, b, c), (7, a, c), (a, 7, c), (a, b, 8)]
    text = repr(with_minima(fit, rows, [0, 1e-9, 0.1, 2.3, 2.3, 12])).split("\n\n")
    assert text[-2].startswith("2 other minima fit exactly as well")
    assert text[-1].splitlines()[1:] == [
        "  row 5 of minima (and 1 equal to it), worse by 2.3 in chi-square: x[1]=7"
    ]
    many = repr(with_minima(fit, [(a, 2 + i, c) for i in range(20)], np.linspace(1, 5, 20)))
    assert many.endswith("and 16 more") and len(many.splitlines()) < 22


def test_a_fit_pickled_without_the_newer_fields_still_works():
    old = fit_locally()
    for name in ("noise", "aic", "bic", "_details", "_noise_model"):
        del vars(old)[name]
    old = pickle.loads(pickle.dumps(old))
    assert repr(jax.tree.map(np.asarray, old)) == repr(old) and old.to_dict()["aic"] is None
    assert analysis.profile_likelihood(residuals, old, variables=0).lower[0] < old.x[0]
    with pytest.raises(ValueError, match="Fit it again"):
        old.derived(jnp.sum)


def test_the_band_of_a_linear_fit_is_students(pyplot):
    def model(t, x):
        return jnp.polyval(x[::-1], t)

    fit = fit_locally(lambda x: model(T, x) - Y, START)
    ax = analysis.plot_fit(model, T, Y, fit=fit, confidence=0.9, sigma=0.5)
    (below,), leverage = ax.child_axes, np.sum(np.linalg.qr(DESIGN)[0] ** 2, axis=1)
    reach = stats.t.ppf(0.95, 27) * np.sqrt(leverage[0] * fit.fun / 27)
    for axes, wanted in ((ax, fit.x[0] + reach), (below, reach / 0.5)):
        outline = axes.collections[-1].get_paths()[0].vertices
        assert_allclose(outline[outline[:, 0] == 0, 1].max(), wanted)
    ax.figure.canvas.draw()


def test_the_waterfall_has_a_point_for_each_search(pyplot):
    fit = with_minima(fit_locally(), [START, 2 * START, 3 * START], [2, 30, 500])
    with pytest.raises(ValueError, match="hits"):
        analysis.plot_minima(dataclasses.replace(fit, info={}))
    hits = np.pad([5, 2, 0, 3], (0, 28))
    ax = analysis.plot_minima(dataclasses.replace(fit, info={"searches": np.int32(12), "hits": hits}))
    assert_allclose(ax.lines[0].get_ydata(), np.repeat(fit.minima.fun - fit.fun, hits))
    assert ax.get_title().startswith("5 of 12") and ax.get_xlim()[1] > 12
    ax.figure.canvas.draw()
