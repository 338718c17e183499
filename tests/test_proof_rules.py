"""Each rule of a proof, against mpmath and against JAX itself, on seeded random boxes."""

import math
import zlib

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import mpmath
import numpy as np
import pytest
from jax import lax

from jaxglob.proof import elementary
from jaxglob.proof.affine import middle_and_radius
from jaxglob.proof.backward import propagate
from jaxglob.proof.expanding import expand
from jaxglob.proof.intervals import Interval
from jaxglob.proof.reading import read
from jaxglob.proof.survivors import bound_boxes

mp = mpmath.mp.clone()
mp.prec = 250


@pytest.fixture(autouse=True)
def as_in_a_proof():
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def tape_of(fun, size=2, lower=-1e100, upper=1e100):
    closed = jax.make_jaxpr(lambda x: jnp.ravel(fun(x)) * 1.0)(np.zeros(size))
    return read(closed, [], np.full(size, float(lower)), np.full(size, float(upper)))


def random_boxes(rng, count, size=2, is_extreme=True):
    """Wide and narrow ones, at every size, with ends on zero, on whole numbers and where exp overflows."""
    shape = (size, count)
    places = [
        rng.uniform(-4, 4, shape),
        rng.uniform(-1, 1, shape),
        rng.integers(-3, 4, shape) / rng.choice([1, 1, 2], shape),
        np.zeros(shape),
        rng.uniform(0, 30, shape),
    ]
    if is_extreme:
        sign = rng.choice([-1, 1], shape)
        places += [
            sign * 10.0 ** rng.uniform(-323, 100, shape),
            sign * 10.0 ** rng.uniform(-20, 20, shape),
            sign * rng.uniform(650, 760, shape),
            rng.integers(-1000, 1000, shape) * (np.pi / 2),
        ]
    end = np.choose(rng.integers(len(places), size=shape), places)
    widths = [
        10.0 ** rng.uniform(-4, 1, shape),
        np.abs(end) * 10.0 ** rng.uniform(-16, 0.5, shape),
        np.abs(end) * 10.0 ** rng.uniform(-3, 0, shape),
        rng.integers(0, 3, shape),
    ]
    other = end + rng.choice([-1, 1], shape) * np.choose(rng.integers(len(widths), size=shape), widths)
    return Interval(np.minimum(end, other) + 0.0, np.maximum(end, other) + 0.0)


def points_in(rng, box):
    """Corners, whole numbers and inner points."""
    inner = box.lo + rng.uniform(size=box.lo.shape) * (box.hi - box.lo)
    choices = [box.lo, box.hi, inner, inner, np.round(inner)]
    return np.clip(np.choose(rng.integers(len(choices), size=inner.shape), choices), box.lo, box.hi) + 0.0


def exact_value(formula, point):
    """None where the formula has no finite real value."""
    try:
        value = mp.mpmathify(formula(*map(mp.mpf, point.tolist())))
    except (ZeroDivisionError, OverflowError, ValueError):
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


def assert_encloses(tape, formula, box, points):
    """The range and the form hold each exact value, and the backward pass keeps its point. Returns their number."""
    values = [exact_value(formula, point) for point in points.T]
    form, (middle, radius) = expand(tape, box), middle_and_radius(box)
    nearest = np.array([[np.nan if value is None else float(value) for value in values]])
    limit = Interval.between(np.nextafter(nearest, -np.inf), np.nextafter(nearest, np.inf))
    kept, is_empty = propagate(tape, tape.ranges(box), limit)
    is_kept = ((kept.lo <= points) & (points <= kept.hi)).all(axis=0) & ~is_empty

    def entry(array, k):
        return mp.mpf(np.broadcast_to(array, nearest.shape)[0, k])

    for k, value in enumerate(values):
        if value is None:
            continue
        place = points[:, k].tolist(), box.lo[:, k].tolist(), box.hi[:, k].tolist()
        assert entry(form.range.lo, k) <= value <= entry(form.range.hi, k), place
        assert is_kept[k], place
        if entry(form.size, k) < elementary.LARGEST_LINEAR:
            d = [
                (mp.mpf(x) - m) / r if r else 0
                for x, m, r in zip(*(a[:, k] for a in (points, middle, radius)), strict=True)
            ]
            symbols = dict(enumerate(d)) | {
                (i, j): 2 * d[i] ** 2 - 1 if i == j else d[i] * d[j]
                for j in range(len(d))
                for i in range(j + 1)
            }
            model = entry(form.centre, k) + sum(
                entry(term, k) * symbols[key] for key, term in form.terms.items()
            )
            assert abs(value - model) <= entry(form.error, k), place
    return sum(value is not None for value in values)


