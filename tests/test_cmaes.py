import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import suites
from jaxglob.engine import random
from jaxglob.methods.cmaes.covariance import Covariance
from jaxglob.methods.cmaes.folding import fold, unfold
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables

SPACE = Space.unpack(*read_variables(None, [(0, 1), (None, 2), (-3, None), (None, None)], None, None))


@np.errstate(all="ignore")
def test_folding_lands_inside_and_undoes_unfolding():
    points = np.random.default_rng(0).normal(scale=5, size=(500, 4))
    folded = fold(SPACE, points)
    np.testing.assert_array_equal(SPACE.project(folded), folded)
    np.testing.assert_allclose(fold(SPACE, unfold(SPACE, folded)), folded, atol=1e-12)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_the_factor_is_choleskys(xp):
    root = np.random.default_rng(1).normal(size=(4, 4))
    np.testing.assert_allclose(
        Covariance.of(xp.array(root @ root.T)).factor, np.linalg.cholesky(root @ root.T)
    )
    assert Covariance.of(xp.diag(xp.array([1.0, -1, 1, 1]))).factor[1, 1] == 0


@pytest.mark.crossing
def test_learns_a_rotated_ellipsoid_at_the_published_rate():
    # pycma needs about 4,250 evaluations here.
    problem = suites.get("ellipsoid", 10).shifted(0).rotated(0)
    results = [problem.minimize(method="cmaes", target=1e-8, key=key) for key in range(5)]
    assert all(result.success for result in results)
    assert np.median([result.nfev for result in results]) < 1.3 * 4250


@pytest.mark.crossing
def test_growing_populations_solve_rastrigin():
    problem = suites.get("rastrigin", 5).shifted(0)

    def succeeds(restarts, key):
        return problem.minimize(
            method=jaxglob.CMAES(restarts=restarts), target=1e-6, key=key, loop="compiled"
        ).success

    def solved(restarts):
        return sum(bool(succeeds(restarts, key)) for key in range(8))

    assert solved(0) <= 3 and solved(7) >= 7


def test_diagonal_form_solves_a_separable_ellipsoid():
    problem = suites.get("ellipsoid", 30).shifted(0)
    assert problem.minimize(method=jaxglob.CMAES(diagonal=True), target=1e-8, max_evals=15_000).success


@np.errstate(over="ignore")
def test_draws_have_the_right_moments_and_neighbouring_keys_are_unrelated():
    keys = random.split(np.array([0, 1], np.uint32))
    first, second = (random.normal(key, (50_000,), np.float64) for key in keys)
    np.testing.assert_allclose([first.mean(), first.var(), np.mean(first**4) / 3], [0, 1, 1], atol=0.04)
    assert abs(np.mean(first * second)) < 0.02 and abs(np.mean(first[1:] * first[:-1])) < 0.02
    np.testing.assert_array_equal(random.fold_in(keys[0], np.int32(3)), random.split(keys[0], 4)[3])
