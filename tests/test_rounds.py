"""The default method with an accelerator's widths: many lanes, rounds of fixed length, and booking in one batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from benchmarks.startup.one_fit import readme
from jaxglob.engine.archive import CAPACITY, Archive
from jaxglob.engine.protocol import Reply
from jaxglob.engine.tally import Tally
from jaxglob.local.lanes import Lanes, searching
from jaxglob.local.levenberg_marquardt import LevenbergMarquardt
from jaxglob.methods.auto.scheduler import Scheduler
from tests.test_large_rows import task_of


def ripples(x, centre=1.3):
    return jnp.sum((x - centre) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - centre)))


def crowd_of_ends(seed, count):
    """2,000 ends in `count` minima, of which each two tie. Also the number of the minimum of each."""
    rng = np.random.default_rng(seed)
    places, numbers = rng.uniform(-4, 4, (count, 3)), rng.integers(count, size=2000)
    values = 1 + numbers // 2 + 1e-15 * rng.normal(size=2000)
    return places[numbers] + 1e-7 * rng.normal(size=(2000, 3)), values, numbers


@pytest.mark.parametrize(("count", "expected"), [(6, [1, 1, 2, 2, 3, 3]), (200, range(1, 1 + CAPACITY))])
def test_a_large_batch_lists_ties_only_while_there_is_room(count, expected):
    space, (x, values, _) = task_of(3).space, crowd_of_ends(0, count)
    with np.errstate(all="ignore"):
        minima = Archive.empty(space).add_all(space, x, values)
        again, is_new = minima.add_tracking(space, x, values)
    np.testing.assert_allclose(np.sort(again.value)[: again.count], expected)
    assert not is_new.any()


def test_each_search_of_a_large_batch_counts_for_its_own_minimum():
    space, (x, values, numbers) = task_of(3).space, crowd_of_ends(1, 10)
    with np.errstate(all="ignore"):
        minima = Archive.empty(space).add_all(space, x, values)
        tally = Tally.empty(space).counting(space, minima, x, values, np.float64(1), 1e-9)
    own = [numbers[abs(x - row).max(axis=1).argmin()] for row in minima.x[:10]]
    assert tally.hits[:10].tolist() == np.bincount(numbers)[own].tolist()
    assert tally.agreeing == np.sum(numbers < 2)


@pytest.mark.parametrize("loop", ["python", pytest.param("compiled", marks=pytest.mark.crossing)])
def test_the_fit_of_the_readme_is_confirmed(accelerator, loop):
    fit = jaxglob.least_squares(readme()["residuals"], bounds=readme()["BOUNDS"], loop=loop)
    assert fit.confirmed and fit.x["period"] == pytest.approx(2.7, abs=0.002)


def test_a_small_budget_goes_to_descents_that_can_end(accelerator):
    valley = lambda x: jnp.sum(np.array([1, 10, 100, 1000]) * 1.0 * (x - 1.3) ** 2)
    assert jaxglob.minimize(valley, bounds=[(-5, 5)] * 4, max_evals=500, loop="python").fun < 1e-12


def test_width_buys_more_searches(accelerator):
    def searches(lanes):
        result = jaxglob.minimize(
            ripples, bounds=[(-5, 5)] * 2, method=jaxglob.Auto(lanes=lanes), loop="python"
        )
        assert result.fun < 1e-9
        return result.info["searches"]

    assert searches(1024) > 8 * searches(32)


@pytest.mark.crossing
def test_a_round_keeps_the_budget_and_the_target_and_repairs_derivatives(accelerator):
    def fun(x):
        # The side that is not taken has a derivative of NaN.
        return jnp.sum((x - 1.3) ** 2 + jnp.where(x > 4, jnp.sqrt(x - 4), 0))

    @jax.jit
    def solve(budget, target):
        method = jaxglob.Multistart(lanes=4)
        return jaxglob.minimize(fun, bounds=[(-5, 5)] * 3, method=method, max_evals=budget, target=target)

    cut, whole, early = solve(21, -1.0), solve(300, -1.0), solve(300, 1e9)
    assert (cut.nfev, whole.nfev) == (21, 300) and early.nfev <= 4
    np.testing.assert_allclose(whole.x, 1.3, atol=1e-7)


def test_the_members_of_a_batch_share_the_lanes(accelerator, monkeypatch):
    seen, init = [], Scheduler.init
    monkeypatch.setattr(
        Scheduler, "init", lambda self, task, key: seen.append(task.lanes) or init(self, task, key)
    )

    def solve(centre):
        return jaxglob.least_squares(lambda x: jnp.sin(x - centre), bounds=[(-1, 2)]).x

    jax.eval_shape(jax.vmap(solve), np.ones(64))
    assert (seen[0], seen[-1]) == (4096, 64)


def accepted_points(task, residuals, starts, steps):
    """For each lane the points to which its descent has moved, and how many evaluations all that took."""

    @jax.jit
    @jax.vmap
    def at(x):
        r, jacobian = residuals(x), jax.jacfwd(residuals)(x)
        return r @ r, 2 * r @ jacobian, 2 * jacobian.T @ jacobian

    solver = Lanes(task, LevenbergMarquardt())
    lanes, paths, count = solver.start(starts), [[tuple(x)] for x in starts], 0
    for _ in range(steps):
        (value, gradient, curvature), live = jax.device_get(at(lanes.trial)), searching(lanes)
        none = lanes.trial[:, :0]
        lanes = solver.advance(
            lanes, Reply(lanes.trial, live, value, 0 * value, none, live, gradient, None, curvature)
        )
        count += live.sum()
        for path, x in zip(paths, map(tuple, lanes.x), strict=True):
            path += [x] * (x != path[-1])
    assert not searching(lanes).any()
    return paths, count


@np.errstate(all="ignore")
def test_a_fit_that_solves_its_subproblems_in_parts_visits_the_same_points(monkeypatch):
    monkeypatch.setattr("jaxglob.local.damped_step.IN_A_PART", 2)
    # A curved valley calls for detours, and its minimum lies beyond the bounds.
    valley = lambda x: jnp.concatenate([30 * (x[1:] - x[:-1] ** 2), 3 - x])
    task, starts = task_of(4)._replace(least_squares=True), np.random.default_rng(0).uniform(-5, 5, (16, 4))
    whole, few = accepted_points(task, valley, starts, 200)
    in_parts, many = accepted_points(task._replace(on_accelerator=True), valley, starts, 600)
    assert in_parts == whole and many > few


def in_a_small_disc(x):
    """NaN in all but a three-thousandth of the box."""
    return -jnp.sqrt(1 - jnp.sum((x - 1.7) ** 2) / 0.01)


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize("lanes", [32, None], ids=["given", "of an accelerator"])
def test_a_rare_start_does_not_wait_for_the_other_lanes(request, lanes, key):
    if lanes is None:
        request.getfixturevalue("accelerator")
    method = jaxglob.Auto(lanes=lanes)
    result = jaxglob.minimize(in_a_small_disc, bounds=[(-5, 5)] * 2, method=method, key=key, loop="python")
    assert result.fun == pytest.approx(-1, abs=1e-9)
