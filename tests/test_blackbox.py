import dataclasses
import multiprocessing
import operator
import os
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxglob
from jaxglob import Status, blackbox
from tests.test_contract import LOWER, MINIMUM, START, UPPER, solve
from tests.watched import Simulator, assert_same, stop_after

METHOD = "multistart"


def search(fun, x0=START, **options):
    options = {"max_evals": 90, "bounds": jaxglob.Bounds(LOWER, UPPER), **options}
    return jaxglob.minimize(fun, x0, method=METHOD, **options)


def test_results_are_numpy():
    assert all(
        type(leaf) is np.ndarray
        for leaf in jax.tree.leaves(solve(METHOD, fun=blackbox(Simulator()), max_evals=50))
    )


def test_aux_may_be_any_object():
    result = search(blackbox(lambda x: (x @ x, {"file": f"{x[0]}.log", "job": len})), has_aux=True)
    assert result.aux == {"file": f"{result.x[0]}.log", "job": len}


def test_a_callback_may_overwrite_its_result():
    def careless(result):
        result.x[:] = result.minima.x[:] = result.history.fun[:] = np.nan

    assert_same(search(blackbox(np.linalg.norm), callback=careless), search(blackbox(np.linalg.norm)))


def test_a_simulator_may_overwrite_its_input_and_reuse_its_output():
    buffer = np.zeros(3)

    def careless(x):
        buffer[:], x[:] = x, np.nan
        return buffer @ buffer, buffer

    result = search(blackbox(careless), has_aux=True)
    np.testing.assert_array_equal(result.aux, result.x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dtype_follows_the_input_when_x64_is_off(dtype):
    def bowl(x):
        assert x.dtype == dtype and not jax.config.jax_enable_x64
        return np.sum((x - dtype(0.1)) ** 2)

    def callback(result):
        assert not jax.config.jax_enable_x64

    with jax.enable_x64(False):
        result = search(blackbox(bowl), START.astype(dtype), callback=callback)
        assert not jax.config.jax_enable_x64
    assert result.x.dtype == result.fun.dtype == dtype
    np.testing.assert_allclose(result.x[:2], 0.1, atol=1e-6 if dtype == np.float64 else 1e-2)


@dataclasses.dataclass(frozen=True)
class SolverDiverged(Exception):
    step: int


@pytest.mark.parametrize("error", [RuntimeError("diverged"), StopIteration(), SolverDiverged(3)], ids=repr)
def test_an_exception_carries_the_finished_points_of_its_batch(error):
    simulator = Simulator(8, error)
    with pytest.raises(type(error)) as caught:
        solve(METHOD, fun=blackbox(simulator))
    result = caught.value.best_result
    assert caught.value is error and "best_result" in error.__notes__[0]
    assert (result.nfev, result.fun, result.status) == (8, min(simulator.values), Status.INTERRUPTED)
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


def test_ctrl_c_inside_a_call_returns():
    simulator = Simulator(20, KeyboardInterrupt)
    result = solve(METHOD, fun=blackbox(simulator, catch=Exception))
    assert (result.nfev, result.fun, result.status) == (20, min(simulator.values), Status.INTERRUPTED)


def test_caught_exceptions_are_bad_points():
    def fragile(x, *args):
        if x[0] < -1:
            raise FloatingPointError
        return Simulator()(x, *args)

    result = solve(METHOD, fun=blackbox(fragile, catch=ArithmeticError), max_evals=500)
    assert_same(result, solve(METHOD, fun=blackbox(Simulator()), edge=-1.0, max_evals=500))
    assert result.fun < MINIMUM + 1e-6
    with pytest.raises(FloatingPointError):
        solve(METHOD, fun=blackbox(fragile, catch=(KeyError, OSError)))


def test_catch_does_not_hide_a_wrong_return_value():
    with pytest.raises(ValueError, match="must return a scalar"):
        search(blackbox(lambda x: x, catch=Exception))


def test_own_gradient_with_a_constraint_and_workers():
    def wall(x):
        if x[0] > 3:
            raise OverflowError
        return 1 - x[0]

    def solve_with(workers):
        constraint = jaxglob.Inequality(blackbox(wall, workers, catch=OverflowError))
        return search(
            blackbox(lambda x: x @ x, workers), jac=lambda x: 2 * x, constraints=constraint, max_evals=300
        )

    result = solve_with(None)
    np.testing.assert_allclose(result.x, [1, 0, 0.25], atol=1e-3)
    assert result.success and result.njev == result.nfev
    with ThreadPoolExecutor(3) as pool:
        assert_same(solve_with(pool), result)


def test_a_count_of_workers_takes_a_closure():
    centre, parent = np.array([1.0, 0.2, 0.0]), os.getpid()

    def simulate(x):
        return np.sum((x - centre) ** 2), os.getpid()

    shared, alone = (search(blackbox(simulate, workers), has_aux=True) for workers in (2, 1))
    assert shared.aux != parent == alone.aux and multiprocessing.active_children() == []
    assert_same(dataclasses.replace(shared, aux=parent), alone)


def test_a_worker_that_dies_is_no_bad_point():
    with pytest.raises(BrokenExecutor) as caught:
        search(blackbox(lambda x: os._exit(1) if x[0] > 0 else x[0], 2, catch=Exception))
    assert caught.value.best_result.nfev < 90


def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(search(blackbox(np.linalg.norm, pool)), search(blackbox(np.linalg.norm)))
        with pytest.raises(TypeError, match="give workers as a count"):
            search(blackbox(lambda x: x[0], pool, catch=Exception))
        assert pool.submit(operator.neg, 1).result() == -1


@pytest.mark.crossing
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        processes=True,
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        box = blackbox(lambda x: x @ x, client.get_executor(pure=False))
        assert_same(search(box, max_evals=40), search(blackbox(box.fun), max_evals=40))
        with pytest.raises(ValueError, match="get_executor"):
            blackbox(box.fun, client)


def test_workers_run_side_by_side_within_the_batch_size():
    barrier, lock, busy, counts = threading.Barrier(3, timeout=60), threading.Lock(), [], []

    def meet(x):
        with lock:
            busy.append(x)
            counts.append(len(busy))
        if len(counts) > 1:  # The first call is made alone, to learn its dtype.
            barrier.wait()
        with lock:
            busy.pop()
        return x @ x

    with ThreadPoolExecutor(8) as pool:
        assert search(blackbox(meet, pool), batch_size=3, max_evals=4).nfev == 4
    assert max(counts) == 3


def test_an_exception_in_a_worker_counts_every_call_and_resumes(tmp_path):
    simulator, path = Simulator(17, RuntimeError()), tmp_path / "run.npz"
    lock = threading.Lock()

    def locked(x, *args):
        with lock:
            return simulator(x, *args)

    with ThreadPoolExecutor(3) as pool:
        with pytest.raises(RuntimeError) as caught:
            solve(METHOD, fun=blackbox(locked, pool), checkpoint=path)
        result = caught.value.best_result
        assert (result.nfev, result.fun) == (len(simulator.points), min(simulator.values))
        resumed = solve(METHOD, fun=blackbox(locked, pool), checkpoint=path, max_evals=80)
    assert len(simulator.points) == 82  # with the call that failed, and the check of the best point
    assert_same(resumed, solve(METHOD, fun=blackbox(Simulator()), max_evals=80))


def test_a_stop_takes_in_the_calls_under_way():
    simulator = Simulator()

    def slow(x, *args):
        threading.Event().wait(0.04)
        return simulator(x, *args)

    with ThreadPoolExecutor(2) as pool:
        result = solve(METHOD, fun=blackbox(slow, pool), callback=stop_after(1))
    assert (result.status, result.nfev) == (Status.CALLBACK, len(simulator.points))
    assert result.fun == min(simulator.values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: blackbox(3), "needs a function"),
        (lambda: blackbox(np.sum, 0), "workers must be a count"),
        (lambda: blackbox(np.sum, map), "workers must be a count"),
        (lambda: blackbox(np.sum, catch=True), "catch must be a class"),
        (lambda: blackbox(np.sum, catch=KeyboardInterrupt), "catch must be a class"),
        (lambda: search(blackbox(np.sum), devices=jax.devices()), "workers="),
        (lambda: search(blackbox(threading.Lock().acquire, 2)), "cannot be sent to other processes"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
