"""The objective is run as it stands now, and as it is written."""

import dataclasses
import fractions
import gc
import logging
import threading
import weakref

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

import jaxglob
from jaxglob.model import recognising
from jaxglob.run.evaluation import executable
from tests.guesses import Guesses
from tests.watched import assert_same

QUICK = {"bounds": [(-5, 5)] * 2, "method": "multistart", "max_evals": 100}


@dataclasses.dataclass
class Fit:
    data: np.ndarray

    def loss(self, x):
        return jnp.sum((x - self.data) ** 2)


def test_changed_data_are_seen():
    fit = Fit(np.zeros(2))
    closure, by_args = (lambda x: fit.loss(x)), (lambda x, fit: fit.loss(x))
    for fit.data in (np.array([1.0, 2.0]), np.array([-3.0, 4.0])):
        found = [
            jaxglob.minimize(fit.loss, **QUICK).x,
            jaxglob.minimize(closure, **QUICK).x,
            jaxglob.minimize(by_args, args=(fit,), **QUICK).x,
        ]
        assert np.allclose(found, fit.data, atol=1e-4)


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["plain", "jit"])
def test_a_branch_that_is_not_taken_does_not_run(transform):
    """With a loop that never ends in that branch, the solve hangs."""
    taken = []

    def loss(x):
        jax.lax.cond(x[0] > 99, lambda: jax.debug.callback(taken.append, x), lambda: None)
        return jnp.sum((x - 1) ** 2)

    jax.block_until_ready(transform(lambda: jaxglob.minimize(loss, **QUICK | {"method": Guesses()}))())
    jax.effects_barrier()
    assert not taken


def fails_beyond(x, edge):
    return eqx.error_if(jnp.sum((x - 1) ** 2), x[0] > edge, "The solver failed.")


@pytest.mark.crossing(but="auto")
@pytest.mark.parametrize("loop", ["auto", "compiled"])
def test_a_runtime_error_at_one_point_does_not_end_the_search(loop, caplog, capfd):
    """Diffrax raises in this way at its step limit, and Lineax in the gradient of a stiff solve."""
    with pytest.warns(RuntimeWarning, match="points raised an error.*The solver failed") as caught:
        result = jaxglob.minimize(fails_beyond, args=(3.0,), loop=loop, **QUICK)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert np.allclose(result.x, 1, atol=1e-4) and 0 < result.nerr < result.nfev
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert capfd.readouterr() == ("", "")
    assert jaxglob.minimize(fails_beyond, args=(9.0,), **QUICK).nerr == 0


def test_an_accelerator_goes_on_after_an_error_with_one_wide_call_a_step(accelerator, monkeypatch):
    wide, call = [], executable.Program._call

    def counted(program, rows, group):
        wide.extend([len(group)] * program._is_wide)
        return call(program, rows, group)

    monkeypatch.setattr(executable.Program, "_call", counted)
    options = {"bounds": [(0, 4)] * 2, "method": Guesses(batch=50), "max_evals": 200, "args": (3.0,)}
    with pytest.warns(RuntimeWarning, match="points raised an error.*The solver failed"):
        found = jaxglob.minimize(fails_beyond, batch_size=50, **options)
        with jax.default_device(jax.devices("cpu")[0]):
            expected = jaxglob.minimize(fails_beyond, **options)
    assert 0 < found.nerr == expected.nerr and np.allclose(found.x, expected.x)
    assert [count for count in wide if count > 1] == [50] * 4


@pytest.mark.crossing
def test_an_accelerator_fits_an_ode_that_fails_at_some_points(accelerator):
    diffrax = pytest.importorskip("diffrax")

    def end(x):
        term, control = diffrax.ODETerm(lambda t, y, rate: rate * y**2), diffrax.PIDController(1e-6, 1e-6)
        options = {"args": x[0], "stepsize_controller": control, "max_steps": 100}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, None, 1.0, **options).ys

    with pytest.warns(RuntimeWarning, match="points raised an error"):
        fit = jaxglob.least_squares(lambda x: end(x) - np.array([1.9, 2.1]), bounds=[(0, 2)], max_evals=2000)
    assert np.allclose(fit.x, 0.5, atol=1e-4) and fit.nerr > 0 and np.isfinite(fit.stderr).all()


def test_rows_that_share_a_call_fail_one_by_one(monkeypatch):
    sizes, call = [], executable.Program._call
    monkeypatch.setattr(executable.Program, "_call", lambda *it: sizes.append(len(it[-1])) or call(*it))
    monkeypatch.setattr(executable, "THREAD_SECONDS", np.inf)

    def solve(call_seconds):
        sizes.clear()
        monkeypatch.setattr(executable, "CALL_SECONDS", call_seconds)
        with pytest.warns(RuntimeWarning, match="points raised an error"):
            options = QUICK | {"method": "cmaes", "bounds": [(0, 2)] * 2}
            return jaxglob.minimize(fails_beyond, args=(1.2,), **options), max(sizes)

    (alone, fewest), (together, most) = solve(1e-12), solve(1e6)
    assert fewest == 1 < most
    assert_same(together, alone)
    assert together.nerr == alone.nerr > 0


