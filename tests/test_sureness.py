"""What a result says of its own evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.engine.archive import CAPACITY
from jaxglob.engine.tally import Tally

BOUNDS = [(-2, 2)] * 2


def two_wells(x, tilt=0.05):
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + (x[1] - 0.4) ** 2


def test_searches_that_agree_confirm_the_result():
    result = jaxglob.minimize(two_wells, bounds=BOUNDS)
    searches, hits = int(result.info["searches"]), np.asarray(result.info["hits"])
    assert result.confirmed and result.minima.count == 2
    assert hits[0] >= 3 and hits[1] >= 1 and not hits[2:].any() and hits.sum() <= searches
    assert result.message.endswith(f" {hits[0]} of {searches} independent searches reached the best value.")
    assert "confirmed: True" in repr(result) and "hits" not in repr(result)
    assert result.to_dict()["info"] == {"searches": searches, "hits": hits[:2].tolist(), "singular": 0}
    assert result.to_dict()["confirmed"] is True and not any(name[0] == "_" for name in result.to_dict())


@pytest.mark.parametrize("budget", [3, 25])
def test_a_short_search_says_what_to_do(budget):
    result = jaxglob.minimize(two_wells, bounds=BOUNDS, max_evals=budget)
    assert result.success and not result.confirmed
    assert 1 <= result.info["hits"][0] <= result.info["searches"] <= 2
    assert "too few to confirm it" in result.message and "max_evals" in result.message


def test_a_missed_target_is_not_confirmed():
    result = jaxglob.minimize(two_wells, bounds=BOUNDS, target=-5)
    assert result.info["hits"][0] >= 3 and not result.success and not result.confirmed


@pytest.mark.crossing
def test_multistart_counts_each_search_once_under_vmap():
    def solve(tilt):
        return jaxglob.minimize(two_wells, bounds=BOUNDS, args=(tilt,), method=jaxglob.Multistart(starts=30))

    results = jax.vmap(solve)(jnp.array([0.3, 0.0]))
    np.testing.assert_array_equal(results.info["searches"], 30)
    np.testing.assert_array_equal(results.info["hits"][:, :2].sum(axis=1), 30)
    assert results.confirmed.all() and (results.info["hits"][:, :2] > 5).all()
    # Without the tilt both wells have the best value.
    assert f"{results.info['hits'][0, 0]} of 30" in results.message[0] and "30 of 30" in results.message[1]


def test_a_method_without_independent_searches_claims_nothing():
    result = jaxglob.minimize(two_wells, bounds=BOUNDS, method="de")
    assert result.success and not result.confirmed and "searches" not in result.info
    assert "independent" not in result.message and "confirmed" not in repr(result)


@pytest.mark.parametrize(
    ("agreeing", "searches", "agrees"),
    [(2, 2, False), (3, 3, True), (3, 8, True), (4, 90, False), (5, 90, True), (5, 200, False)],
)
def test_more_must_agree_where_most_searches_miss(agreeing, searches, agrees):
    hits = jnp.zeros(CAPACITY, jnp.int32)
    assert (
        Tally(jnp.int32(searches), hits, jnp.int32(agreeing), jnp.zeros(()), jnp.bool_(False)).agrees
        == agrees
    )
