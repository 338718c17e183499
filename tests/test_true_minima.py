"""What is no minimum is no success, and copies of a minimum count once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxglob
from jaxglob import Status, minimize


def listed(result):
    return np.asarray(result.minima.fun)[: int(result.minima.count)]


@pytest.mark.parametrize("key", [0, 1, 5])
@jax.numpy_dtype_promotion("standard")
def test_rounding_error_is_not_taken_for_a_minimum(key):
    counts = np.random.default_rng(0).binomial(10, 0.4, 60) * 1.0

    def negative_binomial(p):
        mean, size = jnp.exp(p)
        ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
        return -jnp.sum(ways + size * jnp.log(size / (size + mean)) + counts * jnp.log(mean / (size + mean)))

    # The counts vary less than Poisson's, so that limit is the least value.
    least = -scipy.stats.poisson.logpmf(counts, counts.mean()).sum()
    result = minimize(
        negative_binomial, [1.0, 1.0], key=key, method=jaxglob.Auto(patience=1), max_evals=300_000
    )
    assert result.fun == pytest.approx(least, abs=0.05) and result.status == Status.CONVERGED


def test_a_collapsing_component_is_not_followed_for_long():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(0, 1, 40), rng.normal(4, 0.8, 25)]

    def mixture(p):
        share = jax.nn.sigmoid(p[0])
        first = jnp.log(share) + norm.logpdf(y, p[1], jnp.exp(p[3]))
        return -jnp.logaddexp(first, jnp.log1p(-share) + norm.logpdf(y, p[2], jnp.exp(p[4]))).sum()

    def give_up(result):
        if result.nfev > 100_000:
            raise StopIteration

    result = minimize(mixture, [0.0, 0.0, 4.0, 0.0, 0.0], callback=give_up)
    regular = pytest.approx(121.171807, abs=1e-4)  # By EM.
    assert result.nfev <= 100_000
    assert result.fun == regular


def collapsing_atoms(x):
    i, j = np.triu_indices(3, 1)
    r = jnp.linalg.norm(x[i] - x[j], axis=1)
    return jnp.sum(0.75 * jnp.exp(14 * (1 - r)) - 1.75 * r**-6)  # Each pair has -1 at r = 1.


SQUARE, TRIANGLE = jaxglob.Bounds(np.full((3, 2), -2.0), 2), np.array([[0, 0], [1.1, 0], [0.4, 1.0]])


# With these keys the probes pass a pole by: beside a minimum, after other poles, and in the very first descent.
@pytest.mark.parametrize(("x0", "key"), [(TRIANGLE, 17), (None, 2), (None, 3)])
def test_a_pole_is_no_success_and_the_true_minimum_is_kept(x0, key):
    result = minimize(collapsing_atoms, x0, bounds=SQUARE, key=key)
    assert np.isclose(listed(result), -3).any()
    assert np.isclose(result.fun, -3) and result.success


def test_the_poles_of_many_lanes_are_dropped_together(accelerator):
    result = minimize(collapsing_atoms, bounds=SQUARE, max_evals=300_000, loop="python")
    assert np.isclose(result.fun, -3) and 0 < result.info["singular"] < result.nit // 20


@jax.numpy_dtype_promotion("standard")
def test_a_likelihood_without_a_maximum_is_not_confirmed():
    x = np.random.default_rng(2).normal(size=40)

    def logistic(b):
        z = b[0] + b[1] * x
        return jnp.sum(jnp.logaddexp(0, z) - (x > 0.2) * z)

    assert not minimize(logistic, np.zeros(2)).confirmed


def test_turned_copies_do_not_crowd_out_another_structure():
    i, j = np.triu_indices(4, 1)

    def energy(x):
        squares = jnp.sum((x[i] - x[j]) ** 2, axis=1)
        return jnp.sum(np.where(i == 0, 1.5, 1.0) * (squares**-6 - 2 * squares**-3))

    # A rhombus, with the odd atom on its short diagonal or on its long one.
    rhombus = np.array([[0.5, 0], [-0.5, 0], [0, 0.87], [0, -0.87]])
    slopes = jax.jit(jax.value_and_grad(lambda x: energy(x.reshape(4, 2))))
    result = minimize(energy, bounds=jaxglob.Bounds(np.full((4, 2), -1.5), np.full((4, 2), 1.5)))
    assert result.minima.count < 8
    for start in (rhombus, rhombus[::-1]):
        assert np.isclose(listed(result), scipy.optimize.minimize(slopes, start.ravel(), jac=True).fun).any()


def test_a_start_on_a_maximum_is_not_listed_as_a_minimum():
    result = minimize(lambda x: jnp.sum((x**2 - 1) ** 2), np.zeros(2), bounds=[(-2, 2)] * 2)
    assert np.allclose(listed(result), 0)


DAYS = np.linspace(0, 30, 60)
ARC = (
    1 + 0.2 * DAYS - 0.01 * DAYS**2 + np.random.default_rng(0).normal(0, 0.1, 60)
)  # The best parabola gives 0.467.


def test_minimize_on_a_parabola_in_julian_dates():
    t = 2459000 + DAYS
    result = minimize(
        lambda p, t, y: jnp.sum((p[0] + p[1] * t + p[2] * t**2 - y) ** 2), np.ones(3), args=(t, ARC)
    )
    assert result.fun < 0.5


@pytest.mark.parametrize("loop", ["python", pytest.param("compiled", marks=pytest.mark.crossing)])
def test_the_regular_minimum_comes_with_its_aux_and_a_word_on_the_pole(loop):
    def fun(x):
        return (x[0] - 2) ** 2 - 0.3 / abs(x[0] + 1.1), 2 * x

    result = minimize(fun, bounds=[(-3, 3)], has_aux=True, loop=loop)
    assert result.success and result.x[0] == pytest.approx(1.984, abs=1e-3) and result.aux == 2 * result.x
    assert result.info["singular"] > 0 and "passed over" in result.message
    assert result.history.fun.min() == result.fun == listed(result).min()


def test_a_pole_alone_is_no_success():
    result = minimize(lambda x: -1 / jnp.sum((x - 0.3) ** 2), bounds=[(-1, 1)] * 2, max_evals=1500)
    assert result.status == Status.SINGULAR and not result.success


SHARP = {
    "kink": lambda z: jnp.sum(abs(z)),
    "cusp": lambda z: jnp.sum(abs(z) ** 0.25),
    "wall": lambda z: jnp.sum(z) + 1e6 * jnp.any(z < 0),
    "NaN beyond": lambda z: jnp.sum(jnp.sqrt(z)),
    "steps": lambda z: jnp.sum(jnp.floor(20 * abs(z))),
    "lone well": lambda z: -jnp.exp(-200 * jnp.sum(z**2)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", SHARP)
def test_a_sharp_minimum_is_not_singular(shape, dtype):
    def fun(x):
        with jax.numpy_dtype_promotion("standard"):
            return SHARP[shape](x - np.array([0.31, -0.17], dtype)).astype(dtype)

    result = minimize(fun, bounds=jaxglob.Bounds(-np.ones(2, dtype), np.ones(2, dtype)), max_evals=1500)
    assert result.success and result.info["singular"] == 0


def test_minima_that_merely_tie_are_listed_while_there_is_room():
    assert minimize(lambda x: jnp.sum((x**2 - 1) ** 2), bounds=[(-2, 2)] * 2).minima.count == 4
    # 64 tie at 0, and 64 more lie higher.
    wells = lambda x: jnp.sum((x[1:] ** 2 - 1) ** 2) + (x[0] ** 2 - 1) ** 2 + 0.1 * (x[0] - 1) ** 2
    values = listed(minimize(wells, bounds=[(-2, 2)] * 7, max_evals=15_000))
    assert len(values) == 32 and values.max() > 0.3


def test_a_start_that_leads_to_a_saddle_lists_none():
    result = minimize(
        lambda x: jnp.sum((x**2 - 1) ** 2), np.array([0, 0.5]), bounds=[(-2, 2)] * 2, max_evals=300
    )
    assert np.allclose(listed(result), 0)
