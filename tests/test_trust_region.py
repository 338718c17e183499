import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxglob
from jaxglob.backend import matvec, take
from jaxglob.engine.protocol import Reply, Task
from jaxglob.local.solver import CONVERGED, SEARCHING
from jaxglob.local.sr1 import DenseSR1, LimitedSR1
from jaxglob.local.truncated_cg import truncated_cg
from jaxglob.problem.space import Space

SIZE = 6


@pytest.fixture(autouse=True)
def silent_infinities():
    """As inside the driver."""
    with np.errstate(all="ignore"):
        yield


def symmetric(rng, low, high):
    rotation = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return rotation * rng.uniform(low, high, SIZE) @ rotation.T


def subproblems(hessians, gradients, lower, upper, free):
    return truncated_cg(functools.partial(matvec, hessians), gradients, lower, upper, free, 2 * SIZE)


def subproblem(*model):
    return take(subproblems(*(part[None] for part in model)), 0)


def random_models():
    rng = np.random.default_rng(0)
    for _ in range(200):
        hessian, free = symmetric(rng, rng.choice([-3, 0.1]), 8), rng.random(SIZE) < 0.8
        gradient = rng.normal(size=SIZE)
        gradient /= np.linalg.norm(gradient)
        yield hessian, gradient, -rng.exponential(0.5, SIZE), rng.exponential(0.5, SIZE), free


def test_a_lane_takes_the_step_that_it_would_take_alone():
    steps, _ = subproblems(*map(np.stack, zip(*random_models(), strict=True)))
    np.testing.assert_allclose(steps, [subproblem(*model)[0] for model in random_models()], atol=1e-12)


def test_steps_stay_in_the_ball_and_the_box_and_beat_steepest_descent():
    for hessian, gradient, lower, upper, free in random_models():
        step, decrease = subproblem(hessian, gradient, lower, upper, free)
        assert np.linalg.norm(step) <= 1 + 1e-12 and not step[~free].any()
        assert np.all((lower - 1e-15 <= step) & (step <= upper + 1e-15))
        assert decrease == pytest.approx(-gradient @ step - step @ hessian @ step / 2)
        ray = -np.linspace(0, 1, 50)[:, None] * gradient * free
        ray = ray[np.all((lower <= ray) & (ray <= upper), axis=1)]
        assert decrease >= np.max(-ray @ gradient - np.sum(ray @ hessian * ray, axis=1) / 2) - 1e-12


def test_a_convex_model_gives_the_newton_step_and_a_concave_one_the_sphere():
    hessian, gradient = symmetric(np.random.default_rng(1), 2, 9), np.full(SIZE, SIZE**-0.5)
    no_box = np.full(SIZE, -np.inf), np.full(SIZE, np.inf), np.ones(SIZE, bool)
    newton = np.linalg.solve(hessian, -gradient)
    np.testing.assert_allclose(subproblem(hessian, gradient, *no_box)[0], newton, atol=5e-4)
    assert np.linalg.norm(subproblem(-hessian, gradient, *no_box)[0]) == pytest.approx(1)


def update(estimate, s, y):
    return estimate.update(s[None], y[None], np.array([True]))


def as_matrix(estimate):
    return estimate.times(np.eye(SIZE))


both_forms = pytest.mark.parametrize("identity", [DenseSR1.identity, lambda x: LimitedSR1.identity(x, SIZE)])


@both_forms
def test_sr1_recovers_an_indefinite_hessian_from_n_steps(identity):
    rng = np.random.default_rng(2)
    hessian, estimate = symmetric(rng, -9, 9), identity(np.zeros((1, SIZE)))
    for s in rng.normal(size=(SIZE, SIZE)):
        estimate = update(estimate, s, hessian @ s)
        np.testing.assert_allclose(as_matrix(estimate) @ s, hessian @ s, atol=1e-9)
    assert np.linalg.eigvalsh(hessian)[0] < 0
    np.testing.assert_allclose(as_matrix(estimate), hessian, atol=1e-8)


