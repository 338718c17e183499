"""Functions whose programs say that only a few thousand gradients can be afforded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.model.traits import traits_of


def as_dear(fun):
    """The costly branch is never taken, so the tests are quick."""

    def costly(value):
        return jax.lax.scan(lambda y, _: (jnp.sin(y), None), value, length=10**6)[0]

    return lambda x: jax.lax.cond(x[0] > 1e9, costly, lambda value: value, fun(x))


def test_loops_inside_loops_are_taken_for_short():
    def nested(depth):
        def rounds(y):
            return jax.lax.while_loop(lambda y: y[0] < 1, nested(depth - 1), y)

        return rounds if depth else jnp.exp

    work = [traits_of(jax.make_jaxpr(nested(depth))(jnp.zeros(1000)).jaxpr).work for depth in range(5)]
    assert work[1] > 20 * work[0] and work[1] < work[4] < 100 * work[1]


@pytest.mark.crossing
def test_terms_that_are_wasted_at_a_bound_are_drawn_again():
    """Each term has a well beside a slope to the bounds, so a fresh start seldom gets all four right."""
    wells = np.random.default_rng(0).uniform(0.55, 0.85, (4, 2))

    def terms(x):
        x = x.reshape(4, 2)
        depths = jnp.maximum(1 - jnp.sum((x - wells) ** 2, axis=1) / 0.2**2, 0) ** 2
        return jnp.sum(0.1 * x.sum(axis=1) * (1 - depths) - depths)

    call = {"bounds": [(0, 1)] * 8, "max_evals": 4000, "target": -3.99}
    fun = as_dear(terms)
    assert sum(bool(jaxglob.minimize(fun, key=key, **call).success) for key in range(20)) >= 14


@pytest.mark.crossing
def test_the_error_of_a_solver_is_no_reason_to_give_up_gradients():
    def noisy(x):
        smooth = jnp.sum((x[1:] - 1) ** 2 - jnp.cos(3 * x[1:])) + jnp.exp(-x[0])
        held = jax.lax.stop_gradient(x)
        return smooth + jnp.sum(jnp.sin(1e7 * held) * (1e-6 + 1e-4 * (x - held)))

    fun = as_dear(noisy)
    for key in range(3):
        result = jaxglob.minimize(fun, bounds=[(-5, 20)] * 6, max_evals=2000, key=key)
        assert 3 * result.njev > 2 * result.nfev
