"""A checkpoint never reports a value that the functions no longer give, and serves one run at a time."""

import functools
import os
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxglob
from jaxglob import blackbox
from jaxglob.checkpoint import evidence
from jaxglob.checkpoint.resuming import locked, stored_identity
from tests.test_blackbox import search
from tests.test_contract import LOWER, START, UPPER

TIMES = np.linspace(0, 10, 40)
OFFSET = 0.4


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def bowl(x):
    return ((x - OFFSET) ** 2).sum()


def test_other_data_in_the_closure_of_a_jax_function_are_refused(path):
    """Elsewhere in the box this function is so large that the data hardly matter."""

    def fit_to(y):
        return lambda x: jnp.sum((x[0] * jnp.exp(x[1] * TIMES) - y) ** 2)

    settings = {"bounds": [(0, 10)] * 2, "method": "multistart", "checkpoint": path}
    jaxglob.minimize(fit_to(2 * np.exp(0.1 * TIMES)), max_evals=3000, **settings)
    with pytest.raises(ValueError, match=r"run\.npz"):
        jaxglob.minimize(fit_to(7 * np.exp(0.2 * TIMES)), max_evals=6000, **settings)


def peak_on(baseline, centre, dtype):
    t = np.linspace(0, 10, 400, dtype=dtype)
    y = (
        baseline
        + 0.3 * np.exp(-0.5 * ((t - centre) / 0.3) ** 2)
        + np.random.default_rng(0).normal(0, 0.03, 400)
    )
    return {
        "fun": lambda p: p[0] + p[1] * jnp.exp(-0.5 * ((t - p[2]) / 0.3) ** 2) - y.astype(dtype),
        "x0": dtype([baseline, 0.3, 3]),
        "bounds": [(0, 2 * baseline), (0, 10), (0, 10)],
        "method": "multistart",
        "max_evals": 40,
    }


def move_to_another_machine(monkeypatch):
    here = evidence._environment()
    monkeypatch.setattr(evidence, "_environment", lambda: here | {"machine": "another"})


@pytest.mark.parametrize(("baseline", "dtype"), [(1e7, np.float64), (100, np.float32)])
def test_other_data_on_a_large_baseline_are_refused_on_any_machine(baseline, dtype, path, monkeypatch):
    first = jaxglob.least_squares(**peak_on(baseline, 3, dtype), checkpoint=path)
    with pytest.raises(ValueError, match="the data of fun or of a constraint have changed"):
        jaxglob.least_squares(**peak_on(baseline, 7, dtype), checkpoint=path)
    move_to_another_machine(monkeypatch)
    with pytest.raises(ValueError, match="at the best point fun gives"):
        jaxglob.least_squares(**peak_on(baseline, 7, dtype), checkpoint=path)
    assert jaxglob.least_squares(**peak_on(baseline, 3, dtype), checkpoint=path).fun == first.fun


def well(x):
    return jnp.exp(-20 * jnp.sum((x + 3) ** 2))


def jitted_well(depth):
    depths = np.full(2, depth)
    return jax.jit(lambda x: bowl(x) - jnp.sum(depths * well(x)))


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        (bowl, lambda x: bowl(x) - 50 * well(x), "operations"),
        (lambda x: bowl(x) - well(x) ** 2, lambda x: bowl(x) - well(x) ** 3, "operations"),
        (lambda x: bowl(x) - 0.0 * well(x), lambda x: bowl(x) - 50.0 * well(x), "data"),
        (jitted_well(0.0), jitted_well(50.0), "data"),
    ],
    ids=["term", "power", "number", "array under jit"],
)
def test_a_change_that_no_stored_value_shows_is_refused(old, new, part, path):
    options = {"bounds": [(-5, 5)] * 2, "method": "multistart", "max_evals": 40, "checkpoint": path}
    jaxglob.minimize(old, **options)
    with pytest.raises(ValueError, match=f"the {part} of fun or of a constraint have changed"):
        jaxglob.minimize(new, **options)


