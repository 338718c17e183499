import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob import Evolution, Genetic, Status
from jaxglob.methods.genetic import Coding, crossed, mutated, roulette
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables

KEY = np.array([3, 4], np.uint32)
CODING = Coding(np.zeros(2), np.ones(2), np.array([3, 2], np.int32), np.zeros(2))
CENTRE = np.array([1.7, -0.6, 2.2])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def solve(method, centre=CENTRE, bounds=((-3, 3),) * 3, **options):
    return jaxglob.minimize(bowl, np.ones(3), args=(centre,), bounds=bounds, method=method, **options)


def test_the_coding_spans_the_box_with_as_few_bits_as_integers_need():
    bounds = [(-1, 2), (0, 7), (0, 8), (4, 4), (0, None)]
    variables = read_variables(np.array([0, 0, 0, 4, 2.0]), bounds, None, [False, True, True, False, False])
    coding = Coding.of(Space.unpack(*variables), 10)
    assert coding.bits.tolist() == [10, 3, 4, 1, 10]
    ends = np.stack([0 * coding.largest, coding.largest])
    assert coding.decode(ends).tolist() == [[-1, 0, 0, 4, 0], [2, 7, 8, 4, 8]]
    genes = np.array([[123, 5, 9, 0, 1000]], np.int32)
    np.testing.assert_array_equal(coding.encode(coding.decode(genes)), genes)


def test_crossover_swaps_the_tails_of_the_joined_chromosomes():
    parents = np.tile(np.array([[0, 0], [7, 3]], np.int32), (1000, 1))
    joined = crossed(KEY, parents, CODING, 0.4) @ [4, 1]
    assert set(joined[::2]) == {0, 0b1, 0b11, 0b111, 0b1111} and (joined[::2] + joined[1::2] == 0b11111).all()
    assert (joined[::2] != 0).mean() == pytest.approx(0.4, abs=0.05)


def test_mutation_flips_each_bit_at_its_rate():
    genes = mutated(KEY, np.zeros((5000, 2), np.int32), CODING, 3, 0.2)
    rates = [(genes >> bit & 1).mean(axis=0) for bit in range(3)]
    np.testing.assert_allclose(rates, [[0.2, 0.2], [0.2, 0.2], [0.2, 0]], atol=0.02)


def test_the_roulette_draws_in_proportion():
    drawn = roulette(KEY, np.tile([1.0, 0.0, 3.0], 1000))
    np.testing.assert_allclose(np.bincount(drawn % 3) / len(drawn), [0.25, 0, 0.75], atol=0.03)


def test_unchanged_chromosomes_cost_nothing_and_a_budget_still_ends_the_run():
    result = solve(Genetic(crossover=0, mutation=0), max_evals=80)
    assert (result.nfev, result.nit) == (80, 31)


@pytest.mark.crossing
@pytest.mark.parametrize(
    ("method", "precision"),
    [(Genetic(), 1e-2), (Evolution(), 1e-15), (Evolution(recombination="intermediate"), 1e-8)],
    ids=["genetic", "discrete", "intermediate"],
)
def test_converges_and_stops_by_its_rule_only_without_a_budget(method, precision):
    results = [solve(method, key=key) for key in range(5)]
    assert all(result.status == Status.CONVERGED and result.njev == 0 for result in results)
    assert np.median([result.fun for result in results]) < precision
    budget = int(results[0].nfev) + 500
    assert solve(method, max_evals=budget).nfev == budget


def test_without_bounds_only_evolution_leaves_the_start_region():
    far, unbounded = np.array([50.0, 0, 0]), [(None, None)] * 3
    assert solve(Evolution(), far, unbounded).fun < 1e-10
    assert float(solve(Genetic(), far, unbounded).x[0]) == pytest.approx(4, abs=0.01)


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="population of at least 12"):
        Evolution(population=10, children=6)
    with pytest.raises(ValueError, match="'discrete', 'intermediate'"):
        Evolution(recombination="mean")
    with pytest.raises(ValueError, match="at most 30"):
        Genetic(bits=31)
