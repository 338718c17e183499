"""Files that earlier releases wrote must open whole. A state that changes needs a migration."""

import json
import pickle
import shutil

import jax
import numpy as np
import pytest

import jaxglob
from jaxglob.api.arguments import plan_search
from jaxglob.checkpoint import storage
from jaxglob.engine.driver import Driver
from jaxglob.fitting.least_squares import _method as method_of_fit
from jaxglob.problem.variables import read_variables
from tests.data.checkpoints import make

pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]

# Each of these compiles a search. Of the others only the shapes are checked, which costs far less.
OPENED = (
    *("compiled", "blackbox", "auto-long", "auto-blackbox", "constrained", "constrained-blackbox"),
    *("integer-blackbox", "pytree", "large"),
    *("f534f1f-auto-long", "f534f1f-auto-blackbox", "f534f1f-fit", "f534f1f-fit-blackbox"),
    "f534f1f-fit-screening-blackbox",
    *(kind for kind in make.CALLS if kind.startswith("32f8fb6")),
)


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


@pytest.mark.crossing(but="^(compiled|32f8fb6-multistart)$")
@pytest.mark.parametrize("kind", OPENED)
def test_a_checkpoint_opens_whole_and_goes_on(kind, tmp_path):
    path = copy_of(kind, tmp_path)
    stored = storage.read(path)
    assert_holds(make.solve(kind, checkpoint=path), stored, calls_for_errors(kind))
    budget = int(stored["best.nfev"]) + 500
    longer = make.solve(kind, max_evals=budget, checkpoint=path)
    has_ended = (
        "vns" in kind and longer.status == jaxglob.Status.CONVERGED and longer.nfev > stored["best.nfev"]
    )
    assert (longer.nfev == budget or has_ended) and longer.maxcv <= max(stored["best.maxcv"], 1e-6)
    assert longer.fun <= stored["best.value"] or stored["best.maxcv"] > 1e-6


@pytest.mark.parametrize("kind", [kind for kind in make.CALLS if kind not in OPENED])
def test_a_stored_state_fits(kind):
    call, arrays = make.CALLS[kind], storage.read(make.path_of(kind))
    method = call.get("method", "auto")
    if make.is_fit(kind):
        method = method_of_fit(method, call.get("constraints", ()))
    variables, box = read_variables(
        call.get("x0"), call["bounds"], None, *map(call.get, ("integrality", "log_scale", "starts"))
    )
    limits = dict.fromkeys(("max_evals", "target", "feasibility_tol"))
    plan, settings = plan_search(variables, box, int("blackbox" in kind), method=method, key=0, **limits)
    equality = tuple(isinstance(each, jaxglob.Equality) for each in call.get("constraints", ()))
    plan = plan._replace(equality=equality, least_squares=make.is_fit(kind))
    migrations = getattr(plan.method.unflatten(settings.options), "migrations", ())
    for migrate in migrations[storage.from_json(arrays["header"])["migrations"] :]:
        arrays = migrate(arrays)
    aux = jax.ShapeDtypeStruct((), np.int32) if "blackbox" in kind else None
    run = jax.eval_shape(lambda settings: Driver(plan, settings).start(aux), settings)
    assert storage.fits("run", run, arrays)


def test_the_files_hold_the_states_that_are_hard_to_migrate():
    assert len(storage.read(make.path_of("f534f1f-auto-long"))["minima.value"]) > 3
    inside_a_jacobian = storage.read(make.path_of("f534f1f-fit-blackbox"))
    assert any(name.startswith("residuals.") for name in inside_a_jacobian)
    assert storage.read(make.path_of("f534f1f-fit-screening-blackbox"))["asking"] == 0


@pytest.mark.crossing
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


@pytest.mark.crossing
def test_a_checkpoint_gives_the_evidence_that_its_release_gave(tmp_path):
    then = unpickled("32f8fb6-result")
    now = make.solve("32f8fb6-auto-long", checkpoint=copy_of("32f8fb6-auto-long", tmp_path))
    assert then.info["hits"].sum() > 3 and now.to_dict() == then.to_dict()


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
