import tracemalloc

import jax
import numpy as np
import pytest

import jaxglob
from jaxglob import Status
from jaxglob.checkpoint import storage
from tests.test_contract import LOWER, START, UPPER
from tests.watched import assert_same

PROBLEM = {"x0": START, "bounds": jaxglob.Bounds(LOWER, UPPER), "method": "multistart", "max_evals": 100}


def ripples(x):
    return np.sum(x**2 + np.sin(4 * x))


def finish(search):
    while points := search.ask():
        search.tell([ripples(x) for x in points])
    return search.result()


@pytest.mark.parametrize("batch_size", [None, 1, 5])
def test_is_the_search_of_minimize(batch_size):
    search = jaxglob.Search(**PROBLEM, batch_size=batch_size)
    assert len(search.ask()) <= (batch_size or 100)
    assert_same(finish(search), jaxglob.minimize(jaxglob.blackbox(ripples), **PROBLEM))
    assert search.ask() == []


def test_result_covers_all_that_was_told():
    search = jaxglob.Search(**PROBLEM, batch_size=3)
    assert (search.result().nfev, search.result().success) == (0, False)
    points = search.ask()
    np.testing.assert_array_equal(points[0], START)
    search.tell([None, 2.0, np.nan])
    result = search.result()
    assert (result.nfev, result.fun, result.status) == (3, 2.0, Status.RUNNING)
    np.testing.assert_array_equal(result.x, points[1])


def test_asking_again_gives_the_same_points():
    search = jaxglob.Search(**PROBLEM)
    first = np.array(search.ask())
    search.ask()[0][:] = 99
    np.testing.assert_array_equal(search.ask(), first)


def test_a_new_search_goes_on_from_the_checkpoint(tmp_path):
    options = {**PROBLEM, "batch_size": 7, "checkpoint": tmp_path / "lab.npz"}
    while points := (search := jaxglob.Search(**options)).ask():
        search.tell([ripples(x) for x in points])
    assert_same(search.result(), finish(jaxglob.Search(**PROBLEM)))
    with pytest.raises(ValueError, match="differs in key"):
        jaxglob.Search(**options, key=1)


def test_another_machine_asks_for_the_stored_points(tmp_path):
    path = tmp_path / "lab.npz"
    search = jaxglob.Search(**PROBLEM, batch_size=1, checkpoint=path)
    search.tell([ripples(x) for x in search.ask()])
    arrays = storage.read(path)
    # As if the method had rounded otherwise where the file was written.
    points = arrays["sheet.0.x"] * [1 - 1e-15, 1, 1]
    storage.write(path, arrays | {"sheet.0.x": points})
    asked = jaxglob.Search(**PROBLEM, checkpoint=path).ask()
    np.testing.assert_array_equal(asked[2], points[1])


def test_pytrees_and_integers_in_float64_with_differences_built_lazily():
    size = 1000
    with jax.enable_x64(False):
        search = jaxglob.Search(
            bounds=jaxglob.Bounds({"stages": 1, "flows": np.full(size, 100.0)}, {"stages": 6, "flows": 500}),
            integrality={"stages": True, "flows": False},
            method=jaxglob.Multistart(lanes=1),
            max_evals=size + 1,
            batch_size=20,
        )
        tracemalloc.start()
        while points := search.ask():
            for x in points:
                assert (
                    x["stages"] in range(1, 7) and x["flows"].dtype == np.float64 and x["flows"].min() >= 100
                )
            search.tell([x["flows"].sum() for x in points])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * size**2 / 4
    assert search.result().njev == 1 and search.result().x["flows"].shape == (size,)


def test_constraints_can_be_told():
    search = jaxglob.Search(**PROBLEM | {"max_evals": 2000}, inequalities=1, equalities=1)
    with pytest.raises(TypeError, match="one real number in inequalities"):
        search.tell([0.0] * len(search.ask()))
    while points := search.ask():
        limits = {"inequalities": [1 - x[0] for x in points], "equalities": [[x[1] + 1] for x in points]}
        search.tell([x @ x for x in points], **limits)
    assert search.result().success
    np.testing.assert_allclose(search.result().x, [1, -1, 0.25], atol=1e-3)


def test_gradients_can_be_told():
    search = jaxglob.Search(**PROBLEM, jac=True)
    search.ask()
    with pytest.raises(ValueError, match="needs gradients="):
        search.tell([0.0] * len(search.ask()))
    while points := search.ask():
        search.tell([x @ x for x in points], gradients=[2 * x for x in points])
    result = search.result()
    assert result.njev == result.nfev == 100
    np.testing.assert_allclose(result.x, [0, 0, 0.25], atol=1e-6)


def test_a_refused_tell_changes_nothing():
    search = jaxglob.Search(**PROBLEM)
    with pytest.raises(RuntimeError, match=r"Call ask\(\) before each tell"):
        search.tell([1.0])
    ones = np.ones(len(search.ask()))
    for values, others, message in [
        (ones[1:], {}, f"for each of the {len(ones)} points"),
        (ones[None], {}, "got shape"),
        (None, {}, "one real number"),
        (["high"] * len(ones), {}, "one real number"),
        (1j * ones, {}, "one real number"),
        (ones, {"inequalities": ones}, "has no inequalities"),
        (ones, {"gradients": ones}, "jac=True"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            search.tell(values, **others)
    assert_same(finish(search), finish(jaxglob.Search(**PROBLEM)))
    with pytest.raises(RuntimeError, match="has ended"):
        search.tell(ones)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": ripples}, "takes no functions"),
        ({"constraints": ripples}, "inequalities="),
        ({"seed": 1}, "Use key="),
        ({"jac": "reverse"}, "jac must be"),
        ({"jac": True, "equalities": 1}, "Leave out jac=True"),
        ({"inequalities": -1}, "inequalities must be a whole number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxglob.Search(**PROBLEM | options)
