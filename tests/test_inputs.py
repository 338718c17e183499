"""Inputs that are easy to misread. Each gives the right result, or a refusal that names the cause and the fix."""

import dataclasses
import random
import re
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from flax import nnx
from jax.lax import stop_gradient
from jax.scipy.spatial.transform import Rotation
from numpy.testing import assert_allclose, assert_array_equal

import jaxglob
from jaxglob import Bounds, Equality, Inequality, blackbox
from jaxglob.api.preparing import prepare, traced
from jaxglob.problem.variables import read_variables
from tests.guesses import Guesses

ONE_SEARCH = jaxglob.Multistart(starts=1, lanes=1)
T = np.linspace(0, 1, 20)
BOX = [(-5, 5)] * 2
INF = np.inf


@pytest.fixture
def promotion():
    """For functions that mix real and complex numbers, as users do."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def minimize(fun, x0=None, **options):
    return jaxglob.minimize(fun, x0, **{"method": ONE_SEARCH} | options)


def least_squares(fun, x0=None, **options):
    return jaxglob.least_squares(fun, x0, **{"method": ONE_SEARCH} | options)


def prepared(fun, x0=None, **options):
    """The call as it was read, without a search."""
    return traced(prepare(fun, x0, **jaxglob.minimize.__kwdefaults__ | {"method": ONE_SEARCH} | options))


def sides(x0=None, bounds=None, start_region=None, integrality=None, **more):
    return read_variables(x0, bounds, start_region, integrality, **more)[1][0:4:2].tolist()


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


# Indices


@pytest.mark.parametrize(
    "solve",
    [
        lambda f: minimize(f, bounds=BOX),
        lambda f: least_squares(f, bounds=BOX),
        lambda f: minimize(jax.jit(f), bounds=BOX),
        lambda f: minimize(bowl, bounds=BOX, constraints=Inequality(f)),
        lambda f: minimize(bowl, bounds=BOX, jac=lambda x: x * f(x)),
        lambda f: jax.jit(lambda: minimize(f, bounds=BOX))(),
    ],
)
def test_an_index_beyond_the_variables_is_refused(solve):
    with pytest.raises(IndexError, match=r"(?s)index 2 out of bounds.*an entry for each variable"):
        solve(lambda x: x[0] + x[2])
    assert not jax.config.jax_check_static_indices


@pytest.mark.parametrize("kind", [int, lambda last: np.array([0, last]), lambda last: jnp.array([[last]])])
def test_an_index_among_the_data_is_checked_too(kind):
    def read(last):
        x0, index = {"a": 0.0, "means": np.zeros(2)}, kind(last)
        yield lambda: prepared(lambda x, index: x["means"][index].sum(), x0, args=(index,))
        yield lambda: prepared(lambda x: x[index].sum(), x0["means"])

    assert [call().functions.layout.size for call in (*read(1), *read(-2))] == [3, 2] * 2
    for call in read(2):
        with pytest.raises(IndexError, match=r"(?s)index 2 out of bounds.*count from 0"):
            call()


def test_an_index_may_be_clamped_on_purpose():
    for index in (2, np.array([0, 2])):
        call = prepared(lambda x, i: x.at[i].get(mode="clip").sum(), bounds=BOX, args=(index,))
        assert call.model.values(call.inputs, np.array([0.0, 7.0])).value == 7
    assert_allclose(minimize(lambda x: bowl(x[0]) + bowl(x.at[2].get(mode="clip")), bounds=BOX).x, 0.3)


# Bounds


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("x0", "bounds", "is_fit", "expected"),
    [
        (None, ([0, 0], [10, 10]), False, [[0, 0], [10, 10]]),
        (None, ([0, 0], [1, 2]), False, [[0, 0], [1, 2]]),
        (None, ((0, 0), (10, 10)), True, [[0, 0], [10, 10]]),
        (None, (np.array([1, 0]), np.array([5, 10])), False, [[1, 0], [5, 10]]),
        ([3, 2], ([0, 1], [5, 10]), False, [[0, 1], [5, 10]]),
        ([3, 2], ((0, 1), (5, 10)), True, [[0, 1], [5, 10]]),
        ([3, 2], [(0, 0), (5, 5)], False, [[0, 0], [5, 5]]),
        ([3, 2], (0, INF), True, [[0, 0], [INF, INF]]),
        (None, (0, [1, 2, 3]), True, [[0, 0, 0], [1, 2, 3]]),
        # These are pairs.
        ([5.5, 7], ([0, 6], [5, 10]), True, [[0, 5], [6, 10]]),
        (None, ([0, 5], [0, 20]), True, [[0, 0], [5, 20]]),
        (None, ((0, 1), (5, 10)), False, [[0, 5], [1, 10]]),
        (None, ((None, 1), (5, 10)), True, [[-INF, 5], [1, 10]]),
        (None, [(0, 1), (5, 10)], True, [[0, 5], [1, 10]]),
        (None, [[0, 1], [5, 10]], True, [[0, 5], [1, 10]]),
        (None, [(0, 0), (5, 10)], True, [[0, 5], [0, 10]]),
        (None, [(5, 5), (1, 1)], True, [[5, 1], [5, 1]]),
    ],
)
def test_pairs_or_sides_where_only_one_makes_sense(x0, bounds, is_fit, expected):
    assert sides(x0, bounds, is_fit=is_fit) == expected


@pytest.mark.parametrize(
    ("solve", "arguments", "as_pairs"),
    [
        (minimize, {"bounds": ([0, 1], [5, 10])}, "[(0, 1), (5, 10)]"),
        (minimize, {"start_region": ([0, 1], [5, 10])}, "[(0, 1), (5, 10)]"),
        (minimize, {"bounds": [(0, 0), (5, 5)]}, "jaxglob.Bounds([0, 5], [0, 5])"),
        (least_squares, {"bounds": ((0, 1), (5, 10))}, "[(0, 1), (5, 10)]"),
        (least_squares, {"bounds": ((0, 0), (5, 10))}, "[(0, 0), (5, 10)]"),
        (lambda _, **box: jaxglob.Search(**box), {"bounds": ([0, 1], [5, 10])}, "[(0, 1), (5, 10)]"),
    ],
)
def test_pairs_or_sides_are_refused_with_both_spellings(solve, arguments, as_pairs):
    ((name, (lower, upper)),) = arguments.items()
    as_sides = f"jaxglob.Bounds({list(lower)}, {list(upper)})"
    with pytest.raises(ValueError, match=f"{name} can be.*{re.escape(as_pairs)}.*{re.escape(as_sides)}"):
        solve(bowl, **arguments)


def test_traced_pairs_or_sides_are_refused():
    with pytest.raises(ValueError, match="can be read in two ways"):
        jax.jit(lambda top: minimize(bowl, bounds=([0, 1], [5, top])))(10.0)


def test_scipys_sides_in_a_fit():
    fit = least_squares(lambda p: p[0] * jnp.exp(-p[1] * T) - 3 * np.exp(-1.5 * T), bounds=([0, 0], [10, 10]))
    assert_allclose(fit.x, [3, 1.5])


@pytest.mark.parametrize(
    "flat",
    [
        {"bounds": [(0, 100), (0, 1)]},
        {"start_region": Bounds(0, np.array([100, 1]))},
        {"integrality": [True, False]},
        {"log_scale": [True, False]},
        {"starts": [[1.0, 2.0]]},
    ],
)
def test_a_flat_list_for_unsorted_keys_is_refused(flat):
    with pytest.raises(ValueError, match=rf"{next(iter(flat))}: .*'width'.*'height'.*by name.*sorted order"):
        sides({"inner": {"width": 0.5, "height": 0.5}}, **flat)
    assert np.shape(sides({"inner": {"height": 0.5, "width": 0.5}}, **flat)) == (2, 2)


@pytest.mark.filterwarnings("error")
def test_a_flat_list_for_unsorted_keys_where_only_one_order_makes_sense():
    x0 = {"c": 25.0, "a": np.array([5.0, 15.0])}
    for bounds in ([(20, 30), (0, 10), (10, None)], [(0, 10), (10, None), (20, 30)]):
        assert sides(x0, bounds) == [[0, 10, 20], [10, INF, 30]]
    assert sides(x0, [(0, 99)] * 3, log_scale=[True] * 3) == [[0] * 3, [99] * 3]


# Random numbers


DATA, RNG, BUFFER = np.arange(1000.0), np.random.default_rng(0), np.zeros(3)


@pytest.mark.parametrize(
    "noisy",
    [
        lambda x: jnp.mean((DATA[RNG.choice(1000, 8)] - x[0]) ** 2),
        lambda x: bowl(x) + np.random.normal(),
        lambda x: bowl(x) * random.random(),
        lambda x: x[0] * jnp.asarray(DATA)[random.randrange(10**3) :][:: random.randrange(1, 10**6)].sum(),
        lambda x: jnp.sum(x[0] * RNG.random(out=BUFFER)),
        lambda x: x[0] * jax.random.normal(jax.random.key(RNG.integers(2**31))),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + RNG.random(), x[0]),
    ],
)
def test_draws_from_outside_jax_are_refused(noisy):
    for solve in (minimize, minimize, least_squares, lambda f, x0: jax.jit(lambda: minimize(f, x0))()):
        with pytest.raises(TypeError, match=r"^fun .*random.*blackbox\(f\).*draw once"):
            solve(noisy, [0.0, 0.0])
    with pytest.raises(TypeError, match=r"^a constraint .*random"):
        minimize(bowl, [0.0, 0.0], constraints=Inequality(noisy))


def test_draws_are_refused_after_the_same_program_with_a_seed():
    def with_seed(seed):
        return lambda x: bowl(x - np.random.default_rng(seed).random(2))

    assert_allclose(minimize(with_seed(0), [0.0, 0.0]).x, 0.3 + np.random.default_rng(0).random(2))
    with pytest.raises(TypeError, match="random"):
        minimize(with_seed(None), [0.0, 0.0])


def test_a_function_that_counts_its_calls_is_traced_twice_only_at_first():
    calls = []

    def counting(x):
        calls.append(None)
        return bowl(x - DATA[:2]), {"first": DATA[:3]}

    def logging(x):
        calls.append(None)
        jax.debug.callback(lambda _: None, len(calls))
        return bowl(x), len(calls)

    counts = [(prepared(counting, [0.0, 0.0], has_aux=True), len(calls))[1] for _ in range(3)]
    assert counts == [2, 3, 4]
    assert prepared(logging, [0.0, 0.0], has_aux=True).model.traits.calls_python


# Modules


class Line(eqx.Module):
    slope: float
    offset: float


def test_a_field_behind_stop_gradient_stays():
    y = 2 * T + 1 + 0.1 * np.cos(9 * T)

    def residuals(line):
        return line.slope * T + stop_gradient(line.offset) - y

    fit = least_squares(residuals, Line(1.0, 0.3), bounds=[(-5, 5)] * 2)
    assert fit.x.offset == 0.3 and type(fit.x.offset) is float and fit.stderr.offset is None
    assert_allclose(fit.x.slope, T @ (y - 0.3) / (T @ T))
    assert "offset" not in str(fit)
    intervals = jaxglob.analysis.profile_likelihood(residuals, fit)
    assert_allclose(intervals.upper.slope - fit.x.slope, 2.093 * fit.stderr.slope, rtol=0.01)


def test_a_field_behind_stop_gradient_stays_under_jit():
    def solve(line):
        loss = lambda line: (line.slope - stop_gradient(line.offset)) ** 2
        return minimize(loss, line, method=Guesses(), max_evals=20).x

    found = jax.jit(solve)(Line(1.0, 0.3))
    assert found.offset == 0.3 and found.slope != 1


@pytest.mark.parametrize("inference", [False, True])
def test_the_rate_of_a_dropout_layer_stays(inference, promotion):
    def loss(model, key):
        linear, dropout = model
        return jnp.sum((dropout(jax.vmap(linear)(T[:, None])[:, 0], key=key) - 2 * T - 1) ** 2)

    model = eqx.nn.Linear(1, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.3, inference)
    assert minimize(loss, model, args=(jax.random.key(1),)).x[1].p == 0.3


def with_a_restoring_rule(y):
    stopped = jax.custom_jvp(stop_gradient)
    stopped.defjvps(lambda step, *_: step)
    return stopped(y)


def in_an_ode(read):
    def solved(y):
        term = diffrax.ODETerm(lambda _, state, rate: -read(rate) * state)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, 1.0, args=y).ys[0]

    return solved


def in_loops(read):
    def step(y):
        return jax.lax.while_loop(lambda z: z < 9, lambda z: z + read(y), 0.0)

    def branch(y):
        return jax.lax.cond(True, jax.checkpoint(step), lambda _: 0.0, y)

    return jax.jit(lambda y: jax.lax.scan(lambda total, _: (total + branch(y), None), 0.0, length=2)[0])


@pytest.mark.parametrize(
    ("read", "varies"),
    [
        (jnp.round, True),
        (lambda y: jnp.where(y > 0, 1.0, 2.0), True),
        (lambda y: y + stop_gradient(jnp.round(y) - y), True),
        (lambda y: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), y), True),
        (with_a_restoring_rule, True),
        (in_loops(jnp.abs), True),
        (in_an_ode(jnp.abs), True),
        (in_loops(stop_gradient), False),
        (in_an_ode(stop_gradient), False),
        (lambda y: 0.0, False),
    ],
)
def test_which_fields_vary(read, varies):
    call = prepared(lambda line: line.slope**2 + read(line.offset), Line(1.0, 0.3), jac="2-point")
    assert call.functions.layout.size == 1 + varies


def test_what_else_makes_a_variable():
    def size(x0, **options):
        loss = lambda x: x[0].slope ** 2 + stop_gradient(x[0].offset + sum(x[1:]))
        return prepared(loss, x0, **options).functions.layout.size

    line = Line(1.0, 2.0)
    assert size((line,)) == 1 and size((line, 1.0)) == 2
    assert size((line,), constraints=Inequality(lambda x: x[0].offset)) == 2
    assert size((line,), integrality=[False, True]) == 2
    # Released checkpoints have a field that its bounds hold.
    assert size((line,), bounds=[(0, 5), (2, 2)]) == 2
    with pytest.raises(ValueError, match=r"no variables.*stop_gradient"):
        prepared(lambda line: stop_gradient(line).slope, line)


def test_running_statistics_stay(promotion):
    model = nnx.BatchNorm(1, use_running_average=True, epsilon=0.0, rngs=nnx.Rngs(0))
    model.mean[...], model.var[...] = jnp.full(1, 0.25, np.float32), jnp.full(1, 4, np.float32)
    found = minimize(lambda norm: jnp.sum((norm(T[:, None])[:, 0] - T) ** 2), model).x
    assert (found.mean[0], found.var[0]) == (0.25, 4)
    assert_allclose([found.scale[0], found.bias[0]], [2, 0.25], rtol=1e-4)
    assert np.shape(sides(model)) == (2, 2)


# Complex numbers


def distance(z):
    return abs(z[0] - (1 + 2j)) ** 2


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (distance, {"x0": [0.5j]}),
        (distance, {"bounds": [(-5 - 5j, 5 + 5j)]}),
        (distance, {"x0": [0.5j], "jac": jax.grad(distance)}),
        (blackbox(distance), {"x0": [0.5j], "jac": lambda z: 2 * np.conj(z - (1 + 2j))}),
        (blackbox(lambda z: distance([z])), {"x0": 0.5j}),
    ],
)
def test_complex_variables(fun, options):
    assert_allclose(minimize(fun, **options).x, 1 + 2j, atol=1e-6)


def test_a_complex_start_through_scipy():
    options = {"bounds": [(-5, 5)], "method": jaxglob.scipy_method, "options": {"method": ONE_SEARCH}}
    assert_allclose(scipy.optimize.minimize(distance, [0.5j], **options).x, 1 + 2j, atol=1e-6)


@pytest.mark.crossing
def test_complex_variables_under_grad(promotion):
    def fitted(shift):
        loss = lambda z: jnp.sum(jnp.real((z - 1j * shift) * jnp.conj(z - 1j * shift)))
        return minimize(loss, np.array([2j]), method=Guesses(), max_evals=5).x.imag[0]

    assert jax.grad(fitted)(2.0) == pytest.approx(1)


def test_complex_variables_in_a_search():
    search = jaxglob.Search({"z": 0.5j}, method=ONE_SEARCH)
    while points := search.ask():
        search.tell([np.vdot(x["z"] - 2j, x["z"] - 2j) for x in points])
    assert_allclose(search.result().x["z"], 2j, atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (Bounds(-1, 2), [[-1] * 5, [2] * 5]),
        ({"z": (-1, 2 + 3j)}, [[-INF, -1, -1, -1, -1], [INF, 2, 3, 2, 3]]),
        ({"z": (None, [1, 2 + 3j])}, [[-INF] * 5, [INF, 1, 1, 2, 3]]),
        ([(0, 1), (None, 2), (-1 - 2j, 3)], [[0, -INF, -INF, -1, -2], [1, 2, 2, 3, 3]]),
        ([(0, top) for top in range(1, 6)], [[0] * 5, [1, 2, 3, 4, 5]]),
    ],
)
def test_bounds_of_complex_variables(bounds, expected):
    assert sides({"a": 0.0, "z": np.zeros(2, complex)}, bounds) == expected


def test_a_real_variable_takes_no_complex_limit_or_start():
    with pytest.raises(ValueError, match="make x0 complex"):
        sides(np.zeros(2), Bounds(0, 1 + 1j))
    with pytest.raises(ValueError, match=r"starts\[0\] does not fit"):
        sides(np.zeros(2), starts=[np.array([1j, 0])])


class Ringing(eqx.Module):
    amplitude: complex
    rate: float


@pytest.mark.parametrize("has_jac", [False, True])
def test_a_fit_of_a_complex_field_equals_that_of_its_parts(has_jac, promotion):
    y = (1 + 2j) * np.exp(-1.5 * T) + 0.05 * np.exp(30j * T)

    def residuals(model):
        return model.amplitude * jnp.exp(-model.rate * T) - y

    def jac(model):
        return jnp.exp(-model.rate * T)[:, None] * jnp.column_stack([np.ones(20), -model.amplitude * T])

    fit = least_squares(residuals, Ringing(1 + 0j, 1.0), jac=jac if has_jac else "auto")
    parts = least_squares(lambda p: residuals(Ringing(p[0] + 1j * p[1], p[2])), [1.0, 0.0, 1.0])
    for found, expected in ((fit.x, parts.x), (fit.stderr, parts.stderr)):
        assert_allclose([found.amplitude.real, found.amplitude.imag, found.rate], expected, rtol=1e-6)
    modulus = fit.derived(lambda model: abs(model.amplitude))
    assert_allclose(modulus, parts.derived(lambda p: jnp.hypot(p[0], p[1])), rtol=1e-6)
    assert re.search(r"amplitude\.real +1\.0.*\namplitude\.imag +2\.0", str(fit))


def expectation(p, xp=jnp):
    state = xp.array([xp.cos(p[0]), xp.exp(1j * p[1]) * xp.sin(p[0])])
    return xp.vdot(state, np.array([[1, 1j], [-1j, -1]]) @ state)


@pytest.mark.parametrize("fun", [expectation, blackbox(lambda p: expectation(p, np))])
def test_a_real_value_of_complex_type(fun, promotion):
    assert minimize(fun, [0.1, 0.1]).fun == pytest.approx(-(2**0.5))


def test_a_real_constraint_of_complex_type(promotion):
    on_circle = Equality(lambda z: jnp.vdot(z, z) - 1)
    assert_allclose(minimize(distance, [1j], constraints=on_circle).x, (1 + 2j) / 5**0.5, atol=1e-5)


@pytest.mark.parametrize("fun", [lambda x: 1e-20 * jnp.sum((x - 1j) ** 2), blackbox(lambda x: x[0] + 1j)])
def test_a_value_that_is_not_real_is_refused(fun, promotion):
    with pytest.raises(TypeError, match=r"fun returned complex numbers that are not real.*\.real or its abs"):
        minimize(fun, [0.0, 0.0])


def test_a_value_that_is_not_real_is_a_bad_point(promotion):
    call = prepared(lambda x: jnp.sqrt(x[0] + 0j), bounds=[(-1, 9)])
    assert_array_equal(
        [call.model.values(call.inputs, np.array([x])).value for x in (4.0, -1.0)], [2, np.nan]
    )


# Other pytrees, aux and args


def test_a_rotation_stays_one(promotion):
    """A quaternion of another length would stretch the points, and fit them exactly."""
    target = 2 * np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    start = Rotation(np.array([0, 0, 0, 1.0]))
    fit = least_squares(lambda turn: turn.apply(jnp.eye(3)) - target, start, bounds=Bounds(-1, 1))
    assert_allclose(fit.x.apply(np.eye(3)), target / 2, atol=1e-6)
    assert fit.fun == pytest.approx(3) and "quat[3]" in str(fit)
    assert_allclose(fit.stderr.quat[:2], np.sqrt(np.diag(fit.covariance))[:2])


class Track(NamedTuple):
    points: np.ndarray
    speed: float

    def __len__(self):
        raise TypeError

    def __getitem__(self, index):
        raise TypeError


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Cloud:
    points: np.ndarray
    speed: float

    def __len__(self):
        return len(self.points)

    def __iter__(self):
        return iter(self.points)


@pytest.mark.parametrize("kind", [Track, Cloud])
def test_a_pytree_that_acts_as_a_sequence(kind):
    start, loss = kind(np.zeros(3), 0.0), lambda x: bowl(x.points) + bowl(x.speed)
    result = minimize(loss, start, bounds={"speed": (-1, 0.1)}, starts=[start])
    assert_allclose([*result.x.points, result.x.speed], [0.3, 0.3, 0.3, 0.1], atol=1e-6)
    assert result.to_dict()["x"]["speed"] == 0.1


def labelled(x):
    return bowl(x), {"name": "bowl", "x": x, "link": jnp.tanh, "tags": {"a"}}


@pytest.mark.crossing(but="python")
@pytest.mark.parametrize("loop", ["python", "compiled"])
def test_aux_may_hold_what_is_no_array(loop, tmp_path):
    for budget in (2, 50):
        options = {"loop": loop, "max_evals": budget, "checkpoint": tmp_path / "run.npz"}
        result = minimize(labelled, [0.0, 0.0], has_aux=True, **options)
        assert_array_equal(result.aux.pop("x"), result.x)
        assert result.aux == {"name": "bowl", "link": jnp.tanh, "tags": {"a"}}
    assert_allclose(result.x, 0.3)


def test_aux_may_hold_text_under_jit():
    def solve():
        aux = minimize(labelled, [0.3, 0.3], has_aux=True, method=Guesses(), max_evals=1).aux
        return aux["x"] * len(aux["name"])

    assert_allclose(jax.jit(solve)(), 1.2)


def test_aux_cannot_hide_traced_values():
    with pytest.raises(TypeError, match=r"aux holds a str that was made from traced values.*blackbox"):
        minimize(lambda x: (bowl(x), f"at {x}"), [0.0], has_aux=True)


MATRIX, RIGHT = np.array([[1.0, 0], [0, 2], [3, 0]]), np.array([1.0, 4, 3])


@pytest.mark.parametrize(
    ("kind", "product"),
    [
        (scipy.sparse.csr_array, lambda a, x: a @ x),
        (scipy.sparse.csc_matrix, lambda a, x: a.dot(x)),
        (scipy.sparse.coo_array, lambda a, x: x @ (2 * a).T / 2),
        (scipy.sparse.csr_matrix, jax.jit(lambda a, x: a @ x)),
        (scipy.sparse.csr_array, lambda a, x: a.toarray() @ x),
    ],
)
def test_a_sparse_matrix_in_args(kind, product):
    assert_allclose(
        least_squares(lambda x, a: product(a, x) - RIGHT, [0.0, 0.0], args=(kind(MATRIX),)).x, [1, 2]
    )


def test_a_star_that_scipy_reads_as_a_matrix_product_is_refused():
    with pytest.raises(TypeError, match=r"csr_array\(matrix\), and write @"):
        minimize(lambda x, a: (a * x).sum(), [0.0, 0.0], args=(scipy.sparse.csr_matrix(MATRIX),))


def cube_root(a):
    return jax.pure_callback(lambda a: np.cbrt(np.asarray(a)), jax.ShapeDtypeStruct((), float), a)


def by_custom_root(a):
    return jax.lax.custom_root(lambda r: r**3 - a, 1.0, lambda *_: cube_root(a), lambda g, v: v / g(1.0))


by_backward_rule = jax.custom_vjp(jnp.cbrt)
by_backward_rule.defvjp(lambda a: (jnp.cbrt(a), a), lambda a, g: (g / 3 / cube_root(a) ** 2,))
by_forward_rule = jax.custom_jvp(jnp.cbrt)
by_forward_rule.defjvps(lambda step, _, a: step / 3 / cube_root(a) ** 2)


@pytest.mark.parametrize("root", [by_custom_root, by_backward_rule, by_forward_rule])
def test_a_callback_is_found_wherever_jax_keeps_it(root):
    result = minimize(lambda x: (root(x[0]) - 1.2) ** 2, bounds=[(1, 5)])
    assert result.x[0] == pytest.approx(1.2**3, abs=1e-5) and result.jac_mode == "reverse"
