"""Periods with thousands of basins, and sums of like terms."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from benchmarks.real import simulated
from benchmarks.real.reference import reference_of
from jaxglob.checkpoint import storage
from jaxglob.methods.auto.proposers.chains import Chains


def solve(case, **options):
    call = jaxglob.least_squares if case.is_fit else jaxglob.minimize
    return call(case.fun, bounds=case.bounds, args=case.args, **options)


@pytest.fixture(autouse=True)
def models_as_users_write_them():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize(
    "make",
    [simulated.sinusoid, simulated.periodic_counts, simulated.gaussian_peaks, simulated.oscillators],
)
def test_the_defaults_find_the_truth_and_confirm_it(make):
    case = make(np.random.default_rng(1))
    result = solve(case)
    assert result.fun < reference_of(case) + case.tolerance
    assert result.confirmed


def test_a_search_that_is_cut_short_in_its_first_sweep_is_not_confirmed():
    assert not solve(simulated.sinusoid(np.random.default_rng(1)), max_evals=2000).confirmed


def test_the_survey_finds_the_linear_variables_and_the_terms(tmp_path):
    solve(simulated.gaussian_peaks(np.random.default_rng(1)), max_evals=600, checkpoint=tmp_path / "run.npz")
    coupled = storage.read(tmp_path / "run.npz")["run.state.findings.survey.terms.coupled"]
    # Within a peak all pairs act together, except a height with itself.
    one_peak = np.array([[0, 1, 1], [1, 1, 1], [1, 1, 1]])
    np.testing.assert_array_equal(coupled, np.kron(np.eye(4), one_peak))


def test_a_sweep_is_as_fine_as_its_variable_needs():
    t = np.sort(np.random.default_rng(0).uniform(0, 100, 60))
    data = np.sin(1.3 * t + 1)

    def calls(highest):
        def wave(x):
            return x[0] * jnp.cos(x[2] * t) + x[1] * jnp.sin(x[2] * t) - data

        fit = jaxglob.least_squares(wave, bounds=[(-5, 5), (-5, 5), (0.1, highest)])
        np.testing.assert_allclose(fit.x[:3], [np.sin(1), np.cos(1), 1.3], atol=1e-8)
        return fit.nfev

    assert 5 < calls(400) / calls(20) < 40


@pytest.mark.parametrize(
    ("size", "fine", "spent", "is_due"),
    [(20, 0, 10, True), (20, 0, 200, False), (20, 2, 200, True), (4, 2, 10, True), (20, 7, 10, False)],
)
def test_sweeps_give_way_where_many_variables_have_ripples(size, fine, spent, is_due):
    chains = Chains(
        SimpleNamespace(is_fine=np.arange(size) < fine), None, None, None, 0, spent=np.int32(spent)
    )
    findings = SimpleNamespace(work=100, has_waited=np.False_, evidence=SimpleNamespace(is_rough=np.False_))
    assert chains._may_sweep(SimpleNamespace(space=SimpleNamespace(size=size)), findings) == is_due
