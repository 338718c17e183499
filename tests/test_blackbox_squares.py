"""A black box that is a sum of squares gives the solver its Gauss-Newton curvature."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxglob
from jaxglob.blackboxes.differences import Differences
from jaxglob.engine.rows import Rows
from jaxglob.problem.objective import SumOfSquares
from tests.watched import assert_same

TIMES = np.linspace(0, 4, 9)
TRUTH = np.array([2.0, 0.7, 0.25])


def residuals(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - (TRUTH[0] * np.exp(-TRUTH[1] * TIMES) + TRUTH[2])


def jacobian(x):
    decay = np.exp(-x[1] * TIMES)
    return np.column_stack([decay, -x[0] * TIMES * decay, np.ones_like(decay)])


def vector(output, xp):
    return xp.ravel(output)


def fit(box, max_evals=120, **options):
    bounds = [(0, 5), (0, 3), (0.25, 0.25)]
    fun = SumOfSquares(box, vector)
    return jaxglob.minimize(
        fun, [1, 2, 0.25], bounds=bounds, method="multistart", max_evals=max_evals, **options
    )


@pytest.mark.parametrize(
    ("steps", "tolerance"), [([1e-7], 1e-5), ([1e-5, -1e-5], 1e-8), ([1e-5, 2e-5], 1e-8)]
)
def test_differences_in_any_order_give_the_gradient_and_the_curvature(steps, tolerance):
    x, movable = np.array([[1.0, 2.0, 0.5], [3.0, 0.1, 0.5]]), np.array([True, True, False])
    moved = x[:, None] + np.outer(steps, movable)[None]
    rows = Rows(x, moved, np.tile(np.append(True, np.tile(movable, len(steps))), 2))
    differences, order = Differences(), np.random.default_rng(0).permutation(np.flatnonzero(rows.live))
    found = [
        differences.add(rows, row, residuals(point))
        for row, point in zip(order, rows.take(order), strict=True)
    ]
    assert sorted(each[0] for each in found if each) == [0, 1] and differences.snapshot() == {}
    for point, gradient, curvature in filter(None, found):
        exact = jacobian(x[point]) * movable
        np.testing.assert_allclose(gradient, 2 * exact.T @ residuals(x[point]), rtol=tolerance)
        np.testing.assert_allclose(curvature, 2 * exact.T @ exact, rtol=tolerance)


@pytest.mark.parametrize("jac", ["2-point", jacobian])
def test_a_fit_with_bad_points(jac):
    def fragile(x):
        if x[0] > 4:
            raise OverflowError
        return residuals(x) if x[1] < 2.5 else np.nan

    result = fit(jaxglob.blackbox(fragile, catch=OverflowError), jac=jac)
    np.testing.assert_allclose(result.x, TRUTH, atol=1e-7)
    assert result.fun == residuals(result.x) @ residuals(result.x)
    with ThreadPoolExecutor(3) as pool:
        assert_same(fit(jaxglob.blackbox(fragile, pool, catch=OverflowError), jac=jac), result)


def test_a_resume_among_the_differences_gives_the_unbroken_run(tmp_path):
    box = jaxglob.blackbox(residuals)
    for budget in (1, 2, 5, 13, 14, 40):
        assert_same(fit(box, budget, checkpoint=tmp_path / "run.npz"), fit(box, budget))


def test_a_changing_number_of_residuals_is_named():
    with pytest.raises(ValueError, match="8 residuals at one point and 9 at another"):
        fit(jaxglob.blackbox(lambda x: residuals(x)[int(x[0] == 1) :]))
