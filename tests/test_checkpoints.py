import errno
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxglob
from jaxglob import Status
from jaxglob.checkpoint import resuming, storage
from jaxglob.methods import METHODS
from jaxglob.run import monitor, stepped
from tests.test_contract import CENTRE, LOWER, START, UPPER, landscape
from tests.watched import Simulator, assert_same, solve, stop_after

METHOD = "multistart"
each_loop = pytest.mark.parametrize(
    "fun",
    [
        {},
        pytest.param({"loop": "compiled"}, marks=pytest.mark.crossing),
        {"fun": jaxglob.blackbox(Simulator())},
    ],
    ids=["python", "compiled", "box"],
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def assert_refused(path, message, method=METHOD, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}.*{message}"):
        solve(method, checkpoint=path, **options)
    assert path.read_bytes() == before and not list(path.parent.glob("*.partial"))


def rewrite(path, change):
    storage.write(path, change(storage.read(path)))


def renamed(old, new):
    return lambda arrays: {name.replace(old, new): array for name, array in arrays.items()}


@each_loop
def test_a_budget_raised_one_by_one_gives_the_unbroken_run(fun, path):
    for budget in (*range(1, 16), 300):
        resumed = solve(METHOD, max_evals=budget, checkpoint=path, **fun)
        assert_same(resumed, solve(METHOD, max_evals=budget, **fun))
        assert storage.read(path)["best.nfev"] == budget


@pytest.mark.crossing
def test_a_run_resumes_across_the_step_at_which_it_compiles(path, monkeypatch, compilations):
    monkeypatch.setattr(stepped, "steps_before_compiling", lambda *_: 10)
    options = {"fun": lambda *args: landscape(*args), "loop": "auto"}
    with compilations() as seen:
        for budget in (30, 37, 39, 40, 41, 44, 45, 700, 701):
            assert_same(
                solve(METHOD, max_evals=budget, checkpoint=path, **options),
                solve(METHOD, max_evals=budget, **options),
            )
            assert any("jaxglob_search" in name for name in seen) == (storage.read(path)["best.steps"] > 10)
    solve(METHOD, callback=stop_after(900), checkpoint=path, **options)
    assert_same(solve(METHOD, checkpoint=path, **options), solve(METHOD, **options))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_inside_the_batches_of_a_black_box(method, path):
    options = {"fun": jaxglob.blackbox(Simulator()), "starts": [START * [0.5, 1, 1]]}
    for budget in (1, 7, 50, 51, 150):
        resumed = solve(method, max_evals=budget, checkpoint=path, **options)
    assert_same(resumed, solve(method, max_evals=150, **options))


@pytest.mark.filterwarnings("ignore:.*raised an error")
def test_errors_are_counted_across_a_resume(path, monkeypatch):
    def checked(x):
        if x[0] > 2:
            raise ValueError("no steady state")
        return np.sum(x**2)

    def fragile(x, *_):
        return jax.pure_callback(
            checked, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
        ), None

    for budget in (25, 60):
        resumed = solve("de", fun=fragile, max_evals=budget, checkpoint=path)
    assert_same(resumed, solve("de", fun=fragile, max_evals=60))
    monkeypatch.setattr(resuming, "STATE_VERSION", resuming.STATE_VERSION + 1)
    assert solve("de", fun=fragile, max_evals=60, checkpoint=path).nerr == resumed.nerr > 0


def test_a_black_box_is_called_again_only_at_the_best_point(path):
    unbroken, resumed, repeats = Simulator(), Simulator(), []
    solve(METHOD, fun=jaxglob.blackbox(unbroken), max_evals=100)
    for budget in (5, 31, 100):
        best = solve(METHOD, fun=jaxglob.blackbox(resumed), max_evals=budget, checkpoint=path).x
        repeats.insert(0, (budget, best))
    solve(METHOD, fun=jaxglob.blackbox(resumed), max_evals=100, checkpoint=path)
    for count, best in repeats:
        unbroken.points.insert(count, best)
    np.testing.assert_array_equal(resumed.points, unbroken.points)


def test_a_crashed_simulator_loses_only_the_point_that_failed(path):
    with pytest.raises(OSError, match="licence"):
        solve(METHOD, fun=jaxglob.blackbox(Simulator(29, OSError("licence"))), checkpoint=path)
    repaired = Simulator()
    result = solve(METHOD, fun=jaxglob.blackbox(repaired), max_evals=100, checkpoint=path)
    assert len(repaired.points) == 1 + 100 - 28
    assert_same(result, solve(METHOD, fun=jaxglob.blackbox(Simulator()), max_evals=100))


@each_loop
@pytest.mark.parametrize("error", [StopIteration, KeyboardInterrupt])
def test_any_stop_saves(fun, error, path):
    stopped = solve(METHOD, callback=stop_after(60, error), checkpoint=path, **fun)
    with np.load(path) as stored:
        assert (stored["best.nfev"], stored["best.value"]) == (stopped.nfev, stopped.fun)
        np.testing.assert_array_equal(stored["best.x"], stopped.x)
    assert_same(solve(METHOD, max_evals=400, checkpoint=path, **fun), solve(METHOD, max_evals=400, **fun))


@each_loop
@pytest.mark.parametrize("ending", [{"max_evals": None}, {"target": -0.5}], ids=["rule", "target"])
def test_a_finished_run_repeats_or_goes_on(fun, ending, path):
    first = solve(METHOD, checkpoint=path, **ending, **fun)
    assert first.status in (Status.CONVERGED, Status.TARGET_REACHED)
    assert_same(solve(METHOD, checkpoint=path, **ending, **fun), first)
    further = {"max_evals": int(first.nfev) + 50, **fun}
    assert_same(solve(METHOD, checkpoint=path, **further), solve(METHOD, **further))


KILLED_WHILE_WRITING = """
import os, signal, sys
import tests.conftest
from jaxglob.methods import METHODS
from jaxglob.run import monitor
from tests.watched import solve

def die_at_third_file(descriptor, files=[]):
    if os.path.isfile(partial):
        files.append(descriptor)
        if len(files) == 3:
            os.ftruncate(descriptor, os.path.getsize(partial) // 2)
            os.kill(os.getpid(), signal.SIGKILL)

path, partial = sys.argv[1:]
monitor.SAVE_SECONDS, monitor.SAVE_SHARE, os.fsync = 0, 1, die_at_third_file
solve("multistart", checkpoint=path)
"""


@pytest.mark.crossing
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_kill_9_during_a_write(path):
    partial = path.with_name(".run.npz.partial")
    command = [sys.executable, "-c", KILLED_WHILE_WRITING, path, partial]
    assert (
        subprocess.run(command, cwd=Path(__file__).parent.parent, timeout=600).returncode == -signal.SIGKILL
    )
    assert partial.exists()
    seen, stored = [], storage.read(path)["best.nfev"]
    assert_same(solve(METHOD, checkpoint=path, callback=seen.append), solve(METHOD))
    assert seen[0].nfev > stored > 0 and not partial.exists()


def test_a_full_disk_keeps_the_old_file_and_the_result(path, monkeypatch):
    solve(METHOD, max_evals=40, checkpoint=path)
    before = path.read_bytes()

    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space") as caught:
        solve(METHOD, checkpoint=path)
    assert caught.value.best_result.nfev > 40
    assert path.read_bytes() == before and not list(path.parent.glob("*.partial"))


def test_saves_while_it_runs(path, monkeypatch):
    monkeypatch.setattr(monitor, "SAVE_SECONDS", 0)
    monkeypatch.setattr(monitor, "SAVE_SHARE", 1)
    seen, stored = [], []

    def look(result):
        seen.append(int(result.nfev))
        if path.exists():
            stored.append(int(storage.read(path)["best.nfev"]))

    solve(METHOD, max_evals=200, checkpoint=path, callback=look)
    assert stored == seen[:-1] and len(stored) > 2


def test_a_damaged_file_is_refused(path):
    solve(METHOD, max_evals=40, checkpoint=path)
    whole = path.read_bytes()
    damaged = [b"", b"my notes", whole[: len(whole) // 2], whole[:-1], whole + b"\n"]
    for i in np.random.default_rng(0).integers(len(whole), size=12):
        damaged.append(whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :])
    for content in damaged:
        path.write_bytes(content)
        assert_refused(path, "is damaged")


def test_a_newer_format_is_refused(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", storage.VERSION + 1)
        solve(METHOD, max_evals=40, checkpoint=path)
    assert_refused(path, "from a newer jaxglob")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": jaxglob.Bounds(LOWER - 1, UPPER)}, "differs in bounds"),
        ({"start_region": jaxglob.Bounds(LOWER, UPPER)}, "differs in start_region"),
        ({"x0": START * [0.5, 1, 1]}, "differs in x0"),
        ({"centre": CENTRE + 1e-9}, "differs in args"),
        ({"starts": [START * [0.5, 1, 1]]}, "differs in starts"),
        ({"log_scale": [False, False, True]}, "differs in log_scale"),
        ({"key": 1}, r"differs in key \(0, not 1\)"),
        ({"method": jaxglob.Multistart(starts=7)}, r"Multistart\(\), not Multistart\(starts=7\)"),
        ({"feasibility_tol": 0.1}, "differs in feasibility_tol"),
        ({"fun": jaxglob.blackbox(Simulator())}, "differs in fun"),
        ({"max_evals": 39}, "already holds 40 evaluations, more than max_evals=39"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_another_problem_is_refused(change, message, path):
    solve(METHOD, max_evals=40, checkpoint=path)
    assert_refused(path, message, **change)


def test_a_file_without_the_program_knows_a_jax_function_by_its_values(path):
    def steeper(x, *args):
        """It agrees with the landscape at the start, which is the best point of the file."""
        value, aux = landscape(x, *args)
        return value + 1e-3 * (x[0] - START[0]) ** 2, aux

    solve(METHOD, max_evals=1, checkpoint=path)
    header = storage.from_json(storage.read(path)["header"])
    del header["program"]
    rewrite(path, lambda arrays: arrays | {"header": storage.to_json(header)})
    assert_refused(path, "fun or a constraint gives other values", fun=steeper)
    rewrite(path, lambda arrays: arrays | {"probes": arrays["probes"] * (1 + 1e-12)})
    assert solve(METHOD, max_evals=9, checkpoint=path).nfev == 9


def test_black_boxes_are_known_by_name_and_lambdas_by_their_terms(path):
    solve(METHOD, fun=jaxglob.blackbox(lambda x, *_: (np.sum(x**2), None)), max_evals=5, checkpoint=path)
    solve(METHOD, fun=jaxglob.blackbox(lambda y, *_: (np.sum(y**2), None)), max_evals=9, checkpoint=path)
    for other in (lambda x, *_: (np.sum(x**4), None), lambda x, *_: (np.max(x**2), None), Simulator()):
        assert_refused(path, "differs in fun", fun=jaxglob.blackbox(other))


def test_aux_of_a_black_box_is_kept_without_pickle(path):
    aux = {"name": "run 7", 3: (1, 2.5, None), "trace": [np.arange(3.0), np.float32(2)]}
    box = jaxglob.blackbox(lambda x, *_: (x[0], aux))
    solve(METHOD, fun=box, max_evals=5, checkpoint=path)
    assert repr(solve(METHOD, fun=box, max_evals=5, checkpoint=path).aux) == repr(aux)
    aux = {"solver": object()}
    with pytest.raises(TypeError, match="cannot hold the object in aux") as caught:
        solve(METHOD, fun=box, checkpoint=path.with_name("other.npz"))
    assert caught.value.best_result.aux == aux


def test_bad_paths_are_refused_before_any_call(tmp_path):
    simulator = Simulator()
    with pytest.raises(FileNotFoundError, match="does not exist"):
        solve(METHOD, fun=jaxglob.blackbox(simulator), checkpoint=tmp_path / "missing" / "run.npz")
    with pytest.raises(ValueError, match="must name a file"):
        solve(METHOD, fun=jaxglob.blackbox(simulator), checkpoint=tmp_path)
    assert simulator.points == []


@each_loop
@pytest.mark.parametrize("change", ["version", "shape"])
def test_another_state_keeps_all_that_was_found(fun, change, path, monkeypatch):
    old = solve(METHOD, max_evals=600, checkpoint=path, **fun)
    assert old.minima.count > 1
    if change == "version":
        monkeypatch.setattr(resuming, "STATE_VERSION", resuming.STATE_VERSION + 1)
    else:
        rewrite(path, renamed("run.state.lanes", "run.state.tracks"))
    assert_same(solve(METHOD, max_evals=600, checkpoint=path, **fun), old)
    longer = solve(METHOD, max_evals=900, checkpoint=path, **fun)
    assert longer.nfev == 900 and longer.fun <= old.fun and longer.minima.count >= old.minima.count
    assert longer.nit > old.nit and longer.info["searches"] > old.info["searches"]
    assert_same(solve(METHOD, max_evals=900, checkpoint=path, **fun), longer)


@pytest.mark.parametrize(
    "ending",
    [{"max_evals": None}, {"target": -0.5}, {"method": jaxglob.Multistart(starts=3)}],
    ids=["rule", "target", "finished"],
)
def test_a_run_that_had_ended_stays_ended_in_another_version(ending, path, monkeypatch):
    options = {"method": METHOD, "checkpoint": path} | ending
    old = solve(**options)
    assert old.status in (Status.CONVERGED, Status.TARGET_REACHED)
    monkeypatch.setattr(resuming, "STATE_VERSION", resuming.STATE_VERSION + 1)
    assert_same(solve(**options), old)
    further = solve(**options | {"max_evals": int(old.nfev) + 50, "target": None})
    assert further.nfev == old.nfev + (0 if "method" in ending else 50)


def test_a_last_slice_that_does_not_repeat_loses_nothing(path):
    old = solve(METHOD, max_evals=600, checkpoint=path)
    # As on a machine that rounds otherwise, the stored state no longer leads to the stored best point.
    rewrite(path, lambda arrays: arrays | {"best.x": arrays["best.x"] * [1 + 1e-12, 1, 1]})
    opened = solve(METHOD, max_evals=600, checkpoint=path)
    assert opened.x[0] == old.x[0] * (1 + 1e-12) and (opened.fun, opened.nfev) == (old.fun, 600)
    assert_same(opened.minima.fun, old.minima.fun)
