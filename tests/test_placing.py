"""Which plain calls leave an accelerator for the CPU."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.api.minimize import OF_MINIMIZE
from jaxglob.api.precision import in_precision
from tests.watched import assert_same

BOUNDS = [(-5, 5)] * 12


@pytest.fixture
def small_calls_stay():
    """In place of the fixture that keeps them on the accelerator."""


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def stays(fun=bowl, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        options = OF_MINIMIZE | {"bounds": BOUNDS} | options
        return in_precision(lambda call: call.setup.plan.on_accelerator, fun, None, **options)


@pytest.mark.parametrize("x64", [True, False])
def test_a_small_call_is_the_search_of_a_cpu(monkeypatch, x64):
    with jax.enable_x64(x64):
        expected = jaxglob.minimize(bowl, bounds=BOUNDS)
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        assert_same(jaxglob.minimize(bowl, bounds=BOUNDS), expected)


@pytest.mark.crossing
def test_a_small_fit_has_the_errors_and_refits_of_a_cpu(monkeypatch):
    def outcomes():
        times = np.linspace(0, 1, 20)
        residuals = lambda x: x[0] * jnp.exp(x[1] * times) - times - np.sin(99 * times) / 9
        fit = jaxglob.least_squares(residuals, bounds=BOUNDS[:2])
        errors = jaxglob.uncertainty(lambda x: jnp.sum(residuals(x) ** 2), fit.x).stderr
        return np.vstack([fit.x, fit.stderr, errors, fit.bootstrap(20)])

    expected = outcomes()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_array_equal(outcomes(), expected)


def test_a_long_search_stays():
    assert not stays() and not stays(max_evals=100_000)
    assert stays(max_evals=10**7)
    assert stays(bounds=[(-5, 5)] * 64)
    assert stays(lambda x: bowl(x[0], jnp.arange(1e6)))
    assert stays(lambda x: jnp.sum(jnp.linalg.norm(x.reshape(4, 3), axis=1)))


def test_a_call_that_asks_for_a_device_or_a_width_stays(tmp_path):
    assert stays(loop="compiled")
    assert stays(method=jaxglob.Auto(lanes=64))
    assert stays(checkpoint=tmp_path / "run.npz")
    assert stays(args=(jax.device_put(np.ones(12), jax.devices()[0]),))
    assert not stays(args=(jnp.ones(12),))
    with jax.transfer_guard("disallow"):
        assert stays()


def test_a_transformed_call_stays():
    assert jax.jit(lambda centre: stays(args=(centre,)))(1.0)


def test_a_kernel_of_the_users_stays():
    kernel = jax.ffi.ffi_call("only_for_cuda", jax.ShapeDtypeStruct((), float))
    assert stays(kernel, jac="2-point")


def test_a_call_stays_if_jax_has_no_cpu(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert stays()


SECOND_DEVICE_AS_CPU = """
import jax, jaxglob, numpy as np
import tests.conftest
from jaxglob.api import placing
from jaxglob.run.evaluation import executable
jax.config.update("jax_num_cpu_devices", 2)
card, cpu = jax.devices()
jax.default_backend, placing.cpu_device = lambda: "gpu", lambda: cpu
used, seen, on_host = set(), set(), executable._on_host
executable._on_host = lambda leaf: used.update(leaf.devices()) or on_host(leaf)
watch = lambda result: seen.update(result.x.devices() | jax.numpy.ones(1).devices())
data = jax.numpy.arange(3.0)
fit = jaxglob.least_squares(lambda x, y: x[0] - y, bounds=[(0, 5)], args=(data,), callback=watch)
found = jaxglob.minimize(lambda x: (x[0] ** 2, jax.random.key(7)), bounds=[(-1, 5)], has_aux=True)
assert used == {cpu} and seen == {card} and np.allclose(fit.x, 1) and found.aux == jax.random.key(7)
for array in fit.x, fit.stderr, found.x, found.aux:
    assert array.devices() == {card} and not array.committed
"""


@pytest.mark.crossing
def test_the_cpu_searches_and_the_default_device_gets_the_result():
    command = [sys.executable, "-c", SECOND_DEVICE_AS_CPU]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
