"""Residuals that are correlated with their neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats

import jaxglob
from jaxglob.fitting.assessing import Solution, assess
from jaxglob.fitting.least_squares import read_noise
from jaxglob.fitting.linearising import Sample
from tests.test_fitting import fit_locally

T = np.linspace(-1, 1, 100)
DESIGN = np.c_[np.ones(100), T, np.sin(7 * T)]


def correlations(rho, count=100):
    return scipy.linalg.toeplitz(rho ** np.arange(count))


def noise(rho, runs):
    return np.random.default_rng(0).normal(size=(runs, 100)) @ scipy.linalg.cholesky(correlations(rho))


Y = noise(0.8, 1)[0]


def in_two(x, y=Y):
    return (DESIGN @ x - y)[:40], (DESIGN @ x - y)[40:]


def misfit(p):
    return -sum(
        stats.multivariate_normal.logpdf(r, cov=p[3] ** 2 * correlations(np.tanh(p[4]), len(r)))
        for r in in_two(p[:3])
    )


def test_serial_noise_maximises_the_exact_likelihood():
    fit = fit_locally(in_two, noise="serial")
    level = fit.noise["level"] * (97 / 100) ** 0.5
    best = np.array([*fit.x, level, np.arctanh(fit.noise["correlation"])])
    assert_allclose(scipy.optimize.approx_fprime(best, misfit), 0, atol=1e-4)
    assert_allclose(fit.aic, 2 * misfit(best) + 2 * 5)
    assert "Neighbouring" not in repr(fit) and "correlation" in repr(fit)
    for options in ({"jac": lambda x: DESIGN}, {"jac": "2-point"}, {"fun": jaxglob.blackbox(in_two)}):
        other = fit_locally(**{"fun": in_two} | options, noise="serial")
        assert_allclose([other.x, other.stderr], [fit.x, fit.stderr], rtol=1e-4)


@pytest.mark.crossing(but="0.8")
@pytest.mark.parametrize("rho", [0, 0.8])
def test_intervals_hold_the_truth(rho):
    """The fits are by reweighting in NumPy, and the errors are ours."""
    model, misses = read_noise("serial"), []
    for y in noise(rho, 400):
        x = np.zeros(3)
        for _ in range(4):
            whitened = model.whitened(DESIGN @ x - y, np.c_[DESIGN, y], np)
            x = np.linalg.lstsq(whitened[:, :3], whitened[:, 3])[0]
        solution = Solution(x, x - np.inf, x + np.inf, np.zeros(3, bool), 0, np.True_, np.True_)
        sample = Sample(DESIGN @ x - y, x[:0], model.whitened(DESIGN @ x - y, DESIGN, np), DESIGN[:0])
        misses.append(x / assess(model, solution, sample, None, np.zeros(0, bool), np).errors.stderr)
    assert 0.93 < np.mean(np.abs(misses) < stats.t.ppf(0.975, 97)) < 0.97


def test_an_exact_fit_has_no_trouble_with_its_correlation():
    fit = fit_locally(lambda x: DESIGN @ (x - 1), noise="serial")
    assert fit.fun == 0 and (fit.stderr == 0).all()


@pytest.mark.crossing
def test_the_value_has_its_exact_hessian():
    def value(r):
        return jnp.sum(read_noise("serial")(r, jnp) ** 2)

    gradient = jax.jit(jax.grad(value))
    assert_allclose(
        jax.jit(jax.hessian(value))(Y[:6]), scipy.optimize.approx_fprime(Y[:6], gradient), atol=1e-5
    )


@pytest.mark.crossing
def test_serial_noise_under_jit_and_vmap():
    def solve(y):
        fit = fit_locally(in_two, args=(y,), noise="serial", priors={1: (0, 0.5)})
        return fit.x, fit.stderr, fit.noise

    batch = jax.jit(jax.vmap(solve))(noise(0.8, 2))
    jax.tree.map(lambda a, b: assert_allclose(a[0], b, rtol=1e-5), batch, solve(Y))


@pytest.mark.crossing(but="serial")
@pytest.mark.parametrize("model", ["serial", "separate"])
def test_a_fitted_noise_keeps_float64_with_x64_off(model):
    with jax.enable_x64(False):
        assert fit_locally(lambda x: x[0] - Y.copy(), np.zeros(1), noise=model).fun.dtype == np.float64


@pytest.mark.parametrize("shape", [(50, 2), (2,)])
def test_series_must_be_vectors(shape):
    with pytest.raises(ValueError, match="each series as a vector"):
        fit_locally(lambda x: x[0] - np.ones(shape), noise="serial")


def test_a_printed_fit_remarks_on_correlations():
    def printed(y, shape=(100,), order="C"):
        return " ".join(repr(fit_locally(lambda x: (DESIGN @ x - y).reshape(shape, order=order))).split())

    r = DESIGN @ np.linalg.lstsq(DESIGN, Y)[0] - Y
    rho = r[1:] @ r[:-1] / (r @ r)
    remark = f"correlation of {rho:.2f}, so the errors above may be about {((1 + rho) / (1 - rho)) ** 0.5:.2g} times"
    assert remark in printed(Y) and remark in printed(Y, (2, 50)) and remark in printed(Y, (50, 2), "F")
    assert not any("orrelat" in printed(y) for y in (*noise(0, 10), DESIGN @ [0.1, 0.2, 0.3]))
    offset = fit_locally(
        lambda x: x[0] + x[1] * (T + 2) + x[2] * np.cos(np.pi * np.arange(100)) - noise(0, 1)[0]
    )
    assert repr(offset).endswith(
        f"Strong correlations:\n  {-2 / np.mean((T + 2) ** 2) ** 0.5:.3f}  x[0] and x[1]"
    )
