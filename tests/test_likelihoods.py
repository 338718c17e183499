"""Fits by maximum likelihood, counts and priors."""

import json
import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxglob
from jaxglob import analysis
from jaxglob.fitting.least_squares import read_noise
from jaxglob.fitting.priors import Scored
from tests.test_fitting import DESIGN, LOCAL, POPT, START, T, Y, fit_locally, normal, numpy_decay, residuals

GUESS = {"mean": 0.0, "sd": 1.0}
POSITIVE = {"sd": (1e-3, 99)}
COUNTS = np.random.default_rng(0).poisson(20 * np.exp(-1.2 * T)).astype(float)


def likeliest(fun=normal, x0=GUESS, **options):
    usual = {"args": (Y,), "bounds": POSITIVE} if x0 is GUESS else {}
    return jaxglob.maximum_likelihood(fun, x0, **LOCAL | usual | options)


def test_a_normal_sample_has_its_closed_forms():
    fit, exact = likeliest(size=30), Y.std() / np.sqrt([30, 60])
    assert_allclose([fit.x["mean"], fit.x["sd"]], [Y.mean(), Y.std()], rtol=1e-7)
    assert_allclose(fit.covariance, np.diag(exact**2), atol=1e-8)
    assert_allclose([fit.aic, fit.bic], 2 * fit.fun + 2 * np.array([2, np.log(30)]))
    assert_allclose(fit.derived(lambda p: p["sd"] ** 2).stderr, 2 * Y.std() * exact[1], rtol=1e-6)
    assert fit.dof == 28 and "bic" in repr(fit) and repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    unsized = likeliest()
    assert "bic" not in repr(unsized) and json.loads(json.dumps(unsized.to_dict()))["bic"] is None
    with pytest.raises(ValueError, match="profile_likelihood"):
        fit.bootstrap(10)


def test_profiles_and_bands_follow_the_normal_law():
    matplotlib.use("agg")
    fit, z = likeliest(), stats.norm.ppf(0.975)
    end = analysis.profile_likelihood(normal, fit, variables="mean", args=(Y,), bounds=POSITIVE).upper["mean"]
    assert_allclose(30 * np.log(np.mean((Y - end) ** 2) / Y.var()), z**2, rtol=1e-3)
    ax = analysis.plot_fit(lambda t, p: p["mean"] + 0 * t, T, Y, fit=fit)
    assert_allclose(ax.collections[-1].get_paths()[0].vertices[:, 1].max(), Y.mean() + z * fit.stderr["mean"])
    matplotlib.pyplot.close(ax.figure)


def test_a_rival_of_a_likelihood_is_printed():
    fit = jaxglob.maximum_likelihood(lambda x: 20 * (x[0] ** 2 - 1) ** 2 + 0.25 * x[0] - 50, bounds=[(-3, 2)])
    assert "worse by 1 in chi-square: x[0]=0.998" in repr(fit)


def test_a_constraint_takes_a_parameter_away():
    counts, whole = np.array([30.0, 50.0, 20.0]), jaxglob.Equality(lambda p: p.sum() - 1)
    fit = likeliest(lambda p: -counts @ jnp.log(p), START / 3, bounds=[(0, 1)], constraints=whole)
    assert_allclose(fit.covariance, (np.diag(fit.x) - np.outer(fit.x, fit.x)) / 100, rtol=1e-4)
    assert_allclose(fit.aic, 2 * fit.fun + 4)


def test_the_data_may_determine_a_sum_and_not_its_terms():
    fit = likeliest(lambda x: jnp.sum((x[0] + x[1] - Y) ** 2) / 2, np.zeros(2))
    assert_allclose(fit.derived(lambda x: (x.sum(), x[0])).stderr, [30**-0.5, np.inf])


def logistic(x, design, y):
    return jnp.sum(jax.nn.softplus((1 - 2 * y) * (design @ x)))


@pytest.mark.crossing(but="None")
@pytest.mark.parametrize("bounds", [None, [(-40, 40)]])
def test_a_separated_regression_is_marked(bounds):
    group = (np.arange(30) % 5 == 0).astype(float)
    design, y = np.c_[np.ones(30), T, group], (np.random.default_rng(0).random(30) < T / 4).astype(float)

    def fit(y):
        return likeliest(logistic, np.zeros(3), args=(design, y), bounds=bounds)

    ordinary = fit(y)
    chances = special.expit(design @ np.asarray(ordinary.x))
    assert_allclose(ordinary.covariance, np.linalg.inv(design.T * chances * (1 - chances) @ design))

    partly, rest = fit(np.maximum(y, group)), fit(np.where(group, 0.0, y))
    assert partly.to_dict()["notes"] == {"x[2]": "no limit"} and "levels off" in repr(partly)
    assert_allclose(partly.stderr, [*rest.stderr[:2], np.inf], rtol=1e-4)
    assert_allclose(
        partly.derived(lambda x: (x[1] + jax.nn.sigmoid(-x[2]), x[2])).stderr, partly.stderr[1:], 1e-3
    )
    wholly = fit((T > 1.5).astype(float))
    assert wholly.stderr[0] == np.inf and wholly.stderr[1] > (wholly.x[1] if bounds else 1e300)


