"""The move from the Python loop to the compiled one, which users should see only in the speed."""

import math
import platform
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import Status
from jaxglob.loops import experience, switching
from jaxglob.loops.compiled import CompiledLoop
from jaxglob.xla.switch import steers_kernels
from tests.guesses import Guesses
from tests.watched import assert_same, stop_after

steered = pytest.mark.skipif(not steers_kernels(), reason="the loops may round otherwise on this jaxlib")
TIMES = np.linspace(0, 3, 50)


def wave(x, speed):
    """Its products of arguments stay the same from step to step, so a compiler may move them."""
    return jnp.sum((x[0] * jnp.sin(x[1] * TIMES + speed * speed) - np.sin(5 * TIMES)) ** 2), {"x": x}


def solve(fun=wave, **options):
    options = {"bounds": [(-5, 5)] * 2, "method": "multistart", "max_evals": 600} | options
    return jaxglob.minimize(fun, args=(0.3,), has_aux=True, **options)


def count_slices(monkeypatch):
    """A list that gains the `nfev` from which the compiled loop sets out, each time that it does."""
    counts, steps = [], CompiledLoop.steps
    monkeypatch.setattr(
        CompiledLoop,
        "steps",
        lambda loop, context, at, pause, **options: (
            counts.append(at.nfev if at else 0) or steps(loop, context, at, pause, **options)
        ),
    )
    return counts


def cost_to_compile(monkeypatch, calls):
    monkeypatch.setattr(experience, "CALLS_TO_COMPILE_A_STAGE", calls)
    monkeypatch.setattr(experience, "CALLS_TO_COMPILE_AN_OPERATION", 0)


@pytest.fixture
def quick_compiler(monkeypatch):
    """Each compilation ends before the search goes on."""
    begin = CompiledLoop.__init__
    monkeypatch.setattr(
        CompiledLoop,
        "__init__",
        lambda loop, *given, **named: begin(loop, *given, **named) or loop.compilation.exception(),
    )


@steered
def test_a_long_search_moves_to_the_compiled_loop_once_and_keeps_its_bits(
    monkeypatch, compilations, tmp_path, quick_compiler
):
    expected = solve(loop="python")
    cost_to_compile(monkeypatch, 20)
    slices = count_slices(monkeypatch)
    with compilations(background=True) as seen:
        found = solve()
    assert seen == ["jit(jaxglob_search)"] and slices[0] > 0
    assert_same(found, expected)
    with compilations(background=True) as seen:
        assert_same(solve(), expected)
        assert_same(solve(loop="compiled"), expected)
    assert seen == []

    for first, second in (("python", "compiled"), ("compiled", "python")):
        path = tmp_path / f"{first}.npz"
        solve(loop=first, checkpoint=path, max_evals=101)
        solve(loop=second, checkpoint=path, callback=stop_after(200))
        assert_same(solve(loop=first, checkpoint=path), expected)


@steered
def test_a_search_neither_waits_for_the_compiled_loop_nor_compiles_it_twice(monkeypatch):
    cost_to_compile(monkeypatch, 0)
    solve(method=Guesses(batch=2), max_evals=2, loop="python")
    release, begun, compile_now = threading.Event(), [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda lowered: begun.append(release.wait(200)) or compile_now(lowered)
    )
    slices = count_slices(monkeypatch)
    try:
        during = [solve(method=Guesses(batch=2)) for _ in range(2)]
    finally:
        release.set()
    assert not slices
    for result in (solve(method=Guesses(batch=2), loop="compiled"), solve(method=Guesses(batch=2))):
        assert_same(result, during[0])
    assert begun == [True] and slices.count(0) >= 2


def test_without_steering_the_change_depends_on_the_search_alone(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXGLOB_FUSE", "0")
    cost_to_compile(monkeypatch, 50)
    slices, options = count_slices(monkeypatch), {"method": Guesses(batch=7), "max_evals": 400}
    expected = solve(**options)
    # The first step at or beyond 4 x 50 evaluations, although by now the compiled loop is ready.
    for watch in ({}, {"callback": lambda _: None}):
        slices.clear()
        assert_same(solve(**options, **watch), expected)
        assert min(slices) == 203
    for budget in (150, 201, 203, 300):
        path = tmp_path / f"{budget}.npz"
        solve(**options | {"max_evals": budget}, checkpoint=path)
        slices.clear()
        assert_same(solve(**options, checkpoint=path), expected)
        assert min(slices) >= 200


@pytest.mark.crossing
@steered
def test_many_short_searches_move_too(monkeypatch, compilations, quick_compiler):
    cost_to_compile(monkeypatch, 200)
    compiled_in = []
    for key in range(12):
        with compilations(background=True) as seen:
            solve(method=Guesses(), max_evals=10, key=key)
        compiled_in += [key] * seen.count("jit(jaxglob_search)")
    assert len(compiled_in) == 1 and compiled_in[0] > 1


@pytest.mark.crossing(but="auto")
@pytest.mark.parametrize("loop", ["auto", "compiled"])
def test_ctrl_c_returns_the_best_point_of_a_plain_call(loop, monkeypatch):
    advance = switching.SwitchingCourse.advance

    def press_later(self, deadline):
        if self.nfev:
            signal.raise_signal(signal.SIGINT)
        advance(self, deadline)

    monkeypatch.setattr(switching.SwitchingCourse, "advance", press_later)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="interrupted"):
            result = solve(method=Guesses(batch=3), max_evals=math.inf, loop=loop)
    finally:
        signal.signal(signal.SIGINT, handler)
    monkeypatch.undo()
    assert result.status == Status.INTERRUPTED and result.nfev > 0
    assert result.fun == solve(method=Guesses(batch=3), max_evals=int(result.nfev), loop=loop).fun


