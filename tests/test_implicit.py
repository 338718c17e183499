"""Derivatives of solutions, against finite differences of whole solves and against closed forms."""

import collections
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxglob
from jaxglob.api import implicit
from jaxglob.api.faces import MOST_DENSE
from tests.guesses import Guesses

minimize = functools.partial(jaxglob.minimize, method=jaxglob.Multistart(starts=12, lanes=1))
ended_at = functools.partial(jaxglob.minimize, method=Guesses(), max_evals=1)


def linearised(solve):
    """A vector-valued solve with its Jacobians in both modes, from one compiled search."""

    @jax.jit
    def both(p):
        value, forward = jax.linearize(solve, p)
        backward = jax.linear_transpose(forward, p)
        columns = jax.vmap(forward, out_axes=1)(jnp.eye(p.size, dtype=p.dtype))
        return value, columns, jax.vmap(backward)(jnp.eye(value.size, dtype=value.dtype))[0]

    return both


def check_against_differences(both, p, step=1e-3, atol=1e-4):
    value, forward, reverse = jax.device_get(both(p))
    columns = [np.subtract(both(p + h)[0], both(p - h)[0]) / (2 * step) for h in step * np.eye(len(p))]
    assert_allclose(forward, np.transpose(columns), atol=atol)
    assert_allclose(reverse, forward, atol=1e-10)
    return value, forward


@pytest.mark.crossing
def test_args_closures_bounds_integers_and_aux():
    def solve(p):
        def fun(x, centre, power):
            u, v, w = x["real"]
            coupled = (u - centre) ** 2 + jnp.cosh(v - p[1] * u) + (w - 3 - u / 4) ** power
            value = coupled - 0.8 * jnp.cos(4 * u) + (x["whole"] - 2.2 - u / 8) ** 2
            return value, {"product": u * v * centre, "count": jnp.int32(1)}

        bounds = jaxglob.Bounds(-3.0, {"real": jnp.array([4.0, 4.0, p[2]]), "whole": 4.0})
        result = minimize(
            fun,
            {"real": jnp.zeros(3), "whole": p[0] * 0},
            bounds=bounds,
            args=(p[0], 2.0),
            integrality={"real": False, "whole": True},
            has_aux=True,
            method=jaxglob.Multistart(starts=60, lanes=1),
        )
        x, best = result.x, result.minima
        return jnp.hstack(
            [x["real"], x["whole"], result.fun, result.aux["product"], best.x["real"][0], best.fun[0]]
        )

    both = linearised(solve)
    value, jacobian = check_against_differences(both, np.array([1.2, 0.7, 1.0]))
    assert (value[2], value[3]) == (1, 2)
    assert_array_equal(jacobian[2:4], [[0, 0, 1], [0, 0, 0]])
    # With the bound out of reach, nothing depends on it.
    assert not check_against_differences(both, np.array([1.2, 0.7, 3.9]))[1][:, 2].any()


@pytest.mark.crossing
def test_active_inactive_and_redundant_constraints():
    def disc(x, radius):
        excess = jnp.sum(x**2) - radius**2
        return jnp.stack([excess, 3 * excess, x[0] - 2.5])

    def solve(p):
        result = minimize(
            lambda x, a: jnp.sum((x - jnp.array([a, 1.0, 0.5, -2.0])) ** 2) + x[0] * x[1] / 4,
            bounds=[(-3, 3)] * 3 + [(-0.5, 3)],
            args=(p[0],),
            constraints=[
                jaxglob.Inequality(disc, args=(p[1],)),
                jaxglob.Equality(lambda x: x[2] - p[2] * x[1] ** 2),
            ],
        )
        return jnp.hstack([result.x, result.fun])

    both = linearised(solve)
    value, _ = check_against_differences(both, np.array([2.0, 1.3, 0.8]), step=1e-2, atol=2e-3)
    assert_allclose([np.linalg.norm(value[:4]), value[3]], [1.3, -0.5], atol=1e-6)
    _, jacobian = check_against_differences(both, np.array([2.0, 2.9, 0.8]), step=1e-2, atol=2e-3)
    assert not jacobian[:, 1].any()