@pytest.mark.crossing
def test_a_skewed_or_periodic_likelihood_keeps_its_errors():
    fit = likeliest(lambda x: x[0] - jnp.log(x[0]) - 2.5 * jnp.cos(x[1]), np.array([2.0, 1]))
    assert_allclose(fit.stderr, [1, 2.5**-0.5], rtol=1e-5)


def test_without_a_hessian_or_a_minimum_the_errors_are_unknown():
    box = jaxglob.blackbox(lambda x: np.sum((x[0] - Y) ** 2) / 2)
    fit = likeliest(box, np.zeros(1), priors={0: (0, 30**-0.5)})
    assert np.isnan(fit.stderr).all() and "differentiate fun twice" in repr(fit)
    assert_allclose([fit.x[0], fit.aic], [Y.mean() / 2, 2 * box(fit.x) + 2], rtol=1e-6)
    assert analysis.profile_likelihood(box, fit).upper[0] == pytest.approx(fit.x[0] + 1.96 / 60**0.5, 1e-3)
    failed = likeliest(args=(Y * np.nan,))
    assert not failed.success and "error unknown" in repr(failed)


@pytest.mark.crossing
def test_a_likelihood_under_jit_and_vmap_covers_the_truth():
    def solve(y, width):
        return likeliest(args=(y,), size=200, priors={"mean": (0, width)})

    rng = np.random.default_rng(0)
    truth = rng.normal(0, 0.1, 2000)
    data = truth[:, None] + rng.normal(size=(2000, 200))
    fits, one = jax.jit(jax.vmap(solve, (0, None)))(data, 0.1), solve(data[3], 0.1)
    jax.tree.map(
        lambda a, b: assert_allclose(a[3], b, rtol=1e-6), (fits.stderr, fits.bic), (one.stderr, one.bic)
    )
    assert 0.93 < np.mean(np.abs(fits.x["mean"] - truth) < 1.96 * fits.stderr["mean"]) < 0.97


@pytest.mark.parametrize("xp", [np, jnp])
def test_poisson_residuals_are_the_deviance_with_finite_slopes(xp):
    counts = np.array([0, 0, 0, 3, 3, 3, 3, 3, 3, 1e6])
    mean = np.array([0, 1e-300, 2, 1e-20, 2.86, 3, 3 + 1e-9, 3.16, 1e9, 1e6 + 1])
    function = jaxglob.poisson_residuals if xp is np else jax.jit(jaxglob.poisson_residuals)
    r = function(mean, counts)
    deviance = np.sign(mean - counts) * np.sqrt(np.abs(2 * special.kl_div(counts, mean)))
    assert_allclose(r, [*deviance[:6], 1e-9 / 3**0.5, *deviance[7:9], 1e-3], rtol=1e-6, atol=1e-100)
    assert np.isnan(function(np.array([-1.0, -1]), np.array([0, 2]))).all()
    if xp is jnp:
        slopes = jax.jit(jax.grad(lambda mean: function(mean, counts).sum()))(mean)
        assert_allclose((r * slopes)[2:], 1 - counts[2:] / mean[2:], rtol=1e-6)
        assert np.isfinite(slopes).all() and slopes[5] == pytest.approx(3**-0.5)


def of_counts(x, counts):
    return jaxglob.poisson_residuals(x[0] * jnp.exp(-x[1] * T), counts)


def test_counts_by_least_squares_maximise_the_poisson_likelihood():
    fit = fit_locally(of_counts, START[:2], args=(COUNTS,), noise="known")
    exact = likeliest(
        lambda x: jnp.sum(x[0] * jnp.exp(-x[1] * T) - COUNTS * (jnp.log(x[0]) - x[1] * T)), START[:2]
    )
    assert_allclose(fit.x, exact.x, rtol=1e-6)
    assert_allclose(fit.stderr, exact.stderr, rtol=0.1)


def test_a_negative_count_is_named():
    with pytest.raises(ValueError, match="negative, but entry 1 is -2"):
        jaxglob.poisson_residuals(1.0, [3, -2])
    with pytest.raises(ValueError, match="negative"):
        fit_locally(of_counts, START[:2], args=(COUNTS - 1,), noise="known")


def line(x, y=Y):
    return DESIGN @ x[:3] - y


@pytest.mark.crossing(but="common")
@pytest.mark.parametrize("noise", ["common", "known", "separate", "serial"])
def test_the_fitted_noise_does_not_scale_a_prior(noise):
    """The data do not feel the last variable, so its prior is all that is known of it."""
    plain, fit = (
        fit_locally(line, noise=noise),
        fit_locally(line, np.ones(4), noise=noise, priors={3: (7, 0.047)}),
    )
    assert_allclose(fit.x, [*plain.x, 7], rtol=1e-5)
    assert_allclose(fit.stderr, [*plain.stderr, 0.047], rtol=1e-5)
    assert fit.dof == 27 and fit.residuals.shape == (30,)