def erfc(x):
    return mp.erfc(x) if abs(x) < 1e9 else mp.nan


def real(function):
    def checked(*arguments):
        if not isinstance(value := function(*arguments), mp.mpf) or not mp.isfinite(value):
            raise ValueError
        return value

    return checked


def gaussian(xp):
    return lambda a, b: xp.exp(-0.5 * ((a - 0.25) / b) ** 2) / b


def complex_rule(ours, theirs):
    def mixed(z):
        return z.real + 0.5 * z.imag

    return lambda a, b: mixed(ours(lax.complex(a, b))), lambda a, b: mixed(theirs(mp.mpc(a, b)))


UNARY = {
    **{
        name: (getattr(jnp, name), getattr(mp, name))
        for name in ["exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan"]
    },
    **{
        name: (getattr(jnp, name), getattr(mp, name))
        for name in ["sinh", "cosh", "tanh", "floor", "ceil", "sign"]
    },
    **{
        name: (getattr(jnp, name), getattr(mp, name))
        for name in ["asin", "acos", "atan", "asinh", "acosh", "atanh"]
    },
    **{f"power {k}": (lambda x, k=k: x**k,) * 2 for k in (-3, -2, -1, 2, 3, 4, 7, 0.5, -1.25, 2.0)},
    "abs": (abs, abs),
    "exp2": (jnp.exp2, lambda x: 2**x),
    "rsqrt": (lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "logistic": (lax.logistic, lambda x: 1 / (1 + mp.exp(-x))),
    "erf": (special.erf, mp.erf),
    "erfc": (special.erfc, erfc),
    "round": (jnp.round, mp.nint),
    "round away": (lax.round, lambda x: mp.sign(x) * mp.floor(abs(x) + 0.5)),
    "log of one plus": (lambda x: jnp.log(1 + x), mp.log1p),
}
RULES = {
    **{name: tuple(lambda a, b, f=f: f(a) for f in pair) for name, pair in UNARY.items()},
    "add": (lambda a, b: a + b,) * 2,
    "subtract": (lambda a, b: a - b,) * 2,
    "multiply": (lambda a, b: a * b,) * 2,
    "divide": (lambda a, b: a / b,) * 2,
    "scale": (lambda a, b: a * 1e-200 * 3.3 * 1e150 + b / 7,) * 2,
    "pow": (lambda a, b: a**b,) * 2,
    "maximum": (jnp.maximum, max),
    "minimum": (jnp.minimum, min),
    "atan2": (jnp.atan2, mp.atan2),
    "rem": (lax.rem, lambda a, b: mp.sign(a) * mp.fmod(abs(a), abs(b))),
    "less": (lambda a, b: (a < b) * 1.0,) * 2,
    "at most": (lambda a, b: (a <= b) * 1.0,) * 2,
    "equal": (lambda a, b: (a == b) * 1.0,) * 2,
    "where": (lambda a, b: jnp.where(a >= 1, a * b, b - a), lambda a, b: a * b if a >= 1 else b - a),
    "a pole outrun": (gaussian(jnp), gaussian(mp)),
    "complex square": complex_rule(lambda z: z * z * z, lambda z: z * z * z),
    "complex reciprocal": complex_rule(lambda z: 1 / z, lambda z: 1 / z),
    "complex power": complex_rule(lambda z: z**0.75, lambda z: z**0.75),
    "complex abs": complex_rule(abs, abs),
    **{
        f"complex {name}": complex_rule(getattr(jnp, name), getattr(mp, name))
        for name in ["exp", "log", "sqrt", "sinh", "cosh", "tanh"]
    },
}


def seeded(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


@pytest.mark.parametrize("name", RULES)
def test_a_rule_encloses_the_exact_values(name, count=250):
    (ours, theirs), rng = RULES[name], seeded(name)
    box = random_boxes(rng, count)
    assert assert_encloses(tape_of(lambda x: ours(x[0], x[1])), theirs, box, points_in(rng, box)) > count / 8


def test_the_check_notices_a_margin_that_is_missing(monkeypatch):
    monkeypatch.setattr("jaxglob.proof.intervals.outward.__defaults__", (0,))
    with pytest.raises(AssertionError):
        test_a_rule_encloses_the_exact_values("multiply")


@pytest.mark.parametrize(
    "name",
    [
        "EXP",
        "EXPM1",
        "LOG",
        "LOG1P",
        "SIN",
        "COS",
        "ATAN",
        "TANH",
        "ASIN",
        "ASINH",
        "ERF",
        "ERFC_OF_NEGATIVE",
    ],
)
def test_this_numpy_is_far_more_accurate_than_is_assumed(name):
    function, rng = getattr(elementary, name), seeded(name)
    exact = (lambda x: erfc(-x)) if name == "ERFC_OF_NEGATIVE" else getattr(mp, name.lower())
    x = np.concatenate([points_in(rng, random_boxes(rng, 200)).ravel(), rng.uniform(-27, -20, 20)])
    errors = [
        abs(value / truth - 1)
        for value, truth in zip(
            function.value(x).tolist(), (exact_value(exact, each) for each in x[:, None]), strict=True
        )
        if truth is not None and 1e-290 < abs(truth) < 1e300
    ]
    assert len(errors) > 100 and max(errors) < function.error / 8


def random_formula(rng, depth):
    """As a function of JAX and one of mpmath."""
    if depth == 0:
        constant = float(rng.choice([0.0, 1.0, -2.0, 0.3]))
        leaves = [lambda a, b: a, lambda a, b: b, lambda a, b: a - b, lambda a, b: a * constant + 0.5]
        return (leaves[rng.integers(4)],) * 2
    names = ["add", "subtract", "multiply", "divide"] * 5 + ["pow", "maximum", "where", "less", "atan2"]
    names += ["exp", "log", "sqrt", "sin", "cos", "tanh", "atan", "abs", "power 2", "power 3", "erf", "log1p"]
    ours, theirs = RULES[names[rng.integers(len(names))]]
    left, right = random_formula(rng, depth - 1), random_formula(rng, rng.integers(depth))

    def exact(a, b):
        operands = left[1](a, b), right[1](a, b)
        if max(map(abs, operands)) > 1e4:
            raise OverflowError
        return real(lambda: mp.mpmathify(theirs(*operands)))()

    return lambda a, b: ours(left[0](a, b), right[0](a, b)), exact


def test_random_formulas_are_enclosed(seeds=range(40)):
    checked = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (ours, theirs), box = random_formula(rng, 3), random_boxes(rng, 60, is_extreme=False)
        checked += assert_encloses(tape_of(lambda x: ours(x[0], x[1])), theirs, box, points_in(rng, box))
    assert checked > 20 * len(seeds)


T = np.array([0.0, 0.5, 1.0, 2.0, 3.0])
HOLED = np.array([1.0, np.nan, 2.0, np.inf, 0.0])
AS_JAX_COMPUTES = {
    "a NaN behind where": lambda a, b: jnp.where(a < T, jnp.sqrt(T - a), b),
    "a NaN behind a mask": lambda a, b: (a < T) * jnp.log(T - a) + b,
    "a NaN compared": lambda a, b: jnp.where(jnp.sqrt(a) > -1, b, 7.0) + jnp.where(jnp.log(b) != 9, 1, 3),
    "a NaN replaced": lambda a, b: jnp.nan_to_num(jnp.log(a * T - b), nan=5, neginf=-3),
    "a NaN from infinities": lambda a, b: jnp.where(jnp.isnan(1 / a - 1 / b + T / a), 9.0, 1.0),
    "a NaN to the power 0": lambda a, b: jnp.sqrt(a) ** b + 1.0 ** jnp.log(a),
    "NaN in the data": lambda a, b: jnp.where(jnp.isfinite(r := a * T + b - HOLED), r, 0.25),
    "the sign of a zero": lambda a, b: jnp.atan(
        1 / jnp.stack([a - 1, -(a - 1), 0 - jnp.maximum(b, 0), b, -b])
    ),
    "an odd power of zero": lambda a, b: jnp.atan((-a) ** jnp.round(b)),
    "zero in the data": lambda a, b: 1 / (1 + (a / T) ** 2) + jnp.exp(-b / T) + T**b,
    "negative bases": lambda a, b: a ** np.arange(5) + (T - 2) ** b,
    "a nearly whole exponent": lambda a, b: (a - 40) ** jnp.tanh(b + 25),
    "booleans": lambda a, b: ((a < T) & ~(b == T) | (a < 0)) ^ jnp.any(a * b > T) ^ jnp.all(b <= T),
    "integers": lambda a, b: (2 * jnp.sum(a < T) - jnp.cumsum(b > T)) * a,
    "steps": lambda a, b: jnp.heaviside(T - a, 0.5) + jnp.trunc(b) + jnp.clip(T, a, 2) + (T + a) % 1.5,
    "branches": lambda a, b: lax.switch((a > 0) * 1 + (b > 1), [jnp.sin, jnp.cos, jnp.sqrt], a * T + b),
    "pieces": lambda a, b: (
        jnp.select([a > T, b > T], [a * T, b + T], 3.0) + jnp.piecewise(a, [a < b], [jnp.sin, 2])
    ),
    "loops": lambda a, b: lax.scan(lambda c, t: (c * a + t, c * b), b, T, reverse=True)[1],
    "counted loops": lambda a, b: lax.fori_loop(0, 3, lambda i, c: c * a + i, b),
    "reductions": lambda a, b: jnp.max(r := jnp.outer(T - a, T * b), 0) + r.min(1) + r.mean() + r.prod(0),
    "running": lambda a, b: jnp.cumprod(T - a) + lax.cumsum(T * b, reverse=True) + lax.cummax(a * T),
    "products": lambda a, b: jnp.einsum("ij,kj,k->ik", jnp.outer(T, a + T), jnp.vander(T * b, 5), T - a),
    "moves": lambda a, b: jnp.pad(jnp.tile(a + T, 2)[::-2].at[1].set(b), 1)[np.array([0, 2, 2, 5])],
    "more moves": lambda a, b: jnp.roll(jnp.stack([a * T, b + T], 1).T.reshape(5, 2), 3) + jnp.diff(b * T)[0],
    "library": lambda a, b: jax.nn.softplus(a * T) + jnp.hypot(a, b) + jnp.polyval(jnp.stack([a, b, a]), T),
    "more library": lambda a, b: special.erfc(a * T) + jnp.sinc(b + T) + jnp.log2(a) + special.xlogy(T, b),
    "a circuit": lambda a, b: jnp.abs(1 / (1 / (1 + a * a) + 1 / (1j * T * b)) + (1j * T) ** 0.8),
    "the cut": lambda a, b: jnp.stack(
        [jnp.sqrt(a + 0j).imag, jnp.atan2(-T[0] * b, a), jnp.angle(a + 1j * b)]
    ),
}


@pytest.mark.parametrize("name", AS_JAX_COMPUTES)
def test_no_point_that_jax_finds_finite_is_dropped(name):
    rng = seeded(name)
    fun = lambda x: jnp.ravel(AS_JAX_COMPUTES[name](x[0], x[1])) - 0.125
    tape, box = tape_of(fun, lower=-1e3, upper=1e3), random_boxes(rng, 600, is_extreme=False)
    points = points_in(rng, box)
    residuals = np.asarray(jax.jit(jax.vmap(fun))(points.T)).T
    enclosure, slack = tape.ranges(box)[tape.output], 1e-9 * (1 + np.abs(residuals))
    assert not ((residuals + slack < enclosure.lo) | (residuals - slack > enclosure.hi)).any()

    values = (residuals**2).sum(axis=0)
    finite = np.flatnonzero(values < 1e50)
    assert len(finite) > 60
    for group in np.array_split(finite[np.argsort(values[finite])], 12):
        boxes = Interval(box.lo[:, group], box.hi[:, group])
        survivors = bound_boxes(tape, boxes, values[group].max() * (1 + 1e-8) + 1e-12)
        assert len(survivors.places) == len(group)
        assert (survivors.bound <= values[group] * (1 + 1e-8) + 1e-12).all()
        assert ((survivors.lo <= points[:, group]) & (points[:, group] <= survivors.hi)).all()


@pytest.mark.parametrize("scale", [1e-100, 1e-20, 1.0, 1e40])
def test_the_bound_of_a_tiny_box_is_below_the_exact_sum_and_near_it(scale):
    """Here rounding is all that the margins have to cover."""
    rng = np.random.default_rng(0)
    t, y = np.linspace(0, 3, 40), scale * rng.normal(size=40)
    tape = tape_of(lambda x: x[0] * jnp.exp(-x[1] * t) - y)
    for width in (0, 1e-15, 1e-9):
        point = rng.uniform(0.5, 2, (2, 1)) * [[scale], [1]]
        a, b = map(mp.mpf, point[:, 0])
        exact = sum((a * mp.exp(-b * ti) - yi) ** 2 for ti, yi in zip(t, y, strict=True))
        cut = math.nextafter(float(exact), math.inf)
        survivors = bound_boxes(tape, Interval(point * (1 - width), point * (1 + width)), cut)
        assert exact * (1 - 1e-8) < survivors.bound[0] <= exact
        assert ((survivors.lo <= point) & (point <= survivors.hi)).all()


def test_the_error_of_a_form_falls_with_the_cube_of_the_width():
    tape = tape_of(lambda x: x[0] * jnp.exp(-x[1]) / (1 + x[0]) + jnp.sin(x[0] * x[1]) * jnp.sqrt(x[1]))
    widths = np.array([[1e-2, 1e-3]] * 2)
    wide, narrow = expand(tape, Interval(1.3 - widths, 1.3 + widths)).error[0]
    assert 900 < wide / narrow < 1100
