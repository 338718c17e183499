import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import Annealing, Status, suites
from jaxglob.methods.annealing import neighbours
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables

SHEKEL = suites.get("b04")
KEY = np.array([1, 2], np.uint32)


def anneal(key=0, loop="python", **options):
    return jax.device_get(SHEKEL.minimize(method=Annealing(**options), key=key, loop=loop))


def test_neighbours_follow_the_grid_and_turn_round_at_bounds():
    bounds = [(0, 10), (0, 10), (0, 10), (0, 1)]
    space = Space.unpack(*read_variables(None, bounds, None, [False, False, False, True]))
    x = np.tile([5.0, 0.0, 10.0, 1.0], (20_000, 1))
    moves = neighbours(space, KEY, x, 0.1) - x
    # Half the coordinates stay. The others take 0 to 5 steps, all equally likely.
    np.testing.assert_allclose(
        np.bincount((moves[:, 0] + 5).astype(int)) / len(x), [1 / 24] * 5 + [7 / 12] + [1 / 24] * 5, atol=0.01
    )
    assert [sorted(set(column)) for column in moves[:, 1:].T] == [
        [0, 1, 2, 3, 4, 5],
        [-5, -4, -3, -2, -1, 0],
        [-1, 0],
    ]


@pytest.mark.crossing
def test_the_hybrid_beats_its_parts():
    def hits(**options):
        return sum(anneal(key, "compiled", **options).fun <= SHEKEL.target for key in range(20))

    assert hits() >= 19 and 1 <= hits(hybrid=False) <= 15 and hits(max_steps=0) == 0


@pytest.mark.crossing
def test_the_traced_search_takes_the_steps_of_the_plain_one():
    plain, traced = (anneal(0, loop, temperatures=4, moves=20) for loop in ("python", "compiled"))
    assert plain.nfev == pytest.approx(traced.nfev, rel=0.05)
    np.testing.assert_allclose(plain.minima.fun, traced.minima.fun, atol=1e-8)


def test_counts_follow_the_schedule():
    schedule = {"temperatures": 7, "moves": 11, "patience": 99}
    plain, once, hybrid = (
        anneal(max_steps=0, **schedule),
        anneal(hybrid=False, **schedule),
        anneal(max_steps=2, **schedule),
    )
    assert (plain.nit, plain.nfev, plain.njev, plain.status) == (7, 8 * 11, 0, Status.CONVERGED)
    assert once.nfev - once.njev == plain.nfev and once.fun < plain.fun
    assert (hybrid.nfev, hybrid.njev) == (8 * (11 + 2), 8 * 2)


@pytest.mark.crossing
def test_a_frozen_chain_ends_early():
    assert anneal(0, "compiled", cooling=0.01).nit < 10 and anneal(0, "compiled", cooling=1.0).nit == 100


def test_the_hybrid_lists_the_minima_that_it_met():
    minima = anneal(temperatures=10, moves=10).minima
    gradients = jax.vmap(jax.grad(lambda x: SHEKEL.fun(x, *SHEKEL.args)))(minima.x[: minima.count])
    assert minima.count >= 3 and np.abs(gradients).max() < 1e-4


@pytest.mark.crossing
def test_plain_chains_need_no_gradient_and_sample_the_boltzmann_distribution():
    seen = []

    def two_levels(x):
        jax.debug.callback(lambda point: seen.append(float(point[0])), x)
        return jax.lax.while_loop(lambda value: value < x[0], lambda value: value + 1, 0.0)

    method = Annealing(local=None, chains=2, cooling=1.0, temperatures=1, moves=1500)
    result = jaxglob.minimize(two_levels, bounds=[(0, 1)], integrality=[True], method=method, loop="compiled")
    assert (result.nfev, result.njev, result.fun) == (6000, 0, 0)
    # The upper level is entered with probability 0.8, so it holds 4/9 of the time. 1/4 of proposals cross.
    assert np.mean(seen[3000:]) == pytest.approx(0.75 * 4 / 9 + 0.25 * 5 / 9, abs=0.04)


def pull(x):
    return jnp.sum(jnp.array([1.0, 2.0]) * x)


def circle(x):
    return jnp.sum(x**2) - 5


@pytest.mark.crossing
def test_constrained_variants_share_a_program_and_differ(compilations):
    def solve(**options):
        method = Annealing(temperatures=60, **options)
        return jaxglob.minimize(
            pull, bounds=[(-4, 5)] * 2, constraints=jaxglob.Equality(circle), method=method, loop="compiled"
        )

    solve()
    with compilations() as seen:
        variants = {
            (weight, kept): solve(penalty=weight, keep_multipliers=kept)
            for weight in (0, 1)
            for kept in (False, True)
        }
    assert seen == []
    for result in variants.values():
        assert result.success and float(result.fun) == pytest.approx(-5, abs=1e-5)
    assert len({int(result.nfev) for result in variants.values()}) == 4


@pytest.mark.parametrize(
    "option", [{"cooling": 1.5}, {"moves": 0}, {"penalty": -1}, {"local": "bfgs"}], ids=str
)
def test_bad_options_are_refused(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        Annealing(**option)
