"""Whether stated 95% intervals hold the truth. The simulations solve in NumPy, and only the errors are ours."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.stats import laplace
from numpy.testing import assert_allclose
from scipy import stats

import jaxglob
from jaxglob import analysis
from jaxglob.fitting.assessing import Solution, assess
from jaxglob.fitting.least_squares import read_noise
from jaxglob.fitting.linearising import Sample
from jaxglob.fitting.scatter import Scatter
from tests.test_fitting import LOCAL, PCOV, POPT, T, Y, decay, fit_locally, residuals, slopes

RUNS = 300
LINE = np.stack([np.ones(30), np.linspace(10, 11, 30)], axis=1)
"""Its intercept and its slope are all but interchangeable."""
INVERSE = np.linalg.inv(LINE.T @ LINE)
NO_ROWS = np.zeros((0, 2))


def assessed(design, y, x, lower=-np.inf, integer=False, rows=NO_ROWS, noise="common", cuts=(), xp=np):
    """The errors of a linear fit that ended at `x`, with `rows @ x <= 0`."""
    vector = read_noise(noise)
    output, box = xp.split(design @ x - y, list(cuts)), (np.full(2, lower, float), np.full(2, np.inf))
    solution = Solution(x, *box, np.full(2, integer), 1e-6, np.True_, np.True_, 0)
    sample = Sample(output, rows @ x, vector.jacobian(output, xp.asarray(design), xp), rows)
    with np.errstate(all="ignore"):
        return assess(vector, solution, sample, None, np.zeros(len(rows), bool), xp).errors


def coverage(solve, truth, noise=1.0, design=LINE, **options):
    """The share of intervals that hold the slope. One that is not stated holds nothing."""
    data = design @ truth + noise * np.random.default_rng(0).normal(size=(RUNS, len(design)))
    misses = [abs((x := solve(y))[1] - truth[1]) / assessed(design, y, x, **options).stderr[1] for y in data]
    return np.mean(np.array(misses) < stats.t.ppf(0.975, len(design) - 2))


@pytest.mark.parametrize("inside", [0.35, 1, 2])
@pytest.mark.parametrize("limit", [{"lower": 0}, {"rows": -np.eye(2)}], ids=["bound", "inequality"])
def test_errors_hold_where_the_truth_is_near_a_limit(inside, limit):
    truth = np.array([inside * INVERSE[0, 0] ** 0.5, 20])
    assert 0.93 < coverage(lambda y: scipy.optimize.nnls(LINE, y)[0], truth, **limit) < 0.99


@pytest.mark.parametrize("error", [0.1, 0.3, 0.5, 3])
def test_errors_hold_beside_an_integer(error):
    def solve(y):
        intercept = np.round(INVERSE[0] @ LINE.T @ y)
        return np.array([intercept, np.linalg.lstsq(LINE[:, 1:], y - intercept)[0][0]])

    noise = error / INVERSE[0, 0] ** 0.5
    assert 0.92 < coverage(solve, np.array([5.0, 2]), noise, integer=[True, False]) < 0.98


def test_errors_hold_for_a_short_leaf_of_separate_noise():
    design = np.vander(np.append(np.linspace(0, 1, 5), np.linspace(0, 1, 30)), 2, increasing=True)
    leaves = np.repeat([0, 1], [5, 30])

    def solve(y):
        weights = np.where(leaves, 1, 9)
        for _ in range(30):
            x = np.linalg.solve(design.T * weights @ design, design.T * weights @ y)
            weights = ([5, 30] / np.bincount(leaves, (design @ x - y) ** 2))[leaves]
        return x

    def slope_and_error(y):
        return (x := solve(y))[1], assessed(design, y, x, noise="separate", cuts=[5]).stderr[1]

    data = np.random.default_rng(0).normal(0, np.where(leaves, 3, 1), (RUNS, 35))
    found, errors = np.array([slope_and_error(y) for y in data]).T
    assert 0.93 < np.mean(np.abs(found) < stats.t.ppf(0.975, 33) * errors) < 0.98


def biweight(z):
    left = 1 - np.minimum(z / 9, 1)
    return np.array([3 * (1 - left**3), left**2, -2 * left / 9])


@pytest.mark.parametrize("loss", ["cauchy", "arctan", biweight])
@pytest.mark.parametrize("f_scale", [0.6, 0.9, 2])
def test_errors_hold_for_a_fading_loss(loss, f_scale):
    """The noise is 1, the truth 0 and the design orthonormal. The best of several starts is the fit."""
    vector, rng = read_noise("common", loss, f_scale), np.random.default_rng(0)
    design = np.linalg.qr(np.vander(np.linspace(-1, 1, 20), 2))[0]
    data = rng.normal(size=(RUNS, 20))
    x = data @ design + rng.normal(size=(6, RUNS, 2))
    for _ in range(25):
        r = (data - x @ design.T).ravel()
        weights = (vector.pulls(r, np) / r).reshape(6, RUNS, 20) + 1e-9
        x = np.linalg.solve(design.T * weights[..., None, :] @ design, (weights * data @ design)[..., None])[
            ..., 0
        ]
    values = np.sum(vector(data - x @ design.T, np).reshape(6, RUNS, 20) ** 2, axis=2)
    x = x[values.argmin(axis=0), np.arange(RUNS)]

    found = [Scatter.of(vector, r, np.int32(2), np) for r in data - x @ design.T]
    is_sound, variance = (
        np.array([getattr(each, name) for each in found]) for name in ("is_sound", "variance")
    )
    covered = x**2 < stats.f.ppf(0.95, 1, 18) * variance[:, None]
    assert is_sound.mean() > 0.95 and 0.93 < covered[is_sound].mean() < 0.985


def test_a_bound_that_is_barely_active_leaves_the_covariance_of_a_free_fit():
    floor = POPT[2] + 1e-7
    fit = fit_locally(bounds=[(0, 9), (0, 9), (floor, 9)])
    assert fit.to_dict()["notes"] == {"x[2]": "at lower bound"} and "too small" not in repr(fit)
    assert_allclose(fit.covariance, PCOV * 27 / 28, rtol=1e-4)
    itself, curve = fit.derived(lambda x: (x, decay(T, *x))).stderr
    assert_allclose(itself, fit.stderr)
    assert_allclose(curve**2, np.diag(slopes(T, *fit.x) @ fit.covariance @ slopes(T, *fit.x).T))
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"popt\[2\]: at lower bound"):
        assert_allclose(
            jaxglob.curve_fit(decay, T, Y, bounds=([0, 0, floor], 9), **LOCAL)[1], fit.covariance, 1e-6
        )


def half_chi_square(x, y):
    return jnp.sum((LINE @ x - y) ** 2) / 2


def beyond_the_limit(deviates):
    """Data whose best intercept is so many errors below 0, and the best fit with an intercept of 0."""
    y = LINE @ jnp.array([-deviates * INVERSE[0, 0] ** 0.5, 20])
    return y, jnp.array([0, LINE[:, 1] @ y / (LINE[:, 1] @ LINE[:, 1])])


@pytest.mark.crossing
@pytest.mark.parametrize("kind", ["bound", "inequality"])
def test_the_errors_narrow_as_the_data_force_a_limit_in_every_way_of_calling(kind):
    ours = {"lower": 0} if kind == "bound" else {"rows": -np.eye(2)}
    given = (
        {"bounds": jaxglob.Bounds(0, np.inf)}
        if kind == "bound"
        else {"constraints": jaxglob.Inequality(jnp.negative)}
    )

    def both(deviates, xp=jnp):
        y, x = map(xp.asarray, beyond_the_limit(deviates))
        of_fit = assessed(LINE, y, x, noise="known", xp=xp, **ours)
        return jnp.array(
            [of_fit.stderr[1], jaxglob.uncertainty(half_chi_square, x, args=(y,), **given).stderr[1]]
        )

    def closed(deviates):
        held = 1 / (LINE[:, 1] @ LINE[:, 1])
        return jnp.sqrt(held + (INVERSE[1, 1] - held) * jnp.maximum(1 - deviates / 4, 0) ** 2) * jnp.ones(2)

    deviates = np.array([0.01, 2, 5])
    assert_allclose([both(each, np) for each in deviates], jax.vmap(closed)(deviates), rtol=1e-8)
    traced, wanted = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda each, f=f: f(each) @ jnp.array([1.0, 2]))))(deviates)
        for f in (both, closed)
    )
    assert_allclose(traced, wanted, rtol=1e-7, atol=1e-10)


def test_shares_in_a_corner_keep_their_sum():
    """The data are indifferent between the first two shares, and force the third to 0."""

    def misfit(x):
        return 50 * x[1] ** 2 + 50 * (x[2] + 9) ** 2 + 50 * (x[3] - 5 * x[1]) ** 2

    whole = jaxglob.Equality(lambda x: x[:3].sum() - 1)
    errors = jaxglob.uncertainty(misfit, np.eye(4)[0], bounds=[(0, 1)] * 3 + [(-9, 9)], constraints=whole)
    assert_allclose(np.asarray(errors.stderr)[[0, 1, 3]], [0.1, 0.1, 0.26**0.5], rtol=0.1)
    assert abs(np.nansum(errors.covariance[:3, :3])) < 1e-6


def test_errors_of_a_likelihood_with_a_constraint():
    counts = np.array([30.0, 50.0, 20.0])
    shares, whole = counts / 100, jaxglob.Equality(lambda p: p.sum() - 1)
    errors = jaxglob.uncertainty(lambda p: -counts @ jnp.log(p), shares, constraints=whole)
    assert_allclose(errors.covariance, (np.diag(shares) - np.outer(shares, shares)) / 100)
    outside = jaxglob.uncertainty(lambda p: -counts @ jnp.log(p), 2 * shares, constraints=whole)
    assert np.isnan(outside.stderr).all() and "does not meet the constraints" in repr(outside)


def test_the_curvature_of_a_constraint_counts():
    """Von Mises's likelihood is linear in a direction, whose error is 1 / sqrt(pull)."""

    def across(pull):
        circle = jaxglob.Equality(lambda x: x @ x - 1)
        return jaxglob.uncertainty(lambda x: -pull * x[0], np.array([1.0, 0]), constraints=circle).stderr[1]

    assert_allclose([across(100.0), *jax.value_and_grad(across)(100.0)], [0.1, 0.1, -5e-4])


