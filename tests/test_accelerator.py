"""The branches that a machine with a GPU takes, run on a CPU: with the backend patched, and with two devices."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxglob.engine.widths import widest

import jaxglob
from jaxglob.checkpoint import storage
from jaxglob.local import damped_step
from jaxglob.local.truncated_cg import truncated_cg
from jaxglob.run.compiled import CompiledLoop
from tests import test_contract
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


def test_the_chosen_device_decides_the_widths(accelerator):
    def lanes(**options):
        """A multistart begins one search a lane."""
        return jaxglob.minimize(bowl, bounds=BOUNDS, method="multistart", max_evals=1, **options).nit

    with jax.default_device(jax.devices("cpu")[0]):
        assert lanes() == 4
    assert lanes(devices=jax.devices("cpu")) == 4


def test_large_rows_get_fewer_lanes():
    assert widest(10, 100) is None and widest(10**5, 1) == 32 and widest(10, 10**6) == widest(10**7, 1) == 1


@pytest.mark.crossing
def test_a_worker_does_not_claim_the_memory_of_a_gpu(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    box = jaxglob.blackbox(lambda _: float(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"), workers=2)
    assert jaxglob.minimize(box, **FEW | {"max_evals": 2}).fun == 1


def test_data_that_were_put_on_a_device_compile_the_search_once(compilations):
    centre = jax.device_put(np.ones(2), jax.devices()[0])
    with compilations() as seen:
        jaxglob.minimize(bowl, args=(centre,), loop="compiled", max_time=60, **FEW)
        found = jaxglob.minimize(bowl, args=(np.ones(2),), loop="compiled", **FEW)
        jaxglob.minimize(bowl, args=(found.x,), loop="compiled", **FEW)
    assert seen.count("jit(jaxglob_search)") == 1


@pytest.mark.crossing
def test_numpy_data_are_uploaded_once(accelerator, monkeypatch):
    slices, run = [], CompiledLoop._slice
    monkeypatch.setattr(CompiledLoop, "_slice", lambda *given: slices.append(given[1][1][0]) or run(*given))
    jaxglob.minimize(lambda x, data: bowl(x[0], data), args=(np.ones(5000),), max_time=60, **FEW)
    assert len(slices) > 2 and len(set(map(id, slices))) == 1 and isinstance(slices[0], jax.Array)


LARGE = {"bounds": jaxglob.Bounds(np.full(150_000, -5.0), 5), "method": Guesses(batch=2), "max_evals": 150}


def with_first(x):
    return bowl(x), x[0]


@pytest.mark.crossing
def test_a_large_state_is_updated_in_place_and_survives_ctrl_c(accelerator, monkeypatch):
    given, kept, run = [], [], CompiledLoop._slice

    def interrupted(loop, context, carry, nerr, pause, opening):
        given.append(max(carry[0], key=np.size))
        for at, has_repaired in run(loop, context, carry, nerr, pause, opening):
            if any(kept):
                raise KeyboardInterrupt  # The old state is gone, and the new one not yet kept.
            kept.append(at.nfev)
            yield at, has_repaired

    monkeypatch.setattr(CompiledLoop, "_slice", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        result = jaxglob.minimize(with_first, has_aux=True, **LARGE)
    assert given[-1].is_deleted() and result.status == jaxglob.Status.INTERRUPTED
    assert (
        result.nfev == kept[-1] and result.aux == result.x[0] and result.fun == pytest.approx(bowl(result.x))
    )


@pytest.mark.crossing
def test_a_large_state_is_kept_for_a_checkpoint(accelerator, tmp_path):
    options, seen = LARGE | {"has_aux": True, "checkpoint": tmp_path / "run.npz"}, []
    # An odd budget cuts the last batch, so the file needs the state from before it.
    jaxglob.minimize(with_first, callback=seen.append, **options | {"max_evals": 21})
    assert len(seen) > 1 and all(result.aux == result.x[0] for result in seen)
    assert_same(jaxglob.minimize(with_first, **options), jaxglob.minimize(with_first, has_aux=True, **LARGE))


@pytest.mark.parametrize(
    "aux", [lambda x: (x > 0, x.astype(np.float32)), lambda x: jax.random.key(0)], ids=["arrays", "key"]
)
def test_a_packed_search_under_vmap_is_that_of_a_cpu(monkeypatch, aux):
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


def boxed_models(size):
    """Gradients of length 1, ill-conditioned matrices, and boxes that often touch the origin."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(300, size, size)) * 10 ** rng.uniform(-3, 1, (300, size, 1))
    gradients, (lower, upper) = rng.normal(size=(300, size)), rng.uniform(0.01, 1, (2, 300, size))
    lower = np.where((gradients < 0) & (lower < 0.3), 0, -lower)
    return gradients / np.linalg.norm(gradients, axis=1)[:, None], roots.mT @ roots, lower, upper


