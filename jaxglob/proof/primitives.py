"""JAX's primitives on real arrays, in the few operations of a tape. A rule gets the operands and the parameters."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxglob.proof import elementary
from jaxglob.proof.elementary import ASIN, ATAN, COS, EXP, EXPM1, LOG, LOG1P, SIGN, SIN, SQRT
from jaxglob.proof.recording import Term, joined
from jaxglob.proof.tape import Kind
from jaxglob.proof.vanishing import limited

LARGEST_WHOLE_EXPONENT = 100


def near(x: Term, number: float) -> Term:
    """An irrational constant on the tape of x, from its nearest float."""
    return x.recorder.between(number, number)


def log(x: Term) -> Term:
    """log(1 + u) is taken as log1p(u), since the sum would round a small u away."""
    node = x.recorder.nodes[x.number]
    if node.kind is Kind.ADD:
        a, b = (Term(x.recorder, operand, x.shape) for operand in node.operands)
        for one, rest in ((a, b), (b, a)):
            if one.value is not None and (one.value == 1).all():
                return rest.apply(LOG1P)
    return x.apply(LOG)


def whole_exponent(exponent: Term) -> int | None:
    """If all its elements are one small whole number."""
    values = [] if exponent.value is None else np.unique(exponent.value).tolist()
    is_whole = len(values) == 1 and abs(values[0]) <= LARGEST_WHOLE_EXPONENT and values[0] % 1 == 0
    return int(values[0]) if is_whole else None


def power(base: Term, exponent: Term) -> Term:
    if (whole := whole_exponent(exponent)) is not None:
        return base**whole
    is_fraction = exponent.value is not None and (np.abs(exponent.value % 1) > 0).all()
    if is_fraction or (base.range.lo >= 0).all():
        return (exponent * log(base)).apply(EXP)
    size = (exponent * abs(base).apply(LOG)).apply(EXP)
    return size * base.recorder.record(Kind.SIGN_OF_POWER, base, exponent)


def angle(y: Term, x: Term) -> Term:
    """On the cut along the negative axis it may be anything, since the sign of a zero decides."""
    quarter, steep = near(x, math.pi / 2), (x / y).apply(ATAN)
    undecided = x.recorder.between(-math.pi, math.pi, may_be_nan=True)
    below = (y < 0).choose(-quarter - steep, undecided)
    return (x > abs(y)).choose((y / x).apply(ATAN), (y > 0).choose(quarter - steep, below))


def sinh(x: Term) -> Term:
    return (x.apply(EXPM1) - (-x).apply(EXPM1)) * 0.5


def cosh(x: Term) -> Term:
    return (x.apply(EXP) + (-x).apply(EXP)) * 0.5


def equal(a: Term, b: Term) -> Term:
    if a.number == b.number:  # JAX's test for NaN
        return a.minimum(0.0) <= 1.0
    return (a <= b).minimum(b <= a)


def polynomial(x: Any, *coefficients: Any, **_: Any) -> Any:
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def reduction(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """By halves, so that it takes few operations and needs no rule of its own."""

    def reduce(x: Any, *, axes: Sequence[int], **_: Any) -> Any:
        count = math.prod(x.shape[axis] for axis in axes)
        if count == 0:
            raise NotImplementedError("a reduction of an empty array")
        kept = [length for axis, length in enumerate(x.shape) if axis not in axes]
        rows = x.moved(lambda array: np.moveaxis(array, axes, range(len(axes))).reshape(count, *kept))
        odd_rows = []
        while count > 1:
            if count % 2:
                odd_rows.append(rows[count - 1])
            count //= 2
            rows = combine(rows[:count], rows[count : 2 * count])
        result = rows[0]
        for row in odd_rows:
            result = combine(result, row)
        return result

    return reduce


def accumulation(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """A scan that doubles its reach at each step."""

    def accumulate(x: Term, *, axis: int, reverse: bool) -> Term:
        step = -1 if reverse else 1
        rows, reach = x.moved(lambda array: np.moveaxis(array, axis, 0)[::step]), 1
        while reach < x.shape[axis]:
            rows = joined([rows[:reach], combine(rows[:-reach], rows[reach:])])
            reach *= 2
        return rows.moved(lambda array: np.moveaxis(array[::step], 0, axis))

    return accumulate


def dot_general(a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Any:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    free_a = [axis for axis in range(len(a.shape)) if axis not in (*summed_a, *batch_a)]
    free_b = [axis for axis in range(len(b.shape)) if axis not in (*summed_b, *batch_b)]
    shared = len(summed_a) + len(batch_a)
    a = a.moved(lambda array: array.transpose(*summed_a, *batch_a, *free_a)[..., *[None] * len(free_b)])
    b = b.moved(
        lambda array: np.expand_dims(
            array.transpose(*summed_b, *batch_b, *free_b), tuple(range(shared, shared + len(free_a)))
        )
    )
    return reduction(operator.add)(a * b, axes=range(len(summed_a)))


def select(index: Term, *cases: Term, **_: Any) -> Term:
    result = cases[0]
    for number, case in enumerate(cases[1:]):
        result = (index > number + 0.5 if number else index).choose(case, result)
    return result


def _argmax(x: Term, *, axes: Sequence[int], **_: Any) -> Term:
    """For values that are never NaN. By it `jnp.select` and `jnp.piecewise` find their case."""
    rows = x.moved(lambda array: np.moveaxis(array, axes, [0]))
    largest, result = rows[0], x.recorder.constant(0.0)
    for place in range(1, rows.shape[0]):
        result = (rows[place] > largest).choose(place, result)
        largest = largest.maximum(rows[place])
    return result


def _round(x: Term, *, rounding_method: Any) -> Term:
    if rounding_method == 1:  # To the nearest even number.
        return x.apply(elementary.RINT)
    return x.apply(SIGN) * (abs(x) + 0.5).apply(elementary.FLOOR)


def plain(rule: Callable[..., Any]) -> Callable[..., Any]:
    """For a primitive whose parameters do not change its exact value."""
    return lambda *operands, **_: rule(*operands)


_FUNCTIONS = {
    "exp": EXP,
    "expm1": EXPM1,
    "log1p": LOG1P,
    "sqrt": SQRT,
    "sin": SIN,
    "cos": COS,
    "asin": ASIN,
    "atan": ATAN,
    "tanh": elementary.TANH,
    "asinh": elementary.ASINH,
    "erf": elementary.ERF,
    "floor": elementary.FLOOR,
    "ceil": elementary.CEIL,
    "sign": SIGN,
}
_FORMULAS: dict[str, Callable[..., Term]] = {
    "log": log,
    "pow": power,
    "rsqrt": lambda x: x.apply(SQRT) ** -1,
    "cbrt": lambda x: x.apply(SIGN) * (abs(x).apply(LOG) * near(x, 1 / 3)).apply(EXP),
    "exp2": lambda x: (x * near(x, math.log(2))).apply(EXP),
    "log2": lambda x: x.apply(LOG) / near(x, math.log(2)),
    "logistic": lambda x: ((-x).apply(EXP) + 1.0) ** -1,
    "tan": lambda x: x.apply(SIN) / x.apply(COS),
    "sinpi": lambda x: (x * near(x, math.pi)).apply(SIN),
    "cospi": lambda x: (x * near(x, math.pi)).apply(COS),
    "acos": lambda x: near(x, math.pi / 2) - x.apply(ASIN),
    "atan2": angle,
    "sinh": sinh,
    "cosh": cosh,
    "acosh": lambda x: (x + (x - 1.0).apply(SQRT) * (x + 1.0).apply(SQRT)).apply(LOG),
    "atanh": lambda x: (x.apply(LOG1P) - (-x).apply(LOG1P)) * 0.5,
    "erfc": lambda x: (-x).apply(elementary.ERFC_OF_NEGATIVE),
    "rem": lambda a, b: a - b * (a / b).apply(elementary.TRUNC),
    "is_finite": lambda x: abs(x) < math.inf,
}
_ORDER: dict[str, Callable[..., Term]] = {
    "abs": abs,
    "max": Term.maximum,
    "min": Term.minimum,
    "clamp": lambda low, x, high: x.maximum(low).minimum(high),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": equal,
    "ne": lambda a, b: ~equal(a, b),
}

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": plain(operator.add),
    "add_any": plain(operator.add),
    "sub": plain(operator.sub),
    "neg": plain(operator.neg),
    "mul": plain(operator.mul),
    "square": plain(lambda x: x**2),
    "integer_pow": lambda x, *, y: x**y,
    "polynomial": polynomial,
    "reduce_sum": reduction(operator.add),
    "reduce_prod": reduction(operator.mul),
    "dot_general": dot_general,
}
"""These hold for complex arrays too."""

_ORDERED = {
    **{name: plain(rule) for name, rule in _ORDER.items()},
    "select_n": select,
    "reduce_max": reduction(Term.maximum),
    "reduce_min": reduction(Term.minimum),
    "cummax": accumulation(Term.maximum),
    "cummin": accumulation(Term.minimum),
}
BOOLEAN = {
    **_ORDERED,
    "and": plain(Term.minimum),
    "or": plain(Term.maximum),
    "not": plain(operator.invert),
    "xor": plain(lambda a, b: a.choose(~b, b)),
    "argmax": _argmax,
    "reduce_and": reduction(Term.minimum),
    "reduce_or": reduction(Term.maximum),
}
_NUMERIC = {**ARITHMETIC, **_ORDERED, "cumsum": accumulation(operator.add)}
INTEGER = {**_NUMERIC, "argmax": _argmax}
REAL: dict[str, Callable[..., Any]] = {
    **_NUMERIC,
    **{name: plain(operator.methodcaller("apply", function)) for name, function in _FUNCTIONS.items()},
    **{name: plain(rule) for name, rule in _FORMULAS.items()},
    "mul": plain(lambda a, b: limited(a * b)),
    "div": plain(lambda a, b: limited(a / b)),
    "fma": plain(lambda a, b, c: a * b + c),
    "fmuladd": plain(lambda a, b, c: a * b + c),
    "one_minus_square": plain(lambda x: -(x**2) + 1.0),
    "round": _round,
    "cumprod": accumulation(operator.mul),
}
