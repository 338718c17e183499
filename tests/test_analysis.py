import csv
import dataclasses
import io
import json
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import binomtest

import jaxglob
from jaxglob import analysis, suites

RASTRIGIN = suites.get("rastrigin")
SOLVERS = {"long": {"max_evals": 600}, "_$short^$": {"max_evals": 40}}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def compared():
    with jax.enable_x64(True):
        return analysis.compare(["rastrigin"], SOLVERS, 12, method="multistart", key=5)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def made_up_runs(nfev, hits, label="solver", problem=RASTRIGIN):
    hits, results = np.array(hits, float), SimpleNamespace(nfev=np.array(nfev))
    return analysis.Runs(problem, label, np.arange(len(hits)), results, ~np.isnan(hits), hits, hits, hits, 0)


def test_runs_replay_and_a_budget_of_the_first_hit_suffices(compared):
    runs = compared[0]
    assert runs.keys.tolist() == list(range(5, 17))
    assert 0 < runs.success_rate < 1
    for key, success, nfev, hit in zip(runs.keys, runs.success, runs.nfev, runs.nfev_to_hit, strict=True):
        result = jax.device_get(RASTRIGIN.minimize(method="multistart", key=key, max_evals=600))
        assert (result.fun <= 1e-4, result.nfev, np.isnan(hit)) == (success, nfev, not success)
        if success:
            within = [
                RASTRIGIN.minimize(method="multistart", key=key, max_evals=n).fun for n in (hit, hit / 2 // 1)
            ]
            assert within[0] <= 1e-4 < within[1]


def test_runs_that_stop_at_the_target_or_skip_the_replay(compared):
    options = {"method": "multistart", "key": 5, "max_evals": 600, "first_hit": False}
    stopped = analysis.repeat(RASTRIGIN, 12, target=RASTRIGIN.target, **options)
    np.testing.assert_array_equal(stopped.nfev_to_hit, compared[0].nfev_to_hit)
    skipped = analysis.repeat("rastrigin", 12, **options)
    assert (skipped.label, skipped.mean_nfev) == ("multistart", compared[0].mean_nfev)
    with pytest.raises(ValueError, match="first_hit=True"):
        analysis.performance_profile([skipped], "ert")


def test_the_slowest_run_is_timed_again_without_a_change_of_results(compared, monkeypatch):
    keys, minimize = [], suites.Problem.minimize
    monkeypatch.setattr("jaxglob.analysis.repeats._MAY_HAVE_COMPILED", 0)
    monkeypatch.setattr(
        suites.Problem, "minimize", lambda *a, **k: keys.append(k["key"]) or minimize(*a, **k)
    )
    runs = analysis.repeat(RASTRIGIN, 2, method="multistart", key=5, max_evals=40, first_hit=False)
    assert keys in ([5, 5, 6, 5], [5, 5, 6, 6])
    np.testing.assert_array_equal(runs.results.fun, compared[1].results.fun[:2])


def test_every_run_keeps_constraints_from_an_iterator():
    limits = iter([jaxglob.Inequality(lambda x: 2 - x)])
    for runs in analysis.compare([RASTRIGIN], SOLVERS, 2, method="multistart", constraints=limits):
        assert runs.results.fun.min() > 7


def test_a_loose_target_does_not_loosen_success():
    runs = analysis.repeat(RASTRIGIN, 3, method="multistart", target=1e3)
    assert runs.results.success.all() and runs.success_rate == 0


@pytest.mark.crossing
def test_vectorised_runs_agree_with_single_ones(compared):
    runs = analysis.repeat(RASTRIGIN, 12, method="multistart", key=5, max_evals=600, vectorize=True)
    np.testing.assert_array_equal(runs.success, compared[0].success)
    np.testing.assert_allclose(runs.nfev_to_hit, compared[0].nfev_to_hit, rtol=0.1)


def test_without_a_known_minimum_all_solvers_are_judged_by_the_best_of_any(compared):
    mine = suites.Problem("mine", RASTRIGIN.fun, -5, 6, dim=2)
    judged = analysis.compare([mine], SOLVERS, 12, method="multistart", key=5)
    for ours, known in zip(judged, compared, strict=True):
        assert ours.problem.f_star == pytest.approx(0, abs=1e-10)
        np.testing.assert_array_equal(ours.success, known.success)


def test_statistics_of_a_worked_example():
    runs = made_up_runs([100, 200, 400, 300], [10, 30, np.nan, np.nan])
    assert (runs.success_rate, runs.mean_nfev, runs.mean_nfev_to_hit, runs.ert) == (0.5, 150, 20, 370)
    failed = made_up_runs([100], [np.nan])
    assert failed.ert == np.inf and np.isnan(failed.mean_nfev)


@pytest.mark.parametrize("successes", [0, 1, 13, 20])
def test_the_interval_is_wilsons(successes):
    runs = made_up_runs([1] * 20, [1] * successes + [np.nan] * (20 - successes))
    expected = binomtest(successes, 20).proportion_ci(0.9, "wilson")
    assert runs.success_interval(0.9) == pytest.approx(tuple(expected))


def test_a_profile_counts_ties_failures_and_problems_that_nobody_solves():
    profile = analysis.performance_profile({"a": [10, 30, 5, None], "b": [20, np.nan, 5, np.inf]})
    assert profile.ratios["b"].tolist() == [2, np.inf, 1, np.inf]
    assert profile.fraction("a", 1) == 0.75
    assert profile.fraction("b", [1, 1.99, 2, np.inf]).tolist() == [0.25, 0.25, 0.5, 0.5]


def test_a_profile_pairs_runs_by_problem_in_any_order():
    other = suites.get("rc")
    runs = [
        made_up_runs([10], [1], "a"),
        made_up_runs([60], [1], "b", other),
        made_up_runs([30], [1], "a", other),
        made_up_runs([5], [np.nan], "b"),
    ]
    assert analysis.performance_profile(runs).ratios["b"].tolist() == [np.inf, 2]
    with pytest.raises(ValueError, match="is missing"):
        analysis.performance_profile(runs[:3])


def test_tables_keep_text_as_text_and_numbers_as_numbers():
    rows = [
        {"name": "=1+1", "f": -1.5},
        {"name": "a|*b*\r<i>_c_ d_e", "f": np.float64("nan"), "@n": np.int32(3)},
    ]
    assert list(csv.reader(io.StringIO(analysis.table(rows, "csv")))) == [
        ["name", "f", "'@n"],
        ["'=1+1", "-1.5", ""],
        [rows[1]["name"], "", "3"],
    ]
    assert json.loads(analysis.table(rows, "json"))[1] == {"name": rows[1]["name"], "f": None, "@n": 3}
    assert analysis.table(rows, columns=["f", "name"]).splitlines() == [
        r"|    f | name                    |",
        r"| ---: | ----------------------- |",
        r"| -1.5 | =1+1                    |",
        r"|    - | a\|\*b\* \<i\>\_c\_ d_e |",
    ]


def test_the_profile_plot_draws_the_fractions_with_literal_labels(ax):
    analysis.plot_profile(analysis.performance_profile({"_a": [1, 4], r"$\b$": [2, 1]}), ax=ax)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a", r"$\b$"]
    assert ax.lines[0].get_xydata()[:3].tolist() == [[1, 0.5], [2, 0.5], [4, 1]]


def test_the_convergence_plot_falls_to_the_median_result(compared, ax):
    analysis.plot_convergence(compared, ax=ax)
    medians = ax.lines[1].get_ydata()
    assert np.all(medians[1:] <= medians[:-1])
    assert medians[-1] == np.sort(compared[1].results.fun)[5]


def test_the_landscape_marks_the_minima(ax):
    result = RASTRIGIN.minimize(method="multistart")
    problem = dataclasses.replace(RASTRIGIN, constraints=(jaxglob.Inequality(lambda x: x - 4),))
    analysis.plot_landscape(problem, result, resolution=20, ax=ax)
    marks = np.concatenate([marks.get_offsets() for marks in ax.collections[-2:]])
    np.testing.assert_array_equal(marks, np.asarray(result.minima.x)[: int(result.minima.count)])
    assert (ax.get_xlim(), ax.get_ylim()) == ((-5, 6), (-5, 6))


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxglob\[plot\]"):
        analysis.plot_landscape(RASTRIGIN)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: analysis.repeat("rc", 0), "at least 1"),
        (lambda: analysis.compare(["rc"], ["vns"]), "map labels to options"),
        (lambda: analysis.performance_profile({"a": [1, 2], "b": [1]}), "one cost a problem"),
        (lambda: analysis.performance_profile({"a": [0]}), "must be positive"),
        (lambda: analysis.table([{"a": 1}], "xls"), "markdown, csv, json"),
        (lambda: analysis.table([{"a": 1}], columns=["b"]), "No row has the column 'b'"),
        (lambda: analysis.plot_landscape(suites.get("h3")), "needs 2 variables"),
    ],
)
def test_mistakes_name_their_fix(mistake, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        mistake()
