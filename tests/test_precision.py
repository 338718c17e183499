"""With x64 off, a plain call computes in float64, and any other refuses data that float32 would ruin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import least_squares, minimize
from jaxglob.model.narrowing import _harm
from tests.guesses import Guesses

NOISE = np.random.default_rng(0).normal(size=200)
SECONDS = 1.7e9 + np.linspace(0, 120, 200)
DECAY = 5 * np.exp(-(SECONDS - SECONDS[0]) / 20) + 0.05 * NOISE
DAYS = 2459000 + np.linspace(0, 2, 200)
PEAK = 3 * np.exp(-0.5 * ((DAYS - 2459001.1) / 0.05) ** 2) + 0.05 * NOISE
MILLISECONDS = np.arange(200) * 86_400_000
LINE = 1 + 0.5 * np.arange(200) + 0.02 * NOISE
FEW = {"method": Guesses(), "max_evals": 20}


@pytest.fixture(autouse=True)
def as_users_have_it():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def decay(p, t, y):
    return p[0] * jnp.exp(-(t - t[0]) / p[1]) - y


def peak(p):
    return p[0] * jnp.exp(-0.5 * ((DAYS - p[1]) / p[2]) ** 2) - PEAK


def line(p):
    return p[0] + p[1] * MILLISECONDS / 86_400_000 - LINE


FITS = {
    "Unix time": ({"fun": decay, "args": (SECONDS, DECAY), "bounds": [(0, 10), (1, 1000)]}, [5, 20]),
    "Julian date": ({"fun": peak, "bounds": [(0, 10), (2459000, 2459002), (0.01, 1)]}, [3, 2459001.1, 0.05]),
    "int64": ({"fun": line, "bounds": [(-100, 100)] * 2}, [1, 0.5]),
}


@pytest.mark.parametrize("case", FITS)
def test_a_plain_fit_keeps_64_bit_data(case):
    call, truth = FITS[case]
    fit = least_squares(**call)
    assert not jax.enable_x64.value and "float32" not in fit.message
    assert all(type(leaf) is np.ndarray for leaf in (fit.x, fit.stderr)) and fit.x.dtype == np.float64
    assert np.all(np.abs(fit.x - truth) < 3 * fit.stderr) and np.all(fit.stderr < 0.3)
    assert fit.derived(lambda p: p[1] - truth[1]).value == pytest.approx(fit.x[1] - truth[1])


def test_minimize_and_uncertainty_keep_them_too():
    def misfit(p, t, y):
        return jnp.sum((decay(p, t, y) / 0.05) ** 2) / 2

    options, fit = {"args": (SECONDS, DECAY)}, least_squares(**FITS["Unix time"][0], noise="known")
    result = minimize(misfit, bounds=[(0, 10), (1, 1000)], method="multistart", **options)
    np.testing.assert_allclose(result.x, fit.x, rtol=1e-6)
    errors = jaxglob.uncertainty(misfit, result.x, **options)
    np.testing.assert_allclose(errors.stderr, 0.05 * fit.stderr, rtol=0.01)
    assert type(errors.stderr) is np.ndarray
    with pytest.raises(ValueError, match="would narrow an array"):
        jaxglob.uncertainty(misfit, jnp.asarray(result.x), **options)


@pytest.mark.parametrize("case", ["Unix time", "int64"])
@pytest.mark.parametrize("way", ["jit", "vmap", "x0"])
def test_ruined_data_are_refused_where_float64_cannot_be_had(case, way):
    def fit(key, **start):
        return least_squares(**FITS[case][0], key=key, **start)

    with pytest.raises(ValueError, match=r"would narrow an array of shape \(200,\).*jax_enable_x64"):
        if way == "x0":
            fit(0, x0=jnp.ones(2))
        else:
            getattr(jax, way)(fit)(np.arange(2) if way == "vmap" else 0)


def test_dates_that_were_rounded_before_the_call_are_refused():
    def fit(t):
        return least_squares(decay, bounds=[(0, 10), (1, 1000)], args=(t, DECAY), **FEW)

    with pytest.raises(ValueError, match="rounded them away"):
        fit(jnp.asarray(SECONDS))
    fits = jax.vmap(fit)(np.array([SECONDS, SECONDS - SECONDS[0], np.full(200, 1e9)]))
    assert (fits.status == jaxglob.Status.INVALID_INPUT).tolist() == [True, False, False]
    assert "float32 has rounded" in fits.message[0] and not fits.success[0]


def converted(array):
    """The dtype in which JAX reads it now."""
    program = jax.make_jaxpr(lambda x: jax.lax.optimization_barrier((x, array))[1])(1.0)
    return program.out_avals[0].dtype


def test_the_data_serve_in_float32_before_during_and_after_a_call_in_float64():
    t, y, gain = np.linspace(0, 1, 7), np.linspace(1, 2, 7), np.array(0.1)
    earlier = jax.jit(lambda x: x * y)
    earlier(1.0)

    def misfit(x, y):
        return jnp.sum(jax.lax.scan(lambda total, u: (total + gain * u * t, None), x[0] * t, t)[0] - y)

    def look(_):
        assert converted(t) == converted(y) == converted(gain) == np.float32

    result = minimize(misfit, bounds=[(1, 1)], args=(y,), callback=look, **FEW)
    assert result.fun == pytest.approx(np.sum(t + 0.1 * t.sum() * t - y), rel=1e-14)
    look(None)


@pytest.mark.parametrize(
    "data", [SECONDS, 1.7e9 + np.linspace(0, 50, 200), MILLISECONDS], ids=["rounded", "constant", "wrapped"]
)
@pytest.mark.parametrize("holder", ["fun", "another function"])
def test_ruined_data_that_jax_holds_in_32_bits_are_refused(data, holder):
    data = data.copy()

    def fun(x):
        return jnp.sum(x[0] * data)

    jitted = jax.jit(fun)
    jitted(np.ones(1))
    with pytest.raises(ValueError, match="would narrow an array"):
        minimize(jitted if holder == "fun" else fun, bounds=[(1, 2)], **FEW)


def test_a_range_of_a_few_float32_numbers_is_refused():
    with pytest.raises(ValueError, match=r"bounds for x\[0\]: float32 cannot resolve"):
        jax.jit(lambda centre: minimize(lambda x: (x[0] - centre) ** 2, bounds=[(2459000, 2459002)]))(1.0)


@pytest.mark.parametrize(
    ("array", "harm"),
    [
        (SECONDS, "would move"),
        (2459000 + np.linspace(0, 1000, 77), "would move"),
        (np.column_stack([SECONDS, DECAY]), "would move"),
        (np.stack([DECAY, DAYS]), "would move"),
        (np.append(DAYS, np.nan), "would move"),
        (MILLISECONDS, "wrap round"),
        (np.array([1e30, 1e42]), "beyond the range"),
        (1e-50 * DECAY, "beyond the range"),
        (np.exp(-np.arange(500.0)), None),
        (np.diff(np.linspace(0, 100, 10_000)), None),
        (101_325 + NOISE * 3, None),
        (1985 + np.arange(360) / 12, None),
        (1e9 * NOISE, None),
        (3e6 + 1e3 * NOISE, None),
        (np.arange(5), None),
        (np.array([np.inf, 1.0]), None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_which_data_float32_would_ruin(array, harm):
    assert _harm(array) is None if harm is None else harm in _harm(array)


def carries_float32(x):
    start = np.zeros(2, np.float32)
    return jax.lax.fori_loop(0, 3, lambda _, y: y + x, start).sum()


def calls_back(x):
    return jax.pure_callback(lambda x: np.sum(x), jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize(
    "fun",
    [
        carries_float32,
        calls_back,
        pytest.param(lambda x: x @ jax.random.normal(jax.random.key(0), (2,)), id="random"),
        pytest.param(jax.jit(lambda x: jnp.sum(x[0] * LINE)), id="keeps its data"),
        pytest.param(lambda x: jnp.sum(x.astype(np.float32) ** 2), id="rounds"),
    ],
)
def test_a_function_that_x64_would_change_stays_in_float32(fun):
    result = minimize(fun, bounds=[(1, 2)] * 2, **FEW)
    assert isinstance(result.x, jax.Array) and result.x.dtype == np.float32
    assert result.fun == pytest.approx(float(fun(result.x)), rel=1e-6)


def test_iterators_are_read_whole_in_float32_too():
    starts = (jnp.full(2, start, np.float32) for start in (1.0, 1.5))
    result = minimize(jnp.sum, bounds=zip([1, 1], [2, 2], strict=True), starts=starts, **FEW)
    assert result.fun == 2


def test_a_mistake_is_not_blamed_on_float32():
    with pytest.raises(TypeError, match="JAX cannot trace fun"):
        minimize(lambda x: np.exp(x[0]), bounds=[(2459000, 2459000.1)])


def test_a_callback_and_an_error_get_the_users_settings_and_all_digits():
    def look(result):
        raise RuntimeError(jax.enable_x64.value, type(result.x), result.x.dtype)

    with pytest.raises(RuntimeError) as caught:
        minimize(lambda x: x @ x, bounds=[(1, 2)] * 2, callback=look, **FEW)
    assert caught.value.args == (False, np.ndarray, np.float64)
    assert type(caught.value.best_result.x) is np.ndarray
