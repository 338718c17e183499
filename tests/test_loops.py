"""The move from the Python loop to the compiled one, which users should see only in the speed."""

import math
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxglob.model.switch import steers_kernels

import jaxglob
from jaxglob import Status
from jaxglob.run import switching
from jaxglob.run.compiled import CompiledLoop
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


def change_after(monkeypatch, evaluations):
    monkeypatch.setattr(switching, "break_even", lambda *_: evaluations)


@steered
def test_a_long_search_moves_to_the_compiled_loop_once_and_keeps_its_bits(
    monkeypatch, compilations, tmp_path
):
    expected = solve(loop="python")
    change_after(monkeypatch, 1000)
    slices = count_slices(monkeypatch)
    with compilations() as seen:
        found = solve()
    assert seen == ["jit(jaxglob_search)"] and 0 < slices[0] < 400
    assert_same(found, expected)
    with compilations() as seen:
        assert_same(solve(), expected)
        assert_same(solve(loop="compiled"), expected)
    assert seen == []

    for first, second in (("python", "compiled"), ("compiled", "python")):
        path = tmp_path / f"{first}.npz"
        solve(loop=first, checkpoint=path, max_evals=101)
        solve(loop=second, checkpoint=path, callback=stop_after(200))
        assert_same(solve(loop=first, checkpoint=path), expected)


def test_without_steering_the_change_depends_on_the_search_alone(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXGLOB_FUSE", "0")
    change_after(monkeypatch, 200)
    slices, options = count_slices(monkeypatch), {"method": Guesses(batch=7), "max_evals": 400}
    expected = solve(**options)
    # The first step at or beyond 200 evaluations, although by now the compiled loop is ready.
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
def test_many_short_searches_move_too(monkeypatch, compilations):
    change_after(monkeypatch, 200)
    compiled_in = []
    for key in range(12):
        with compilations() as seen:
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