@both_forms
def test_sr1_skips_degenerate_pairs(identity):
    first, second = np.eye(SIZE)[:2]
    for s, y in [(0 * first, 0 * first), (0 * first, second), (first, np.full(SIZE, np.inf))]:
        np.testing.assert_array_equal(as_matrix(update(identity(first[None]), s, y)), np.eye(SIZE))


def test_sr1_skips_a_misfit_that_is_orthogonal_to_the_step():
    first, second = np.eye(SIZE)[:2]
    estimate = update(DenseSR1.identity(first[None]), first, (1 + 1e-10) * first + second)
    np.testing.assert_array_equal(estimate.matrix[0], np.eye(SIZE))


def second_iterate(gradient, trial_value):
    """From x = 0, where f = 0, with the radius 1: the first trial, and the lane once it has that value."""
    one = np.ones(1)
    space = Space(-np.inf * one, np.inf * one, -one, one, 2 * one[None], None, None, np.True_)
    task, solver = Task(space, np.zeros(0, bool), 0.0, 1, False), jaxglob.TrustRegion(first_radius=1)

    def step(lane, value):
        sound = np.isfinite(value * one)
        slope = np.where(sound, gradient, 0)[None]
        return solver.step(task, lane, Reply(lane.trial, one > 0, value * one, 0 * one, None, sound, slope))

    first = step(solver.start(task, 0 * one[None]), 0.0)
    return first.trial[0, 0], take(step(first, trial_value), 0)


@pytest.mark.parametrize(
    ("value", "x", "radius"),
    [
        # With g = -2.5 and H = 1 the model predicts a decrease of 2.
        (-1.81, 1, 2),
        (-1.79, 1, 1),
        (-0.21, 1, 1),
        (-0.19, 0, 0.5),
        (0.0, 0, 0.5),
        (2.5, 0, 0.25),  # The parabola is 5 t^2 - 2.5 t.
        (1e9, 0, 1 / 16),
        (np.inf, 0, 1 / 16),
    ],
)
def test_radius_rule(value, x, radius):
    trial, lane = second_iterate(-2.5, value)
    assert (trial, lane.x[0], lane.memory.radius) == pytest.approx((1, x, radius))
    assert lane.status == SEARCHING


def test_first_step_reaches_the_radius_on_a_gentle_slope_but_not_below_the_tolerance():
    assert second_iterate(1e-5, 0.0)[0] == pytest.approx(-1)
    assert second_iterate(1e-7, 0.0)[1].status == CONVERGED


def least_squares(x, matrix, data, units, factor):
    return factor * jnp.sum((matrix @ (x / units) - data) ** 2)


@pytest.mark.parametrize(("spread", "factor"), [(0, 1), (4, 1), (0, 1e25), (0, 1e-25)])
def test_bounded_least_squares_in_float32_whatever_the_units(spread, factor):
    rng, single = np.random.default_rng(3), functools.partial(np.asarray, dtype=np.float32)
    method = jaxglob.Multistart(starts=1, lanes=1, local=jaxglob.TrustRegion(gradient_tolerance=0))
    units = single(np.logspace(-spread, spread, 12))
    for key in range(5):
        matrix, data = rng.normal(size=(20, 12)), 6 * rng.normal(size=20)
        expected = lsq_linear(matrix, data, (-1, 1), method="bvls")
        args = single(matrix), single(data), units, single(factor)
        result = jaxglob.minimize(
            least_squares, bounds=jaxglob.Bounds(-units, units), args=args, method=method, key=key
        )
        x, active = np.asarray(result.x) / units, expected.active_mask != 0
        assert active.any() and result.nfev < 80
        np.testing.assert_array_equal(x[active], expected.active_mask[active])
        assert float(result.fun) / factor == pytest.approx(2 * expected.cost, rel=1e-5)


@pytest.mark.parametrize("options", [{"first_radius": 0}, {"first_radius": np.inf}, {"memory": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxglob.TrustRegion(**options)
