import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxglob
from jaxglob import suites
from jaxglob.proof import branching, proving
from jaxglob.proof.branching import Tree
from jaxglob.proof.reading import read

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.1, 30)
Y = 2 * np.sin(7 * T) + NOISE
BOUNDS = [(0, 5), (0, 20)]


def wave(x):
    return x[0] * jnp.sin(x[1] * T) - Y


def peaks(xp, x):
    return sum(x[k] * xp.exp(-0.5 * ((T - x[k + 1]) / x[k + 2]) ** 2) for k in (0, 3))


MODELS = {
    "wave": (lambda xp, x: x[0] * xp.sin(x[1] * T + x[2]), [2, 7, 0.4], [(0, 5), (0, 20), (-3.2, 3.2)]),
    "peaks": (peaks, [3, 1, 0.3, 5, 2.7, 0.2], [(0, 50), (0, 2), (0.05, 2), (0, 50), (2, 4), (0.05, 2)]),
    "poles": (
        lambda xp, x: x[0] * T / (x[1] + T + x[2] * T**2),
        [9, 0.7, 0.4],
        [(-50, 50), (-9, 9), (-9, 9)],
    ),
    "width from zero": (
        lambda xp, x: x[0] / x[2] * xp.exp(-(((T - x[1]) / x[2]) ** 2)),
        [2, 1.3, 0.5],
        [(0, 20), (0, 4), (0, 5)],
    ),
    "power": (lambda xp, x: x[0] * (T + x[1]) ** x[2], [2, 0.5, 1.5], [(0, 10), (0, 5), (-3, 3)]),
}


def simulated(name):
    """The tree of a model, its minimiser as SciPy finds it, and the value there."""
    model, truth, bounds = MODELS[name]
    y, (lower, upper) = model(np, np.array(truth)) + NOISE, np.array(bounds, float).T
    fit = scipy.optimize.least_squares(lambda x: model(np, x) - y, truth, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    tape = read(jax.make_jaxpr(lambda x: model(jnp, x) - y)(lower), [], lower, upper)
    return Tree(tape, lower, upper, np.zeros(len(truth), bool)), fit.x[:, None], 2 * fit.cost


@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_a_true_claim_is_proven(name):
    tree, _, value = simulated(name)
    tree.cut = value * (1 - 1e-6)
    while tree.has_work and tree.count < 20_000:
        tree.advance(lambda points: None, lambda: False)
    assert tree.lower_bound == tree.cut


@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_a_claim_that_is_false_by_twice_the_gap_never_loses_the_minimiser(name):
    tree, minimiser, value = simulated(name)
    tree.cut = value * (1 + 2e-6) * (1 - 1e-6)
    for _ in range(100):
        tree.advance(lambda points: None, lambda: False)
        assert ((tree.open.lo <= minimiser) & (minimiser <= tree.open.hi)).all(axis=0).any()
        assert tree.lower_bound <= value
        if tree.lower_bound > value * (1 - 1e-9):
            return
    pytest.fail("The boxes never closed in on the minimiser.")


def test_a_search_and_its_proof(capsys):
    proof = jaxglob.prove(wave, bounds=BOUNDS, progress=True)
    fit = scipy.optimize.least_squares(lambda x: x[0] * np.sin(x[1] * T) - Y, [2, 7])
    assert proof.proven and proof.open_variables == {}
    assert proof.x == pytest.approx(fit.x) and proof.fun == pytest.approx(2 * fit.cost)
    assert proof.fun * (1 - 1e-6) <= proof.lower_bound < proof.fun
    assert "bound=" in capsys.readouterr().err and "Proven" in repr(pickle.loads(pickle.dumps(proof)))


def test_a_local_minimum_is_replaced():
    proof = jaxglob.prove(wave, [0.3, 15.0], bounds=BOUNDS)
    assert proof.proven and proof.x[1] == pytest.approx(7, abs=0.02) and "found this point" in proof.message


def test_a_needle_is_found():
    def needle(x):
        return jnp.stack([x[0] - 0.2, x[1] - 0.1, 2 - 1.5 * jnp.exp(-jnp.sum((x - 0.7312) ** 2) / 1e-18)])

    proof = jaxglob.prove(needle, bounds=[(0, 1)] * 2)
    assert proof.proven and proof.fun < 1 and np.abs(proof.x - 0.7312).max() < 1e-9


def test_false_derivatives_mislead_no_proof():
    @jax.custom_jvp
    def sine(x):
        return jnp.sin(x)

    sine.defjvp(lambda x, dx: (jnp.sin(x[0]), 0 * dx[0]))
    proof = jaxglob.prove(
        lambda x: jax.lax.stop_gradient(x[0]) * sine(x[1] * T) - Y, [0.3, 15.0], bounds=BOUNDS
    )
    assert proof.proven and proof.x[1] == pytest.approx(7, abs=0.02)


def test_names_args_aux_logarithms_and_a_fixed_variable():
    def residuals(p, t, y):
        model = p["top"] * t / (p["half"] + t) + jax.scipy.special.gammaln(p["shape"])
        return {"all": model - y}, jnp.sort(model)

    bounds = {"top": (0, 100), "half": (0, 1e3), "shape": (2, 2)}
    y = 9 * T / (0.7 + T) + NOISE
    proof = jaxglob.prove(residuals, bounds=bounds, args=(T, y), has_aux=True, log_scale={"half": True})
    assert proof.proven and proof.x == pytest.approx({"top": 9, "half": 0.7, "shape": 2}, rel=0.05)


@pytest.mark.parametrize("is_whole", [True, False])
def test_a_jump(is_whole):
    t = np.arange(30.0)
    y = 1.5 * (t > 11) + 5 * NOISE
    least = min(np.sum(y[: k + 1] ** 2) + np.var(y[k + 1 :]) * (29 - k) for k in range(29))
    proof = jaxglob.prove(
        lambda x: jnp.where(t > x[0], x[1], 0.0) - y,
        [25.0, 1.0],
        bounds=[(0, 28), (-5, 5)],
        integrality=[is_whole, False],
    )
    assert proof.proven and proof.lower_bound <= least == pytest.approx(proof.fun)


def test_points_that_are_nan_do_not_count():
    # With the root taken as 0 where it is NaN, an onset at 1 would fit far better.
    y = np.sqrt(np.maximum(T - 1, 0)) + NOISE
    proof = jaxglob.prove(lambda x: x[1] * jnp.sqrt(T + 0.01 - x[0]) - y, bounds=[(-3, 3), (0, 5)], gap=1e-4)
    assert proof.proven and proof.x[0] <= 0.01


@pytest.mark.crossing(but="curve")
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] * jnp.exp(-x[1] * T) - 2.3 * np.exp(-0.7 * T),
        lambda x: jnp.stack([x[0] + x[1], x[0] ** 2]),
    ],
    ids=["curve", "origin"],
)
def test_an_exact_fit(fun):
    proof = jaxglob.prove(fun, bounds=[(-1, 5), (-2, 3)])
    assert proof.proven and proof.lower_bound == 0 and proof.fun < 1e-28


