"""What a plain call compiles, and when."""

import json
import math
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import Status
from jaxglob.run import stepped
from tests.guesses import Guesses
from tests.watched import assert_same, stop_after

TIMES = np.linspace(0, 3, 50)


def wave(x, speed):
    return jnp.sum((x[0] * jnp.sin(x[1] * TIMES + speed * speed) - np.sin(5 * TIMES)) ** 2), {"x": x}


def solve(fun=wave, **options):
    options = {"bounds": [(-5, 5)] * 2, "method": "multistart", "max_evals": 600} | options
    return jaxglob.minimize(fun, args=(0.3,), has_aux=True, **options)


FIRST_CALLS = """
import json, jax, jax.numpy as jnp, jaxglob, numpy as np

def listen(event, *_, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        seen[-1].append(details["fun_name"])

jax.monitoring.register_event_duration_secs_listener(listen)
t, box, seen = np.linspace(0, 4, 30), [(0, 5), (0, 9)], []
y = 2 * np.sin(7 * t) + 0.1 * np.cos(40 * t**2)
for solve, fun in [
    (jaxglob.minimize, jaxglob.blackbox(lambda x: np.sum(x**2 + 4 * np.sin(3 * x)))),
    (jaxglob.minimize, lambda x: jnp.sum(x**2 + 4 * jnp.sin(3 * x))),
    (jaxglob.least_squares, lambda x: x[0] * jnp.sin(x[1] * t) - y),
]:
    seen.append([])
    str(solve(fun, bounds=box))
print(json.dumps(seen))
"""


def test_a_plain_call_compiles_one_program_and_a_black_box_none():
    """In a new process, where JAX has kept no small program from another test."""
    command = [sys.executable, "-c", FIRST_CALLS]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    assert json.loads(printed) == [[], ["jit(jaxglob_objective)"], ["jit(jaxglob_objective)"]]


@pytest.mark.crossing
def test_a_search_that_compiles_midway_gives_one_result(monkeypatch, compilations, tmp_path):
    monkeypatch.setattr(stepped, "steps_before_compiling", lambda *_: 40)
    steps, take_slice = [], stepped.SteppedCourse._slice
    monkeypatch.setattr(
        stepped.SteppedCourse, "_slice", lambda it: steps.append(it.run.ledger.steps) or take_slice(it)
    )
    in_numpy = solve(loop="python")
    assert steps == []
    with compilations() as seen:
        first = solve()
    assert seen == ["jit(jaxglob_search)"] and steps[0] == 40
    assert first.fun == pytest.approx(in_numpy.fun)

    # The program is ready now, and the slices are of other lengths.
    steps.clear()
    monkeypatch.setattr("jaxglob.run.compiled.STRETCH_SECONDS", 0)
    with compilations() as seen:
        assert_same(solve(), first)
    assert seen == [] and steps[0] == 40

    solve(checkpoint=tmp_path / "run.npz", max_evals=51)
    solve(checkpoint=tmp_path / "run.npz", max_evals=401)
    assert_same(solve(checkpoint=tmp_path / "run.npz"), first)


def test_either_loop_resumes_the_checkpoint_of_the_other(tmp_path):
    options = {"method": Guesses(batch=3), "checkpoint": tmp_path / "run.npz"}
    solve(loop="python", max_evals=20, **options)
    assert solve(loop="compiled", callback=stop_after(21), **options).nfev > 20
    found, expected = solve(loop="python", **options), solve(method=Guesses(batch=3))
    assert found.nfev == expected.nfev and found.fun == pytest.approx(expected.fun)


@pytest.mark.parametrize("loop", ["auto", "compiled"])
def test_ctrl_c_returns_the_best_point_of_a_plain_call(loop, monkeypatch):
    advance = stepped.SteppedCourse.advance

    def press_later(self, deadline):
        if self.nfev:
            signal.raise_signal(signal.SIGINT)
        advance(self, deadline)

    monkeypatch.setattr(stepped.SteppedCourse, "advance", press_later)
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
        (lambda: solve(loop="python", devices=jax.devices()), "cannot share a search"),
    ],
)
def test_a_loop_that_cannot_be_had_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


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