SAME_PROGRAM = """
import sys
import diffrax, jax, jax.numpy as jnp, numpy as np, jaxglob
from tests.guesses import Guesses

def misfit(x):
    term = diffrax.ODETerm(lambda t, y, _: -x[0] * y)
    end = diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, jnp.ones(2), max_steps=4).ys
    noise = jax.random.normal(jax.random.key(1), (2,))
    root = jax.pure_callback(lambda x: np.sqrt(x), jax.ShapeDtypeStruct((), x.dtype), x[0])
    return jnp.sum(jnp.sort(end[0] - noise) ** 2) + jax.nn.relu(root)

_, path, budget = sys.argv
print(jaxglob.minimize(misfit, bounds=[(0, 1)], method=Guesses(), max_evals=int(budget), checkpoint=path).nfev)
"""


@pytest.mark.crossing
def test_another_process_finds_the_same_program(path):
    for budget in ("5", "9"):
        command = [sys.executable, "-c", SAME_PROGRAM, path, budget]
        done = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=300
        )
        assert done.stdout == f"{budget}\n", done.stderr


@pytest.mark.parametrize(
    ("stored", "found", "scatter", "size", "calls", "is_same"),
    [
        (6e-27, 25243.0, 0, 1e22, 5, False),
        (6e-27, 1e-9, 1e-12, 1e22, 5, False),
        (6e-27, 3e-14, 0, 1e22, 1, True),
        (1e-30, 1e-20, 0, 1e-19, 5, False),
        (1e-7, 3e-7, 1e-7, 1, 5, True),
        (5.0, 5 + 1e-14, 0, 9, 1, True),
        (1e9, 1e9 + 1, 0, 1e9, 5, False),
        (5.0, np.nan, 0, 9, 5, False),
        (np.inf, np.nan, 0, 9, 1, True),
        (np.inf, 5.0, 0, 9, 5, False),
    ],
)
def test_the_best_value_must_hold_to_its_own_rounding(stored, found, scatter, size, calls, is_same):
    points = []

    def evaluate(x):
        points.append(x)
        return np.array([found + scatter * (len(points) % 2)])

    change = evidence.change_at_best(np.array([stored]), np.ones(1), evaluate, np.array([size]))
    assert (change is None, len(points)) == (is_same, calls)


def closure_over(scale):
    data = np.full(3, scale)
    return {"fun": blackbox(lambda x: bowl(x * data))}


def scaled_bowl(x, scale):
    return bowl(x * scale)


class Model:
    def __init__(self, scale):
        self.settings, self.calls = {"scale": [scale]}, 0

    def loss(self, x):
        self.calls += 1
        return bowl(x * self.settings["scale"])


HIDING_PLACES = {
    "closure": closure_over,
    "attribute": lambda scale: {"fun": blackbox(Model(scale).loss)},
    "default": lambda scale: {"fun": blackbox(lambda x, s=scale: bowl(x * s))},
    "sparse matrix": lambda scale: {
        "fun": blackbox(lambda x, matrix: bowl(matrix @ x)),
        "args": (scipy.sparse.csr_array(scale * np.eye(3)),),
    },
    "namespace": lambda scale: {
        "fun": blackbox(lambda x, given: bowl(x * given.n)),
        "args": (types.SimpleNamespace(n=int(scale)),),
    },
    "data frame": lambda scale: {
        "fun": blackbox(lambda x, frame: bowl(x * frame["a"].iloc[0])),
        "args": (pd.DataFrame([[1.0, 3.0]], columns=["a", "b"] if scale == 1 else ["b", "a"]),),
    },
    "whole number": lambda scale: {"fun": blackbox(lambda x: bowl(x * int(scale)))},
    "text": lambda scale: {"fun": blackbox(lambda x: bowl(x * float(str(scale))))},
    "partial": lambda scale: {"fun": blackbox(functools.partial(scaled_bowl, scale=scale))},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_black_box_with_other_data_is_refused(place, path):
    call = HIDING_PLACES[place]
    search(**call(1.0), max_evals=40, checkpoint=path)
    assert search(**call(1.0), max_evals=60, checkpoint=path).nfev == 60
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"run\.npz is from another problem"):
        search(**call(3.0), checkpoint=path)
    assert path.read_bytes() == before


