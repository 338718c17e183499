"""The forms of each argument of `minimize`, and the errors for wrong ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxglob
from jaxglob import Bounds, Status
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables

ONE_SEARCH = jaxglob.Multistart(starts=1, lanes=1)
INF = np.inf


class Pair(NamedTuple):
    scale: object
    offsets: object


class OwnBounds(scipy.optimize.Bounds):
    pass


def bowl(x, centre=1.0):
    return sum(jnp.sum((leaf - centre) ** 2) for leaf in jax.tree.leaves(x))


def space_of(x0=None, bounds=None, start_region=None):
    return Space.unpack(*read_variables(x0, bounds, start_region, None))


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        (None, [(0, 1), (None, 5), (-2, None)]),
        (None, np.array([[0, 1], [-INF, 5], [-2, INF]])),
        (None, Bounds([0, None, -2], [1, 5, None])),
        (None, Bounds(np.array([0, -INF, -2]), jnp.array([1, 5, INF]))),
        (None, scipy.optimize.Bounds([0, -INF, -2], [1, 5, INF])),
        (None, OwnBounds([0, -INF, -2], [1, 5, INF])),
        (None, Bounds({"a": 0, "b": [-INF, -2]}, {"a": 1, "b": [5, INF]})),
        (Pair(0.5, np.zeros(2)), Bounds(Pair(0, [-INF, -2]), Pair(1, [5, INF]))),
        ({"a": 0.5, "b": {"c": 0, "d": 0}}, [(0, 1), (None, 5), (-2, None)]),
        (
            {"a": 0.5, "b": {"c": 0, "d": 0}},
            Bounds({"a": 0, "b": {"c": None, "d": -2}}, np.array([1, 5, INF])),
        ),
    ],
)
def test_every_form_of_bounds_reads_alike(x0, bounds):
    space = space_of(x0, bounds)
    np.testing.assert_array_equal([space.lower, space.upper], [[0, -INF, -2], [1, 5, INF]])


def test_a_scalar_limit_covers_all_below_it():
    space = space_of(
        {"a": np.zeros((2, 2)), "b": (jnp.zeros(1), jnp.zeros(()))}, Bounds(-1, {"a": 2, "b": 3})
    )
    np.testing.assert_array_equal([space.lower, space.upper], [[-1] * 6, [2] * 4 + [3] * 2])


def test_default_start_region():
    space = space_of([2.0, 0.0, -10.0, 0.5], [(None, None), (None, None), (-20, None), (0, 1)])
    np.testing.assert_array_equal([space.start_lower, space.start_upper], [[-4, -3, -20, 0], [8, 3, 20, 1]])


def test_a_start_region_does_not_confine_the_search():
    result = jaxglob.minimize(bowl, start_region=[(5, 6), (-9, -8)], method=ONE_SEARCH)
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.parametrize(
    ("x0", "bounds", "dtype"),
    [
        (np.float32([0.5]), scipy.optimize.Bounds([0.0], [1.0]), np.float32),
        (None, Bounds(np.float32([0]), 1), np.float32),
        (np.float16([0.5]), None, np.float32),
        ([1, 2], None, np.float64),
        (np.array([1, 2]), None, np.float64),
        (None, [(0, 1)], np.float64),
    ],
)
def test_dtype_follows_the_inputs(x0, bounds, dtype):
    assert space_of(x0, bounds).dtype == dtype


@settings(max_examples=50, derandomize=True, database=None, deadline=None)
@given(st.floats(-1e6, 1e6), st.floats(1e-4, 1e3))
def test_float32_bounds_are_never_wider_than_given(lower, share):
    width = share * max(1, abs(lower))  # A range that float32 cannot resolve is refused.
    box = read_variables(np.float32([lower + width / 2]), [(lower, lower + width)], None, None)[1]
    assert lower <= float(box[0, 0]) < float(box[2, 0]) <= lower + width


@pytest.mark.crossing
def test_traced_float64_bounds_of_a_float32_problem_have_a_derivative():
    def lowest(lower):
        return jaxglob.minimize(bowl, np.float32([4]), bounds=Bounds(lower, 9), method=ONE_SEARCH).fun

    assert jax.grad(lowest)(np.float64(2.1)) == pytest.approx(2.2, rel=1e-4)


def test_float32_with_x64_off():
    with jax.enable_x64(False):
        result = jaxglob.minimize(bowl, jnp.zeros(2), bounds=[(-0.1, 0.1)] * 2, method=ONE_SEARCH)
        assert result.x.dtype == np.float32 and all(0.0999999 < float(entry) <= 0.1 for entry in result.x)
        assert "jax_enable_x64" in result.message
    assert "jax_enable_x64" not in result.message


@pytest.mark.parametrize("where", ["bounds", "start_region"])
@pytest.mark.parametrize("pair", [(1.7e9, 1.7e9 + 60), (1e-50, 1e-40), (1e40, 1e41)])
def test_a_range_that_float32_cannot_resolve_is_refused(where, pair):
    with jax.enable_x64(False), pytest.raises(ValueError, match=rf"{where} for x\[1\].*jax_enable_x64"):
        jax.jit(lambda: jaxglob.minimize(bowl, **{where: [(0.1, 0.1), pair]}))()


def test_result_keeps_the_structure_and_prints_it():
    x0 = {"weights": np.zeros((2, 3)), "pair": Pair(0.0, np.zeros(1))}
    result = jaxglob.minimize(lambda x, how: bowl(x, len(how))[None], x0, args="abc", method=ONE_SEARCH)
    jax.tree.map(lambda leaf, start: np.testing.assert_allclose(leaf, np.full_like(start, 3)), result.x, x0)
    assert result.minima.x["weights"].shape[1:] == (2, 3)
    assert all(word in repr(result) for word in ("CONVERGED", "'weights'", result.message))


def with_gradient(x):
    return bowl(x), 2 * (x - 1)


@pytest.mark.parametrize(
    ("fun", "jac", "cost"),
    [
        (bowl, "reverse", 1),
        (bowl, "forward", 1),
        (bowl, "2-point", 4),
        (bowl, "3-point", 7),
        (bowl, lambda x: 2 * (x - 1), 1),
        (with_gradient, True, 1),
    ],
)
def test_every_gradient_mode_and_its_cost(fun, jac, cost):
    # The start is on a bound, and so is the minimum of the last variable.
    bounds = [(-2, 3), (-2, 3), (-2, 0.5)]
    result = jaxglob.minimize(fun, np.array([3.0, -2, 0]), bounds=bounds, jac=jac, method=ONE_SEARCH)
    np.testing.assert_allclose(result.x, [1, 1, 0.5], atol=1e-6)
    assert result.nfev == cost * result.njev


@pytest.mark.crossing
def test_a_hundred_data_sets_under_vmap_inside_jit():
    times, frequencies = np.linspace(0, 6, 30), np.linspace(1, 9, 100)
    traces = []

    def misfit(x, data):
        traces.append(None)
        return jnp.sum((x[0] * jnp.sin(x[1] * times) - data) ** 2)

    def fit(data):
        return jaxglob.minimize(misfit, bounds=[(0.1, 3), (0.5, 10)], args=(data,), max_evals=1000)

    batch = jax.jit(jax.vmap(fit))(2 * np.sin(frequencies[:, None] * times[None]))
    np.testing.assert_allclose(batch.x[:, 1], frequencies, rtol=1e-6)
    assert len(traces) == 2  # The second shows that it draws no random numbers.
    assert batch.message.shape == (100,) and "nfev" in repr(batch)


@pytest.mark.crossing
def test_numeric_options_compile_nothing_and_a_traced_budget_is_checked(compilations):
    jaxglob.minimize(bowl, np.zeros(2), method=ONE_SEARCH)
    method = jaxglob.Multistart(starts=np.int64(3), lanes=1, local=jaxglob.QuasiNewton(first_step=1))
    with compilations() as seen:
        result = jaxglob.minimize(bowl, np.zeros(2), method=method, max_evals=1e4)
    assert seen == [] and result.nit == 3
    batch = jax.vmap(lambda budget: jaxglob.minimize(bowl, np.zeros(2), method=method, max_evals=budget))(
        np.array([0, 2])
    )
    assert list(batch.status) == [Status.INVALID_INPUT, Status.MAX_EVALS] and list(batch.nfev) == [0, 2]


def test_pairs_that_are_no_ranges_or_come_with_a_box_are_a_start():
    assert space_of([(0, 0), (1, 2)]).size == space_of([(0, 1), (1, 2)], Bounds(-9, 9)).size == 4
    assert space_of([[0, 1], [1, 2]]).size == 4


def fills_an_array(x):
    squares = np.zeros(2)
    squares[0] = x[0] ** 2
    return squares.sum()


def loops(x):
    return jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * y + 1, x[0] ** 2)


@pytest.mark.parametrize(
    ("fun", "arguments", "message"),
    [
        (bowl, {"x0": None}, "at least one of x0, bounds and start_region"),
        (bowl, {"x0": [(-5, 5), (0, 1)]}, "looks like bounds.*bounds="),
        (bowl, {"x0": Bounds(0, 1)}, "looks like bounds"),
        (bowl, {"x0": scipy.optimize.Bounds([0], [1])}, "looks like bounds"),
        (bowl, {"bounds": [[-5, -4], [5, 4]]}, r"jaxglob.Bounds\(lower, upper\)"),
        (bowl, {"strategy": "best1bin"}, "method object"),
        (fills_an_array, {}, "jax.numpy.*blackbox"),
        (lambda a, b: a + b, {}, "all the variables as one argument"),
        (bowl, {"bounds": (0, 1)}, r"one \(low, high\) pair a variable"),
        (bowl, {"bounds": [(0, 1)] * 3}, "3 .* pairs for 2 variables"),
        (bowl, {"bounds": Bounds(np.zeros(3), 1)}, "does not fit the variables"),
        (bowl, {"bounds": [(0, 1), (1, -1)]}, r"x\[1\].*Swap them"),
        (bowl, {"x0": None, "bounds": Bounds(np.ones(2), np.zeros(2))}, r"x\[0\].*Swap them"),
        (bowl, {"bounds": [(0, np.nan), (0, 1)]}, "NaN"),
        (bowl, {"bounds": [(0, 1)] * 2, "start_region": [(2, 3)] * 2}, "outside the bounds"),
        (bowl, {"x0": {"k": [0, 7]}, "bounds": Bounds(0, 1)}, r"x\['k'\]\[1\] = 7"),
        (bowl, {"x0": [np.nan, 0]}, "x0 must be finite"),
        (bowl, {"x0": np.array(["one"])}, "real numbers"),
        (bowl, {"x0": np.zeros(0)}, "no variables"),
        (bowl, {"x0": None, "bounds": [(0.2, 0.8)], "integrality": [True]}, "no whole number"),
        (bowl, {"integrality": [True] * 3}, "integrality must be"),
        (bowl, {"max_evals": 0}, "at least 1"),
        (bowl, {"max_evals": 2.5}, "whole number"),
        (bowl, {"batch_size": 0}, "batch_size"),
        (bowl, {"target": np.nan}, "target is NaN"),
        (bowl, {"key": 0.5}, "key must be"),
        (bowl, {"method": "anneal"}, "Unknown method.*'annealing'"),
        (bowl, {"jac": "cs"}, "Unknown jac"),
        (bowl, {"seed": 1}, "Use key="),
        (bowl, {"rng": 1}, "Use key="),
        (bowl, {"maxiter": 1}, "Use max_evals="),
        (bowl, {"max_eval": 1}, "Did you mean max_evals"),
        (bowl, {"has_aux": True}, r"the pair \(value, aux\)"),
        (bowl, {"jac": lambda x: x[:1]}, "shaped like x"),
        (with_gradient, {}, "has_aux=True.*jac=True"),
        (lambda x: x, {}, r"shape \(2,\)"),
        (lambda x: None, {}, "must return a scalar"),
        (lambda x: np.sum(np.sin(x)), {}, "jax.numpy.*blackbox"),
        (lambda x: x[0] if x[0] > 0 else x[1], {}, "jnp.where"),
        (loops, {"jac": "reverse"}, "jac='forward'"),
        (3.0, {}, "fun must be a function"),
    ],
)
def test_mistakes_are_named(fun, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxglob.minimize(fun, **{"x0": np.zeros(2), "method": ONE_SEARCH, **arguments})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lane": 2}, "no option 'lane'. Did you mean 'lanes'"),
        ({"lanes": 0}, "at least 1"),
        ({"starts": 1.5}, "one int"),
        ({"local": "bfgs"}, "LocalSolver"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxglob.Multistart(**options)


def test_options_need_keywords():
    with pytest.raises(TypeError, match=r"by keyword.*radius"):
        jaxglob.HiCS(2.0)
