import math
import signal

import jax
import numpy as np
import pytest

import jaxglob
from jaxglob import Status
from jaxglob.methods import METHODS
from jaxglob.run import course, monitor
from tests.test_contract import CENTRE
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


@pytest.mark.parametrize("method", METHODS)
def test_watching_and_resuming_leave_the_search_unchanged(method, tmp_path, capsys):
    plain = solve(method, max_evals=400)
    spent, seen, path = int(plain.nfev), [], tmp_path / "run.npz"
    assert_same(solve(method, max_evals=400, callback=seen.append, progress=True, max_time=600), plain)
    assert f"best={float(plain.fun):.8g}" in capsys.readouterr().err
    assert len(seen) > 2 and np.all(np.diff([result.nfev for result in seen]) > 0)
    assert np.all(np.diff([result.fun for result in seen]) <= 0) and seen[-1].fun == plain.fun

    stopped = solve(method, max_evals=400, callback=stop_after(1), checkpoint=path)
    assert stopped.status == Status.CALLBACK and stopped.nfev == seen[0].nfev
    # Of two budgets in a row, one cuts a batch short unless batches are single points.
    for budget in (spent // 2, spent // 2 + 1, 400, 400):
        assert_same(solve(method, max_evals=budget, checkpoint=path), solve(method, max_evals=budget))


def test_new_numbers_compile_nothing(compilations, tmp_path):
    solve(METHOD, callback=id, checkpoint=tmp_path / "first.npz")
    with compilations() as seen:
        for budget in (50, 90):
            solve(METHOD, centre=CENTRE / 2, key=3, max_evals=budget, checkpoint=tmp_path / "second.npz")
        solve(METHOD, max_time=0)
    assert seen == []


@each_loop
def test_time_limit_ends_an_endless_search(fun):
    result = solve(METHOD, max_evals=math.inf, max_time=0.2, **fun)
    assert result.status == Status.MAX_TIME and result.success and "time" in result.message


def test_no_time_still_gives_a_point():
    result = solve(METHOD, max_time=0)
    assert result.status == Status.MAX_TIME and 1 <= result.nfev <= 4 and np.isfinite(result.fun)


def test_time_limit_is_checked_after_each_call_of_a_black_box(monkeypatch):
    simulator = Simulator()
    # A clock that advances a minute with each call.
    for module in (monitor, course, jaxglob.blackboxes.course):
        monkeypatch.setattr(module, "monotonic", lambda: 60.0 * len(simulator.points))
    result = solve(METHOD, fun=jaxglob.blackbox(simulator), max_time=130)
    assert (result.status, result.nfev, len(simulator.points)) == (Status.MAX_TIME, 3, 3)
    assert result.fun == min(simulator.values)


@each_loop
def test_a_stop_without_a_finite_value_says_so(fun):
    assert solve(METHOD, edge=np.inf, max_time=0, **fun).status == Status.NO_FINITE_VALUE


@each_loop
def test_ctrl_c_returns_the_best_point(fun):
    seen = []

    def press(result):
        seen.append(result)
        if result.nfev > 100:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = solve(METHOD, max_evals=math.inf, callback=press, **fun)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.status == Status.INTERRUPTED and result.success
    assert (result.fun, result.nfev) == (seen[-1].fun, seen[-1].nfev)


def test_an_error_in_the_callback_carries_the_result():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(METHOD, callback=stop_after(50, ZeroDivisionError))
    result = caught.value.best_result
    assert result.nfev >= 50 and result.fun == solve(METHOD, max_evals=int(result.nfev)).fun


def test_a_search_that_has_ended_keeps_its_own_status():
    assert solve(METHOD, max_evals=1, callback=stop_after(1)).status == Status.MAX_EVALS


def test_callback_may_take_its_argument_by_name():
    seen = []
    solve(METHOD, max_evals=1, callback=lambda *, intermediate_result: seen.append(intermediate_result.nfev))
    assert seen == [1]


def test_silent_by_default(capsys):
    solve(METHOD, max_time=600)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
@pytest.mark.parametrize(
    "option",
    [
        {"max_time": 1},
        {"callback": id},
        {"progress": True},
        {"checkpoint": "unwritten.npz"},
        {"fun": jaxglob.blackbox(Simulator())},
    ],
    ids=lambda option: next(iter(option)),
)
def test_refused_under_transformations_without_a_traced_argument(transform, option):
    with pytest.raises(TypeError, match=r"cannot be used under jax\.jit"):
        transform(lambda _: solve(METHOD, **option).fun)(np.zeros(1))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"max_time": -1}, "max_time must be a number of seconds"),
        ({"max_time": np.nan}, "max_time must be a number of seconds"),
        ({"max_time": "1h"}, "max_time must be a number of seconds"),
        ({"callback": True}, "callback must be a function of one argument"),
        ({"callback": lambda x, f, context: None}, "callback must be a function of one argument"),
        ({"checkpoint": True}, "checkpoint must be the path of a file"),
    ],
)
def test_bad_arguments_are_named(option, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(METHOD, **option)
