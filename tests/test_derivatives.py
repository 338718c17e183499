"""A model that is finite, although JAX's derivative of it is NaN."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose

import jaxglob
from jaxglob import Status
from jaxglob.model import derivative, guards
from tests.guesses import Guesses
from tests.watched import assert_same

QUICK = {"bounds": [(0.1, 5)] * 2, "method": "multistart", "max_evals": 300}
TIMES, DOSES = np.linspace(0, 10, 40), np.r_[0, np.geomspace(0.01, 100, 15)]
REPAIRED = "derivative there is NaN.*repaired"


def onset(t, a, t0, c, xp=jnp):
    return a * xp.sqrt(xp.maximum(t - t0, 0)) + c


def hill(x, top, half, n, xp=jnp):
    return top / (1 + (x / half) ** n)


def step(x, top, middle, rate, xp=jnp):
    return top / (1 + xp.exp(-rate * (x - middle)))


CURVES = {
    "onset": (onset, TIMES, (2, 3.1, 1), [1, 2.5, 0], 0.05),
    "hill": (hill, DOSES, (100, 2, 0.7), [90, 1, 1], 2),
    "overflow": (step, np.r_[-2000, TIMES], (3, 5, 2), [2, 4, 1], 0.05),
}


def fitted_by_scipy(name, seed=0):
    model, x, truth, p0, size = CURVES[name]
    with np.errstate(all="ignore"):
        y = model(x, *truth, np) + np.random.default_rng(seed).normal(0, size, len(x))
        popt, pcov = scipy.optimize.curve_fit(lambda x, *p: model(x, *p, np), x, y, p0)
    return y, popt, np.sqrt(np.diag(pcov))


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_fitted_as_scipy_fits_it(name):
    (model, x, _, p0, _), (y, wanted, errors) = CURVES[name], fitted_by_scipy(name)
    with pytest.warns(RuntimeWarning, match=REPAIRED) as caught:
        popt, pcov = jaxglob.curve_fit(model, x, y, p0)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(popt, wanted, rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(pcov)), errors, rtol=1e-2)


@pytest.mark.crossing
def test_fits_under_vmap():
    ys, wanted, errors = map(
        np.array, zip(*(fitted_by_scipy("hill", seed) for seed in range(3)), strict=True)
    )

    def fit(y):
        method = jaxglob.Multistart(starts=1)
        return jaxglob.least_squares(lambda p: hill(DOSES, *p) - y, np.array([90.0, 1, 1]), method=method)

    fits = jax.jit(jax.vmap(fit))(ys)
    assert_allclose(fits.x, wanted, rtol=1e-4)
    assert_allclose(fits.stderr, errors, rtol=1e-2)


def misfit(x):
    return jnp.sum((hill(DOSES, 1, *x) - hill(DOSES, 1, 2, 0.7)) ** 2)


@pytest.mark.crossing(but="auto")
@pytest.mark.parametrize("loop", ["auto", "compiled"])
def test_a_search_repairs_a_gradient_and_says_so(loop):
    with pytest.warns(RuntimeWarning, match=REPAIRED):
        result = jaxglob.minimize(misfit, loop=loop, **QUICK)
    assert result.jac_mode == "reverse" and result.nfev <= 300
    assert_allclose(result.x, [2, 0.7], rtol=1e-5)


@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["plain", "jit"])
def test_uncertainty(transform):
    """A dose of zero tells nothing of these parameters."""

    def errors(doses):
        loss = lambda x: jnp.sum((hill(doses, 1, *x) - hill(doses, 1, 2, 0.7)) ** 2)
        return transform(lambda x: jaxglob.uncertainty(loss, x).stderr)(np.array([2, 0.7]))

    assert_allclose(errors(DOSES), errors(DOSES[1:]), rtol=1e-10, equal_nan=False)


def in_scan(x):
    return lax.scan(lambda total, t: (total + onset(t, *x), total), 0.0, TIMES)[1]


def in_while(x):
    body = lambda carry: (carry[0] + 1, carry[1] + onset(carry[0], *x))
    return lax.while_loop(lambda carry: carry[0] < 6, body, (0.0, 0.0))[1][None]


@jax.custom_vjp
def own_root(x):
    return jnp.sqrt(x)


own_root.defvjp(lambda x: (jnp.sqrt(x),) * 2, lambda root, cotangent: (cotangent / (2 * root),))

TRAPS = {
    "where": lambda x: jnp.where(x[1] < TIMES, x[0] * jnp.sqrt(TIMES - x[1]), x[2]),
    "inverse dose": lambda x: x[0] / (1 + (x[1] / DOSES) ** x[2]),
    "log dose": lambda x: x[0] / (1 + jnp.exp(x[2] * (x[1] - jnp.log(DOSES)))),
    "edge of overflow": lambda x: step(np.linspace(-700, -400, 300), *x),
    "missing data": lambda x: jnp.nansum((x[0] * TIMES + x[1] - np.where(TIMES > 9, np.nan, 1)) ** 2)[None],
    "cond": lambda x: lax.cond(x[0] > 0, lambda: onset(TIMES, *x), lambda: TIMES),
    "scan": in_scan,
    "while": in_while,
    "own rule": lambda x: own_root(jnp.maximum(TIMES - x[1], 0)),
}


def slopes(function, x, forward, is_guarded=True):
    traced = derivative.Derivative(lambda _, x: (function(x), None), [], x, forward)
    return jax.jit(lambda x: traced([], x, is_guarded, True)[0])(x)


@pytest.mark.parametrize("name", TRAPS)
def test_a_guarded_derivative_agrees_with_differences(name):
    function, x = jax.jit(TRAPS[name]), np.array([2, 3.1, 1.3])
    wanted = np.stack([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)], axis=1)
    modes = {"while": [True], "own rule": [False]}.get(name, [True, False])
    for forward in modes:
        assert_allclose(slopes(function, x, forward), wanted, rtol=1e-5, atol=1e-7, equal_nan=False)
    assert not all(np.isfinite(slopes(function, x, forward, False)).all() for forward in modes)


@pytest.mark.parametrize("forward", [True, False])
def test_a_root_on_its_bound_is_not_taken_for_flat(forward):
    """The slope is -1/2. As 0, it would hold a local search on the bound."""
    assert not np.isfinite(slopes(lambda x: jnp.cos(jnp.sqrt(x)), np.zeros(1), forward)).any()


def test_a_value_that_is_nan_stays_so():
    traced = derivative.Derivative(lambda _, x: (jnp.exp(x) * jnp.log(x) * x,) * 2, [], np.zeros(1), True)
    assert np.isnan(traced([], jnp.zeros(1), True, False)[1]).all()


def through_a_matrix(x):
    """The infinite slope of the first root meets its zeros in a matrix product, which has no guard."""
    rows = np.array([[0.0, 0], [1, 0], [1, 1]])
    return jnp.sum((jnp.sqrt(rows @ x) - np.sqrt([0.1, 1, 3])) ** 2)


def test_what_guards_cannot_mend_goes_to_differences(tmp_path):
    with pytest.warns(RuntimeWarning, match="the search uses jac='2-point'") as caught:
        result = jaxglob.minimize(through_a_matrix, **QUICK)
        jaxglob.minimize(through_a_matrix, checkpoint=tmp_path / "run.npz", **QUICK | {"max_evals": 50})
    assert len(caught) == 2 and result.jac_mode == "2-point" and result.nfev <= 300
    assert_allclose(result.x, [1, 2], rtol=1e-4)
    assert_same(result, jaxglob.minimize(through_a_matrix, jac="2-point", **QUICK))
    assert_same(result, jaxglob.minimize(through_a_matrix, checkpoint=tmp_path / "run.npz", **QUICK))


@pytest.mark.crossing
def test_the_compiled_loop_goes_to_differences_too():
    with pytest.warns(RuntimeWarning, match="the search uses jac='2-point'") as caught:
        result = jaxglob.minimize(through_a_matrix, loop="compiled", **QUICK | {"method": Guesses()})
    assert len(caught) == 1 and result.jac_mode == "2-point"


@pytest.mark.crossing
@pytest.mark.parametrize("backend", ["cpu", "gpu"], ids=["one by one", "lockstep"])
def test_under_vmap_the_status_tells_what_guards_cannot_mend(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    options = QUICK | {"method": Guesses(), "max_evals": 10}

    def solve(first_row, doses):
        loss = lambda x: (
            jnp.sqrt(jnp.stack([first_row, jnp.ones(2)]) @ x).sum() + hill(doses, 1, x[0], 0.5).sum()
        )
        return jaxglob.minimize(loss, **options)

    results = jax.vmap(solve)(np.array([[1.0, 0], [1, 0], [0, 0]]), np.array([[1.0], [0], [1]]))
    assert results.status.tolist() == [Status.MAX_EVALS, Status.MAX_EVALS, Status.NO_GRADIENT]
    assert "jac='3-point'" in results.message[2]


def test_a_sound_model_pays_for_no_guard(monkeypatch):
    monkeypatch.setattr(derivative, "run_guarded", None)
    fit = jaxglob.least_squares(lambda p: hill(DOSES[1:], 1, *p) - hill(DOSES[1:], 1, 2, 0.7), **QUICK)
    assert_allclose(fit.x, [2, 0.7], rtol=1e-6)
    assert np.isfinite(jaxglob.uncertainty(lambda x: jnp.sum(jnp.cosh(x)), np.zeros(2)).stderr).all()


def test_without_guards_the_search_goes_to_differences(monkeypatch):
    """As on a JAX whose programs we cannot read. The slope is NaN only for exponents below 1, as the best is."""
    monkeypatch.setattr(guards, "_Interpreter", None)
    with pytest.warns(RuntimeWarning, match="the search uses jac='2-point'"):
        assert_allclose(jaxglob.minimize(lambda x: 3 * misfit(x), **QUICK).x, [2, 0.7], rtol=1e-4)


def test_a_named_mode_is_kept_and_its_failure_is_told():
    with pytest.warns(RuntimeWarning, match="may therefore be no minimum"):
        result = jaxglob.minimize(through_a_matrix, jac="reverse", **QUICK)
    assert (result.jac_mode, result.status, result.confirmed) == ("reverse", Status.NO_GRADIENT, False)


def test_an_overflow_far_from_the_best_point_is_not_worth_a_warning():
    loss = lambda x: jnp.sum((x - 0.5) ** 2) + 1e-3 / (1 + jnp.exp(400 * x[0] - 100))
    with warnings.catch_warnings(action="error"):
        assert_allclose(jaxglob.minimize(loss, **QUICK).x, 0.5, atol=1e-4)
