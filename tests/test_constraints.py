"""The forms of constraints, and the augmented Lagrangian that local searches meet them with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxglob
from jaxglob import Equality, Inequality, Status
from jaxglob.problem.constraints import constraint_rows, read_constraints

POINT = np.array([2.0, 5.0])


def rows_at(constraints, xp, x=POINT):
    forms, data = read_constraints(constraints)
    x = jax.tree.map(xp.asarray, x)
    outputs = [form.fun.value(x, *datum.args) for form, datum in zip(forms, data, strict=True)]
    rows, equality = constraint_rows(forms, data, outputs, xp, np.float64)
    return rows[~equality].tolist(), rows[equality].tolist()


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("constraints", "at_most_zero", "zero"),
    [
        (None, [], []),
        ([], [], []),
        (Inequality(lambda x: x[0] - 3), [-1], []),
        (Inequality(lambda x, limit: x - limit, args=1.0), [1, 4], []),
        (Inequality(lambda x: [x[1], {"both": x[:, None]}, 7]), [5, 2, 5, 7], []),
        (Equality(lambda x, a, b: a * x[0] + b, args=(3.0, 1.0)), [], [7]),
        ({"type": "ineq", "fun": lambda x: x}, [-2, -5], []),
        ({"type": "eq", "fun": lambda x, a: x[0] - a, "args": [0.5], "jac": None}, [], [1.5]),
        (NonlinearConstraint(lambda x: x, 1, 4), [-2, 1, -1, -4], []),
        (NonlinearConstraint(lambda x: x, [3, -np.inf], [3, np.inf]), [], [-1]),
        (LinearConstraint([[1, 1], [1, -1]], [6, 0], [6, np.inf]), [3], [1]),
        (LinearConstraint(sparse.eye_array(2), ub=1), [1, 4], []),
        ((Equality(lambda x: x[0]), LinearConstraint([1, 2], ub=0)), [12], [2]),
    ],
)
def test_each_form_becomes_the_right_rows(constraints, at_most_zero, zero, xp):
    assert rows_at(constraints, xp) == (at_most_zero, zero)


def test_a_linear_constraint_sees_a_pytree_flattened():
    assert rows_at(LinearConstraint([1, 10, 100], ub=0), jnp, {"b": 1.0, "a": POINT}) == ([152], [])


@pytest.mark.parametrize("wrap", [lambda f: f, jaxglob.blackbox], ids=["jax", "blackbox"])
@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (lambda x: x, TypeError, "must be jaxglob.Inequality"),
        (np.ones(2), TypeError, "must be jaxglob.Inequality"),
        (Inequality(3), TypeError, "needs a function"),
        ({}, ValueError, "needs 'type'"),
        ({"type": "less", "fun": abs}, ValueError, "needs 'type'"),
        ({"type": "eq", "fun": abs, "arg": 1}, ValueError, "may have 'args'"),
        (NonlinearConstraint(abs, 2, 1), ValueError, "lb <= ub"),
        (NonlinearConstraint(abs, np.nan, 1), ValueError, "lb <= ub"),
        (NonlinearConstraint(abs, np.inf, np.inf), ValueError, "finite value"),
        (NonlinearConstraint(abs, [0, 0], [1, 1, 1]), ValueError, "2 values of lb but 3"),
        (NonlinearConstraint(abs, 0, [1, 1, 1]), ValueError, "2 values but has 3 limits"),
        (NonlinearConstraint(abs, 0, 1, keep_feasible=True), ValueError, "keep_feasible"),
        (LinearConstraint([1, 2, 3], 0, 1), ValueError, "3 columns for 2 variables"),
        (Inequality(lambda x: None), TypeError, "returned None"),
        (Inequality(lambda x: x[0] < 1), TypeError, "returned bool"),
        (Equality(lambda x: 1j + x.astype(complex)), TypeError, "returned complex"),
    ],
)
def test_bad_constraints_are_refused(constraints, error, message, wrap):
    with pytest.raises(error, match=message):
        jaxglob.minimize(wrap(lambda x: x.sum()), POINT, constraints=constraints, method="multistart")


def test_what_cannot_be_traced_is_refused_with_advice():
    with pytest.raises(TypeError, match=r"cannot trace a constraint.*blackbox"):
        jaxglob.minimize(jnp.sum, POINT, constraints=Inequality(lambda x: np.sum(np.asarray(x))))
    with pytest.raises(TypeError, match="lb and ub cannot be traced"):
        jax.jit(lambda ub: jaxglob.minimize(jnp.sum, POINT, constraints=NonlinearConstraint(abs, 0, ub)))(1.0)
    with pytest.raises(ValueError, match="feasibility_tol must be at least 0"):
        jaxglob.minimize(jnp.sum, POINT, feasibility_tol=-1.0)


@pytest.mark.crossing
@pytest.mark.parametrize("on_host", [False, True], ids=["jax", "blackbox"])
def test_all_forms_together_bind_at_the_solution(on_host):
    def wrap(f):
        return jaxglob.blackbox(lambda x, *args: f(np.asarray(x), *args)) if on_host else f

    constraints = [
        Inequality(wrap(lambda x, top: x[:2] - top), args=np.array([0.5, -1.0])),
        Equality(wrap(lambda x: x[2] ** 3 - 8)),
        {"type": "ineq", "fun": wrap(lambda x, least: x[3] - least), "args": (2.5,)},
        NonlinearConstraint(wrap(lambda x: x[4] ** 3), -1, 0.125),
        LinearConstraint([0, 0, 1, 0, 0, 1], 1.75, 1.75),
    ]
    result = jaxglob.minimize(
        wrap(lambda x: ((x - 1) ** 2).sum()),
        bounds=[(-3, 4)] * 6,
        constraints=constraints,
        method=jaxglob.Multistart(starts=1, lanes=1),
    )
    assert result.success and result.maxcv <= 1e-6
    np.testing.assert_allclose(result.x, [0.5, -1, 2, 2.5, 0.5, -0.25], atol=1e-4)


# Minimise x + y + 2 z in the unit ball, on the plane x = y (stated twice). The last variable is an integer.
LOWEST, MINIMISER = -(6**0.5), np.array([-1, -1, -2]) / 6**0.5
ONE_SEARCH = jaxglob.Multistart(starts=1, lanes=1)


def slope(x, units, factor, offset):
    x = x / units
    return factor * (x[0] + x[1] + 2 * x[2] + (x[3] - 1) ** 2) + offset


def ball(x, units, factor, size, edge):
    x = x / units
    return factor * jnp.where(x[0] > edge, jnp.nan, jnp.sum(x[:3] ** 2) - size)


def plane_twice(x, units):
    gap = (x / units)[0] - (x / units)[1]
    return jnp.stack([gap, -3 * gap])


def search(dtype=np.float64, *, unit=1, factor=1, offset=0, ball_factor=1, size=1, edge=9, **options):
    units = np.array([unit, 1, 1 / unit, 1], dtype)
    defaults = {"method": ONE_SEARCH, "bounds": jaxglob.Bounds(-2 * units, 3 * units)}
    result = jaxglob.minimize(
        slope,
        options.pop("x0", np.array([0.7, 2.5, 1.5, 1])).astype(dtype) * units,
        args=(units, dtype(factor), dtype(offset)),
        constraints=[
            Inequality(ball, args=(units, dtype(ball_factor), dtype(size), dtype(edge))),
            Equality(plane_twice, args=(units,)),
        ],
        integrality=[False, False, False, True],
        **defaults | options,
    )
    return jax.device_get(result)


@pytest.mark.crossing(but="float64")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_one_search_reaches_the_minimum_quickly_from_anywhere(dtype, tolerance):
    for x0 in np.random.default_rng(0).uniform(-2, 3, (20, 3)):
        result = search(dtype, x0=np.append(x0, 1))
        assert result.success and result.maxcv <= tolerance and result.x[3] == 1
        assert abs(result.fun - LOWEST) < 3 * tolerance and result.nfev < 150
        np.testing.assert_allclose(result.x[:3], MINIMISER, atol=3 * tolerance**0.5)


@pytest.mark.parametrize(
    "change",
    [{"unit": 1e6}, {"factor": 1e12}, {"factor": 1e-12}, {"offset": 1e6}, {"ball_factor": 1e6}],
    ids=str,
)
def test_units_do_not_matter(change):
    result = search(**change)
    assert result.success and result.nfev < 1.5 * search().nfev
    assert (result.fun - change.get("offset", 0)) / change.get("factor", 1) == pytest.approx(LOWEST, abs=1e-5)


def test_feasibility_tol_decides_what_counts():
    loose, tight = search(feasibility_tol=0.3), search(feasibility_tol=1e-13)
    assert loose.success and 1e-6 < loose.maxcv <= 0.3 and loose.fun < LOWEST - 1e-6
    assert tight.success and tight.maxcv <= 1e-13 and tight.fun == pytest.approx(LOWEST, abs=1e-9)


@pytest.mark.crossing
def test_a_constraint_may_be_nan_in_part_of_the_box():
    # One search can stall against the edge, so the promise is that a method with further starts goes on.
    several = jaxglob.Multistart(starts=100, lanes=1)
    beside_the_edge = search(edge=-0.2, x0=np.array([-0.3, 2.5, 1.5, 1]), method=several)
    assert beside_the_edge.success and beside_the_edge.fun == pytest.approx(LOWEST, abs=1e-5)
    beyond_the_edge = search(edge=-0.2, method=several)
    assert beyond_the_edge.fun == pytest.approx(LOWEST, abs=1e-5)
    assert search(edge=-9).status == Status.INFEASIBLE


@pytest.mark.crossing(but="float64")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_infeasible_search_gives_up_at_the_least_violation(dtype):
    result = search(dtype, size=-1)
    assert result.status == Status.INFEASIBLE and result.minima.count == 0 and result.nfev < 200
    assert result.maxcv == pytest.approx(1, abs=1e-2)


def test_inactive_constraints_leave_the_minimum_on_the_bounds():
    np.testing.assert_array_equal(search(size=100).x, [-2, -2, -2, 1])


def test_the_minimum_may_lie_far_outside_the_start_region():
    result = search(size=1e8, bounds=jaxglob.Bounds(np.full(4, -np.inf), np.inf))
    assert result.success and result.fun == pytest.approx(1e4 * LOWEST, rel=1e-8)
