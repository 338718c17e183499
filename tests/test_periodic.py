"""Variables whose two bounds are one place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import i0e

import jaxglob
from jaxglob import minimize
from jaxglob.problem import seams
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables

TURN = (-np.pi, np.pi)
TIMES = np.linspace(0, 6, 30)


def space_of(bounds, dtype=np.float64):
    lower, upper = np.array(bounds, dtype).T
    return Space.unpack(*read_variables(None, jaxglob.Bounds(lower, upper), None, None))


def found_periodic(result):
    return np.flatnonzero(np.asarray(result._periods)).tolist()


def directions(mean):
    y = np.random.default_rng(0).vonmises(0, 2, 30)
    y += mean - np.angle(np.exp(1j * y).sum())
    return lambda p: -jnp.sum(p[1] * (jnp.cos(y - p[0]) - 1) - jnp.log(i0e(p[1])))


def across(x, xp=np):
    """A descent from -3 runs into the lower bound, and the minimum is just beyond it."""
    return -xp.cos(x[0] - 3) + (x[1] - 0.3) ** 2


def test_a_space_wraps_and_measures_the_short_way():
    space = space_of([(0, 360), (0, 360)]).joined(np.array([True, False]))
    points = np.array([[370.0, 370], [-730, -5], [360, 360]])
    assert space.wrap(points).tolist() == [[10, 370], [350, -5], [360, 360]]
    assert space.project(points).tolist() == [[10, 360], [350, 0], [360, 360]]
    assert space.offset(np.array([5.0, 5]), np.array([355.0, 355])).tolist() == [10, -350]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("fun", "bounds", "expected"),
    [
        (np.sin, TURN, True),
        (np.cos, TURN, True),
        (np.sin, (0, 6.283185), True),
        (lambda x: 100 + np.cos(x - 1) + 0.3 * np.sin(3 * x), TURN, True),
        (lambda x: np.exp(np.sin(np.radians(x))), (0, 360), True),
        (np.sin, (0, 6.2), False),
        (np.sin, (0, np.pi), False),
        (lambda x: np.sin(x) + 1e-3 * x, TURN, False),
        (lambda x: x**2, (-1, 1), False),
        (lambda x: x**3 - x, (-1, 1), False),  # The slopes agree too.
        (lambda x: (x**2 - 1) ** 2, (-1, 1), False),  # And here the curvatures.
        (lambda x: 1 - np.exp(-(x**2)), (-9, 9), False),
        (lambda x: np.exp(-(x**2)), (-9, 9), False),
        (lambda x: 0 * x, TURN, False),
        (lambda x: 1 / np.abs(1 - x**2), (-1, 1), False),
    ],
)
def test_only_a_smooth_join_is_a_seam(fun, bounds, expected, dtype):
    space = space_of([bounds], dtype)
    assert seams.is_periodic(space, space.lower, np.ones(1, bool), fun) == expected


def test_a_group_does_not_hide_a_difference_of_its_members():
    space, everything = space_of([TURN] * 6), np.ones(6, bool)
    assert seams.is_periodic(space, space.lower, everything, lambda x: [np.sin(x).sum(), 1])
    assert not seams.is_periodic(space, space.lower, everything, lambda x: [np.sin(x).sum(), x[1] - x[5]])


@pytest.mark.parametrize("budget", [45, 52, 150])
def test_a_black_box_crosses_within_its_bounds_and_its_budget(budget):
    calls = []
    box = jaxglob.blackbox(lambda x: calls.append(x.copy()) or across(x))
    result = minimize(box, [-3.0, 0.0], bounds=[TURN] * 2, max_evals=budget)
    assert result.nfev == len(calls) == budget and np.abs(calls).max() <= np.pi
    if budget == 150:
        assert found_periodic(result) == [0] and result.x[0] == pytest.approx(3, abs=1e-5)


def test_a_bound_of_an_angle_is_not_listed_as_a_minimum():
    result = minimize(lambda x: across(x, jnp), [-3.0, 0.0], bounds=[TURN] * 2)
    assert result.minima.count == 1 and result.x[0] == pytest.approx(3)


def test_a_minimum_on_the_seam_is_listed_once():
    result = minimize(lambda x: jnp.cos(x[0]) + (x[1] - 0.3) ** 2, bounds=[TURN] * 2)
    assert result.minima.count == 1 and result.fun == pytest.approx(-1)


def test_a_constraint_must_be_periodic_too():
    def solve(limit):
        constraint = jaxglob.Inequality(limit)
        return minimize(lambda x: across(x, jnp), [-3.0, 0.0], bounds=[TURN] * 2, constraints=constraint)

    walled, joined = solve(lambda x: x[0] - 1), solve(lambda x: jnp.sin(x[0]) - 0.1)
    assert found_periodic(walled) == [] and walled.x[0] == -np.pi
    assert found_periodic(joined) == [0] and joined.x[0] == pytest.approx(np.pi - np.arcsin(0.1), abs=1e-5)
    # The other end of the forbidden arc is a minimum too, and the seam is none.
    np.testing.assert_allclose(np.sin(joined.minima.x[: joined.minima.count, 0]), 0.1, atol=1e-5)


def test_a_resumed_search_equals_an_unbroken_one(tmp_path):
    def solve(**options):
        return minimize(fun, [-3.0, 0.0], bounds=[TURN] * 2, **options)

    fun, path = jax.tree_util.Partial(across, xp=jnp), tmp_path / "run.npz"
    for budget in range(2, 44, 3):
        resumed = solve(max_evals=budget, checkpoint=path)
    assert found_periodic(resumed) == [0] and resumed.to_dict() == solve(max_evals=budget).to_dict()


def test_many_angles_are_tested_in_groups():
    planted = np.random.default_rng(0).uniform(*TURN, 1000)
    weights = np.arange(1000) != 700

    def fun(x):
        return jnp.sum(jnp.where(weights, 1 - jnp.cos(x - planted), (x - 4) ** 2 / 50))

    result = minimize(fun, np.zeros(1000) + 1, bounds=jaxglob.Bounds(*TURN), max_evals=700)
    assert found_periodic(result) == np.flatnonzero(weights).tolist()
    assert result.fun == pytest.approx((4 - np.pi) ** 2 / 50)


def test_angles_are_found_behind_many_variables_on_true_bounds():
    planted = np.random.default_rng(0).uniform(*TURN, 100)

    def fun(x):
        return jnp.sum(x[:100]) - jnp.sum(jnp.cos(x[100:] - planted))

    result = minimize(fun, bounds=[(0, 1)] * 100 + [TURN] * 100, max_evals=500)
    assert found_periodic(result) == list(range(100, 200)) and result.fun == pytest.approx(-100)


def test_many_variables_on_true_bounds_cost_a_dozen_tests(monkeypatch):
    pulls, tests, corners = np.random.default_rng(0).normal(size=200), [], seams.corners
    monkeypatch.setattr(seams, "corners", lambda *given: tests.append(given) or corners(*given))
    result = minimize(lambda x: pulls @ x, np.zeros(200), bounds=jaxglob.Bounds(-1, 1), max_evals=300)
    assert found_periodic(result) == [] and len(tests) == 12


def test_an_interval_goes_on_across_the_ends_of_an_angle():
    fun, bounds = directions(3.1), [TURN, (0, 50)]
    result = minimize(fun, bounds=bounds)
    ends = jaxglob.analysis.profile_likelihood(fun, result, bounds=bounds, variables=[0])
    # The profile is symmetric about the mean direction.
    assert ends.upper[0] == pytest.approx(6.2 - ends.lower[0], abs=1e-3) and ends.upper[0] > np.pi


def test_an_angle_that_the_data_do_not_limit_has_one_turn_as_its_interval():
    def fun(x):
        return -0.2 * jnp.cos(x[0] - 1)

    ends = jaxglob.analysis.profile_likelihood(fun, minimize(fun, bounds=[TURN]), bounds=[TURN])
    assert (ends.lower[0], ends.upper[0]) == pytest.approx((1 - np.pi, 1 + np.pi))
    assert "no limit below or above" in str(ends)


def test_an_angle_follows_another_profile_across_its_ends():
    y = 2 * np.sin(TIMES + 0.01) + np.random.default_rng(5).normal(0, 0.4, 30)

    def residuals(p):
        return 2 * jnp.sin(p[0] * TIMES + p[1]) - y

    def interval(phases):
        bounds = [(0.5, 1.5), phases]
        fit = jaxglob.least_squares(residuals, bounds=bounds)
        curve = jaxglob.analysis.profile_likelihood(residuals, fit, bounds=bounds, variables=0).curves["x[0]"]
        return curve.lower, curve.upper

    assert interval((0, 2 * np.pi)) == pytest.approx(interval(TURN), abs=1e-4)


def test_the_other_end_of_an_angle_is_no_rival():
    y = 2 * np.sin(TIMES + 0.01) + np.random.default_rng(5).normal(0, 0.4, 30)
    fit = jaxglob.least_squares(lambda p: p[0] * jnp.sin(TIMES + p[1]) - y, bounds=[(0, 5), (0, 2 * np.pi)])
    assert "cannot tell these minima" not in str(fit) and found_periodic(fit) == [1]


def test_a_phase_on_its_seam_has_an_error_like_any_other():
    noise = np.random.default_rng(0).normal(0, 0.4, 30)
    waves = np.column_stack([np.sin(TIMES), np.cos(TIMES)])
    y = 2 * np.sin(TIMES) + noise - waves @ np.linalg.lstsq(waves, noise)[0]

    def residuals(p):
        return p[0] * jnp.sin(TIMES + p[1]) - y

    on_seam, inside = (
        jaxglob.least_squares(residuals, [1.0, 0.0], bounds=[(0, 5), phases])
        for phases in ((0, 2 * np.pi), TURN)
    )
    assert on_seam.to_dict()["notes"] == {}
    np.testing.assert_allclose(on_seam.stderr, inside.stderr, rtol=1e-6)


def test_an_angle_without_bounds_ends_near_its_start():
    fun = directions(3.1)
    for key in range(5):
        result = minimize(fun, [1.0, 1.0], bounds=[(None, None), (0, 50)], key=key)
        assert result.x[0] == pytest.approx(3.1, abs=1e-4)


@pytest.mark.crossing
def test_a_traced_solution_moves_across_the_seam():
    def fun(x, mean):
        # Any point outside the bounds would spoil the derivative.
        return jnp.where((x[0] < 0) | (x[0] > 2 * np.pi), jnp.nan, -jnp.cos(x[0] - mean))

    def solve(mean):
        result = minimize(fun, jnp.zeros(1), bounds=[(0, 2 * np.pi)], args=(mean,))
        return result.x[0], result.minima.count

    (x, count), slopes = jax.vmap(jax.value_and_grad(solve, has_aux=True))(jnp.array([0.0, -0.1]))
    np.testing.assert_allclose(np.sin(x), np.sin([0, -0.1]), atol=1e-7)
    np.testing.assert_allclose(slopes, 1)
    assert count.tolist() == [1, 1]