def test_a_damped_step_without_a_loop_gains_what_the_loop_does():
    size = 4
    gradient, matrix, lower, upper = boxed_models(size)
    problems = damped_step.Subproblem(gradient, matrix, 0 * matrix, np.ones_like(lower, bool), lower, upper)

    def solver(on_accelerator):
        space = SimpleNamespace(eps=np.finfo(float).eps, size=size, n=size)
        task = SimpleNamespace(on_accelerator=on_accelerator, space=space)
        return jax.jit(jax.vmap(lambda problem: damped_step.solve(task, problem)))

    def gain(z):
        return -np.sum(z * gradient, axis=1) - np.einsum("ki,kij,kj->k", z, matrix, z) / 2

    assert "while" not in str(jax.make_jaxpr(solver(True))(problems))
    fixed, looped = jax.device_get([solver(on_accelerator)(problems) for on_accelerator in (True, False)])
    is_done = fixed.tries_left == 0
    assert is_done.any() and not is_done.all()
    np.testing.assert_allclose(fixed.step[is_done], looped.step[is_done], atol=1e-7)
    assert np.all((lower - 1e-12 <= fixed.step) & (fixed.step <= upper + 1e-12))
    assert np.linalg.norm(fixed.step, axis=1).max() <= damped_step.SLACK
    shares = gain(fixed.step) / gain(looped.step)
    assert shares.min() > 0 and np.median(shares[~is_done]) > 0.5


def test_conjugate_gradients_in_lockstep_take_the_same_steps():
    def steps(in_lockstep):
        def solve(gradient, matrix, lower, upper):
            return truncated_cg(matrix.dot, gradient, lower, upper, jnp.ones(6, bool), 12, in_lockstep)[0]

        return jax.jit(jax.vmap(solve))(*boxed_models(6))

    np.testing.assert_allclose(steps(True), steps(False), atol=1e-12)


@pytest.mark.crossing
def test_the_default_method_with_constraints_and_integers(accelerator):
    test_contract.test_constraints_integers_and_pytrees("auto")
    test_contract.test_infeasible_problem_gives_the_least_violating_point("auto")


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
from tests.guesses import Guesses
jax.config.update("jax_num_cpu_devices", 2)
options = {"bounds": [(0, 5)], "method": Guesses(), "max_evals": 50}
fun = lambda x, y: x[0] - y
fits = [jaxglob.least_squares(fun, args=(jax.device_put(np.ones(3), each),), **options) for each in jax.devices()]
with jax.default_device(jax.devices()[1]):
    fits.append(jaxglob.least_squares(fun, args=(np.ones(3),), **options))
assert all(np.isfinite(fit.stderr[0]) and np.isclose(fit.fun, fits[0].fun) for fit in fits)
assert fits[1].x.devices() == fits[2].x.devices() == {jax.devices()[1]}
"""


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
    assert len(storage.read(path)["run.state.lanes.x"]) == 64
    assert_same(fit(checkpoint=path), whole)
    stepped = fit(loop="python")
    np.testing.assert_allclose([stepped.x, stepped.stderr], [whole.x, whole.stderr], rtol=1e-6)
