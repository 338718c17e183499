"""Refits to simulated data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglob
from jaxglob.fitting import bootstrap
from tests.test_fit_reports import two_kinds
from tests.test_fitting import DESIGN, POPT, T, Y, decay, fit_locally, numpy_decay, residuals
from tests.test_serial_noise import in_two


def half_widths(samples, share=0.95):
    return np.diff(np.quantile(samples, [(1 - share) / 2, (1 + share) / 2], axis=0), axis=0)[0] / 2


def test_a_linear_fit_gives_students_law(compilations):
    fit = fit_locally(lambda x: (DESIGN @ x - Y)[::4])
    with compilations() as seen:
        samples = fit.bootstrap(3000)
    assert len(seen) <= 2
    assert stats.kstest(np.asarray((samples[:, 1] - fit.x[1]) / fit.stderr[1]), stats.t(5).cdf).pvalue > 0.01
    assert_allclose(half_widths(samples), stats.t.ppf(0.975, 5) * fit.stderr, rtol=0.07)


@pytest.mark.crossing(but="serial|priors")
@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: 20 * residuals(x), "noise": "known", "log_scale": True},
        {"fun": two_kinds, "noise": "separate"},
        {"fun": in_two, "noise": "serial"},
        {"args": (Y + 3 * (np.arange(30) % 9 == 4),), "loss": "cauchy", "f_scale": 0.1},
        {"priors": {1: (1.3, 0.01)}},
        {"fun": lambda x: (jax.lax.complex(residuals(x)[:15], residuals(x)[15:]), x), "has_aux": True},
    ],
    ids=["known", "separate", "serial", "robust", "priors", "complex"],
)
def test_the_samples_agree_with_the_errors_of_a_nearly_linear_fit(options):
    fit = fit_locally(x0=POPT, **options)
    samples = fit.bootstrap(500)
    assert_allclose(half_widths(samples), 2 * fit.stderr, rtol=0.25)
    assert np.all(np.abs(np.median(samples, axis=0) - fit.x) < 0.3 * fit.stderr)


def test_the_samples_keep_to_bounds_and_constraints_and_show_a_skew(monkeypatch):
    monkeypatch.setattr(bootstrap, "BATCH_ELEMENTS", 5000)
    y = numpy_decay(T, 0.2, 2, 0) + Y - numpy_decay(T, *POPT)
    bounds = {"height": (0, 9), "offset": (0, 9), "rate": (0, 99)}
    limit = jaxglob.Inequality(lambda p: p["height"] - 0.22)
    fit = fit_locally(
        lambda p: decay(T, **p) - y, dict.fromkeys(bounds, 0.1), bounds=bounds, constraints=limit
    )
    samples = fit.bootstrap(203, key=jax.random.key(1))
    assert samples["rate"].shape == (203,) and len(np.unique(samples["rate"])) == 203
    assert samples["offset"].min() == 0 and samples["height"].max() == pytest.approx(0.22, abs=1e-6)
    assert stats.skew(samples["rate"]) > 0.5


def test_a_black_box_gives_the_samples_of_the_batch_even_with_x64_off():
    with jax.enable_x64(False):
        t, y = T.copy(), Y.copy()  # Programs of other tests may hold float64 conversions of these.
        narrow = jax.jit(lambda x: x - y)
        assert narrow(0.0).dtype == np.float32
        fit = fit_locally(lambda x, y: decay(t, *x) - y, args=(y,))
        wanted = fit.bootstrap(5, key=3)
        found = fit_locally(jaxglob.blackbox(lambda x: numpy_decay(T, *x) - Y)).bootstrap(5, key=3)
        assert not np.allclose(fit.bootstrap(5), wanted)
    assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.crossing
def test_an_integer_moves_too():
    fit = jaxglob.least_squares(
        lambda x: x[0] / 99 + x[1] * jnp.exp(-1.3 * T) - Y,
        bounds=[(0, 99), (0, 9)],
        integrality=[True, False],
    )
    whole = fit.bootstrap(6)[:, 0]
    assert np.ptp(whole) > 0 and np.all(whole % 1 == 0)


@pytest.mark.crossing
def test_a_phase_on_its_seam_is_not_held_by_its_bounds():
    y = np.sin(3 * T) + Y - numpy_decay(T, *POPT)
    y -= np.cos(3 * T) * np.linalg.lstsq(np.c_[np.sin(3 * T), np.cos(3 * T)], y)[0][1]

    def wave(x):
        return 20 * (x[0] * jnp.sin(3 * T + x[1]) - y)

    bounds = [(0, 9), (0, 2 * np.pi)]
    fit = jaxglob.least_squares(wave, bounds=bounds, noise="known")
    assert_allclose(half_widths(fit.bootstrap(1000)), 1.96 * fit.stderr, rtol=0.1)
    likeliest = jaxglob.maximum_likelihood(lambda x: jnp.sum(wave(x) ** 2) / 2, bounds=bounds)
    assert likeliest.to_dict()["notes"] == {}
    assert_allclose(likeliest.stderr, fit.stderr, rtol=1e-3)


def test_a_bootstrap_that_cannot_be_right_is_refused():
    y = Y.copy()
    fit = fit_locally(args=(y,))
    with pytest.raises(ValueError, match="least_squares again"):
        pickle.loads(pickle.dumps(fit)).bootstrap(5)
    with pytest.raises(ValueError, match="whole number"):
        fit.bootstrap(0)
    with pytest.raises(ValueError, match="no estimate of the noise"):
        fit_locally(lambda x: residuals(x)[::10]).bootstrap(5)
    y += 0.1
    with pytest.raises(ValueError, match="data have changed"):
        fit.bootstrap(5)