def test_residuals_that_rounding_has_swamped_are_no_exact_fit():
    y = T + NOISE
    proof = jaxglob.prove(lambda x: (x[0] * T + 1e16) - 1e16 - y, bounds=[(0, 2)], max_time=0)
    assert not proof.proven


def test_a_gap_finer_than_the_digits_is_not_claimed():
    proof = jaxglob.prove(wave, [2.0, 7.0], bounds=BOUNDS, gap=1e-15, max_time=0)
    assert not proof.proven and proof.lower_bound < proof.fun


def test_out_of_time_it_names_the_variables_that_kept_boxes_open(monkeypatch):
    monkeypatch.setattr(proving, "monotonic", itertools.count().__next__)
    proof = jaxglob.prove(wave, [2.0, 7.0], bounds=[(0, 5), (0, 1e6)], max_time=6)
    assert not proof.proven and proof.lower_bound < proof.fun and proof.boxes > 0
    assert next(iter(proof.open_variables)) == "x[1]" and "time ran out" in proof.message


def test_memory_is_capped(monkeypatch):
    monkeypatch.setattr(branching, "BOX_BYTES", 10_000)
    proof = jaxglob.prove(wave, [2.0, 7.0], bounds=[(0, 5), (0, 1e6)])
    assert not proof.proven and "memory" in proof.message


@pytest.mark.parametrize("calls", [0, 2])
def test_ctrl_c_loses_no_box(monkeypatch, calls):
    bound_boxes, count = branching.bound_boxes, itertools.count()

    def interrupted(*arguments):
        if next(count) == calls:
            raise KeyboardInterrupt
        return bound_boxes(*arguments)

    monkeypatch.setattr(branching, "bound_boxes", interrupted)
    proof = jaxglob.prove(wave, [0.3, 15.0], bounds=BOUNDS)
    assert not proof.proven and "interrupted" in proof.message and proof.lower_bound < np.sum(NOISE**2) / 2


def test_with_x64_off_it_computes_in_float64():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        t, y = jnp.asarray(T), jnp.asarray(Y)
        proof = jaxglob.prove(lambda x: x[0] * jnp.sin(x[1] * t) - y, jnp.array([1.0, 3.0]), bounds=BOUNDS)
        exact = np.sum((proof.x[0] * np.sin(proof.x[1] * np.float64(t)) - np.float64(y)) ** 2)
        assert proof.proven and proof.fun == pytest.approx(exact, rel=1e-12)
        held = T + 1
        with pytest.raises(ValueError, match="needs float64"):
            jaxglob.prove(jax.jit(lambda x: x * held), bounds=[(0, 1)])


