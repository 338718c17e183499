"""Sums that are built one term at a time, and the plain descents that a fit needs to be confirmed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from benchmarks.real import simulated
from jaxglob.checkpoint import storage
from jaxglob.methods.auto.sweeps.summands import SHARED, Summands
from jaxglob.run.evaluation import evaluator

pytestmark = pytest.mark.usefixtures("models_as_users_write_them")


@pytest.fixture
def models_as_users_write_them():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def solve(case, **options):
    call = jaxglob.least_squares if case.is_fit else jaxglob.minimize
    return call(case.fun, bounds=case.bounds, args=case.args, **options)


def value_of_truth(case):
    return float(case.value(np.array(case.truth)))


def stored(path, name):
    (array,) = (array for key, array in storage.read(path).items() if key.endswith(name))
    return array


def test_a_cosine_and_a_sine_are_one_term_and_a_common_decay_is_in_none():
    # An offset, a decay, and twice a cosine, a sine and their frequency.
    scales = np.zeros((8, 8), bool)
    scales[[2, 3, 5, 6], 1] = scales[[2, 3], 4] = scales[[5, 6], 7] = True
    summands = Summands.of(scales, np.zeros(8))
    assert summands.term.tolist() == [SHARED, SHARED, 2, 2, 2, 5, 5, 5]
    assert np.flatnonzero(summands.is_height).tolist() == [2, 3, 5, 6]
    assert summands.count == 2


@pytest.mark.parametrize(
    ("make", "terms", "heights"),
    [
        (simulated.counted_lines, [SHARED, *np.repeat(np.arange(1, 28, 3), 3)], np.arange(1, 28, 3)),
        # The first component has no weight of its own.
        (simulated.normal_mixture, [0, 1, 2, SHARED, SHARED, 0, 0, 1, 1, 2, 2], [0, 1, 2]),
    ],
)
def test_gradients_show_the_terms_of_a_likelihood(make, terms, heights, tmp_path):
    solve(make(np.random.default_rng(2)), max_evals=3000, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(stored(tmp_path / "run.npz", "summands.term"), terms)
    np.testing.assert_array_equal(np.flatnonzero(stored(tmp_path / "run.npz", "summands.is_height")), heights)


@pytest.mark.parametrize(
    ("make", "budget"),
    [(simulated.tones, 1800), (simulated.many_peaks, 2200), (simulated.counted_lines, 9000)],
)
def test_a_build_finds_many_terms_within_a_small_budget(make, budget):
    case = make(np.random.default_rng(2))
    assert solve(case, max_evals=budget, target=value_of_truth(case)).success


def test_a_search_that_is_resumed_in_a_build_equals_an_unbroken_one(tmp_path):
    case, path = simulated.tones(np.random.default_rng(3)), tmp_path / "run.npz"
    solve(case, max_evals=500, checkpoint=path)
    assert stored(path, "are_off").any()
    np.testing.assert_array_equal(
        solve(case, max_evals=1200, checkpoint=path).x, solve(case, max_evals=1200).x
    )


@pytest.mark.crossing
def test_a_traced_fit_builds_too():
    case = simulated.tones(np.random.default_rng(2))
    assert jax.jit(lambda key: solve(case, max_evals=1800, key=key).fun)(0) < value_of_truth(case)


def hidden_well(x):
    """No sweep through the broad minimum at (1, 1, 1) meets the lower one, since three variables must move at once."""
    well = jnp.exp(-(jnp.sum((x + 2) ** 2) ** 2) / 16)
    return jnp.append(0.2 * (1 - well) * jnp.sinh((x - 1) / 2), 1 - 0.1 * well)


def test_walks_that_agree_do_not_confirm_a_cheap_fit():
    fits = [jaxglob.least_squares(hidden_well, bounds=[(-4, 4)] * 3, key=key) for key in range(6)]
    lowest = min(float(fit.fun) for fit in fits)
    assert lowest < 0.9
    assert all(fit.fun < lowest + 1e-4 for fit in fits if fit.confirmed)
    assert sum(bool(fit.confirmed) for fit in fits) >= 4


DAYS = np.linspace(0, 30, 60)
ARC = 1 + 0.2 * DAYS - 0.01 * DAYS**2 + np.random.default_rng(0).normal(0, 0.1, 60)
UNIX_TIMES = 1.7e9 + 120 * DAYS


def parabola(p, t):
    return p[0] + p[1] * t + p[2] * t**2 - ARC


def test_a_parabola_over_an_hour_of_unix_time_is_fitted():
    best = np.sum((np.polyval(np.polyfit(DAYS, ARC, 2), DAYS) - ARC) ** 2)
    fit = jaxglob.least_squares(parabola, np.zeros(3), args=(UNIX_TIMES,))
    assert fit.success
    assert fit.fun < 1.05 * best


def test_a_fit_that_stalls_is_no_success():
    # A function with an aux gets no last steps after the search.
    fit = jaxglob.least_squares(
        lambda p, t: (parabola(p, t), p[0]), np.zeros(3), args=(UNIX_TIMES,), has_aux=True
    )
    assert (fit.status, fit.success, fit.confirmed) == (jaxglob.Status.STALLED, False, False)


def test_a_pole_on_a_bound_compiles_no_second_program(monkeypatch):
    compiled, program = [], evaluator.Program
    monkeypatch.setattr(evaluator, "Program", lambda *parts: compiled.append(parts) or program(*parts))
    t = np.linspace(0.1, 5, 30)
    data = 2 * np.exp(-t / 1.5) + 0.01 * np.cos(9 * t)

    def decay(p):
        return p[0] * jnp.exp(-t / p[1]) - data

    assert np.isnan(jax.jacfwd(decay)(np.array([2.0, 0.0]))).any()
    np.testing.assert_allclose(jaxglob.least_squares(decay, bounds=[(0, 5), (0, 10)]).x, [2, 1.5], rtol=0.01)
    assert {model.is_guarded for model, *_ in compiled} == {False}


def test_a_fit_whose_minimum_lies_on_such_a_pole_reaches_it():
    t = np.linspace(0.1, 5, 30)
    data = 2 + 0.1 * t

    def decay(p):
        return p[0] + jnp.exp(-t / p[1]) + p[1] * jnp.exp(-t) - data

    with pytest.warns(RuntimeWarning, match="repaired"):
        fit = jaxglob.least_squares(decay, bounds=[(0, 5), (0, 1)])
    np.testing.assert_allclose(fit.x, [data.mean(), 0], atol=1e-8)


def test_complex_waves_have_the_errors_that_their_jacobian_gives():
    t = np.linspace(0, 3, 40)
    data = np.exp((3j - 0.5) * t) + 0.01 * np.cos(17 * t)

    def wave(p):
        misfit = p[0] * jnp.exp((1j * p[1] - p[2]) * t) - data
        return jnp.concatenate([misfit.real, misfit.imag])

    fit = jaxglob.least_squares(wave, bounds=[(0, 3), (0, 9), (0, 2)])
    jacobian = jax.jacfwd(wave)(fit.x)
    np.testing.assert_allclose(
        fit.covariance, fit.fun / 77 * np.linalg.inv(jacobian.T @ jacobian), atol=1e-14
    )


def test_the_few_rows_of_a_build_count_no_more_on_an_accelerator(accelerator, tmp_path):
    result = solve(
        simulated.tones(np.random.default_rng(2)),
        max_evals=2000,
        checkpoint=tmp_path / "run.npz",
        loop="python",
    )
    assert 0 < stored(tmp_path / "run.npz", "findings.work") <= result.nfev
