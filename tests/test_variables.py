"""The variables as people write them: by name, labelled, as modules, over decades and with several starts."""

from fractions import Fraction
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from flax import nnx

import jaxglob
from jaxglob import Bounds, Status
from jaxglob.api.arguments import _read_key
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables

ONE_SEARCH = jaxglob.Multistart(starts=1, lanes=1)
INF = np.inf
NAMED = {"a": 0.5, "b": 0.0, "c": 0.0}
TABLE = pd.DataFrame({"low": [-2, 0, -INF], "high": [INF, 1, 5]}, index=["c", "a", "b"])


class Triple(NamedTuple):
    a: float
    b: float
    c: float


def read(x0=None, bounds=None, start_region=None, integrality=None, **more):
    return read_variables(x0, bounds, start_region, integrality, **more)


def space_of(*arguments, **keywords):
    return Space.unpack(*read(*arguments, **keywords))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        (None, {"c": (-2, None), "a": (0, 1), "b": [None, 5]}),
        (None, {"a": (0, 1), "b": {"d": (-2, None), "c": Bounds(None, 5)}}),
        (None, {"a": (0, 1), "b": [(None, 5), (-2, None)]}),
        (None, {"a": (0, 1), "b": np.array([[-INF, 5], [-2, INF]])}),
        (None, {"a": (0, 1), "b": (np.array([-INF, -2]), [5, None])}),
        (None, Bounds({"a": 0, "c": -2}, {"a": 1, "b": 5})),
        (Triple(0.5, 0.0, 0.0), {"c": (-2, None), "a": (0, 1), "b": (None, 5)}),
        ([{"a": 0.5}, {"a": 0.0, "b": 0.0}], {0: {"a": (0, 1)}, 1: {"a": (None, 5), "b": (-2, None)}}),
        (NAMED, [(0, 1), (None, 5), (-2, None)]),
        (NAMED, TABLE),
        (NAMED, Bounds(TABLE.low, TABLE.high)),
        (pd.Series(NAMED), TABLE),
        (pd.Series(NAMED), Bounds(TABLE.low, TABLE.high)),
        (None, TABLE.sort_index()),
        (None, Bounds(TABLE.low.sort_index(), TABLE.high)),
        (xr.DataArray(pd.Series(NAMED)), xr.DataArray(TABLE)),
        (xr.Dataset(NAMED), xr.Dataset({name: ("side", row.to_numpy()) for name, row in TABLE.iterrows()})),
        (None, np.array([(0, 1), (None, 5), (-2, None)])),
        (None, [(np.array([0.0]), jnp.ones(1)), (None, Fraction(5)), (-2, np.array([INF]))]),
        (None, zip([0, None, -2], [1, 5, None], strict=True)),
    ],
)
def test_every_form_reads_alike(x0, bounds):
    box = read(x0, bounds)[1]
    np.testing.assert_array_equal(box[0:4:2], [[0, -INF, -2], [1, 5, INF]])


def test_one_pair_serves_all_variables():
    np.testing.assert_array_equal(read(np.zeros(3), np.array([[-5, 5]]))[1][0:4:2], [[-5] * 3, [5] * 3])


def test_a_table_is_a_matrix_of_variables():
    variables, box = read(pd.DataFrame({"a": [1, 2], "b": [3.5, 4]}))
    assert variables.layout.shapes == ((2, 2),) and list(box[4]) == [1, 3.5, 2, 4]


def test_names_may_be_left_out_everywhere():
    x0 = {"c": np.ones(2), "a": 1.0, "b": 2.0}
    variables, box = read(x0, {"b": (0, 9)}, {"c": (0, 3)}, {"b": True}, log_scale={"c": [False, True]})
    assert (variables.integers, variables.logarithmic) == ((1,), (3,))
    np.testing.assert_array_equal(box[2:4], [[INF, 9, INF, INF], [INF, INF, 3, 3]])


def box_shape(p):
    return (p["width"] - 50) ** 2 + (p["height"] - 0.4) ** 2


