import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxglob
from jaxglob.local.curvature import Dense, Limited


def solve(curvature, s, y, usable, g):
    """For one lane."""
    with np.errstate(all="ignore"):
        curvature, product = curvature.solve(s[None], y[None], np.array([usable]), g[None])
    return curvature, product[0]


def quadratic(x, matrix, centre):
    return 0.5 * (x - centre) @ matrix @ (x - centre)


def random_matrix(rng, size, condition):
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return rotation * np.geomspace(1, condition, size) @ rotation.T


def descend(fun, x0, memory, **options):
    method = jaxglob.Multistart(starts=1, lanes=1, local=jaxglob.QuasiNewton(memory=memory))
    return jaxglob.minimize(fun, x0, method=method, loop="python", **options)


@pytest.mark.parametrize(
    "estimate", [Dense.identity, lambda x: Limited.identity(x, 3)], ids=["dense", "limited"]
)
def test_secant_equation_holds_and_an_unusable_pair_changes_nothing(estimate):
    rng = np.random.default_rng(0)
    matrix, curvature = random_matrix(rng, 5, 100), estimate(np.zeros((1, 5)))
    for s in rng.normal(size=(4, 5)):
        curvature, product = solve(curvature, s, matrix @ s, True, matrix @ s)
        np.testing.assert_allclose(product, s, rtol=1e-9)
    _, product = solve(curvature, np.ones(5), np.zeros(5), False, matrix @ s)
    np.testing.assert_allclose(product, s, rtol=1e-9)


def two_loops(pairs, g):
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ g / (s @ y))
        g = g - alphas[-1] * y
    s, y = pairs[-1]
    r = s @ y / (y @ y) * g
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - y @ r / (s @ y)) * s
    return r


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_limited_memory_equals_the_two_loops(dtype, tolerance):
    rng = np.random.default_rng(0)
    matrix, curvature, pairs = random_matrix(rng, 12, 1e4), Limited.identity(np.zeros((1, 12), dtype), 4), []
    for number in range(14):
        s, g, usable = 0.3**number * rng.normal(size=12), rng.normal(size=12), np.bool_(number % 5 != 3)
        pairs += [(s, matrix @ s)] if usable else []
        curvature, product = solve(curvature, dtype(s), dtype(matrix @ s), usable, dtype(g))
        wanted = two_loops(pairs[-4:], g)
        np.testing.assert_allclose(product, wanted, atol=tolerance * np.abs(wanted).max())
        assert product.dtype == dtype


@pytest.mark.crossing
@pytest.mark.parametrize("memory", [0, 10])
def test_active_bounds_are_found_as_cheaply_as_by_lbfgsb(memory):
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        args, x0 = (random_matrix(rng, 12, 1000), rng.uniform(-2, 2, 12)), rng.uniform(-1, 1, 12)
        bounds = [(-1, 1)] * 12
        peer = scipy.optimize.minimize(
            quadratic, x0, args, jac=lambda x, a, c: a @ (x - c), bounds=bounds, method="L-BFGS-B", tol=1e-14
        )
        ours = descend(quadratic, x0, memory, args=args, bounds=bounds)
        np.testing.assert_allclose(ours.x, peer.x, atol=1e-5)
        np.testing.assert_array_equal(np.abs(ours.x) == 1, np.abs(peer.x) == 1)
        ratios.append(int(ours.nfev) / peer.nfev)
    assert np.exp(np.mean(np.log(ratios))) < 1.2


@pytest.mark.parametrize("memory", [0, 10])
def test_float32_copes_with_huge_and_tiny_values(memory):
    def scaled_valley(x, factor):
        return factor * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)

    for factor in (1e-20, 1.0, 1e28):
        result = descend(scaled_valley, np.float32([-1.2, 1, 2]), memory, args=(np.float32(factor),))
        np.testing.assert_allclose(result.x, 1, atol=1e-3)
