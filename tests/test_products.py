"""A GPU rounds a float32 product to TF32 unless its program says otherwise, so these tests read the programs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.api.minimize import OF_MINIMIZE
from jaxglob.api.preparing import prepare, traced
from tests.guesses import Guesses

MATRIX = np.float32(np.random.default_rng(0).normal(size=(3, 3)) + 3 * np.eye(3))
DATA = np.float32([1, 2, 3])
BOX = jaxglob.Bounds(np.full(3, -5, np.float32), 5)
FEW = {"bounds": BOX, "method": Guesses(), "max_evals": 20}


def precisions(function, *arguments):
    """Those of the products in the lowered text."""
    text = jax.jit(function).lower(*arguments).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {(re.findall("HIGHEST|HIGH", product) or ["DEFAULT"])[0] for product in products}


def of_model(fun, **options):
    """The precisions in a batch of values with their derivatives."""
    call = traced(prepare(fun, None, **OF_MINIMIZE | {"bounds": BOX} | options))
    return precisions(jax.vmap(call.model.values_and_derivatives, (None, 0)), call.inputs, MATRIX)


def plain(x):
    return MATRIX @ x


@jax.custom_jvp
def with_forward_rule(x):
    return jnp.sum(MATRIX * x[None], axis=1)


with_forward_rule.defjvp(lambda x, tangent: (with_forward_rule(*x), MATRIX @ tangent[0]))


@jax.custom_vjp
def with_reverse_rule(x):
    return jnp.sum(MATRIX * x[None], axis=1)


with_reverse_rule.defvjp(lambda x: (with_reverse_rule(x), None), lambda _, cotangent: (cotangent @ MATRIX,))


def convolved(x):
    return jnp.convolve(x, DATA, "same")


def root(x):
    def solve(function, y):
        return jax.lax.fori_loop(0, 50, lambda _, y: y - 0.1 * function(y), y)

    def solve_tangent(linear, y):
        return jnp.linalg.inv(jax.jacfwd(linear)(y)) @ y

    return jax.lax.custom_root(lambda y: MATRIX @ y - x, x, solve, solve_tangent)


def squares(function):
    return lambda x, data=DATA: jnp.sum((function(x) - data) ** 2)


@pytest.mark.parametrize(
    "function", [plain, jax.jit(plain), convolved, with_forward_rule, with_reverse_rule, root]
)
def test_the_objective_and_its_gradient_are_exact(function):
    assert "DEFAULT" in precisions(jax.grad(squares(function)), DATA)
    assert of_model(squares(function)) == {"HIGHEST"}


def test_constraints_and_a_given_gradient_are_exact():
    assert of_model(jnp.sum, constraints=jaxglob.Inequality(with_forward_rule)) == {"HIGHEST"}
    assert of_model(jnp.sum, jac=plain) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_stays():
    assert of_model(squares(lambda x: jnp.matmul(MATRIX, x, precision="default"))) == {"DEFAULT"}
    fun = squares(with_forward_rule)
    assert of_model(fun) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert of_model(fun) == {"HIGH"}


@pytest.mark.crossing
def test_the_errors_of_a_fit_are_exact(accelerator):
    def errors(data):
        fit = jaxglob.least_squares(lambda x: jnp.tile(with_forward_rule(x), 2) - data, **FEW)
        return fit.stderr, fit.derived(plain).stderr

    assert precisions(jax.vmap(errors), np.ones((2, 6), np.float32)) == {"HIGHEST"}


@pytest.mark.crossing
@pytest.mark.parametrize("function", [with_forward_rule, with_reverse_rule])
def test_the_errors_from_a_hessian_are_exact(accelerator, function):
    def errors(data):
        return jaxglob.uncertainty(squares(function), DATA, args=(data,)).stderr

    assert precisions(errors, DATA) == {"HIGHEST"}


@pytest.mark.crossing
def test_the_derivative_of_a_solution_is_exact(accelerator):
    def solved(data):
        return jaxglob.minimize(squares(with_forward_rule), args=(data,), **FEW).x[0]

    assert precisions(jax.grad(solved), DATA) == {"HIGHEST"}
