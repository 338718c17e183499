"""Problems with many variables, and the parts that hold their points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.engine.archive import CAPACITY, Archive
from jaxglob.engine.ledger import Ledger
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.rows import Rows
from jaxglob.local.lanes import Lanes
from jaxglob.model.model import Outputs
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables
from jaxglob.run import compiled
from jaxglob.run.widths import LARGE
from tests.guesses import Guesses

LONG = 4096


def task_of(size, limits=(-5, 5), x0=None):
    space = Space.unpack(*read_variables(x0, [limits] * size, None, None))
    return Task(space, np.zeros(0, bool), np.zeros(()), 1, False)


@pytest.mark.parametrize(
    ("limits", "is_even"), [((-5, 5), True), ((1e-3, 1e6), False), ((-1e30, 1e30), False)]
)
def test_long_starts_are_even_only_in_an_ordinary_box(limits, is_even):
    space, unit = task_of(LONG, limits).space, np.random.default_rng(0).uniform(size=(8, LONG))
    assert np.allclose(space.spread(unit, np.arange(8)), space.from_unit(unit)) == is_even


@pytest.mark.parametrize("limits", [(-5, 5), (-1e4, 1e4), (1e-3, 1e6), (-np.inf, np.inf)])
@np.errstate(all="ignore")
def test_the_ledger_keeps_x0_against_a_distant_tie(limits):
    # After x0: a tie far away, a tie at the same place, a worse point, and a gain.
    places, values = [4, 2, 4 + 1e-9, 3, 0.01], [1, 1 - 2e-16, 1 - 2e-16, 2, 0.5]
    task = task_of(LONG, limits, np.full(LONG, 4.0))
    ledger, kept = Ledger.open(task, None), []
    for place, value in zip(places, values, strict=True):
        rows = Rows(np.full((1, LONG), place, float), None, np.ones(1, bool))
        outputs = Outputs(np.array([value], float), rows.x[:, :0], None)
        ledger = ledger.record(task, rows, outputs, np.zeros(1), np.nan)
        kept.append(ledger.x[0])
    assert kept == [4, 4, 4 + 1e-9, 4 + 1e-9, 0.01]


@pytest.mark.crossing
def test_a_large_search_compiles_at_once_and_pauses_seldom(monkeypatch):
    # Only the size of the state can now make a slice longer than one step.
    monkeypatch.setattr(compiled, "STRETCH_SECONDS", 1e-9)
    monkeypatch.setattr(compiled, "TO_COPY_A_BYTE", 1)
    slices, steps = [], compiled.CompiledStages.steps
    monkeypatch.setattr(compiled.CompiledStages, "steps", lambda *given: slices.append(None) or steps(*given))
    result = jaxglob.minimize(lambda x: jnp.sum(x**2), np.ones(LARGE), method="evolution", max_evals=600)
    assert result.nit == 30 and 1 <= len(slices) <= 4


def test_an_archive_tells_which_rows_hold_another_minimum():
    space = task_of(LONG).space
    points = np.linspace(-4, 4, CAPACITY)[:, None] * np.ones(LONG)
    full = Archive(points, np.arange(CAPACITY, dtype=float))
    # A lower twin of row 3, a new minimum, one that is too high, and none.
    x = np.stack([points[3] + 1e-6, np.full(LONG, 4.5), np.full(LONG, -4.5), points[0]])
    after, is_new = full.add_tracking(space, x, np.array([2.5, 0.5, 99, np.inf]))
    assert np.flatnonzero(is_new).tolist() == [CAPACITY - 1]
    points[3], points[-1] = x[:2]
    np.testing.assert_array_equal(after.x, points)


@pytest.mark.parametrize("solver", [jaxglob.QuasiNewton(memory=2), jaxglob.TrustRegion(memory=2)])
@np.errstate(all="ignore")
def test_an_idle_lane_keeps_its_memory(solver):
    searches, weights = Lanes.of(task_of(4), solver), np.array([1.0, 3, 7, 20])

    def advance(lanes, live):
        x, zeros = lanes.trial, np.zeros(2)
        values, gradients = x**2 @ weights, 2 * weights * x
        return searches.advance(lanes, Reply(x, live, values, zeros, x[:, :0], zeros == 0, gradients))

    lanes = searches.start(np.full((2, 4), 3.0))
    for _ in range(3):
        lanes = advance(lanes, np.array([True, True]))
    after = advance(lanes, np.array([True, False]))
    assert not np.array_equal(after.trial[0], lanes.trial[0])
    for new, old in zip(jax.tree.leaves(after), jax.tree.leaves(lanes), strict=True):
        np.testing.assert_array_equal(new[1], old[1])


def test_a_long_slice_ends_at_the_time_limit(monkeypatch):
    monkeypatch.setattr(compiled, "TO_COPY_A_BYTE", 1)
    seconds, steps = [0.0], compiled.CompiledStages.steps

    def timed_steps(stages, run, pause):
        """An evaluation takes a second."""
        for after in steps(stages, run, pause):
            seconds[0] += float(after.ledger.nfev - run.ledger.nfev)
            yield after

    monkeypatch.setattr(compiled.CompiledStages, "steps", timed_steps)
    for module in ("course", "stepped", "monitor"):
        monkeypatch.setattr(f"jaxglob.run.{module}.monotonic", lambda: seconds[0])
    options = {"method": Guesses(), "loop": "compiled", "max_evals": 10**6, "max_time": 3000}
    result = jaxglob.minimize(lambda x: jnp.sum(x**2), bounds=[(-1, 2)] * 3, **options)
    assert 3000 <= result.nfev < 3100