@pytest.mark.crossing(but="exact|black")
@pytest.mark.parametrize("way", ["exact", "2-point", "black box"])
def test_a_fit_with_priors_is_the_mode_of_the_posterior(way):
    def misfit(x):
        return 15 * np.log(np.sum((numpy_decay(T, *x) - Y) ** 2)) + ((x[1] - 1.2) / 0.03) ** 2 / 2

    fun = jaxglob.blackbox(lambda x: numpy_decay(T, *x) - Y) if way == "black box" else residuals
    fit = fit_locally(fun, jac=way if way == "2-point" else "auto", priors={"x[1]": (1.2, 0.03)})
    mode = scipy.optimize.minimize(misfit, POPT, method="Nelder-Mead", tol=1e-11).x
    assert_allclose(fit.x, mode, rtol=1e-6)
    jacobian = np.asarray(jax.jacfwd(residuals)(mode)) / float(fit.noise)
    assert_allclose(
        fit.covariance, np.linalg.inv(jacobian.T @ jacobian + np.diag([0, 0.03**-2, 0])), rtol=1e-4
    )
    if way == "exact":
        end = analysis.profile_likelihood(fun, fit, variables=1).upper[1]
        assert_allclose(end - fit.x[1], 2 * fit.stderr[1], rtol=0.1)


@pytest.mark.crossing
def test_the_default_search_reaches_a_narrow_prior_in_a_wide_box():
    def wave(p):
        return p["height"] * jnp.sin(p["frequency"] * T) - (2 * np.sin(17 * T) + Y - numpy_decay(T, *POPT)), p

    bounds = {"height": (0, 1000), "frequency": (0, 22)}
    fit = jaxglob.least_squares(wave, bounds=bounds, has_aux=True, priors={"height": (2, 1e-4)})
    assert fit.confirmed and fit.aux["frequency"] == pytest.approx(17, abs=0.02)
    assert_allclose(fit.stderr["height"], 1e-4, rtol=1e-3)


def test_the_priors_of_unknown_noise_have_a_finite_slope_everywhere():
    value = jax.jit(jax.grad(lambda p: jnp.sum(read_noise("common")(Scored(Y, p), jnp) ** 2)))
    assert_allclose([value(np.zeros(1)), value(np.ones(1))], [[0], [Y @ Y * np.exp(1 / 30) / 15]])
    assert 0 < value(np.array([1e9]))[0] < np.inf


def test_priors_take_nested_names_arrays_and_entries():
    x0 = {"layer": {"width": np.zeros(2)}, "rate": np.zeros(2)}
    priors = {"layer": {"width": ([1, 2], 0.5)}, "rate[1]": (3, 2), "rate": {0: (4, 1)}}
    fit = likeliest(lambda p: 0 * p["rate"][0], x0, priors=priors)
    assert_allclose(jax.tree.leaves((fit.x, fit.stderr)), [[1, 2], [4, 3], [0.5, 0.5], [1, 2]], rtol=1e-6)


@pytest.mark.parametrize("solve", [jaxglob.least_squares, jaxglob.maximum_likelihood])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"rat": (1, 1)}}, "names 'rat'.*Did you mean 'rate'"),
        ({"priors": {"rate[2]": (1, 1)}}, r"shape \(2,\)"),
        ({"priors": {"rate": (np.ones(3), 1)}}, r"its shape \(2,\)"),
        ({"priors": {"rate": (1, 0)}}, "width above 0"),
        ({"priors": {"rate": 1}}, r"pair \(mean, width\)"),
        ({"priors": [(1, 1)]}, "dict"),
        ({"priors": {"rate": (1, 1)}, "jac": True}, "jac of your own"),
        ({"prior": {}}, "priors="),
    ],
)
def test_a_mistake_in_priors_is_named(solve, options, words):
    for fun in (lambda p: p["rate"].sum(), jaxglob.blackbox(lambda p: p["rate"].sum(), catch=Exception)):
        with pytest.raises((TypeError, ValueError), match=words):
            solve(fun, {"rate": np.ones(2)}, **options)


@pytest.mark.parametrize("has_aux", [False, True])
def test_priors_do_not_hide_a_mistake_in_has_aux(has_aux):
    with pytest.raises(TypeError, match="has_aux=True"):
        likeliest(lambda x: x[0] if has_aux else (x[0], x), START, has_aux=has_aux, priors={0: (0, 1)})


def test_a_robust_loss_takes_priors_if_the_noise_is_known():
    options = {"x0": np.ones(4), "loss": "huber", "priors": {3: (7, 0.047)}}
    assert_allclose(fit_locally(line, noise="known", **options).stderr[3], 0.047)
    with pytest.raises(ValueError, match="noise='known'"):
        fit_locally(line, **options)


def test_a_number_in_a_dict_of_bounds_fixes_its_variable():
    fit = jaxglob.maximum_likelihood(normal, args=(Y,), bounds={"mean": (-9, 9), "sd": 2}, **LOCAL)
    assert fit.x["sd"] == 2 and fit.to_dict()["notes"] == {"sd": "fixed"}
    assert_allclose([fit.stderr["mean"], fit.aic], [2 / 30**0.5, 2 * fit.fun + 2])
