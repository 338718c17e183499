"""The forms of constraints, and the two ways in which local searches meet them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import jaxglob
from jaxglob import Equality, Inequality, Status
from jaxglob.engine.protocol import Task
from jaxglob.local import interior_point
from jaxglob.local.damped_bfgs import Hessian, Secant
from jaxglob.local.default import default_solver
from jaxglob.local.sqp import SequentialQuadratic
from jaxglob.problem.constraints import constraint_rows, read_constraints
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables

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
BY_LAGRANGIAN = jaxglob.Multistart(starts=1, lanes=1, local=jaxglob.QuasiNewton(memory=0))
both_descents = pytest.mark.parametrize("method", [ONE_SEARCH, BY_LAGRANGIAN], ids=["sqp", "lagrangian"])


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


@both_descents
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_one_search_reaches_the_minimum_quickly_from_anywhere(dtype, tolerance, method):
    for x0 in np.random.default_rng(0).uniform(-2, 3, (20, 3)):
        result = search(dtype, x0=np.append(x0, 1), method=method)
        assert result.success and result.maxcv <= tolerance and result.x[3] == 1
        assert abs(result.fun - LOWEST) < 3 * tolerance and result.nfev < (
            30 if method is ONE_SEARCH else 150
        )
        np.testing.assert_allclose(result.x[:3], MINIMISER, atol=3 * tolerance**0.5)


@both_descents
@pytest.mark.parametrize(
    "change",
    [{"unit": 1e6}, {"factor": 1e12}, {"factor": 1e-12}, {"offset": 1e6}, {"ball_factor": 1e6}],
    ids=str,
)
def test_units_do_not_matter(change, method):
    result = search(**change, method=method)
    assert result.success and result.nfev < 1.5 * search(method=method).nfev
    assert (result.fun - change.get("offset", 0)) / change.get("factor", 1) == pytest.approx(LOWEST, abs=1e-5)


@both_descents
def test_feasibility_tol_decides_what_counts(method):
    loose = search(size=-0.1, feasibility_tol=0.3, method=method)
    tight = search(feasibility_tol=1e-13, method=method)
    assert loose.success and 0.1 <= loose.maxcv <= 0.3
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


@both_descents
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_infeasible_search_gives_up_at_the_least_violation(dtype, method):
    result = search(dtype, size=-1, method=method)
    assert result.status == Status.INFEASIBLE and result.minima.count == 0 and result.nfev < 200
    assert result.maxcv == pytest.approx(1, abs=1e-2)


@both_descents
def test_inactive_constraints_leave_the_minimum_on_the_bounds(method):
    np.testing.assert_array_equal(search(size=100, method=method).x, [-2, -2, -2, 1])


@both_descents
def test_the_minimum_may_lie_far_outside_the_start_region(method):
    result = search(size=1e8, bounds=jaxglob.Bounds(np.full(4, -np.inf), np.inf), method=method)
    assert result.success and result.fun == pytest.approx(1e4 * LOWEST, rel=1e-8)


# The tolerance is not used to lower the value.


def test_a_minimum_at_a_cusp_of_the_constraint():
    cusp = Inequality(lambda x: x[1] ** 2 - x[0] ** 3)
    result = jaxglob.minimize(lambda x: (x[0] + 1) ** 2 + x[1] ** 2, bounds=[(-2, 2)] * 2, constraints=cusp)
    assert result.fun == pytest.approx(1, abs=5e-3)


def thrice(x):
    return 3 * x[0]


AT_LEAST_TWO = Inequality(lambda x: 2 - x[0])


@pytest.mark.parametrize(
    "options",
    [{}, {"jac": "2-point"}, {"method": jaxglob.Annealing(temperatures=2)}],
    ids=["auto", "differences", "annealing"],
)
def test_an_easy_inequality_is_met_and_not_shaved(options):
    result = jaxglob.minimize(thrice, bounds=[(0, 8)], constraints=AT_LEAST_TWO, **options)
    assert result.x[0] == pytest.approx(2, abs=1e-8)
    assert (np.diff(result.history.fun) <= 0).all() and result.history.fun[-1] == result.fun


@both_descents
def test_a_loose_tolerance_is_not_spent_on_curved_constraints(method):
    result = search(feasibility_tol=0.3, method=method)
    assert result.maxcv < 1e-7 and result.fun == pytest.approx(LOWEST, abs=1e-7)


def test_a_start_or_a_target_within_the_tolerance_still_counts():
    options = {"bounds": [(0, 8)], "constraints": AT_LEAST_TWO, "feasibility_tol": 0.1}
    assert jaxglob.minimize(thrice, [1.95], **options).fun <= 3 * 1.95
    assert jaxglob.minimize(thrice, target=5.9, **options).status == Status.TARGET_REACHED


# Sequential quadratic programming.


@pytest.mark.parametrize(
    ("dtype", "compiled"), [(np.float64, False), (np.float32, False), (np.float32, True)]
)
@np.errstate(all="ignore")
def test_the_interior_point_method_solves_redundant_and_contradictory_rows(dtype, compiled):
    # The rows say d0 + d1 = 1, the same again, and d2 <= -2, which the box does not allow.
    program = interior_point.Program(
        hessian=np.diag([1.0, 3, 1]),
        gradient=np.zeros(3),
        jacobian=np.array([[1.0, 1, 0], [-2, -2, 0], [0, 0, 1]]),
        constraints=np.array([-1.0, 2, 2]),
        lower=np.array([-1.0, -1, -1, -5, -5, 0]),
        upper=np.array([1.0, 1, 1, 5, 5, 5]),
    )
    solve = jax.jit(interior_point.solve) if compiled else interior_point.solve
    batch = jax.tree.map(lambda leaf: leaf[None].astype(dtype), program)
    with jax.numpy_rank_promotion("allow"):
        d, y = program.split(np.asarray(solve(batch, np.zeros((1, 6), dtype)).point)[0])
    np.testing.assert_allclose(d, [0.75, 0.25, -1], atol=0.02)
    np.testing.assert_allclose([y[0] - 2 * y[1], y[2]], [-0.75, 5], atol=0.05)


@np.errstate(all="ignore")
def test_the_hessian_meets_the_secant_equation_and_stays_positive():
    rng, matrix = np.random.default_rng(0), np.diag([1.0, 2, 4])
    hessian = Hessian.guess(np.zeros((1, 3)), np.ones(1))
    for s in rng.normal(size=(5, 1, 3)):
        hessian = hessian.updated(Secant(s, s @ matrix))
        np.testing.assert_allclose(s @ hessian.root[0].T @ hessian.root[0], s @ matrix)
    softer = hessian.updated(Secant(s, -s))
    assert np.linalg.matrix_rank(softer.root[0]) == 3
    assert np.linalg.norm(softer.root[0] @ s[0]) < np.linalg.norm(hessian.root[0] @ s[0])


@pytest.mark.parametrize(
    ("size", "rows", "has_matrices"), [(100, 1, True), (200, 1, False), (200, 100, True), (1000, 1000, False)]
)
def test_large_problems_keep_a_descent_without_matrices(size, rows, has_matrices):
    space = Space.unpack(*read_variables(None, [(0, 1)] * size, None, None))
    task = Task(space, np.zeros(rows, bool), np.zeros(()), 1, False)
    assert isinstance(default_solver(task), SequentialQuadratic) == has_matrices


def overlaps(z):
    x, y, r = z.reshape(-1, 3).T
    i, j = np.triu_indices(len(r), 1)
    apart = jnp.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 + 1e-18)
    return jnp.concatenate([r[i] + r[j] - apart, r - x, r - y, x + r - 1, y + r - 1])


def radii(z):
    return -jnp.sum(z[2::3])


def test_a_packing_of_circles_takes_few_gradients_and_ends_at_a_minimum():
    bounds = [(0, 1), (0, 1), (0, 0.3)] * 10
    apart = NonlinearConstraint(jax.jit(overlaps), -np.inf, 0, jac=jax.jit(jax.jacfwd(overlaps)))
    for key in range(5):
        result = jaxglob.minimize(radii, bounds=bounds, constraints=apart, method=ONE_SEARCH, key=key)
        assert result.minima.count == 1 and result.maxcv < 1e-9 and result.njev < 30
        further = minimize(radii, result.x, method="SLSQP", bounds=bounds, constraints=apart)
        assert further.fun > result.fun - 1e-6


DICE = np.arange(1.0, 13)
WEIGHTS = 0.5**DICE / (0.5**DICE).sum()
HARD_DESCENTS = {
    "no value on a bound": (
        lambda x: jnp.sum(x * jnp.log(x)),
        Equality(lambda x: jnp.stack([x.sum() - 1, (x - WEIGHTS) @ DICE])),
        [(0, 1)] * 12,
        WEIGHTS @ np.log(WEIGHTS),
    ),
    "kinks": (
        lambda x: -x @ DICE[:4],
        Inequality(lambda x: jnp.abs(x - 0.5).sum() - 1),
        [(-4, 5)] * 4,
        -9,
    ),
    "rows that disagree within the tolerance": (
        lambda x: jnp.sum(DICE[:3] * (x - 2) ** 2),
        Equality(lambda x: x[0] - jnp.array([1, 1 + 1e-7])),
        [(-4, 5)] * 3,
        1,
    ),
    "no slope at the solution": (
        lambda x: x[0] + x[1],
        Equality(lambda x: (x @ x - 2) ** 2),
        [(-3, 0.5)] * 2,
        -2,
    ),
    "steep start": (
        lambda x: jnp.sum(jnp.cosh(10 * (x - 1))),
        Inequality(lambda x: x.sum() - 2.7),
        [(-5, 6)] * 3,
        3 * np.cosh(1),
    ),
    "constant objective": (lambda x: 0 * x[0], Equality(lambda x: x @ x - 1), [(-4, 5)] * 3, 0),
}


@pytest.mark.parametrize("name", HARD_DESCENTS)
def test_every_descent_reaches_the_minimum(name):
    fun, constraint, bounds, lowest = HARD_DESCENTS[name]
    for key in range(3):
        result = jaxglob.minimize(fun, bounds=bounds, constraints=constraint, method=ONE_SEARCH, key=key)
        assert result.success and result.fun == pytest.approx(lowest, abs=1e-6) and result.nfev < 250


def test_a_descent_by_differences_takes_few_steps():
    result = search(jac="2-point")
    assert result.fun == pytest.approx(LOWEST, abs=1e-8) and result.njev < 30
