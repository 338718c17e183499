"""The forms that spare copies of long rows give what the plain ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxglob.engine.arrays import combination, dot
from jaxglob.engine.large import LONG, largest_size, spread
from jaxglob.model.duplicates import WIDE
from jaxglob.model.fusion import isolated
from jaxglob.model.switch import steers_kernels

import jaxglob
from jaxglob.engine.archive import CAPACITY, Archive
from jaxglob.engine.ledger import Ledger
from jaxglob.engine.protocol import Reply, Task
from jaxglob.engine.rows import Rows
from jaxglob.local import damped_step
from jaxglob.local.lanes import Lanes, searching
from jaxglob.local.levenberg_marquardt import LevenbergMarquardt
from jaxglob.methods.hics.simplex import Simplex
from jaxglob.methods.vns.interruption import Interruption
from jaxglob.model.model import Outputs
from jaxglob.problem.space import Space
from jaxglob.problem.variables import read_variables
from jaxglob.run import switching
from jaxglob.run.compiled import CompiledLoop


def task_of(size, on_accelerator=False, widest=None, limits=(-5, 5), x0=None):
    space = jax.jit(Space.unpack, static_argnums=0)(*read_variables(x0, [limits] * size, None, None))
    return Task(space, np.zeros(0, bool), jnp.zeros(()), 1, on_accelerator, widest=widest)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_largest_size_is_exact_and_keeps_nan(dtype):
    rows = np.random.default_rng(0).normal(size=(5, LONG)).astype(dtype)
    rows[1, 7], rows[2, 9], rows[2, 3], rows[3, 5], rows[4] = -np.inf, -np.nan, np.inf, -9, -0.0
    np.testing.assert_array_equal(jax.jit(isolated(largest_size))(rows), np.abs(rows).max(axis=1))


def test_long_reductions_become_loops_of_their_own_and_keep_their_values():
    def reductions(rows):
        return rows.min(axis=1), rows.max(), (rows > 0).all(axis=1), (rows > 8).any(axis=1), rows.max(axis=0)

    rows = np.random.default_rng(0).normal(size=(3, LONG))
    rows[0], rows[1, -1] = 1 + np.abs(rows[0]), 9
    program = jax.jit(isolated(reductions))
    jax.tree.map(np.testing.assert_array_equal, program(rows), reductions(rows))
    assert ("twice" in program.lower(rows).as_text()) == steers_kernels()


def test_products_of_long_rows():
    rows, weights = np.random.default_rng(0).normal(size=(3, LONG + 1)), np.array([2.0, -3, 0.5])
    np.testing.assert_allclose(jax.jit(combination)(weights, rows), weights @ rows, atol=1e-13)
    assert jax.jit(dot)(rows[0], rows[1]) == pytest.approx(rows[0] @ rows[1], abs=1e-10)
    np.testing.assert_array_equal(jax.jit(jax.grad(dot))(rows[0], rows[1]), rows[1])
    rows[0, -1] = np.nan
    assert np.isnan(jax.jit(dot)(rows[0], rows[1]))


@pytest.mark.parametrize(
    ("limits", "is_even"), [((-5, 5), True), ((1e-3, 1e6), False), ((-1e30, 1e30), False)]
)
def test_long_starts_are_spread_as_short_ones_are(limits, is_even):
    task, unit = task_of(LONG, limits=limits), np.random.default_rng(0).uniform(size=(8, LONG))
    turns = np.arange(8, dtype=np.int32)
    x = jax.jit(lambda unit: spread(task, unit, turns))(unit)
    np.testing.assert_allclose(x, jax.jit(task.space.spread)(unit, turns), rtol=1e-9)
    assert np.allclose(x, task.space.from_unit(unit)) == is_even


@pytest.mark.parametrize("limits", [(-5, 5), (-1e4, 1e4), (1e-3, 1e6), (-np.inf, np.inf)])
def test_a_ledger_that_skips_work_records_the_same(limits):
    # After x0: a tie far away, a tie at the same place, a worse point, and two gains.
    points = np.array([4, 2, 4 + 1e-9, 3, 0.01, 500 if limits[1] > 500 else 1])[:, None] * np.ones(LONG)
    values = np.array([1, 1 - 2e-16, 1 - 2e-16, 2, 0.5, 0.1])

    def ledgers(on_accelerator):
        task = task_of(LONG, on_accelerator, limits=limits, x0=points[0])

        def record(ledger, entry):
            x, value = (part[None] for part in entry)
            rows, outputs = Rows(x, None, jnp.ones(1, bool)), Outputs(value, x[:, :0], None)
            return (ledger.record(task, rows, outputs, jnp.zeros(1), jnp.nan),) * 2

        return jax.jit(lambda: jax.lax.scan(record, Ledger.open(task, None), (points, values))[1])()

    skipping = ledgers(False)
    # Outside a branch XLA may divide by a constant through its reciprocal.
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-15), skipping, ledgers(True))
    assert skipping.x[1, 0] == 4 and skipping.x[2, 0] > 4


def test_a_long_descent_takes_the_same_steps_with_an_accelerators_branches():
    rng = np.random.default_rng(0)
    centre, weights, start = rng.normal(0, 2, LONG), rng.uniform(1, 30, LONG), rng.uniform(-1, 1, (1, LONG))

    def path(on_accelerator):
        searches = Lanes.of(task_of(LONG, on_accelerator), jaxglob.QuasiNewton(first_step=20, memory=3))
        both = jax.vmap(jax.value_and_grad(lambda x: jnp.sum(weights * jnp.sqrt(0.1 + (x - centre) ** 2))))

        def advance(lanes, _):
            x, zeros = lanes.trial, jnp.zeros(1)
            values, gradients = both(x)
            lanes = searches.advance(
                lanes, Reply(x, zeros == 0, values, zeros, x[:, :0], zeros == 0, gradients)
            )
            return lanes, (lanes.trial, lanes.value[0])

        return jax.jit(lambda: jax.lax.scan(advance, searches.start(start), length=20)[1])()

    (trials, values), (wanted, _) = path(False), path(True)
    assert (np.diff(values) == 0).any() and (np.abs(trials) == 5).any()
    np.testing.assert_allclose(trials, wanted, atol=1e-6)


@pytest.mark.crossing
def test_a_wide_search_has_the_same_bits_in_both_loops_and_pauses_seldom(monkeypatch):
    shift = np.random.default_rng(0).uniform(-2, 2, WIDE)

    def solve(loop):
        bounds = jaxglob.Bounds(np.full(WIDE, -5.0), np.full(WIDE, 5.0))
        return jaxglob.minimize(ripples, bounds=bounds, args=(shift,), max_evals=150, loop=loop)

    def ripples(x, shift):
        return jnp.sum((x - shift) ** 2 - jnp.cos(3 * (x - shift)))

    stepped, whole = solve("python"), solve("compiled")
    assert whole.nit > 1
    if steers_kernels():
        np.testing.assert_array_equal(stepped.x, whole.x)

    # Only the size of the state can now make a slice longer than one step.
    slices, run = [], CompiledLoop._slice
    monkeypatch.setattr(switching, "STRETCH_SECONDS", 1e-9)
    monkeypatch.setattr(switching, "PAUSE_BYTES_A_SECOND", 1)
    monkeypatch.setattr(CompiledLoop, "_slice", lambda *given: slices.append(None) or run(*given))
    np.testing.assert_array_equal(solve("compiled").x, whole.x)
    assert len(slices) <= 3


@pytest.mark.parametrize("size", [2, LONG])
def test_an_archive_tells_which_rows_hold_another_minimum(size):
    space = task_of(size).space
    points = np.linspace(-4, 4, CAPACITY)[:, None] * np.ones(size)
    full = Archive(points, np.arange(CAPACITY, dtype=float))
    # A lower twin of row 3, a new minimum, one that is too high, and none.
    x = np.stack([points[3] + 1e-6, np.full(size, 4.5), np.full(size, -4.5), points[0]])
    after, is_new = jax.jit(
        lambda full: full.add_tracking(space, jnp.array(x), jnp.array([2.5, 0.5, 99, np.inf]))
    )(full)
    assert np.flatnonzero(is_new).tolist() == [CAPACITY - 1]
    points[3], points[-1] = x[:2]
    np.testing.assert_array_equal(after.x, points)


@pytest.mark.parametrize("solver", [jaxglob.QuasiNewton(memory=2), jaxglob.TrustRegion(memory=2)])
def test_an_idle_lane_keeps_its_memory(solver):
    searches, weights = Lanes.of(task_of(4, on_accelerator=True), solver), np.array([[1.0, 3, 7, 20]])

    @jax.jit
    def advance(lanes, live):
        x, zeros = lanes.trial, jnp.zeros(2)
        values, gradients = jnp.sum(weights * x**2, axis=1), 2 * weights * x
        return searches.advance(lanes, Reply(x, live, values, zeros, x[:, :0], zeros == 0, gradients))

    lanes = jax.jit(searches.start)(np.full((2, 4), 3.0))
    for _ in range(3):
        lanes = advance(lanes, np.array([True, True]))
    after = advance(lanes, np.array([True, False]))
    assert not np.array_equal(after.memory[0].steps[0], lanes.memory[0].steps[0])
    for new, old in zip(jax.tree.leaves(after), jax.tree.leaves(lanes), strict=True):
        np.testing.assert_array_equal(new[1], old[1])


@pytest.mark.parametrize("size", [LONG, LONG + 3])
def test_a_long_simplex_is_regular(size):
    # Some sines are near 1, so that the chain of rotations reaches far.
    angles = np.pi / 2 + np.random.default_rng(0).normal(size=size) * np.where(np.arange(size) < 9, 1, 1e-3)
    vertices = np.asarray(jax.jit(lambda angles: Simplex.rotated(angles).vertices(size - 3, 4))(angles))
    np.testing.assert_allclose(vertices @ vertices.T, np.eye(4) * (1 + 1 / size) - 1 / size, atol=1e-9)


def test_vns_knows_the_listed_minima_of_a_long_problem():
    task = task_of(LONG)

    @jax.jit
    def is_near(x):
        state = jaxglob.VNS(starts=1, neighbours=1).init(task, jnp.zeros(2, np.uint32))
        minima = state.minima.add_all(task.space, x[:2], jnp.array([2.0, 1.0]))
        return Interruption(1.0, 0, 0, 0)._is_near_a_minimum(task, state._replace(minima=minima), x + 1e-3)

    # The empty rows are at zero.
    assert is_near(np.array([[1.0], [2], [3], [0]]) * np.ones(LONG)).tolist() == [True, True, False, False]


@pytest.mark.parametrize(("widest", "lanes"), [(None, 64), (16, 16), (1, 5)])
def test_vns_narrows_on_an_accelerator_but_keeps_the_papers_neighbours(widest, lanes):
    task = task_of(2, True, widest)
    state = jax.eval_shape(lambda key: jaxglob.VNS().init(task, key), np.zeros(2, np.uint32))
    assert len(state.lanes.x) == lanes


@pytest.mark.crossing
def test_a_fit_takes_the_same_steps_with_an_accelerators_branches(monkeypatch):
    # An accelerator cuts the damping short, which gives another step. Here it has rounds enough to finish.
    monkeypatch.setattr(damped_step, "VERY_FEW", 10)

    def misfit(x):
        return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def path(on_accelerator):
        searches = Lanes.of(task_of(2, on_accelerator), LevenbergMarquardt())

        def advance(lanes, _):
            x, zeros = lanes.trial, jnp.zeros(len(starts))
            r, jacobian = jax.vmap(misfit)(x), jax.vmap(jax.jacfwd(misfit))(x)
            slopes = 2 * jnp.einsum("lr,lri->li", r, jacobian), None, 2 * jacobian.mT @ jacobian
            reply = Reply(x, searching(lanes), jnp.sum(r**2, axis=1), zeros, x[:, :0], zeros == 0, *slopes)
            lanes = searches.advance(lanes, reply)
            return lanes, (lanes.trial, lanes.memory.attempt.detours)

        return jax.jit(lambda: jax.lax.scan(advance, searches.start(starts), length=8)[1])()

    starts = np.random.default_rng(0).uniform(-5, 5, (16, 2))
    (trials, detours), (wanted, _) = path(True), path(False)
    assert detours.any()
    np.testing.assert_allclose(trials, wanted, atol=1e-6)
