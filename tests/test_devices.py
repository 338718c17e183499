"""Several devices, several processes, and batches too large for one go."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglob
from tests.device_worker import CENTRE, CENTRES, solve, summary
from tests.guesses import Guesses


def run_workers(*command_lines):
    """The report of each worker. They run at the same time, on the CPU, and reach no proxy."""
    environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with contextlib.ExitStack() as stack:
        workers = []
        for arguments in command_lines:
            command = [sys.executable, "-m", "tests.device_worker", *map(str, arguments)]
            worker = subprocess.Popen(
                command, cwd=Path(__file__).parents[1], env=environment, stdout=subprocess.PIPE
            )
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def three_devices():
    return run_workers([])[0]


def assert_same(found, expected):
    assert found["nfev"] == expected["nfev"]
    assert_allclose(found["fun"], expected["fun"], rtol=1e-10)
    assert_allclose([found["x"], found["twice"]], [expected["x"], expected["twice"]], atol=1e-6)


@pytest.mark.crossing
def test_three_devices_agree_with_one(three_devices):
    for case in ("plain call", "sharded args"):
        assert_same(three_devices[case], summary(solve()))
    for case in ("in slices", "sharded, no devices", "sharded, compiled"):
        assert_same(three_devices[case], summary(solve(method=Guesses())))


@pytest.mark.crossing
def test_a_batch_under_shard_map_agrees_with_single_solves(three_devices):
    expected = [solve(centre=centre, method=Guesses()).fun for centre in CENTRES]
    assert_allclose(three_devices["one each"], expected)


@pytest.mark.crossing
def test_the_result_is_on_the_device_of_the_data(three_devices):
    assert three_devices["elsewhere"] == [[1], [1]]


@pytest.mark.crossing
def test_derivatives_pass_through_a_shared_solve(three_devices):
    # The slope is that of the exact minimiser, of which a search finds about half the digits.
    assert_allclose(three_devices["slope"], 2 * (CENTRE - solve().x), atol=1e-6)


@pytest.mark.crossing
def test_each_point_is_evaluated_by_one_device(three_devices):
    shares = [set(map(tuple, points)) for points in three_devices["partition"]["points"]]
    assert len(shares) == 3 and len(set.union(*shares)) == 20
    # The 20 rows are padded to 21 with a repeat of the last.
    assert list(map(len, shares)) == [7, 7, 7]
    assert_same(
        three_devices["partition"]["result"], summary(solve(method=Guesses(), jac="2-point", max_evals=20))
    )


@pytest.mark.crossing
def test_two_processes_agree_with_one():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    first, second = run_workers([0, port], [1, port])
    assert first == second and first["devices"] == [1, 2]
    for case in ("result", "sharded"):
        assert_same(first[case], summary(solve(method=Guesses())))


@pytest.mark.parametrize("devices", [[], 2, "cpu", [0, 1]])
def test_what_is_not_a_device_is_refused(devices):
    with pytest.raises(TypeError, match=r"jax\.devices\(\)"):
        solve(devices)


def test_a_repeated_device_is_refused():
    with pytest.raises(ValueError, match="distinct"):
        solve(jax.devices()[:1] * 2)


def test_batch_size_leaves_the_search_unchanged():
    assert_same(summary(solve(batch_size=2)), summary(solve()))


def working_bytes(fun, size, **options):
    """The temporary memory that XLA plans for a solve, which is compiled but not run."""
    program = jax.jit(lambda x0: jaxglob.minimize(fun, x0, **options).fun)
    return program.lower(np.ones(size)).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.crossing
def test_batch_size_caps_the_memory(accelerator):
    """A CPU evaluates so heavy a function point by point in any case."""

    def heavy(x):
        field = jnp.sin(x[0] * jnp.arange(36.0)[:, None] + x[1] * jnp.arange(36.0)[None])
        return jnp.sum(jnp.sort(field)[:, 0])  # XLA cannot fuse a sort away.

    one_field = 8 * 36**2
    method = Guesses(batch=64)
    assert working_bytes(heavy, 2, method=method) > 64 * one_field
    assert working_bytes(heavy, 2, method=method, batch_size=2) < 16 * one_field


@pytest.mark.crossing
def test_differences_need_no_square_array():
    size = 20_000
    method = Guesses(batch=1)
    assert (
        working_bytes(lambda x: jnp.sum(jnp.cumsum(x) ** 2), size, method=method, jac="2-point")
        < 8 * size**2 / 50
    )


def test_a_state_that_cannot_fit_is_refused_at_once(compilations):
    with (
        compilations() as seen,
        pytest.raises(MemoryError, match=r"CMAES needs about [\d,]+ GiB for 100,000 variables"),
    ):
        jaxglob.minimize(jnp.sum, np.zeros(100_000), method="cmaes")
    assert seen == []
