"""The promises, checked on every method in the registry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import Status
from jaxglob.methods import METHODS

pytestmark = [pytest.mark.parametrize("method", METHODS), pytest.mark.crossing(but="^(?!.*float32).*auto")]
each_form = pytest.mark.parametrize("dtype", ["float64", "float32", "gpu_float32"], indirect=True)
each_backend = pytest.mark.parametrize("dtype", ["float64", "gpu_float32"], indirect=True)
NEAR = 5e-4
"""A target this far above the minimum keeps the searches short."""

# The last variable is fixed, and the bowl's centre is beyond the upper bound of the second.
LOWER, UPPER = np.array([-3.0, -2.0, 0.25]), np.array([4.0, 0.5, 0.25])
CENTRE, START = np.array([1.3, 0.9, 0.0]), np.array([-2.5, -1.5, 0.25])
MINIMISER = np.array([1.3, 0.5, 0.25])
BUDGET = 6000


def landscape(x, centre, edge, bad, xp=jnp):
    """A rippled bowl, which is `bad` to the left of `edge`."""
    value = xp.sum((x - centre) ** 2) - 0.8 * xp.cos(4 * (x[0] - centre[0]))
    return xp.where(x[0] < edge, bad, value), {"twice": 2 * x}


MINIMUM = float(landscape(MINIMISER, CENTRE, -np.inf, 0.0, np)[0])


@pytest.fixture
def dtype(request):
    """The form "gpu_float32" also takes the widths of an accelerator."""
    if request.param.startswith("gpu_"):
        request.getfixturevalue("accelerator")
    return np.dtype(request.param.removeprefix("gpu_"))


def solve(
    method, dtype=np.float64, *, x0=START, centre=CENTRE, edge=-np.inf, bad=np.nan, fun=landscape, **options
):
    options = {"max_evals": BUDGET, "bounds": jaxglob.Bounds(LOWER, UPPER), **options}
    if jax.default_backend() != "cpu":
        options.setdefault("loop", "python")  # Or it would compile the whole search.
    args = tuple(arg if isinstance(arg, jax.Array) else np.asarray(arg, dtype) for arg in (centre, edge, bad))
    return jaxglob.minimize(fun, x0.astype(dtype), args=args, has_aux=True, method=method, **options)


def inside(points):
    return np.all((points >= LOWER) & (points <= UPPER))


@each_form
def test_finds_the_minimum_and_reports_it_consistently(method, dtype):
    results = [solve(method, dtype, key=key, target=MINIMUM + NEAR) for key in range(5)]
    assert sum(float(result.fun) < MINIMUM + 1e-3 for result in results) >= 4
    for result in jax.device_get([*results, solve(method, dtype, max_evals=500)]):
        assert result.maxcv == 0 and inside(result.x)
        assert (
            result.x.dtype == result.fun.dtype == result.minima.x.dtype == result.history.fun.dtype == dtype
        )
        np.testing.assert_allclose(result.fun, landscape(result.x, CENTRE, -np.inf, 0.0, np)[0], atol=1e-5)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
        assert np.all(np.diff(result.history.fun) <= 0) and np.all(np.diff(result.history.nfev) >= 0)
        assert (result.history.nfev[-1], result.history.fun[-1]) == (result.nfev, result.fun)
        points, values = result.minima.x[: result.minima.count], result.minima.fun[: result.minima.count]
        assert values[0] == result.fun and np.all(np.diff(values) >= 0) and inside(points)
        assert len(np.unique(points.round(3), axis=0)) == len(points)


@each_form
def test_budget_holds_down_to_one(method, dtype):
    for budget in (1, 2, 3, 7, 23):
        result = solve(method, dtype, max_evals=budget)
        assert (result.nfev, result.status) == (budget, Status.MAX_EVALS)
        assert result.njev <= result.nfev


@each_form
def test_never_worse_than_the_start(method, dtype):
    np.testing.assert_array_equal(solve(method, dtype, max_evals=1).x, START.astype(dtype))
    assert solve(method, dtype, x0=MINIMISER, max_evals=40).fun <= MINIMUM + 1e-6


@each_backend
def test_stops_by_itself_without_a_budget(method, dtype):
    result = solve(method, dtype, max_evals=None)
    # On an accelerator 32 chains cool side by side, and the default method makes 8 searches in each of 4,096 lanes.
    wide = {"annealing": 400_000, "auto": 4096 * 8 * 50} if jax.default_backend() != "cpu" else {}
    assert result.status == Status.CONVERGED and result.nfev < wide.get(method, 200_000)


@each_backend
def test_target_ends_the_same_search_early(method, dtype):
    whole = solve(method, dtype, max_evals=1000)
    target = float(whole.fun) + 0.05
    early = solve(method, dtype, target=target)
    assert early.status == Status.TARGET_REACHED and early.success and early.fun <= target
    assert early.nfev < whole.nfev
    assert solve(method, dtype, max_evals=int(early.nfev)).fun == early.fun
    assert not solve(method, dtype, target=MINIMUM - 1, max_evals=50).success


@each_form
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_bad_values_are_passed_by(method, dtype, bad):
    results = [solve(method, dtype, edge=-1.0, bad=bad, key=key, target=MINIMUM + NEAR) for key in range(3)]
    assert all(np.isfinite(result.fun) for result in results)
    assert min(float(result.fun) for result in results) < MINIMUM + 1e-3


@each_form
@pytest.mark.parametrize("budget", [300, None])
def test_no_finite_value(method, dtype, budget):
    result = solve(method, dtype, edge=np.inf, max_evals=budget)
    assert result.status == Status.NO_FINITE_VALUE and not result.success and result.minima.count == 0
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))


@each_backend
def test_flat_function_and_fixed_variables_end(method, dtype):
    assert solve(method, dtype, edge=np.inf, bad=2.0, max_evals=None).fun == 2
    result = solve(method, dtype, bounds=jaxglob.Bounds(START, START), max_evals=None)
    np.testing.assert_array_equal(result.x, START)


def test_new_numbers_compile_nothing(method, compilations):
    solve(method, max_evals=300)
    key = jax.random.key(5)
    with compilations() as seen:
        solve(
            method, centre=CENTRE / 2, bounds=[(-9, 9), (None, 3), (0, 1)], max_evals=77, target=-3.0, key=key
        )
        solve(METHODS[method](), max_evals=500, key=2**40)
    assert seen == []


@each_backend
def test_one_key_gives_one_result(method, dtype):
    # From a bad start, so that no method can find the minimum before its first draw.
    first, again, other = (
        solve(method, dtype, edge=-1.0, key=key, max_evals=400) for key in (3, jax.random.key(3), 4)
    )
    jax.tree.map(np.testing.assert_array_equal, first, again)
    assert not np.array_equal(first.history.fun, other.history.fun)


@pytest.mark.crossing(but="^multistart$")
def test_vmap_inside_jit_isolates_bad_problems(method):
    def member(edge, upper, key):
        return solve(method, edge=edge, bounds=jaxglob.Bounds(LOWER, upper), key=key)

    edges = np.array([-np.inf] * 4 + [np.inf, -np.inf])
    uppers = np.array([UPPER] * 5 + [LOWER - 1])
    batch = jax.device_get(jax.jit(jax.vmap(member))(edges, uppers, np.arange(6)))
    assert list(batch.status[4:]) == [Status.NO_FINITE_VALUE, Status.INVALID_INPUT] and batch.nfev[5] == 0
    assert list(batch.success) == [True] * 4 + [False] * 2
    assert (batch.fun[:4] < MINIMUM + 1e-3).sum() >= 3


@pytest.mark.crossing
def test_differences_and_idle_rows_stay_inside_the_bounds(method):
    seen = []

    def watched(x, *args):
        jax.debug.callback(lambda point: seen.append(np.array(point)), x)
        return landscape(x, *args)

    result = jax.device_get(
        solve(method, np.float32, fun=watched, jac="3-point", max_evals=250, batch_size=4)
    )
    assert result.nfev <= min(250, len(seen)) and inside(np.array(seen))


def test_black_box_calls_are_counted_and_the_best_is_kept(method):
    calls = []

    def simulate(x, *args):
        assert type(x) is np.ndarray
        output = landscape(x, *args, np)
        calls.append((float(output[0]), x))
        return output

    for budget in (1, 2, 5, 400):
        calls.clear()
        result = solve(method, fun=jaxglob.blackbox(simulate), max_evals=budget, edge=-2.8)
        assert result.nfev == len(calls) <= budget
        assert inside(np.array([x for _, x in calls]))
        assert result.fun == np.nanmin([value for value, _ in calls])
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


def mixed(x):
    whole = jnp.all(x["count"] == jnp.round(x["count"]))
    return jnp.where(whole, (x["count"] - 2.6) ** 2 + jnp.sum((x["place"] - 2) ** 2), -1e9)


def in_disc(x, radius_squared):
    return jnp.sum(x["place"] ** 2) - radius_squared


def solve_mixed(method, radius_squared, key=0, dtype=float, **options):
    return jaxglob.minimize(
        mixed,
        bounds=jaxglob.Bounds({"count": -4.5, "place": np.full(2, -3, dtype)}, 7),
        integrality={"count": True, "place": False},
        constraints=jaxglob.Inequality(in_disc, args=(np.asarray(radius_squared, dtype),)),
        method=method,
        key=key,
        **{"max_evals": 20_000} | options,
    )


@pytest.mark.crossing(but="^multistart$")
def test_numpy_and_jax_take_the_same_first_steps(method):
    """Later, rounding sends them different ways."""
    stepped, whole = (
        solve_mixed(method, 2.0, dtype=np.float32, max_evals=12, loop=loop) for loop in ("python", "compiled")
    )
    assert jax.tree.structure(stepped) == jax.tree.structure(whole)
    for leaf, other in zip(jax.tree.leaves(stepped), jax.tree.leaves(whole), strict=True):
        assert leaf.dtype == other.dtype
        np.testing.assert_allclose(leaf, other, rtol=1e-3, atol=1e-3)


@pytest.mark.crossing
def test_constraints_integers_and_pytrees(method):
    results = [jax.device_get(solve_mixed(method, 2.0, key, target=2.16 + 0.02)) for key in range(3)]
    for result in results:
        assert result.maxcv <= 1e-6
        assert result.maxcv == pytest.approx(max(0, (result.x["place"] ** 2).sum() - 2), abs=1e-12)
        assert result.fun > 2.16 - 1e-4
    best = min(results, key=lambda result: result.fun)
    assert best.x["count"] == 3 and best.fun < 2.16 + 0.02


@pytest.mark.crossing
def test_infeasible_problem_gives_the_least_violating_point(method):
    result = solve_mixed(method, -1.0, max_evals=5000)
    assert result.status == Status.INFEASIBLE and not result.success
    assert 1 <= result.maxcv < 1.05