def test_pairs_by_name():
    result = jaxglob.minimize(box_shape, bounds={"width": (0, 100), "height": (0, 1)}, method=ONE_SEARCH)
    np.testing.assert_allclose([result.x["width"], result.x["height"]], [50, 0.4])
    result = jaxglob.minimize(
        box_shape, {"width": 30.0, "height": 0.1}, bounds={"height": (0, 0.3)}, method=ONE_SEARCH
    )
    np.testing.assert_allclose([result.x["width"], result.x["height"]], [50, 0.3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": {"width": 1.0}, "bounds": {"widht": (0, 2)}}, "bounds names 'widht'.*Did you mean 'width'"),
        ({"x0": {"a": {"b": 1.0}}, "integrality": {"a": {"c": True}}}, r"integrality\['a'\] names 'c'"),
        ({"bounds": {"a": 3}}, r"bounds\['a'\] must be a \(low, high\) pair"),
        ({"bounds": {"a": (1, 2, 3)}}, r"bounds\['a'\] must be a \(low, high\) pair"),
        ({"bounds": {"a": (2, 1)}}, r"x\['a'\].*Swap"),
        ({"bounds": {}}, "no variables"),
        ({"x0": np.ones(2), "bounds": {"a": (0, 2)}}, "does not fit the variables"),
        ({"x0": pd.Series(["one"])}, "real numbers"),
        ({"bounds": [(1, 2), (-1, 2)], "log_scale": True}, r"positive.*x\[1\] has bounds"),
        ({"x0": [1.0, 0.0], "log_scale": True}, r"positive.*x\[1\] = 0"),
        ({"x0": [1.0, 2.0], "log_scale": [True] * 3}, "log_scale must be"),
        ({"x0": [1.0, 2.0], "starts": 20}, r"Multistart\(starts="),
        ({"x0": [1.0, 2.0], "starts": [1.0, 2.0]}, r"starts\[0\] does not fit"),
        ({"bounds": [(0, 1)], "starts": [[0.5], [2.0]]}, r"starts\[1\] must be finite and inside"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(**arguments)


@pytest.mark.parametrize(
    "kind", ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]
)
def test_any_key_gives_its_own_search(kind):
    keys = [jax.random.key(seed, impl=kind) for seed in range(3)]
    words = [tuple(map(int, _read_key(key))) for key in keys]
    assert len(set(words)) == 3
    assert words[1] == tuple(map(int, _read_key(jax.random.key_data(keys[1]))))
    assert words[1] == tuple(map(int, jax.jit(_read_key)(keys[1])))


class Polynomial(eqx.Module):
    gain: float
    weights: jax.Array
    powers: np.ndarray
    shift: int
    link: object

    def __call__(self, t):
        return self.link(jnp.sum(self.weights * t ** self.powers.astype(float))) + self.gain + self.shift


def test_a_module_varies_its_floats_and_carries_the_rest():
    variables, box = read(Polynomial(1, jnp.ones(2), np.array([1, 2]), 3, jnp.tanh), {"gain": (0, 2)})
    model = variables.layout.unflatten(np.array([4.0, 5, 6]))
    assert (model.gain, list(model.weights), list(model.powers), model.shift) == (4, [5, 6], [1, 2], 3)
    assert model.link is jnp.tanh and list(box[2]) == [2, INF, INF]
    assert variables.layout.name(2) == "x.weights[1]"


class Numbers(eqx.Module):
    rate: object
    gain: float
    order: int


def test_whole_numbers_in_a_module_of_numbers():
    model = Numbers(1, 0.5, 3)
    assert list(read(model)[1][4]) == [1, 0.5]
    assert list(read(model, [(0, 9)] * 3)[1][4]) == [1, 0.5, 3]
    assert read(model, integrality={"order": True})[0].integers == (2,)


def test_a_change_to_what_a_module_carries_is_seen():
    def loss(model):
        return jnp.sum((model.weights - model.powers.astype(float)) ** 2)

    model = Polynomial(1.0, jnp.ones(2), np.array([1, 2]), 3, jnp.tanh)
    for model.powers[1] in (2, 3):
        found = jaxglob.minimize(loss, model, method="multistart", max_evals=50).x
        np.testing.assert_allclose(found.weights, model.powers)


def test_a_flax_module_takes_limits_by_name():
    model = nnx.Sequential(nnx.Linear(1, 2, rngs=nnx.Rngs(0)), nnx.relu, nnx.Dropout(0.1, rngs=nnx.Rngs(1)))
    variables, box = read(model, {"layers": {0: {"bias": (-1, np.array([1, 2]))}}})
    assert list(box[2]) == [1, 2, INF, INF] and hash(variables) == hash(read(model)[0])


def test_spread_is_even_in_an_ordinary_box_and_covers_the_decades_of_a_positive_one():
    unit, turns = np.random.default_rng(0).random((4000, 2)), np.arange(4000, dtype=np.int32)
    space = space_of(bounds=[(-5, 5), (1e-6, 1e3)]).given(np.full(2, 1e-5), True)
    x = np.asarray(space.spread(unit, turns))
    np.testing.assert_array_equal(x[:, 0], space.from_unit(unit)[:, 0])
    counts = np.histogram(np.log10(x[:, 1]), np.arange(-6, 4))[0]
    assert counts.min() > 150 and counts[-1] > 1800


RATES = np.array([3e-5, 40.0, -1.5])
DECADES = {"bounds": [(1e-8, 1e4), (0, 1e4), (-3, 3)], "log_scale": [True, True, False]}


def misfit(x, rates, xp=jnp):
    """Steep for small rates, and nearly flat for large ones."""
    return xp.sum((x[:2] / (x[:2] + rates[:2]) - 0.5) ** 2) + (x[2] - rates[2]) ** 2


def test_one_search_crosses_the_decades_on_a_log_scale():
    result = jaxglob.minimize(misfit, **DECADES, args=(RATES,), method=ONE_SEARCH, target=1e-12)
    assert result.success and result.nfev < 150
    np.testing.assert_allclose(result.x, RATES, rtol=1e-4)
    np.testing.assert_array_equal(result.minima.x[0], result.x)


def test_log_scale_keeps_bounds_counts_and_units_with_a_black_box():
    seen = []

    def simulate(x):
        seen.append(x)
        return misfit(x, np.array([1e-9, 40.0, -1.5]), np)

    bounds, x0 = [(1e-7, 0.3), (7, 700), (-3, 3)], [0.3, 123.456, 0]
    result = jaxglob.minimize(
        jaxglob.blackbox(simulate),
        x0,
        bounds=bounds,
        log_scale=[True, True, False],
        integrality=[False, True, False],
        starts=[[1e-7, 40, 1]],
        method=jaxglob.Multistart(starts=3, lanes=1),
    )
    points = np.array(seen)
    assert len(points) == result.nfev and points[:2].tolist() == [[0.3, 123, 0], [1e-7, 40, 1]]
    assert (points >= np.array(bounds)[:, 0]).all() and (points <= np.array(bounds)[:, 1]).all()
    assert (points[:, 1] % 1 == 0).all() and list(result.x[:2]) == [1e-7, 40]
    assert (result.minima.x[: result.minima.count, 1] >= 7).all()


@pytest.mark.crossing
def test_log_scale_has_derivatives_in_the_users_units():
    def fitted(rates):
        return jaxglob.minimize(misfit, **DECADES, args=(rates,), method=ONE_SEARCH).x

    np.testing.assert_allclose(np.diag(jax.jacfwd(fitted)(RATES)), 1, rtol=1e-5)


@pytest.mark.crossing
def test_a_traced_limit_below_zero_is_invalid_on_a_log_scale():
    def valid(lower):
        return space_of(bounds=Bounds(lower, np.ones(1)), log_scale=True).valid

    assert list(jax.vmap(valid)(np.array([-1, 0, 0.5, -INF]))) == [False, True, True, True]


WELLS = np.array([[-3.0, 2.0], [0.5, 4.0], [4.0, -1.0]])


def pinholes(x):
    """Wells that no search finds unaided, of which the last is the deepest."""
    depths = (
        np.array([1.0, 2, 3]) * jnp.maximum(1 - jnp.sum((x[None] - WELLS) ** 2, axis=1) / 0.01**2, 0) ** 2
    )
    return 1e-3 * jnp.sum(x**2) - depths.sum()


@pytest.mark.parametrize(
    "method", [ONE_SEARCH, "annealing", "genetic"], ids=["multistart", "annealing", "genetic"]
)
def test_starts_come_first_and_are_searched_from(method):
    def solve(budget):
        starts = WELLS + np.array([[0.001], [0.002], [0.008]]) * np.array([[1, 0]])
        return jaxglob.minimize(
            pinholes, bounds=[(-5, 5)] * 2, starts=starts, method=method, max_evals=budget
        )

    assert [round(float(solve(budget).fun), 1) for budget in (1, 2, 3)] == [-1.0, -1.8, -1.8]
    assert solve(2).status == Status.MAX_EVALS
    assert solve(3000).fun < (-1.8 if method == "genetic" else -2.98)


def test_starts_widen_the_start_region_where_there_are_no_bounds():
    space = space_of(starts=[{"a": 1.0}, {"a": -100.0}])
    assert (space.start_lower[0], space.start_upper[0], space.x0[0]) == (-400, 200, 1)


@pytest.mark.crossing
def test_a_module_is_fitted_and_differentiated():
    t, start = np.linspace(0.2, 1, 9), Polynomial(0.0, jnp.ones(2), np.array([1, 2]), 3, jnp.tanh)
    data = jax.vmap(Polynomial(0.4, jnp.array([0.5, 0.8]), start.powers, 3, jnp.tanh))(t)

    def fit(offset):
        return jaxglob.minimize(
            lambda model: jnp.sum((jax.vmap(model)(t) - data - offset) ** 2), start, method=ONE_SEARCH
        ).x

    model = fit(0.0)
    np.testing.assert_allclose([model.gain, *model.weights], [0.4, 0.5, 0.8], atol=1e-6)
    assert model.link is jnp.tanh and jax.grad(lambda offset: fit(offset).gain)(0.0) == pytest.approx(1)