@pytest.mark.parametrize("count", [100, 101])
@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["plain", "jit"])
def test_a_kink_in_one_variable_leaves_the_errors_of_the_others(count, transform):
    y = np.random.default_rng(0).laplace(2, 1.5, count)
    centre, scale = np.median(y), np.abs(y - np.median(y)).mean()

    def misfit(p):
        return -laplace.logpdf(y, p[0], p[1]).sum() + 10 * (p[2] - p[0]) ** 2

    errors = transform(lambda x: jaxglob.uncertainty(misfit, x))(np.array([centre, scale, centre]))
    assert errors.to_dict()["notes"] == {"x[0]": "at a kink"} and np.isnan(errors.stderr[0])
    assert_allclose(errors.stderr[1], scale / count**0.5, rtol=1e-3)
    # The last variable follows the median, whose variance is the same in a large sample.
    assert_allclose(errors.stderr[2] ** 2 - 1 / 20, scale**2 / count, rtol=0.4)


def test_a_slight_kink_does_not_hide_the_minimum():
    y, x = beyond_the_limit(0)
    errors = jaxglob.uncertainty(lambda x: half_chi_square(x, y) + 0.4 * jnp.abs(x[0]), x)
    assert_allclose(errors.covariance, INVERSE)


def test_a_variable_that_follows_a_valley_of_kinks_has_no_error():
    def misfit(x):
        return (
            1e3 * jnp.abs(x[0] - x[1]) + (x[0] ** 2 + x[1] ** 2) / 2 + 50 * (x[2] - x[0]) ** 2 + 2 * x[3] ** 2
        )

    errors = jaxglob.uncertainty(misfit, np.zeros(4))
    assert_allclose(errors.stderr, [np.nan, np.nan, np.nan, 0.5])
    assert "depends on variables at kinks" in repr(errors)


