"""The derivative of a solution is the true one or NaN, wherever the search has ended."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglob
from jaxglob.api.faces import MOST_DENSE
from tests.guesses import Guesses

DATE, NAN = 2459000.0, np.nan
FUNCTIONS = {
    "bowl": lambda x, y, p: (x - p) ** 2 + y**2,
    "wave": lambda x, y, p: y**2 - jnp.cos(x - p),
    "ramp": lambda x, y, p: p * x + y**2,
    "kink": lambda x, y, p: jnp.abs(x - p) + (y - 2 * p) ** 2,
    "lasso": lambda x, y, p: jnp.abs(x) + (x - p) ** 2 + (y - x - p) ** 2,
    "ridge": lambda x, y, p: jnp.maximum(x + y - p, p - x - y) + (y - x) ** 2,
    "quartic": lambda x, y, p: (x - p) ** 4 + (y - 2 * p) ** 2,
    "trough": lambda x, y, p: (x + y - p) ** 4 + (y - x) ** 2,
    "tilted quartic": lambda x, y, p: x**4 + p * x + y**2,
    "ring": lambda x, y, p: (x**2 + y**2 - p**2) ** 2,
    "tilted ring": lambda x, y, p: (x**2 + y**2 - 1) ** 2 + p * y,
    "banana": lambda x, y, p: 100 * (y - x**2) ** 2 + (p - x) ** 2,
    "wall": lambda x, y, p: jnp.where(x < p, 10, x**2) + y**2,
}


def case(function, p, end, slopes, lower=-4, limit=-9, rate=0):
    """The search ends at `end`, with x >= lower as a bound and x >= limit + rate p as a constraint."""
    box = [[lower, -4], [np.inf if lower > 4 else 4, 4]]
    return (list(FUNCTIONS).index(function), p, end, box, limit, rate), slopes


# The slopes are those of x, y and fun.
CASES = {
    "a date five days inside its bound": case("wave", DATE + 5, [DATE + 5, 0], [1, 0, 0], lower=DATE),
    "a date five days inside a constraint": case("bowl", DATE + 5, [DATE + 5, 0], [1, 0, 0], 5, limit=DATE),
    "a date on a constraint, near a bound": case(
        "bowl", DATE - 5, [DATE + 1e-7, 0], [0, 0, -10], DATE - 2, DATE
    ),
    "just short of a moving constraint": case("ramp", 1, [2 + 1e-6, 0], [2, 0, 4], limit=0, rate=2),
    "just short of a bound": case("bowl", 1, [2 + 1e-6, 0], [0, 0, -2], lower=2),
    "stopped on a bound that does not hold it": case("bowl", 1, [0.5, 0.2], [1, 0, 0], lower=0.5),
    "stopped far from the bound that does": case("bowl", 1, [3, 0.2], [NAN] * 3, lower=2),
    "stopped early": case("banana", 1, [1.01, 1.02], [1, 2, 0]),
    "stopped far too early": case("banana", 1, [-1, 1], [NAN] * 3),
    "on a kink": case("kink", 0.3, [0.3, 0.6], [1, 2, 0]),
    "beside a kink": case("kink", 0.3, [0.3 + 1e-6, 0.601], [1, 2, 0]),
    "on a kink that stays": case("lasso", 0.2, [0, 0.2], [0, 1, 0.4]),
    "on a kink of two variables": case("ridge", 0.5, [0.25, 0.25], [NAN] * 3),
    "beside a kink of two variables": case("ridge", 0.5, [0.25 + 1e-6, 0.25], [NAN] * 3),
    "against a jump": case("wall", 0.5, [0.5, 0], [NAN] * 3),
    "at a flat minimum": case("quartic", 0.3, [0.3, 0.6], [1, 2, 0]),
    "beside a flat minimum": case("quartic", 0.3, [0.3001, 0.6], [1, 2, 0]),
    "at a flat minimum of two variables": case("trough", 0.5, [0.25, 0.25], [0.5, 0.5, 0]),
    "where the slope is infinite": case("tilted quartic", 0, [0, 0], [NAN, NAN, 0]),
    "in a valley": case("ring", 1, [0.6, 0.8], [0.6, 0.8, 0]),
    "in a valley along an axis": case("ring", 1, [1, 0], [1, 0, 0]),
    "in a valley that tilts": case("tilted ring", 0, [0.6, 0.8], [NAN, NAN, 0.8]),
}


def ended_at(fun, x0, **options):
    return jaxglob.minimize(fun, x0, method=Guesses(), max_evals=1, **options)


def solve(size, p, number, end, box, limit, rate):
    def fun(x):
        return jax.lax.switch(number.astype(int), list(FUNCTIONS.values()), x[0], x[1], p) + jnp.sum(
            (x[2:] - 1) ** 2
        )

    def padded(values, filling):
        return jnp.append(values, jnp.full(size - 2, filling, p.dtype))

    bounds = jaxglob.Bounds(padded(box[0], -4), padded(box[1], 4))
    constraint = jaxglob.Inequality(lambda x: limit + rate * p - x[0])
    result = ended_at(fun, padded(end, 1), bounds=bounds, constraints=constraint)
    return jnp.append(result.x[:2], result.fun)


def all_slopes(size, dtype, mode):
    """As one batch, so that a NaN has every chance to spread."""
    numbers, *columns = (
        np.array(column, dtype) for column in zip(*(c[0] for c in CASES.values()), strict=True)
    )
    batch = jax.jit(jax.vmap(mode(functools.partial(solve, size))))
    return dict(zip(CASES, np.array(batch(columns[0], numbers, *columns[1:])), strict=True))


@pytest.mark.crossing
@pytest.mark.parametrize(
    ("size", "dtype", "mode"),
    [(2, "float64", jax.jacrev), (2, "float32", jax.jacfwd), (MOST_DENSE + 1, "float64", jax.jacfwd)],
)
def test_the_minimiser_follows_its_centre(size, dtype, mode):
    for name, slopes in all_slopes(size, dtype, mode).items():
        if dtype == "float64" or "date" not in name:
            assert_allclose(slopes, CASES[name][1], atol=1e-5 if dtype == "float64" else 5e-3, err_msg=name)


@pytest.mark.crossing
def test_conjugate_gradients_give_the_slope_or_nan():
    size = MOST_DENSE + 1
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]

    def total(centre, curvatures):
        result = ended_at(lambda x: jnp.sum(curvatures * (turn @ (x - centre)) ** 2), jnp.ones(size))
        return result.x.mean()

    curvatures = np.array([np.logspace(0, -decades, size) for decades in (3, 12)])
    assert_allclose(jax.jit(jax.vmap(jax.grad(total), (None, 0)))(1.0, curvatures), [1, NAN])


@pytest.mark.crossing
def test_a_large_symmetric_problem_in_reverse_mode():
    def measures(radius):
        start = np.linspace(1, 2, MOST_DENSE + 1)
        x = ended_at(lambda x: (x @ x - radius**2) ** 2, start / np.linalg.norm(start) * (1 + 1e-8)).x
        return jnp.stack([x @ x, x[0]])

    assert_allclose(jax.jit(jax.jacrev(measures))(1.0), [2, NAN], rtol=1e-6)


@pytest.mark.crossing
def test_the_value_at_a_kink_of_two_variables():
    def value(p, moves):
        def fun(x):
            return jnp.abs(x[0] + x[1] - moves * p) + (x[0] - 0.2) ** 2 + x[1] ** 2 + p * (1 + x[0] ** 2)

        return jaxglob.minimize(fun, bounds=[(-2, 2)] * 2, method=jaxglob.Multistart(starts=4, lanes=1)).fun

    # If the kink stays, the minimiser is (0.1, -0.1).
    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(0.0, np.array([0.0, 1.0]))
    assert_allclose(slopes, [1.01, NAN], rtol=1e-4)


@pytest.mark.crossing
def test_second_derivatives_at_kinks():
    def solution(p, shared):
        def fun(x):
            return jnp.abs(x[0] + shared * x[1] - p**3) + (x[1] - 0.5) ** 2 + (x[0] - 0.9) ** 2

        result = ended_at(fun, jnp.stack([1 - shared / 2, 0.5]), bounds=[(-2, 2)] * 2)
        return jnp.stack([result.x[0], result.fun])

    second = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(solution)), (None, 0)))(1.0, np.array([0.0, 1.0]))
    assert_allclose(second, [[6, 19.2], [NAN, NAN]], rtol=1e-6)