def test_a_callback_of_the_user_meets_each_point_once():
    seen = []

    def outside(x):
        seen.append(x)
        if x[0] > 1.2:
            raise ArithmeticError("Too far.")
        return np.sum((x - 1) ** 2)

    loss = lambda x: jax.pure_callback(outside, jax.ShapeDtypeStruct((), float), x)
    with pytest.warns(RuntimeWarning, match="Too far"):
        result = jaxglob.minimize(loss, **QUICK | {"method": "cmaes"})
    assert len(seen) == result.nfev


def test_the_error_is_raised_if_no_point_works():
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"(?s)The solver failed.*no point"):
        jaxglob.minimize(fails_beyond, args=(-9.0,), **QUICK | {"max_evals": 9})


def test_a_resumed_search_keeps_its_count_of_errors(tmp_path):
    with pytest.warns(RuntimeWarning):
        for budget in (30, 100):
            options = QUICK | {"max_evals": budget, "args": (0.0,)}
            resumed = jaxglob.minimize(fails_beyond, checkpoint=tmp_path / "run.npz", **options)
        assert_same(resumed, jaxglob.minimize(fails_beyond, **options))


def test_a_dropped_objective_is_freed():
    loss = lambda x: jnp.sum((x - 1) ** 2)
    jaxglob.minimize(loss, **QUICK)
    reference = weakref.ref(loss)
    del loss
    gc.collect()
    assert reference() is None


def test_the_programs_of_dropped_objectives_are_freed(monkeypatch):
    monkeypatch.setattr(recognising._models, "_recent", type(recognising._models._recent)(maxlen=1))
    loss = lambda x: jnp.sum((x - 1.25) ** 2)
    jaxglob.minimize(loss, **QUICK)
    model = weakref.ref(recognising._models._recent[0])
    jaxglob.minimize(lambda x: jnp.sum((x - 1.5) ** 2), **QUICK)
    gc.collect()
    assert model() is not None
    del loss
    gc.collect()
    assert model() is None


def test_changed_numbers_constraints_and_rules_are_seen():
    centre, most, slope = 0.0, 9.0, np.ones(2)

    def loss(x):
        # A new rule each time, whose closure only the derivative reads.
        square = jax.custom_jvp(lambda x: jnp.sum((x - centre) ** 2))
        square.defjvp(lambda at, step: (square(*at), jnp.sum(2 * slope * (at[0] - centre) * step[0])))
        return square(x)

    limit = jaxglob.Inequality(lambda x: x[0] - most)
    for centre, most in ((1.0, 9.0), (-2.0, 9.0), (-2.0, -3.0)):
        found = jaxglob.minimize(loss, constraints=limit, **QUICK | {"max_evals": 300}).x
        np.testing.assert_allclose(found, [min(centre, most), centre], atol=1e-4)
    one_search = QUICK | {"x0": np.zeros(2), "method": jaxglob.Multistart(starts=1)}
    for slope in (np.ones(2), np.array([1.0, 0.0])):
        assert (jaxglob.minimize(loss, **one_search).x[1] == 0) == (slope[1] == 0)


def test_a_new_lambda_with_new_data_compiles_nothing(compilations):
    def fit(data):
        return jaxglob.minimize(lambda x: fails_beyond(x - data, 99.0) + jax.nn.relu(x[0] - 9), **QUICK).x

    fit(np.zeros(2))
    with compilations() as seen:
        np.testing.assert_allclose(fit(np.array([1.0, 2.0])), [2, 3], atol=1e-4)
    assert seen == []


def test_a_new_callback_is_the_one_that_is_called():
    def fit(centre):
        shape = jax.ShapeDtypeStruct((), float)
        loss = lambda x: jax.pure_callback(lambda x: np.sum((np.asarray(x) - centre) ** 2), shape, x)
        return jaxglob.minimize(loss, **QUICK)

    for centre in (1.0, 2.0):
        np.testing.assert_allclose((result := fit(centre)).x, centre, atol=1e-4)
    assert (result.jac_mode, result.jac_price) == ("2-point", 3)


def test_a_jitted_function_keeps_the_caching_of_jax():
    centre = 1.0
    loss = jax.jit(lambda x: jnp.sum((x - centre) ** 2))
    jaxglob.minimize(loss, **QUICK)
    centre = 2.0
    np.testing.assert_allclose(jaxglob.minimize(loss, **QUICK).x, 1, atol=1e-4)
    recognising._models.cache_clear()  # as jax.clear_caches does, which would slow all later tests
    loss.clear_cache()
    np.testing.assert_allclose(jaxglob.minimize(loss, **QUICK).x, 2, atol=1e-4)


def newton_root(x):
    """The square root of x, by a loop that has no reverse mode."""
    return jax.lax.while_loop(lambda y: jnp.abs(y**2 - x) > 1e-13, lambda y: (y + x / y) / 2, x + 1)