def test_a_function_may_fail_where_kinks_are_looked_for():
    error_if = pytest.importorskip("equinox").error_if
    errors = jaxglob.uncertainty(lambda x: error_if(x, x < 0, "negative") ** 2 / 2 - 0.01 * x, 0.01)
    assert_allclose(errors.stderr, 1)


def test_a_large_hessian_is_inverted_in_a_few_copies():
    def errors():
        return jaxglob.uncertainty(lambda x: jnp.sum(2 * x**2), np.zeros(500))

    assert_allclose(errors().stderr, 0.5)
    tracemalloc.start()
    errors()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 500**2 * 8


def test_a_fit_that_was_stopped_early_covers_its_minimum_or_has_no_errors():
    fits = [fit_locally(max_evals=budget) for budget in range(1, 7)]
    misses = np.array([np.max(np.abs(fit.x - POPT) / fit.stderr) for fit in fits])
    assert np.isnan(misses[0]) and "stopped early" in repr(fits[0])
    assert np.nanmax(misses) < 1 and np.isfinite(misses[-1])


def test_a_profile_that_finds_a_better_fit_starts_again_from_it():
    fit, early = fit_locally(), fit_locally(max_evals=2)
    wanted = analysis.profile_likelihood(residuals, fit, variables=1)
    with pytest.warns(UserWarning, match="those around it"):
        found = analysis.profile_likelihood(residuals, early, variables=1)
    assert_allclose([found.lower[1], found.upper[1]], [wanted.lower[1], wanted.upper[1]], rtol=1e-4)


@pytest.mark.crossing(but="black box|index")
@pytest.mark.parametrize("way", ["black box", "index", "jit"])
def test_an_integer_without_a_derivative_widens_the_errors_alike(way):
    y = LINE @ [5, 2] + 0.3 * np.random.default_rng(0).normal(size=len(LINE))

    def fit(fun):
        return jaxglob.least_squares(
            fun, bounds=[(0, 20), (-9, 9)], integrality=[True, False], max_evals=2000
        )

    def indexed(p):
        return jnp.arange(21.0)[p[0].astype(int)] + p[1] * LINE[:, 1] - y

    smooth = fit(lambda p: LINE @ p - y)
    stderr = {
        "black box": lambda: fit(jaxglob.blackbox(lambda p: LINE @ p - y)).stderr,
        "index": lambda: fit(indexed).stderr,
        "jit": jax.jit(lambda: fit(indexed).stderr),
    }[way]()
    assert np.isfinite(smooth.stderr[0])
    np.testing.assert_allclose(stderr, smooth.stderr, rtol=1e-5)