def test_a_black_box_with_another_data_file_is_refused(path, tmp_path):
    file = tmp_path / "centre.npy"
    box = blackbox(lambda x: np.sum((x - np.load(file)) ** 2))
    np.save(file, 0.4)
    search(box, checkpoint=path)
    np.save(file, 0.5)
    with pytest.raises(ValueError, match=r"at the best point fun gives 0\.0"):
        search(box, checkpoint=path)


def test_a_black_box_whose_constraint_has_tightened_is_refused(path):
    def solve(limit):
        below = jaxglob.Inequality(blackbox(lambda x: x[0] - limit))
        return search(blackbox(bowl), constraints=below, checkpoint=path)

    solve(2.0)
    with pytest.raises(ValueError, match="at the best point a constraint gives"):
        solve(-1.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("noise", "extra_calls"), [(0, 1), (0.1, 5)])
def test_a_black_box_that_gives_the_same_values_resumes(noise, extra_calls, path):
    calls, rng = [], np.random.default_rng(0)

    def loss(x, offset):
        calls.append(x)
        return bowl(x) + noise * rng.normal() + offset.value

    options = {"args": (types.SimpleNamespace(value=0),), "checkpoint": path}
    search(blackbox(loss), max_evals=40, **options)
    assert search(blackbox(loss), **options).nfev == 90 == len(calls) - extra_calls
    options["args"][0].value = 10
    with pytest.raises(ValueError, match="at the best point fun gives"):
        search(blackbox(loss), **options)


def test_a_module_as_x0_is_saved_and_resumed(path):
    equinox = pytest.importorskip("equinox")

    class Line(equinox.Module):
        weights: np.ndarray
        name: str

    def solve(budget, **options):
        start = Line(np.ones(2), "first")
        return jaxglob.minimize(
            lambda m: bowl(m.weights), start, method="multistart", max_evals=budget, **options
        )

    solve(9, checkpoint=path)
    resumed = solve(30, checkpoint=path)
    np.testing.assert_array_equal(resumed.x.weights, solve(30).x.weights)
    assert resumed.x.name == "first"


def test_the_stored_jac_can_be_read(path):
    assert stored_identity(path) == {}
    search(blackbox(bowl), max_evals=2, checkpoint=path)
    assert stored_identity(path)["jac"] == "2-point"


def test_a_second_run_on_one_path_is_refused(path):
    def second_run(_):
        with pytest.raises(ValueError, match=r"run\.npz is in use by another run"):
            search(blackbox(bowl), checkpoint=path)
        raise StopIteration

    assert search(blackbox(bowl), checkpoint=path, callback=second_run).status == jaxglob.Status.CALLBACK
    assert search(blackbox(bowl), checkpoint=path).nfev == 90


HOLDER = """
import os, pathlib, sys
from jaxglob.checkpoint.resuming import locked
lock = locked(pathlib.Path(sys.argv[1]))
if os.fork() == 0:
    print("forked", flush=True)
sys.stdin.read()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_a_lock_holds_between_processes_and_dies_with_its_own_although_a_fork_lives(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": Path(__file__).parents[1]}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], **pipes) as holder:
        try:
            assert holder.stdout.readline() == b"forked\n"
            with pytest.raises(ValueError, match="in use by another run"):
                locked(path)
        finally:
            holder.kill()
        holder.wait()
        assert search(blackbox(bowl), checkpoint=path).nfev == 90


def test_a_finished_run_opens_in_a_folder_that_cannot_be_written(path, monkeypatch):
    first = search(blackbox(bowl), checkpoint=path)
    path.with_name(".run.npz.lock").unlink()
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions would not stop root.
    assert search(blackbox(bowl), checkpoint=path).fun == first.fun
    assert os.listdir(path.parent) == [path.name]


def test_a_new_search_takes_over_from_one_that_is_alive(path):
    def open_search():
        return jaxglob.Search(
            START, bounds=jaxglob.Bounds(LOWER, UPPER), method="multistart", checkpoint=path
        )

    def one_round(search):
        search.tell([bowl(x) for x in search.ask()])

    one_round(first := open_search())
    open_search().result()
    one_round(first)
    one_round(second := open_search())
    with pytest.raises(ValueError, match="written by another run"):
        one_round(first)
    assert open_search().result().nfev == second.result().nfev
