"""A black box whose noise differs from call to call reports a fresh value."""

import numpy as np

import jaxglob

BOUNDS = [(-5, 5)] * 2


def bowl(x):
    return 1 + np.sum((x - 1) ** 2)


def noisy_by_count(calls):
    """Its noise follows the number of the call, so a search can be repeated. Each call is appended to `calls`."""

    def fun(x):
        calls.append((tuple(x), bowl(x) + np.random.default_rng(len(calls)).normal(0, 0.1)))
        return calls[-1][1], len(calls)

    return fun


def test_a_noisy_black_box_reports_no_lucky_value():
    rng = np.random.default_rng(0)
    box = jaxglob.blackbox(lambda x: bowl(x) + rng.normal(0, 0.1))
    results = [jaxglob.minimize(box, bounds=BOUNDS, max_evals=300, key=key) for key in range(8)]
    luck = np.mean([result.fun - bowl(result.x) for result in results])
    assert abs(luck) < 0.11  # Three standard errors.


def test_the_value_and_the_aux_are_those_of_the_next_call_at_the_lowest_point():
    calls = []
    result = jaxglob.minimize(
        jaxglob.blackbox(noisy_by_count(calls)), bounds=BOUNDS, max_evals=200, has_aux=True
    )
    lowest = np.argmin([value for _, value in calls])
    assert result.nfev == len(calls) == 200 and result.aux > lowest + 1
    assert calls[result.aux - 1] == (calls[lowest][0], result.fun) and tuple(result.x) == calls[lowest][0]
    assert result.minima.fun[0] == result.fun > result.history.fun[-1]


def test_noise_that_repeats_itself_costs_one_call(monkeypatch):
    def calls_to_the_end():
        return jaxglob.minimize(jaxglob.blackbox(lambda x: round(bowl(x), 6)), bounds=BOUNDS).nfev

    calls = calls_to_the_end()
    monkeypatch.setattr(jaxglob.Auto, "has_met_noise", lambda *_: False)
    assert calls == calls_to_the_end() + 1


def test_a_search_that_is_opened_again_at_every_batch_equals_an_unbroken_one(tmp_path):
    def result(is_reopened):
        fun, options = noisy_by_count([]), {"checkpoint": tmp_path / "run.npz"} if is_reopened else {}
        search = jaxglob.Search(bounds=BOUNDS, max_evals=40, **options)
        while points := search.ask():
            search.tell([fun(x)[0] for x in points])
            search = jaxglob.Search(bounds=BOUNDS, max_evals=40, **options) if is_reopened else search
        return search.result()

    unbroken = result(False)
    assert unbroken.fun != unbroken.history.fun[-1] and result(True).to_dict() == unbroken.to_dict()