def test_forward_mode_is_chosen_where_reverse_fails():
    loss = lambda x: (newton_root(x[0] + 6) - 2) ** 2 + x[1] ** 2
    result = jaxglob.minimize(loss, **QUICK)
    assert result.jac_mode == "forward" and result.nfev == result.njev
    np.testing.assert_allclose(result.x, [-2, 0], atol=1e-4)
    assert jaxglob.minimize(lambda x: jnp.sum(x**2), **QUICK).jac_mode == "reverse"


def test_a_checkpointed_adjoint_gives_way_to_differences_for_few_variables():
    def loss(x):
        term = diffrax.ODETerm(lambda _, y, rate: -rate * y)
        return (diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.1, 1.0, args=x.sum()).ys[0] - 0.5) ** 2

    def choice(fun, size):
        result = jax.eval_shape(lambda: jaxglob.minimize(fun, np.zeros(size), method=Guesses()))
        return result.jac_mode, result.jac_price

    assert choice(loss, 4) == ("2-point", 5) and choice(loss, 40) == ("reverse", 24)
    assert choice(lambda x: loss(np.ones(2)) * x.sum(), 4) == ("reverse", 1)


def test_costly_rows_are_shared_among_threads_with_the_same_result(monkeypatch, compilations):
    loss = lambda x: (newton_root(x[0] + 6) - 2) ** 2 + x[1] ** 2
    monkeypatch.setattr("jaxglob.run.cores.count", lambda: 1)
    # With "auto", one thread alone would first look at the derivative.
    alone = jaxglob.minimize(loss, jac="forward", **QUICK)

    # The first row of each thread waits for the other's, so it cannot pass with one.
    meeting, met = threading.Barrier(2, timeout=60), set()

    def clock():
        if threading.get_ident() not in met:
            met.add(threading.get_ident())
            meeting.wait() if len(met) <= 2 else None
        return 0.0

    monkeypatch.setattr("jaxglob.run.cores.count", lambda: 2)
    monkeypatch.setattr(executable, "THREAD_SECONDS", -1)
    monkeypatch.setattr(executable, "perf_counter", clock)
    # Other threads do not see this setting, and must not compile for their own.
    with jax.default_matmul_precision("highest"), compilations() as seen:
        assert_same(jaxglob.minimize(loss, jac="forward", **QUICK), alone)
    assert len(met) >= 2 and len(seen) == 1


TIMES = np.linspace(0, 10, 40)
TABLE = pd.DataFrame({"t": TIMES, "y": 2 * TIMES + 1})
ARRAY = xarray.DataArray(TIMES, dims="t")


class Line(eqx.Module):
    times: jax.Array
    count: int
    link: object


@pytest.mark.parametrize(
    ("misfit", "args"),
    [
        (lambda p, t, y: p[0] * t + p[1] - y, (TABLE.t, TABLE.y)),
        (jax.jit(lambda p, t, y: p[0] * t + p[1] - y), (TABLE.t, TABLE.y)),
        (lambda p, t, y: y - t * p[0] - p[1], (ARRAY, 2 * ARRAY + 1)),
        (lambda p, table: p[0] * table["t"].values + p[1] - table.y.to_numpy(), (TABLE,)),
        (lambda p, table: p[0] * jnp.abs(table["t"]) + p[1] - table.y / table.y.max() * 21, (TABLE,)),
        (lambda p, t, count: (p[0] * t + p[1] - 2 * np.abs(t) - 1)[:count], (TIMES, 9)),
        (
            lambda p, line: (p[0] * line.link(line.times) + p[1] - 2 * line.times - 1)[: line.count],
            (Line(jnp.asarray(TIMES), 9, jnp.abs),),
        ),
    ],
    ids=["series", "jitted", "xarray", "methods", "both", "numpy and a shape", "module"],
)
def test_data_as_people_hold_them(misfit, args):
    result = jaxglob.minimize(lambda p, *args: jnp.sum(misfit(p, *args) ** 2), args=args, **QUICK)
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-5)


def test_the_argument_that_cannot_be_traced_is_named():
    matrix = scipy.sparse.csr_array(np.eye(2))
    with pytest.raises(TypeError, match=r"args\[1\] is a csr_array"):
        jaxglob.minimize(lambda x, a, b: a * jnp.sum(b.multiply(x)), args=(1.0, matrix), **QUICK)
    with pytest.raises(TypeError, match=r"args\[1\]\['count'\].*outer jit"):
        loss = lambda x, a, b: a * jnp.sum(x * jnp.ones(b["count"]))
        jax.jit(lambda count: jaxglob.minimize(loss, args=(1.0, {"count": count}), **QUICK))(2)
    with pytest.raises(TypeError, match=r"pandas.*args="):
        jaxglob.minimize(lambda x: jnp.sum(x[0] * TABLE.t), **QUICK)


@pytest.mark.parametrize("penalty", [10**20, 10**400, fractions.Fraction(1000, 3), np.array(10**20), True])
def test_any_python_number_from_a_black_box(penalty):
    loss = jaxglob.blackbox(lambda x: penalty if x[0] < -1 else np.sum((x - 0.4) ** 2))
    np.testing.assert_allclose(jaxglob.minimize(loss, **QUICK).x, 0.4, atol=1e-4)
