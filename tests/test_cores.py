"""A batch under `vmap`, shared among the cores of a CPU."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.run import cores
from tests.guesses import Guesses

FEW = {"bounds": [(-5, 5)], "method": Guesses(), "max_evals": 40}
CENTRES = np.linspace(-2, 2, 19)


@pytest.fixture
def parts(monkeypatch):
    """A list with an entry for each part that another thread was given, as if there were two cores."""
    given, submit = [], cores.submit
    monkeypatch.setattr(cores, "count", lambda: 2)
    monkeypatch.setattr(cores, "submit", lambda *work: given.append(work) or submit(*work))
    return given


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2), {"twice": 2 * centre, "key": jax.random.key(3)}


def solve(centre, key):
    return jaxglob.minimize(bowl, args=(centre,), key=key, has_aux=True, **FEW)


def test_a_batch_is_shared_and_equals_the_one_under_jit(parts):
    keys = jax.random.split(jax.random.key(0), len(CENTRES))
    whole = jax.jit(jax.vmap(solve))(CENTRES, keys)
    assert not parts
    shared = jax.vmap(solve)(CENTRES, keys)
    assert len(parts) == 7 and eqx.tree_equal(shared, whole, typematch=True)
    np.testing.assert_array_equal(shared.aux["twice"], 2 * CENTRES)


def test_a_trace_runs_no_search(parts):
    shapes = jax.eval_shape(lambda: jax.vmap(solve, (0, None))(CENTRES, 0))
    assert shapes.x.shape == (len(CENTRES), 1) and not parts


def test_a_function_with_the_users_callback_is_not_shared(parts):
    def fun(x, centre):
        return jnp.sum((jax.pure_callback(np.array, x, x) - centre) ** 2)

    found = jax.vmap(lambda centre: jaxglob.minimize(fun, args=(centre,), **FEW).fun)(CENTRES)
    assert np.isfinite(found).all() and not parts


def test_an_error_in_one_member_reaches_the_caller(parts):
    def fun(x, centre):
        return jnp.sum((eqx.error_if(x, centre > 1.9, "too far out") - centre) ** 2)

    with pytest.raises(Exception, match="too far out"):
        jax.vmap(lambda centre: jaxglob.minimize(fun, args=(centre,), **FEW).fun)(CENTRES)
    assert parts
