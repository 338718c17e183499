import collections
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxglob
from jaxglob import Status

X0, CENTRE = [4, -4, 3], np.array([0.4, 1.1, -0.7])


def ripples(x, centre=CENTRE):
    return np.sum((x - centre) ** 2 + 1 - np.cos(4 * (x - centre)))


def slopes(x, centre=CENTRE):
    return 2 * (x - centre) + 4 * np.sin(4 * (x - centre))


def solve(fun=ripples, options=(), **arguments):
    options = {"method": "multistart", "maxfev": 200, **dict(options)}
    return optimize.minimize(fun, X0, method=jaxglob.scipy_method, options=options, **arguments)


def test_finds_what_a_local_method_misses_in_float64_with_x64_off():
    with jax.enable_x64(False):
        result = optimize.minimize(ripples, X0, (CENTRE,), jaxglob.scipy_method, bounds=[(-5, 5)] * 3)
    assert optimize.minimize(ripples, X0, bounds=[(-5, 5)] * 3).fun > 1
    assert type(result) is optimize.OptimizeResult and result.success is True and result.fun < 1e-10
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    assert [type(result[name]) for name in ("fun", "nfev", "nit", "message")] == [float, int, int, str]
    assert result.funl[0] == result.fun and result.xl.shape == (len(result.funl), 3)
    assert "message" in repr(result)


@pytest.mark.parametrize("bounds", [optimize.Bounds(-4, 4), [(-4, 4)], np.array([[-4, 4]] * 3)])
def test_forms_of_bounds(bounds):
    np.testing.assert_array_equal(solve(bounds=bounds).x, solve(bounds=[(-4, 4)] * 3).x)


def test_forms_of_jac():
    calls = []

    def both(x):
        calls.append(x)
        return ripples(x), slopes(x)

    apart = solve(jac=slopes)
    with ThreadPoolExecutor(2) as pool:
        together = solve(both, {"workers": pool}, jac=True)
    assert together.nfev == together.njev == len(calls) == 200
    np.testing.assert_array_equal(together.x, apart.x)


def test_constraints():
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (1,)},
        optimize.LinearConstraint([[0, 1, 1]], 2, 2),
    ]
    result = solve(lambda x: x @ x, {"maxfev": 2000}, constraints=constraints)
    assert result.success and result.maxcv <= 1e-6
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_forms_of_callback():
    points = []
    result = solve(callback=points.append)
    np.testing.assert_array_equal(points[-1], result.x)

    def stop(intermediate_result):
        assert type(intermediate_result) is optimize.OptimizeResult
        assert intermediate_result.fun == ripples(intermediate_result.x)
        raise StopIteration

    assert len(points) > 1 and solve(callback=stop).status == Status.CALLBACK


def test_options(capsys, recwarn):
    result = solve(options={"maxfev": 33, "key": 2, "disp": True}, tol=1e-3)
    assert result.nfev == 33 and "best=" in capsys.readouterr().err and not recwarn
    assert solve(lambda x: 1 / int(x[0] > 0), {"catch": ZeroDivisionError}).fun == 1
    with pytest.raises(TypeError, match="max_evals twice"):
        solve(options={"max_evals": 5})


def test_what_is_not_used_is_warned_of():
    with pytest.warns(optimize.OptimizeWarning, match="'maxiter'.*max_evals"):
        solve(options={"maxiter": 5})
    with pytest.warns(RuntimeWarning, match="Hessian"):
        solve(hess=lambda x: np.eye(3))


def bowl(x):
    return ((x - 0.4) ** 2).sum()


RULE = {"type": "ineq", "fun": lambda x: 1 - x.sum()}
SLSQP_FORMS = {
    "array of pairs with None": {"bounds": np.array([(None, 5), (-5, None), (None, None)])},
    "one pair as an array": {"bounds": np.array([[-5, 5]])},
    "limits of size one": {"bounds": [(np.array([-5.0]), np.array([5.0]))] * 3},
    "named tuple as args": {
        "fun": lambda x, a, b: a * bowl(x) + b,
        "args": collections.namedtuple("P", "a b")(1, 0),
    },
    "dict values as constraints": {"constraints": {"sum": RULE}.values()},
    "array of constraints": {"constraints": np.array([RULE])},
    "array as a constraint's args": {
        "constraints": RULE | {"fun": lambda x, a, b: a - b * x.sum(), "args": np.ones(2)}
    },
    "more keys in a constraint": {"constraints": RULE | {"name": "sum"}},
    "keep_feasible": {"constraints": optimize.LinearConstraint(np.ones(3), ub=1, keep_feasible=True)},
    "start outside the bounds": {"x0": [6.0, 0.0, -7.0]},
    "start of booleans": {"x0": [True, False, True]},
    "gradient as a list": {"jac": lambda x: list(2 * (x - 0.4))},
    "value in an array": {"fun": lambda x: np.array([[bowl(x)]])},
}


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("form", SLSQP_FORMS)
def test_what_slsqp_accepts(form):
    call = {"fun": bowl, "x0": np.zeros(3), "bounds": [(-5, 5)] * 3} | SLSQP_FORMS[form]
    ours = optimize.minimize(
        **call, method=jaxglob.scipy_method, options={"method": "multistart", "maxfev": 900}
    )
    np.testing.assert_allclose(ours.x, optimize.minimize(**call, method="SLSQP").x, atol=1e-4)


def test_args_that_the_function_takes_whole_stay_whole():
    constraint = {"type": "ineq", "fun": lambda x, weights: 1 - weights @ x, "args": np.ones(3)}
    np.testing.assert_allclose(solve(bowl, {"maxfev": 2000}, constraints=constraint).x, 1 / 3, atol=1e-4)


def test_workers_as_a_map():
    with ThreadPoolExecutor(1, "mine") as pool:
        options = {"workers": pool.map, "has_aux": True}
        assert solve(lambda x: (bowl(x), threading.current_thread().name), options).aux.startswith("mine")


def test_inside_basinhopping_whose_steps_leave_the_bounds():
    options = {"method": "multistart", "maxfev": 100}
    local = {"method": jaxglob.scipy_method, "bounds": [(0, 1)] * 3, "options": options}
    result = optimize.basinhopping(bowl, X0, niter=4, stepsize=3, minimizer_kwargs=local)
    assert result.success and result.fun < 1e-10 and result.nfev == 500