@pytest.mark.crossing
def test_large_problems_form_no_hessian():
    size = MOST_DENSE + 1
    wave = 2 * np.sin(np.arange(size) / 9)

    def solve(p):
        def fun(x):
            return jnp.sum(jnp.cosh(x - p[0] * wave)) + p[1] * jnp.sum(jnp.diff(x) ** 2)

        result = minimize(
            fun,
            np.zeros(size),
            bounds=jaxglob.Bounds(-1.0, 5.0),
            method=jaxglob.Multistart(starts=1, lanes=1),
        )
        return jnp.hstack([result.x[np.array([5, 30, 42, 70])], result.fun / size])

    value, _ = check_against_differences(linearised(solve), np.array([1.0, 2.0]), step=1e-4, atol=1e-3)
    assert value[2] == -1

    def squares(function):
        return str(jax.make_jaxpr(function)(np.array([1.0, 2.0]))).count(f"{size},{size}]")

    assert squares(jax.jacrev(solve)) <= squares(solve)


def ring(x, radius):
    """A circle of minima, along which the Hessian is singular. The value is NaN for a negative radius."""
    return (jnp.sum(x**2) - 1) ** 2 + jnp.sqrt(radius) * jnp.sum(x**2)


@pytest.mark.crossing
def test_singular_hessians_and_failed_solves_spoil_nothing_in_float32():
    def total(shared, own):
        def member(own):
            result = minimize(ring, np.ones(3, np.float32), args=(shared * own,))
            return result.fun, jnp.sum(result.x**2), result.success

        values, lengths, solved = jax.vmap(member)(own)
        return jnp.where(solved[None], jnp.stack([values, lengths]), 0).sum(axis=1)

    shared, own = jax.jit(jax.jacrev(total, (0, 1)))(np.float32(1), np.float32([0.25, -1, 1]))
    # With r = radius, the minimum is sqrt(r) - r / 4 at |x|^2 = 1 - sqrt(r) / 2.
    expected = np.array([[0.75, 0, 0.25], [-0.5, 0, -0.25]])
    assert own.dtype == np.float32
    # float32 places the minimiser to about 1e-3.
    assert_allclose(own, expected, atol=3e-3)
    assert_allclose(shared, expected @ [0.25, -1, 1], atol=3e-3)


def wells(x, tilt):
    # The second variable rests within a few millionths of its box from a bound, which is not active.
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + (x[1] - 2 - x[0] / 8) ** 2


@pytest.mark.crossing
def test_plain_grad_and_fields_without_a_derivative():
    def solve(tilt):
        return minimize(wells, bounds=[(-2, 2), (0, 1e6)], args=(tilt,))

    def fields(tilt):
        result = solve(tilt)
        return jnp.stack([result.fun, result.x[1], result.minima.fun[1], result.history.fun[3]])

    x = float(solve(0.3).x[0])
    slopes = jax.jacrev(fields)(0.3)
    assert_allclose(slopes[:2], [x, -1 / (12 * x**2 - 4) / 8], rtol=1e-5)
    assert np.isnan(slopes[2:]).all()


@pytest.mark.crossing
def test_second_derivatives_with_a_forward_only_objective():
    def fun(x, a):
        square = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x[0]), (0, 1.0))[1]
        return square**2 / 4 - a * x[0]

    def solve(a):
        result = ended_at(fun, [2.0], bounds=[(0.1, 5)], args=(a,), jac="forward")
        return jnp.stack([result.x[0], result.fun])

    # x = a^(1/3) and fun = -3/4 a^(4/3).
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(solve)))(8.0), [-2 / 9 / 32, -1 / 12], rtol=1e-5)


@pytest.mark.crossing
def test_an_objective_with_a_custom_vjp():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, cotangent: (cotangent * exp(x),))

    def solve(a):
        return ended_at(lambda x: exp(a * x[0]) - 2 * x[0], [np.log(2)], bounds=[(-3, 3)]).x[0]

    assert_allclose(jax.jit(jax.grad(solve))(1.0), -1 - np.log(2), rtol=1e-5)


def test_a_solve_that_is_not_differentiated_gains_no_operation(monkeypatch):
    def operations():
        fun = functools.partial(wells, tilt=0.3)  # a new function, so a new trace
        text = jax.jit(lambda key: ended_at(fun, bounds=[(-2, 2)] * 2, key=key)).lower(0).as_text()
        return collections.Counter(re.findall(r"stablehlo\.(?!constant)\w+", text))

    with_rule = operations()
    monkeypatch.setattr(implicit, "_attach", lambda program, family, result, *_: result)
    assert with_rule == operations() and with_rule["stablehlo.while"] > 0
