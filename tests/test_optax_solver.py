import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxglob
from jaxglob import Multistart, Optax

CENTRE, START = np.array([1.0, 5.0]), np.array([-2.0, 0.0])
SGD = optax.sgd(0.1)
NOISY = optax.chain(optax.add_noise(1e-8, 1.0, jax.random.key(0)), SGD)


def bowl(x, factor):
    return factor * jnp.sum((x - CENTRE.astype(x.dtype)) ** 2)


def descend(transformation, dtype=np.float64, factor=1.0, **options):
    method = Multistart(starts=1, lanes=1, local=Optax(transformation))
    bounds = [(-3, 3), (-3, 2)]
    result = jaxglob.minimize(
        bowl, START.astype(dtype), args=dtype(factor), bounds=bounds, method=method, **options
    )
    return jax.device_get(result)


def test_steps_are_those_of_optax_projected_on_the_bounds():
    x = START
    for evaluations in range(2, 8):
        x = np.minimum(x - 0.1 * 2 * (x - CENTRE), [3, 2])
        np.testing.assert_allclose(descend(SGD, max_evals=evaluations).x, x, atol=1e-12)
    assert x[1] == 2


def test_a_learning_rate_that_diverges_is_damped():
    result = descend(SGD, factor=1e3)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)
    assert result.nfev < 1000


@pytest.mark.parametrize(
    ("transformation", "dtype"),
    [
        (optax.adam(optax.linear_schedule(0.0, 0.3, 5)), np.float32),
        (optax.lbfgs(linesearch=None), np.float64),
        (NOISY, np.float64),
    ],
    ids=["adam with warm-up", "lbfgs", "with a random key"],
)
def test_converges_by_itself(transformation, dtype):
    result = descend(transformation, dtype)
    assert result.x.dtype == dtype and result.nfev < 1000
    np.testing.assert_allclose(result.x, [1, 2], atol=2e-3)


@pytest.mark.crossing
def test_meets_constraints():
    result = descend(SGD, constraints=jaxglob.Equality(lambda x: x[0] + x[1] - 1))
    assert result.success and result.fun == pytest.approx(13, abs=1e-4)


@pytest.mark.crossing
def test_the_traced_search_takes_the_steps_of_the_plain_one():
    plain, traced = (descend(NOISY, max_evals=12, loop=loop) for loop in ("python", "compiled"))
    np.testing.assert_allclose(plain.x, traced.x, atol=1e-12)


def test_a_black_box_keeps_float64_while_x64_is_off():
    centre, method = 1 + 1e-9, Multistart(starts=1, lanes=1, local=Optax(optax.sgd(0.5)))
    fun = jaxglob.blackbox(lambda x: (x[0] - centre) ** 2)
    with jax.enable_x64(False):
        result = jaxglob.minimize(fun, np.array([0.3]), method=method, jac="3-point", max_evals=6)
    assert result.x[0] == pytest.approx(centre, abs=1e-10)


def test_lanes_that_end_one_by_one_share_a_few_programs(compilations):
    method = Multistart(starts=8, lanes=8, local=Optax(optax.sgd(0.4)))
    with compilations() as seen:
        result = jaxglob.minimize(lambda x: jnp.sum(jnp.cos(x)), bounds=[(-9, 9)], method=method)
    assert result.fun == pytest.approx(-1) and 0 < sum("_for_lanes" in name for name in seen) <= 2 * 4


def test_what_cannot_work_is_refused():
    with pytest.raises(TypeError, match="linesearch=None"):
        descend(optax.lbfgs())
    with pytest.raises(TypeError, match=r"such as optax\.adam\(0\.05\)"):
        Optax(optax.adam)


@pytest.mark.crossing
def test_importing_jaxglob_does_not_import_optax():
    subprocess.run(
        [sys.executable, "-c", "import sys, jaxglob; assert 'optax' not in sys.modules"], check=True
    )
