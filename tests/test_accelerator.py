"""The branches that a machine with a GPU takes, run on a CPU: with the backend patched, and with two devices."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.run import compiled
from tests.guesses import Guesses
from tests.watched import assert_same, stop_after

BOUNDS = [(-5, 5)] * 2
FEW = {"bounds": BOUNDS, "method": Guesses(), "max_evals": 20}


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def test_a_black_box_and_a_search_keep_the_widths_of_a_cpu(monkeypatch):
    def outcomes():
        options = {"bounds": BOUNDS, "method": "multistart", "max_evals": 1}
        search = jaxglob.Search(**options)
        search.tell([1.0] * len(search.ask()))
        return jaxglob.minimize(jaxglob.blackbox(np.sum), **options).nit, search.result().nit

    assert outcomes() == (4, 4)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert outcomes() == (4, 4)


def lanes(fun=bowl, solve=jaxglob.minimize, **options):
    """A multistart begins one search a lane."""
    options = {"bounds": BOUNDS, "loop": "python"} | options
    return solve(fun, method="multistart", max_evals=1, **options).nit


def test_the_chosen_device_decides_the_widths(accelerator):
    assert lanes() == 256
    with jax.default_device(jax.devices("cpu")[0]):
        assert lanes() == 4


def test_large_rows_get_fewer_lanes(accelerator):
    assert lanes(bounds=jaxglob.Bounds(np.zeros(2**18), 5)) == 16
    assert lanes(lambda x: x[0] * jnp.arange(2.0**18) - x[1], jaxglob.least_squares) == 8


@pytest.mark.crossing
def test_a_worker_does_not_claim_the_memory_of_a_gpu(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    box = jaxglob.blackbox(lambda _: float(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"), workers=2)
    assert jaxglob.minimize(box, **FEW | {"max_evals": 2}).fun == 1


def test_data_in_numpy_or_on_the_device_compile_the_search_once(compilations):
    with compilations() as seen:
        found = jaxglob.minimize(bowl, args=(np.ones(2),), loop="compiled", **FEW)
        jaxglob.minimize(bowl, args=(found.x,), loop="compiled", max_time=60, **FEW)
    assert seen.count("jit(jaxglob_search)") == 1


def test_numpy_data_are_uploaded_once(accelerator, monkeypatch):
    given, jit = [], compiled.jit_in_mesh

    def watched(function):
        program = jit(function)
        return lambda settings, inputs, *rest: given.append(inputs[0]) or program(settings, inputs, *rest)

    monkeypatch.setattr(compiled, "jit_in_mesh", watched)
    jaxglob.minimize(lambda x, data: bowl(x[0], data), args=(np.ones(5000),), **FEW)
    assert len(given) > 2 and len(set(map(id, given))) == 1 and isinstance(given[0], jax.Array)


@pytest.mark.crossing
def test_a_batch_in_lockstep_is_that_of_a_cpu(monkeypatch):
    def aux(x):
        return x > 0, x.astype(np.float32), jax.random.key(0)

    def solved():
        def solve(centre):
            result = jaxglob.minimize(lambda x: (bowl(x, centre), aux(x)), has_aux=True, **FEW)
            return result.x, result.nfev, result.history.fun, result.aux

        return jax.jit(jax.vmap(solve))(np.array([-2.0, 3.0]))

    expected = solved()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for found, model in zip(*map(jax.tree.leaves, (solved(), expected)), strict=True):
        assert found.dtype == model.dtype
        assert jnp.allclose(found, model, rtol=1e-12) if model.dtype == float else (found == model).all()


@pytest.mark.crossing
def test_the_default_method_with_constraints_and_integers(accelerator):
    limit = jaxglob.Inequality(lambda x: x.sum() - 2.5)
    options = {"bounds": BOUNDS, "integrality": [True, False], "constraints": limit, "max_evals": 20_000}
    np.testing.assert_allclose(jaxglob.minimize(bowl, args=(1.8,), **options).x, [1, 1.5], atol=1e-4)


@pytest.mark.parametrize("loop", ["python", "compiled"])
def test_an_aux_may_hold_a_random_key(loop):
    result = jaxglob.minimize(lambda x: (bowl(x), jax.random.key(7)), has_aux=True, loop=loop, **FEW)
    assert result.aux == jax.random.key(7)


def test_a_pure_callback_is_solved(accelerator):
    def loss(x):
        return jax.pure_callback(
            lambda x: np.sum((np.asarray(x) - 1) ** 2), jax.ShapeDtypeStruct((), float), x
        )

    result = jaxglob.minimize(loss, **FEW)
    assert result.nfev == 20 and result.fun == pytest.approx(bowl(result.x))


def test_a_watched_search_passes_a_transfer_guard():
    with jax.transfer_guard("disallow"):
        watched = jaxglob.minimize(bowl, max_time=60, **FEW)
    assert_same(watched, jaxglob.minimize(bowl, **FEW))


TWO_DEVICES = """
import jax, jaxglob, numpy as np
import tests.conftest
jax.config.update("jax_num_cpu_devices", 2)
options = {"bounds": [(0, 5)], "method": "multistart", "max_evals": 50}
fun = lambda x, y: x[0] - y
fits = [jaxglob.least_squares(fun, args=(jax.device_put(np.ones(3), each),), **options) for each in jax.devices()]
with jax.default_device(jax.devices()[1]):
    fits.append(jaxglob.least_squares(fun, args=(np.ones(3),), **options))
assert all(np.isfinite(fit.stderr[0]) and np.isclose(fit.fun, fits[0].fun) for fit in fits)
assert fits[1].x.devices() == fits[2].x.devices() == {jax.devices()[1]}
"""


@pytest.mark.crossing
def test_one_model_is_fitted_to_data_on_each_of_two_devices():
    command = [sys.executable, "-c", TWO_DEVICES]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.crossing
def test_a_fit_with_its_checkpoint_in_both_loops(accelerator, tmp_path):
    times, path = np.linspace(0, 4, 30), tmp_path / "run.npz"

    def fit(**options):
        residuals = lambda x: (
            x[0] * jnp.sin(x[1] * times) - 2 * np.sin(7 * times) - 0.1 * np.cos(40 * times**2)
        )
        return jaxglob.least_squares(residuals, bounds=[(0, 5), (0, 20)], **options)

    whole = fit()
    np.testing.assert_allclose(whole.x, [2, 7], atol=0.05)
    fit(checkpoint=path, callback=stop_after(300))
    assert_same(fit(checkpoint=path), whole)
    stepped = fit(loop="python")
    np.testing.assert_allclose([stepped.x, stepped.stderr], [whole.x, whole.stderr], rtol=1e-6)
