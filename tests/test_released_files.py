"""Files that earlier releases wrote must open whole."""

import json
import pickle
import shutil

import jax
import numpy as np
import pytest

import jaxglob
from jaxglob.checkpoint import storage
from tests.data.checkpoints import make

pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]

# Each method's own count, as the stored state has it.
ITERATIONS = {
    "auto": 46,
    "f534f1f-fit": 7,
    "vns": 129,
    "32f8fb6-vns": 169,
    "hics": 3,
    "genetic": 11,
    "32f8fb6-evolution": 30,
    "cmaes": 62,
}


def copy_of(kind, folder):
    return shutil.copy(make.path_of(kind), folder / "run.npz")


def flat(points, count):
    return np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(points)])


def calls_for_errors(kind):
    """After the search, a fit of a black box takes its residuals once, and 3 points for each variable."""
    return 10 if make.is_fit(kind) and "blackbox" in kind else 0


def assert_holds(result, stored, later_calls=0):
    result = jax.device_get(result)
    assert (result.nfev - later_calls, result.njev) == (stored["best.nfev"], stored["best.njev"])
    assert (result.fun, result.maxcv) == (stored["best.value"], stored["best.maxcv"])
    np.testing.assert_array_equal(flat(result.x, 1)[0], stored["best.x"])
    count, rows = result.minima.count, stored["best.history_row"] + 1
    np.testing.assert_array_equal(result.minima.fun[:count], stored["minima.value"])
    np.testing.assert_array_equal(flat(result.minima.x, len(result.minima.fun))[:count], stored["minima.x"])
    np.testing.assert_array_equal(result.history.fun[:rows], stored["best.history_value"][:rows])
    np.testing.assert_array_equal(result.history.nfev[:rows], stored["best.history_nfev"][:rows])


@pytest.mark.parametrize("kind", make.CALLS)
def test_a_checkpoint_opens_whole_and_goes_on(kind, tmp_path):
    path = copy_of(kind, tmp_path)
    stored, opened = storage.read(path), make.solve(kind, checkpoint=path)
    assert_holds(opened, stored, calls_for_errors(kind))
    assert opened.nit == ITERATIONS.get(kind, opened.nit) and opened.nerr == 0
    if "run.state.tally.hits" in stored:
        assert opened.info["searches"] - stored["run.state.tally.searches"] in (0, 1)
        assert opened.info["hits"].sum() - stored["run.state.tally.hits"].sum() in (0, 1)
    if make.CALLS[kind].get("has_aux"):
        np.testing.assert_equal(opened.aux, {"doubled": 2 * opened.x, "solver": "direct"})

    budget = int(stored["best.nfev"]) + 200
    longer = make.solve(kind, max_evals=budget, checkpoint=path)
    if stored["run.state.stage"] == -1:
        assert (longer.status, longer.nfev) == (jaxglob.Status.CONVERGED, stored["best.nfev"])
    else:
        assert longer.nfev == budget and longer.nit >= opened.nit
    assert longer.maxcv <= max(stored["best.maxcv"], 1e-6)
    assert longer.fun <= stored["best.value"] or stored["best.maxcv"] > 1e-6
    assert longer.minima.count >= opened.minima.count - 1  # The best point may descend into a known minimum.


def test_a_target_that_an_old_file_has_reached_costs_nothing(tmp_path):
    result = make.solve("auto", checkpoint=copy_of("auto", tmp_path), max_evals=None, target=0.0)
    assert (result.status, result.nfev) == (jaxglob.Status.TARGET_REACHED, make.BUDGET)


def test_the_releases_of_the_first_format_refuse_a_new_file(tmp_path, monkeypatch):
    make.solve("blackbox", checkpoint=tmp_path / "run.npz", max_evals=5)
    monkeypatch.setattr(storage, "VERSION", 1)
    with pytest.raises(ValueError, match="from a newer jaxglob"):
        storage.read(tmp_path / "run.npz")


@pytest.mark.parametrize("kind", make.SEARCHES)
def test_a_search_opens_whole_and_goes_on(kind, tmp_path):
    path = copy_of(kind, tmp_path)
    assert_holds(make.open_search(kind, path).result(), storage.read(path))
    assert make.open_search(kind, path, 2 * make.BUDGET).ask()


def unpickled(name):
    """The object, once it has shown that it prints, maps, turns into JSON and pickles again."""
    opened = pickle.loads(make.path_of(name, "pickle").read_bytes())
    plain = json.dumps(opened.to_dict())
    for copy in (jax.tree.map(np.asarray, opened), pickle.loads(pickle.dumps(opened))):
        assert type(copy) is type(opened) and json.dumps(copy.to_dict()) == plain and repr(copy)
    return opened


@pytest.mark.parametrize("kind", make.PICKLED)
def test_a_pickled_result_opens(kind):
    result = unpickled(make.PICKLED[kind])
    assert_holds(result, storage.read(make.path_of(kind)))
    assert result.status == jaxglob.Status.MAX_EVALS and "budget" in result.message and result.nerr == 0
    assert result.to_dict()["fun"] == result.fun
    assert ("stderr" if make.is_fit(kind) else {"pytree": "pair"}.get(kind, "minima")) in repr(result)


def test_a_checkpoint_gives_the_evidence_that_its_release_gave(tmp_path):
    then = unpickled("32f8fb6-result")
    now = make.solve("32f8fb6-auto-long", checkpoint=copy_of("32f8fb6-auto-long", tmp_path))
    # The method confirms a result only after checks of its own, which that release did not make.
    verdict = dict.fromkeys(("confirmed", "message"))
    assert now.to_dict() | verdict == then.to_dict() | verdict | {
        "info": then.to_dict()["info"] | {"singular": 0}
    }
    assert "37 of 151 independent searches" in then.message and "37 of 151" in now.message
    assert make.solve("32f8fb6-auto-long", checkpoint=tmp_path / "run.npz", max_evals=None).confirmed


def test_a_pickled_fit_keeps_its_errors():
    fit = unpickled("f534f1f-fit")
    jacobian = np.asarray(jax.jacfwd(make.wave)(fit.x, make.TIMES, make.SIGNAL))
    covariance = float(fit.fun) / 17 * np.linalg.inv(jacobian.T @ jacobian)
    assert fit.dof == 17 and fit.to_dict()["notes"] == {}
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-8)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-8)
    np.testing.assert_allclose(fit.residuals, make.simulate_wave(fit.x, make.TIMES, make.SIGNAL), atol=1e-12)


def test_a_pickled_uncertainty_opens():
    errors = unpickled("f534f1f-uncertainty")
    np.testing.assert_allclose(errors.stderr["pair"], 20**-0.5)
    assert errors.to_dict()["notes"] == {"last": "at lower bound"} and "at lower bound" in repr(errors)
