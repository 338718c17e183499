"""What is particular to VNS. The sums over many keys share one compiled program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import VNS, Status
from jaxglob.checkpoint import resuming
from jaxglob.local.sr1 import DenseSR1, LimitedSR1
from jaxglob.methods.vns.neighbours import Axes, draw_neighbours, principal_axes
from jaxglob.problem.space import Space

CENTRE = np.array([2.7, -1.9])
KEY = np.array([3, 4], np.uint32)


def wells(x, depth, period, edge):
    """A bowl with a lattice of wells, which is NaN to the left of `edge`."""
    offset = x - CENTRE
    value = jnp.sum(offset**2 * jnp.array([1.0, 2.0]) + depth * (1 - jnp.cos(2 * np.pi * offset / period)))
    return jnp.where(x[0] < edge, jnp.nan, value)


def gradients_at(points):
    offsets = points - CENTRE
    return offsets * [2, 4] + 8 * np.pi * np.sin(np.pi * offsets)


def solve(key=0, *, x0=(-7.0, 6.0), depth=8.0, period=2.0, edge=-np.inf, call=(), **options):
    result = jaxglob.minimize(
        wells,
        np.array(x0),
        start_region=[(-10, 10)] * 2,
        args=tuple(map(np.float64, (depth, period, edge))),
        method=VNS(**options),
        jac="2-point",
        key=key,
        **dict(call),
    )
    return jax.device_get(result)


def solve_often(**options):
    return [solve(key, call={"loop": "compiled"}, **options) for key in range(20)]


def total(field, **options):
    return sum(int(getattr(result, field)) for result in solve_often(**options))


def successes(**options):
    return sum(result.fun < 1e-4 for result in solve_often(**options))


@pytest.mark.crossing
def test_the_traced_search_takes_the_steps_of_the_plain_one():
    """Only as far as the first neighbours: here rounding decides the sign of an eigenvector."""
    for key, traced in enumerate(solve_often(neighbourhoods=0)[:3]):
        plain = solve(key, neighbourhoods=0)
        assert (plain.nfev, plain.nit) == (traced.nfev, traced.nit)
        np.testing.assert_allclose(plain.minima.fun, traced.minima.fun, atol=1e-8)


@pytest.mark.crossing
def test_phases_find_what_the_warm_start_misses():
    assert successes() >= 18
    assert successes(neighbourhoods=0) <= 14


@pytest.mark.crossing
def test_variants_share_a_program_and_differ_in_cost(compilations):
    economical = total("nit")
    with compilations() as seen:
        assert total("nit", conservative=True) > economical != total("nit", beta=0)
        solve_often(warm_start=False, screen=False, first_size=2, growth=1.1, gap=np.inf)
    assert seen == []


@pytest.mark.crossing
def test_each_interruption_saves_iterations():
    never = {"known_distance": 0, "armijo": 0, "flat_gradient": 0}
    uninterrupted = total("nit", **never)
    assert total("nit", known_distance=0, gap=np.inf) == uninterrupted
    for name in never:
        assert total("nit", **{other: 0 for other in never if other != name}) < uninterrupted


def test_a_flat_neighbour_far_above_the_best_is_not_searched_from():
    result = solve(x0=CENTRE, depth=0.0, warm_start=False, flat_gradient=np.inf, gap=0)
    assert result.njev == 1 + 25 + result.nit
    assert result.nit == solve(x0=CENTRE, depth=0.0, warm_start=False, neighbourhoods=0).nit


@pytest.mark.crossing
def test_screening_changes_the_cost_and_not_the_search():
    for key in range(3):
        screened, plain = solve(key), solve(key, screen=False)
        assert screened.nit == plain.nit and screened.nfev < plain.nfev
        np.testing.assert_array_equal(screened.minima.x[1:], plain.minima.x[1:])


def test_differences_take_no_screened_value_again():
    """Each start and each trial costs one value, and each gradient n more."""
    result = solve(x0=CENTRE, depth=0.0, warm_start=False)
    assert result.nfev == (1 + 25) + result.nit + 2 * result.njev


def test_cold_start_at_the_minimum_counts_five_searches_a_neighbourhood():
    for count in (0, 1, 4):
        result = solve(x0=CENTRE, depth=0.0, warm_start=False, neighbourhoods=count, screen=False)
        assert result.status == Status.CONVERGED
        assert result.njev == result.nit + 1 + 5 * count and result.nfev == 3 * result.njev


@pytest.mark.crossing
def test_an_interrupted_search_that_leads_is_followed_up():
    # At this distance every search from a neighbour is interrupted at its first step.
    results, warm_starts = solve_often(known_distance=100), solve_often(neighbourhoods=0)
    assert sum(result.fun < start.fun - 1 for result, start in zip(results, warm_starts, strict=True)) >= 3
    assert np.abs(gradients_at(np.array([result.x for result in results]))).max() < 1e-4


def test_bad_starts_are_redrawn_until_the_budget_or_twenty_times():
    assert all(solve(key, edge=8.0).success for key in range(3))
    assert solve(edge=np.inf).nfev == 20 * 5 * 3
    assert solve(edge=np.inf, call={"max_evals": 1000}).nfev == 1000


def test_minima_are_stationary():
    result = solve()
    points = result.minima.x[: result.minima.count]
    assert len(points) >= 3 and np.abs(gradients_at(points)).max() < 1e-4


def test_a_state_of_another_version_goes_on_from_the_best_point(tmp_path, monkeypatch):
    path, cold = tmp_path / "run.npz", {"warm_start": False, "neighbourhoods": 0}
    first = solve(x0=CENTRE + 0.3, call={"checkpoint": path, "max_evals": 7}, **cold)
    monkeypatch.setattr(resuming, "STATE_VERSION", 0)
    resumed = solve(x0=CENTRE + 0.3, call={"checkpoint": path}, **cold)
    assert first.fun > 1e-3 and resumed.fun < 1e-10 and resumed.nit > first.nit


def space_of(lower, upper, integer=None):
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    return Space(lower, upper, lower, upper, np.ones_like(lower), None, integer, True)


def neighbours(lower, upper, matrix, size, beta):
    space = space_of(lower, upper)
    axes = principal_axes(space, KEY, DenseSR1(matrix))
    return draw_neighbours(space, KEY, np.zeros(3), axes, size, beta, 4000)


@pytest.mark.parametrize(("beta", "top"), [(0.05, 60.0), (0.0, 60.0), (0.05, 1e300)])
def test_neighbours_follow_equations_16_and_17(beta, top):
    curvatures, size = np.array([-20.0, 10.0, top]), 2.0
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    matrix = rotation * curvatures @ rotation.T
    moves = neighbours(np.full(3, -9.0), np.full(3, 9.0), matrix, size, beta) @ rotation / size
    along = np.abs(moves) > 1e-9
    assert np.all(along.sum(axis=1) == 1)
    assert 0.75 <= np.abs(moves[along]).min() < 0.76 and 0.99 < np.abs(moves[along]).max() <= 1
    weights = np.exp(beta * (curvatures - top) / size)
    for side in (moves > 0, moves < 0):
        np.testing.assert_allclose((along & side).mean(axis=0), weights / weights.sum() / 2, atol=0.025)


def test_as_many_neighbours_as_equal_directions_take_each_once():
    space, axes = space_of([-9] * 3, [9] * 3), Axes(np.ones(3), np.eye(3))
    for key in range(5):
        points = draw_neighbours(space, np.array([key, 1], np.uint32), np.zeros(3), axes, 1.0, 0.05, 6)
        assert len(np.unique(np.sign(points), axis=0)) == 6


def test_an_estimate_that_has_overflowed_still_gives_neighbours():
    points = neighbours(np.full(3, -9.0), np.full(3, 9.0), np.full((3, 3), np.inf), 1.0, 0.05)
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 0.875, atol=0.125)


def test_neighbours_turn_away_from_a_bound_and_leave_fixed_variables():
    lower, upper = np.array([0.0, -9.0, 0.0]), np.array([9.0, 0.0, 0.0])
    points = neighbours(lower, upper, np.diag([1.0, 2.0, 1e6]), 1.0, 0.05)
    assert np.all((lower <= points) & (points <= upper)) and np.linalg.norm(points, axis=1).min() >= 0.75


def test_integer_variables_move_whatever_the_curvature_and_the_size():
    space = space_of([-9, -9], [9, 9], np.array([True, False]))
    axes = principal_axes(space, KEY, DenseSR1(np.diag([1.0, 1e6])))
    points = draw_neighbours(space, KEY, np.zeros(2), axes, 0.1, 0.05, 1000)
    assert np.mean(np.abs(points[:, 0]) == 1) == pytest.approx(0.5, abs=0.05)


def test_lanczos_finds_every_distinct_eigenvalue_of_a_limited_estimate():
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(40, 3)))[0].T
    estimate = LimitedSR1(vectors, vectors, np.float64(5), vectors, np.array([-7.0, -1.0, 4.0]))
    curvatures, found = principal_axes(space_of(-np.ones(40), np.ones(40)), KEY, estimate)
    real = np.linalg.norm(found, axis=1) > 0.5
    np.testing.assert_allclose(curvatures[real], [-2, 4, 5, 9])
    np.testing.assert_allclose(np.abs(found[real][[0, 1, 3]] @ vectors.T), np.eye(3), atol=1e-9)


@pytest.mark.crossing(but="python")
@pytest.mark.parametrize("loop", ["python", "compiled"])
def test_limited_memory_solves_with_many_active_bounds(loop):
    centre, weights = np.linspace(-2, 2, 300), np.geomspace(1, 100, 300)
    result = jaxglob.minimize(
        lambda x: jnp.sum(weights * jnp.cosh(x - centre)), bounds=[(-1, 1)] * 300, method="vns", loop=loop
    )
    np.testing.assert_allclose(result.x, np.clip(centre, -1, 1), atol=1e-4)
    assert result.nfev < 1000


def test_no_array_is_quadratic_in_ten_thousand_dimensions():
    size = 10_000
    program = jax.make_jaxpr(lambda x0: jaxglob.minimize(lambda x: jnp.sum(x**4), x0, method="vns").fun)
    shapes = set(re.findall(r"f64\[([\d,]+)\]", str(program(np.ones(size)))))
    assert size < max(np.prod([int(side) for side in shape.split(",")]) for shape in shapes) <= 200 * size


@pytest.mark.parametrize("options", [{"beta": -1}, {"growth": 0.5}, {"neighbours": 0}, {"first_size": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        VNS(**options)


def test_the_local_solver_must_be_a_trust_region():
    with pytest.raises(TypeError, match="TrustRegion"):
        VNS(local=jaxglob.QuasiNewton())