@pytest.mark.crossing
def test_with_x64_off_the_users_arrays_keep_their_digits_and_stay_usable():
    t, y = T.copy(), Y.copy()

    def residuals(x, y):
        return x[0] * jnp.sin(x[1] * t) - y

    with jax.enable_x64(False):
        held = jax.jit(lambda x: x * y)
        held(1.0)
        proof = jaxglob.prove(residuals, [2.0, 7.0], bounds=BOUNDS, args=(y,))
        exact = np.sum((proof.x[0] * np.sin(proof.x[1] * t) - y) ** 2)
        assert proof.proven and proof.fun == pytest.approx(exact, rel=1e-12)
        assert jax.jit(residuals)(proof.x, y).dtype == np.float32


def called_back(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential")


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x: jax.scipy.special.gammaln(x), r"'lgamma'.*test_proof.py"),
        (lambda x: jax.lax.while_loop(lambda c: c[0] < 9, lambda c: c + 1, x), "loop of unknown length"),
        (called_back, "callback"),
        (lambda x: x.astype(np.float32), "from float64 to float32"),
        (lambda x: jnp.asarray(T)[x.astype(int)], "from float64 to int"),
        (lambda x: jnp.asarray(T)[(x > 1).astype(int)], "index that depends on the variables"),
        (lambda x: (x > 1).astype(np.int8) * 100 * 2, "may overflow int8"),
        (lambda x: (x > 1).astype(int) // 2, "on integers"),
        (lambda x: x.at[0].apply(jnp.sin), "'scatter'"),
        (lambda x: x.at[np.array([0, 5])].get(mode="fill", fill_value=0), "beyond the end"),
        (lambda x: jnp.arcsin(jax.lax.complex(x, x)), "'asin' on complex"),
        (lambda x: jax.lax.fori_loop(0, 10**6, lambda _, c: jnp.sin(c), x), "1,000,000 steps"),
    ],
)
def test_what_cannot_be_bounded_is_refused_by_name(fun, cause):
    with pytest.raises(NotImplementedError, match=cause):
        jaxglob.prove(fun, bounds=BOUNDS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": None}, "needs bounds"),
        ({"bounds": [(0, 5), (0, None)]}, r"finite bounds, but x\[1\]"),
        ({"bounds": jaxglob.Bounds([1, 2], [1, 2])}, "fix every variable"),
        ({"gap": 0}, "gap must be"),
        ({"gap": np.nan}, "gap must be"),
        ({"max_time": -1}, "max_time must be"),
        ({"constraints": []}, "covers a box"),
        ({"method": "de"}, "Give it to least_squares"),
        ({"gaps": 0.1}, "Did you mean gap"),
        ({"fun": jaxglob.blackbox(wave)}, "black box"),
        ({"fun": lambda x: Y}, "do not depend"),
        ({"fun": lambda x: x * np.nan}, "no point with a finite"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxglob.prove(**{"fun": wave, "bounds": BOUNDS} | options)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match=r"prove needs Python"):
        jax.jit(lambda: jaxglob.prove(wave, bounds=BOUNDS))()


def ripples(x):
    waves = jnp.cos(10 * jnp.log(np.arange(2.0, len(x) + 2) * x))
    return [x / len(x) ** 0.5, jnp.sqrt(jnp.maximum(1 - jnp.prod(waves), 0))]


def branin(x):
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return [valley, jnp.sqrt(10 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]))]


def fractions(x):
    terms = [12**0.5 + 0 * x[0], x[0], 1 / x[0], x[1] / x[0], 1 / (x[0] * x[1]), 10 / (x[0] * x[1]) ** 2]
    return jnp.stack(terms) / 10**0.5


AS_SQUARES = {
    "p03": branin,
    "p08": lambda x: [x[0] - 2 * x[1] - 7, 2 * x[0] + x[1] - 5],
    "p12": fractions,
    "p13": ripples,
    "p16": ripples,
}


@pytest.mark.parametrize("name", AS_SQUARES)
def test_the_recorded_minima_of_the_catalogue_are_proven(name):
    problem, residuals = suites.get(name), AS_SQUARES[name]
    point = problem.lower + 0.37 * (problem.upper - problem.lower)
    squares = sum(jnp.sum(each**2) for each in residuals(point))
    assert squares == pytest.approx(float(problem.fun(point, *problem.args)))
    proof = jaxglob.prove(
        residuals, problem.x_star, bounds=jaxglob.Bounds(problem.lower, problem.upper), gap=1e-4
    )
    assert proof.proven and proof.fun == pytest.approx(problem.f_star, rel=1e-6)