def test_a_stepped_result_is_like_any_other():
    result = solve(loop="python", max_evals=9)
    assert all(leaf.devices() == {jax.devices()[0]} for leaf in jax.tree.leaves(result))
    assert (result.x + jnp.ones(2)).shape == (2,)


def test_disable_jit_changes_nothing():
    expected = solve(loop="python", max_evals=9)
    with jax.disable_jit():
        assert solve(loop="python", max_evals=9).fun == pytest.approx(expected.fun)
        assert solve(jaxglob.blackbox(lambda x, _: (x @ x, None)), max_evals=9).nfev == 9


@pytest.mark.crossing
def test_a_function_that_names_a_device_is_solved():
    sharding = jnp.zeros(2).sharding

    def placed(x, speed):
        return wave(jax.lax.with_sharding_constraint(x, sharding), speed)

    assert solve(placed, method=Guesses(), max_evals=10).nfev == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(loop="fast"), "loop must be 'auto', 'python' or 'compiled'"),
        (lambda: solve(jaxglob.blackbox(wave), loop="compiled"), "cannot call a black box"),
        (jax.jit(lambda: solve(loop="python")), r"cannot be used under jax\.jit"),
        (lambda: solve(loop="python", devices=jax.devices()), "default device"),
    ],
)
def test_a_loop_that_cannot_be_had_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


INTERRUPTED_COMPILATION = """
import atexit, signal, sys, threading
import jax, jaxglob
from tests.guesses import Guesses

def endless(lowered):
    if sys.argv[2] in lowered.as_text()[:100]:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        threading.Event().wait()
    return ending(lowered)

signal.signal(signal.SIGINT, signal.default_int_handler)
ending, jax.stages.Lowered.compile = jax.stages.Lowered.compile, endless
atexit.register(print, "left")
try:
    jaxglob.minimize(lambda x: x @ x, bounds=[(0, 1)], method=Guesses(), max_evals=5, loop=sys.argv[1])
except KeyboardInterrupt:
    sys.exit(7)
"""


@pytest.mark.crossing(but="python")
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Elsewhere a normal exit waits for XLA")
@pytest.mark.parametrize(
    ("loop", "program"), [("python", "jaxglob_objective"), ("compiled", "jaxglob_search")]
)
def test_ctrl_c_waits_for_no_compilation_and_nor_does_the_exit(loop, program):
    command = [sys.executable, "-c", INTERRUPTED_COMPILATION, loop, program]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (7, "left\n"), done.stderr


ENDLESS_SPARE_COMPILATION = """
import threading, time
import jax, jaxglob
import tests.conftest
from jaxglob.loops import experience
from jaxglob.solvers import threads
from tests.guesses import Guesses

def endless(lowered):
    if "jaxglob_search" in lowered.as_text()[:100]:
        begun.set()
        threading.Event().wait()
    return ending(lowered)

begun, ending, jax.stages.Lowered.compile = threading.Event(), jax.stages.Lowered.compile, endless
experience.CALLS_TO_COMPILE_A_STAGE = experience.CALLS_TO_COMPILE_AN_OPERATION = 0
threads.GRACE_SECONDS = 1000
print(jaxglob.minimize(lambda x: x @ x, bounds=[(0, 1)], method=Guesses(), max_evals=500).nfev, begun.wait(60))
"""


@steered
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Elsewhere a normal exit waits for XLA")
def test_the_exit_does_not_wait_for_a_loop_that_nobody_needs():
    command = [sys.executable, "-c", ENDLESS_SPARE_COMPILATION]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "500 True\n"), done.stderr


@pytest.mark.parametrize("loop", ["auto", "compiled"])
def test_debug_nans_stops_at_the_users_nan_alone(loop):
    expected = solve(loop="python", max_evals=50)
    with jax.debug_nans(True), jax.debug_infs(True):
        assert_same(solve(loop=loop, max_evals=50), expected)
        with pytest.raises(FloatingPointError, match=r"(?s)encountered in log.*at the flat point"):
            solve(lambda x, _: (jnp.sum(jnp.log(x) ** 2), None), loop=loop)


def test_debug_nans_leaves_a_black_box_and_a_fit_alone():
    options = {"bounds": [(-5, 5)] * 2, "method": "multistart", "max_evals": 100}
    with jax.debug_nans(True), jax.debug_infs(True):
        boxed = jaxglob.minimize(jaxglob.blackbox(lambda x: np.sum((x - 1) ** 2)), **options)
        fit = jaxglob.least_squares(lambda x: x - 1, **options)
    np.testing.assert_allclose([boxed.x, fit.x], 1, atol=1e-5)
