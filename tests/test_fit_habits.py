"""What users of SciPy's least_squares bring with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglob
from tests.test_fitting import POPT, START, T, Y, fit_locally, numpy_decay, residuals

SPOILT = Y + 3 * (np.arange(30) % 9 == 4)


def soft_l1(xp):
    return lambda z: xp.array([2 * (xp.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])


@pytest.mark.parametrize(("xp", "is_black_box"), [(jnp, False), (np, False), (np, True)])
def test_a_loss_of_ones_own(xp, is_black_box):
    fun = jaxglob.blackbox(lambda x, y: numpy_decay(T, *x) - y) if is_black_box else residuals
    named, own = (
        fit_locally(fun, POPT, args=(SPOILT,), loss=loss, f_scale=0.1) for loss in ("soft_l1", soft_l1(xp))
    )
    assert_allclose(own.fun, named.fun, rtol=1e-11)
    assert_allclose(own.x, named.x, rtol=1e-6)
    assert_allclose(own.covariance, named.covariance, rtol=1e-5)


def test_a_numpy_loss_has_two_derivatives_under_jit_and_vmap():
    def curvatures(loss):
        vector = jaxglob.fitting.noise.Noise.read(loss, 0.1)
        hessian = jax.hessian(lambda r: jnp.sum(vector(r, jnp) ** 2))
        return jax.jit(jax.vmap(hessian))(np.array([[-3, 1e-7, 0.2], [0.05, 0, 1]]))

    assert_allclose(curvatures(soft_l1(np)), curvatures("soft_l1"), rtol=1e-8)
    with pytest.raises(ValueError, match=r"shape \(3, 30\)"):
        fit_locally(loss=np.log1p)


def test_scipys_fields_are_named():
    fit = fit_locally()
    for name, advice in {"cost": "fun / 2", "jac": "jacfwd", "other": "no attribute"}.items():
        with pytest.raises(AttributeError, match=advice):
            getattr(fit, name)


def test_masked_residuals_are_refused():
    y = np.ma.masked_array(Y, np.isin(np.arange(30), [3, 9]))
    with pytest.raises(ValueError, match=r"masked.*compressed"):
        fit_locally(jaxglob.blackbox(lambda x: numpy_decay(T, *x) - y))
    for fun, args in ((lambda x: residuals(x, y), ()), (residuals, (y,))):
        with pytest.raises((TypeError, ValueError), match="mask"):
            fit_locally(fun, START, args=args)


@pytest.mark.crossing
def test_constraints_from_a_generator_are_kept():
    limits = (jaxglob.Inequality(lambda x, i=i: x[i] - POPT[i] / 2) for i in range(2))
    fit = jaxglob.least_squares(residuals, START, constraints=limits, max_evals=3000)
    assert np.all(fit.x[:2] <= POPT[:2] / 2 + 1e-6)
