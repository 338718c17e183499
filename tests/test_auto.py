import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import Bounds, Status, suites
from jaxglob.methods.auto.descents import Descents

SIZE = 4
OPTIMUM = np.array([1.7, -2.9, 0.6, 3.1])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


@jax.custom_jvp
def hide_gradient(value):
    return value


hide_gradient.defjvp(lambda primals, tangents: (primals[0], jnp.nan * tangents[0]))

SHAPES = {
    "bowl": lambda z: jnp.sum(z**2),
    "ripples": lambda z: jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z)),
    "turned ripples": lambda z: jnp.sum(z**2 + 3 - 3 * jnp.cos(2 * np.pi * (TURN @ z))),
    "steps": lambda z: jnp.sum(jnp.round(10 * TURN @ z) ** 2),
    "kinks": lambda z: jnp.abs(TURN @ z).max(),
    "no gradient": lambda z: hide_gradient(jnp.sum((TURN @ z) ** 2)),
    "two wells": lambda z: jnp.minimum(jnp.sum(z**2), 0.5 + jnp.sum((z + OPTIMUM) ** 2)),
}


@jax.jit
def landscape(x, shape, units, factor, offset):
    """All shapes in one function, so that the tests compile once."""
    return factor * jax.lax.switch(shape, list(SHAPES.values()), x / units - OPTIMUM) + offset


def solve(shape, units=1.0, factor=1.0, offset=0.0, box=(-5, 5), where="bounds", **options):
    units = np.broadcast_to(units, SIZE).astype(float)
    args = (list(SHAPES).index(shape), units, factor, offset)
    region = {where: Bounds(box[0] * units, box[1] * units)}
    # With "auto", differences would stand in for the missing gradient.
    options = {"jac": "reverse"} | options if shape == "no gradient" else options
    return jax.device_get(jaxglob.minimize(landscape, args=args, **region, **options))


@pytest.mark.parametrize("shape", SHAPES)
def test_defaults_solve_every_kind_of_function(shape):
    results = [solve(shape, key=key) for key in range(3)]
    ending = Status.NO_GRADIENT if shape == "no gradient" else Status.CONVERGED
    assert all(result.status == ending and result.fun < 1e-8 for result in results)
    assert max(result.nfev for result in results) < 200_000


def test_quick_when_easy_and_persistent_when_hard():
    assert solve("bowl", target=1e-10).nfev < 15
    assert solve("bowl").nfev < 1500 < 5000 < solve("ripples").nfev
    assert solve("bowl", max_evals=5000).nfev == 5000


def test_lesser_minima_are_reported_too():
    minima = solve("two wells").minima
    assert minima.count == 2
    np.testing.assert_allclose(minima.x[:2], [OPTIMUM, np.zeros(SIZE)], atol=1e-6)


def test_powers_of_two_as_units_change_nothing():
    units = 2.0 ** np.array([-30, 0, 12, 40])
    plain, scaled = solve("turned ripples"), solve("turned ripples", units, 2.0**-50)
    assert plain.nfev == scaled.nfev
    np.testing.assert_array_equal(plain.x, scaled.x / units)


@pytest.mark.crossing
def test_any_units_factor_and_offset_cost_about_the_same():
    def evaluations(units, factor, offset):
        results = [
            solve("ripples", units, factor, offset, target=offset + 1e-4 * factor, max_evals=20_000, key=key)
            for key in range(30)
        ]
        assert all(result.success for result in results)
        return np.mean([result.nfev for result in results])

    assert 0.6 < evaluations([1e-7, 1, 3e2, 1e9], 3e-9, 1e-3) / evaluations(1, 1.0, 0.0) < 1.6


def test_finds_a_minimum_outside_the_start_region():
    results = [
        solve("two wells", box=(-0.5, 0.5), where="start_region", max_evals=20_000, target=1e-8, key=key)
        for key in range(5)
    ]
    assert sum(result.fun < 1e-8 for result in results) >= 4


def test_cluster():
    problem = suites.lennard_jones(13)
    assert all(problem.minimize(max_evals=20_000, target=problem.target, key=key).success for key in range(5))


def test_many_variables_with_ripples_in_linear_memory():
    problem = suites.get("ackley", 300).shifted(1)
    assert all(problem.minimize(max_evals=20_000, target=1e-3, key=key).success for key in range(2))


def test_lanes_come_into_use_as_descents_end(monkeypatch):
    live, advanced = [], Descents.advanced
    monkeypatch.setattr(
        Descents, "advanced", lambda *given: live.append(given[2].live.sum()) or advanced(*given)
    )
    solve("ripples", max_evals=12_000)
    assert max(live[:20]) == 1 and max(live) > 16


@pytest.mark.crossing
def test_a_traced_search_solves_the_same_shapes():
    @jax.jit
    def lowest(shape, key):
        args = shape, np.ones(SIZE), 1.0, 0.0
        return jaxglob.minimize(landscape, args=args, bounds=[(-5, 5)] * SIZE, key=key).fun

    assert sum(float(lowest(shape, key)) < 1e-8 for shape in range(len(SHAPES)) for key in range(10)) >= 67
