"""The functions of one argument. Each gives its range, a line that follows it, and the arguments that give a value."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxglob.proof.intervals import EVERYTHING, ROUNDING, TINY, Interval, exactly, outward, where, whole_power

NUMPY_ERROR = 2.0**-47
"""The relative error allowed to NumPy's functions: at least 32 units in the last place. A test demands 8 times less."""
SCIPY_ERROR = 2.0**-36
"""That allowed to SciPy's erf and erfc: at least 65,000 units, where erfc is seen to err by 500."""
LARGEST_LINEAR, UNDERFLOW = 1e100, 1e-150
"""Beyond the first nothing is linearised. The second is added to errors, and covers any underflow times the first."""

ONE = exactly(1)


class Line(NamedTuple):
    """|f(x) - slope x - offset| <= error. Where there is no such line, the error is NaN or infinite."""

    slope: Any
    offset: Any
    error: Any


class Parabola(NamedTuple):
    """|f(m + t) - value - slope t - bend t^2| <= error, about a point m."""

    value: Any
    slope: Any
    bend: Any
    error: Any


@dataclass(frozen=True, eq=False)
class Function:
    value: Callable[[Any], Any]
    enclose: Callable[[Interval], Interval]
    """Outside the domain the function is continued by its value at the edge."""
    preimage: Callable[[Interval, Interval], Interval] = lambda y, x: x
    """For the arguments in x, a range that holds those whose value is in y, and so is not NaN."""
    tangent: Callable[[Any, Interval], tuple[Any, Any]] | None = None
    """If it is convex or concave on x: a point of x at which its slope is near a given one, and the slope there."""
    curvature: Callable[[Interval], Interval] | None = None
    """Otherwise, the range of its second derivative. With neither, it has jumps."""
    derivatives: Callable[[Any, Interval], tuple[Any, Any, Interval]] | None = None
    """The first two at a point, and the range of the third over x."""
    domain: tuple[float, float] = (-math.inf, math.inf)
    error: float = NUMPY_ERROR
    exponent: int | None = None
    """If it is a power."""

    @property
    def is_continuous(self) -> bool:
        return self.tangent is not None or self.curvature is not None

    def may_fail(self, x: Interval) -> Any:
        return (x.lo < self.domain[0]) | (x.hi > self.domain[1])

    def line(self, x: Interval) -> Line:
        """The chord, moved to the middle of the band that holds the function."""
        left, right, width = self.value(x.lo), self.value(x.hi), x.hi - x.lo
        slope = (right - left) / np.maximum(width, TINY)
        left_offset, right_offset = left - slope * x.lo, right - slope * x.hi
        low, high = np.minimum(left_offset, right_offset), np.maximum(left_offset, right_offset)
        size = np.abs(left) + np.abs(right)
        if self.tangent is not None:
            point, slope_there = self.tangent(slope, x)
            offset = self.value(point) - slope * point
            miss = (np.abs(slope_there - slope) + self.error * np.abs(slope_there)) * width
            low, high = np.minimum(low, offset - miss), np.maximum(high, offset + miss)
        else:
            assert self.curvature is not None
            # A function lies below its chord by f''(t) (x - lo) (hi - x) / 2, for some t between the ends.
            curvature, reach = self.curvature(x), width * width * (0.125 + 1e-12)
            low, high = low - np.maximum(curvature.hi, 0) * reach, high - np.minimum(curvature.lo, 0) * reach
        largest = x.largest
        error = (high - low) * (0.5 + 4 * ROUNDING) + (self.error + 2 * ROUNDING) * size
        error = error + 4 * ROUNDING * np.abs(slope) * largest + UNDERFLOW
        is_sound = (largest < LARGEST_LINEAR) & ~self.may_fail(x)
        return Line(slope, (low + high) / 2, np.where(is_sound, error, np.inf))

    def parabola(self, x: Interval, middle: Any, radius: Any) -> Parabola:
        """Taylor's, with 3 r^2 t / 4 in place of t^3, from which it differs by at most r^3 / 4 within a radius r."""
        assert self.derivatives is not None
        value, (first, second, third) = self.value(middle), self.derivatives(middle, x)
        typical, square = (third.lo + third.hi) / 2, radius * radius
        error = (np.abs(typical) / 24 + (third.hi - third.lo) / 12) * square * radius * (1 + 1e-9)
        size = np.abs(value) + np.abs(first) * radius + np.abs(second) * square
        error = error + (self.error + 2 * ROUNDING) * size + UNDERFLOW
        # Within these limits no derivative that underflows can matter.
        is_sound = (x.largest < 1e40) & ~self.may_fail(x)
        return Parabola(value, first + typical * square / 8, second / 2, np.where(is_sound, error, np.inf))


def _clipped(point: Any, x: Interval) -> Any:
    return np.fmin(np.fmax(point, x.lo), x.hi)


def _tangent(locate: Callable[[Any], Any], derivative: Callable[[Any], Any]) -> Callable[..., Any]:
    def tangent(slope: Any, x: Interval) -> tuple[Any, Any]:
        point = _clipped(locate(slope), x)
        return point, derivative(point)

    return tangent


def _exp_derivatives(point: Any, x: Interval) -> tuple[Any, Any, Interval]:
    value = np.exp(point)
    return value, value, Interval(np.exp(x.lo), np.exp(x.hi))


def _power_derivatives(first: float, exponent: float, shift: float = 0.0) -> Callable[..., Any]:
    """For a function whose derivative is first (x + shift)^exponent, with a negative exponent."""

    def derivatives(point: Any, x: Interval) -> tuple[Any, Any, Interval]:
        def slope(at: Any) -> Any:
            return first / (np.sqrt(at) if exponent == -0.5 else whole_power(at, int(-exponent)))

        lo, point, hi = x.lo + shift, point + shift, x.hi + shift
        left, right = (exponent * (exponent - 1) * slope(end) / end / end for end in (lo, hi))
        has_pole = ~((lo > 1e-40) | (hi < -1e-40))
        third = Interval(np.minimum(left, right), np.where(has_pole, np.inf, np.maximum(left, right)))
        return slope(point), exponent * slope(point) / point, third

    return derivatives


def _rising(value: Callable[[Any], Any], is_positive: bool = False, **fields: Any) -> Function:
    edges, error = fields.get("domain"), fields.get("error", NUMPY_ERROR)

    def enclose(x: Interval) -> Interval:
        lo, hi = (x.lo, x.hi) if edges is None else (np.clip(x.lo, *edges), np.clip(x.hi, *edges))
        return outward(value(lo), np.maximum(value(hi), TINY) if is_positive else value(hi), error)

    return Function(value, enclose, **fields)


def _step(value: Callable[[Any], Any]) -> Function:
    return Function(value, lambda x: Interval(value(x.lo), value(x.hi)))


def _wave(value: Callable[[Any], Any], crest: float, derivatives: Callable[..., Any]) -> Function:
    """`crest` is the place of the maximum, in turns."""

    def passes(x: Interval, place: float) -> Any:
        first, last = x.lo / (2 * math.pi) - place, x.hi / (2 * math.pi) - place
        margin = 4 * ROUNDING * (1 + np.abs(first) + np.abs(last))
        return np.floor(last + margin) >= first - margin

    def enclose(x: Interval) -> Interval:
        left, right = value(x.lo), value(x.hi)
        ends = outward(np.minimum(left, right), np.maximum(left, right), NUMPY_ERROR)
        lo = np.where(passes(x, crest + 0.5), -1.0, np.maximum(ends.lo, -1))
        return Interval(lo, np.where(passes(x, crest), 1.0, np.minimum(ends.hi, 1)))

    most = float(np.finfo(float).max)
    return Function(
        value, enclose, curvature=lambda x: -enclose(x), derivatives=derivatives, domain=(-most, most)
    )


def _either_sign(size: Interval, x: Interval) -> Interval:
    """The numbers of x whose absolute value is in `size`."""
    least = np.maximum(size.lo, 0)
    return Interval(np.where(x.lo > -least, least, -size.hi), np.where(x.hi < least, -least, size.hi))


@functools.cache
def power(exponent: int) -> Function:
    """For a whole exponent of at least 2."""

    def root(y: Any) -> Any:
        return np.sign(y) * np.abs(y) ** (1 / exponent)

    def derivatives(point: Any, x: Interval) -> tuple[Any, Any, Interval]:
        first, second = exponent, exponent * (exponent - 1)
        third = exactly(second * (exponent - 2)) * (x ** (exponent - 3) if exponent > 3 else ONE)
        return first * whole_power(point, exponent - 1), second * whole_power(point, exponent - 2), third

    def preimage(y: Interval, x: Interval) -> Interval:
        # The rounding of 1 / exponent is magnified by log(y), which is at most 710.
        roots = outward(root(y.lo), root(y.hi), 710 * ROUNDING + NUMPY_ERROR)
        return roots if exponent % 2 else _either_sign(roots, x)

    return Function(
        lambda x: whole_power(x, exponent),
        lambda x: x**exponent,
        preimage,
        _tangent(lambda slope: slope / 2, lambda x: 2 * x) if exponent == 2 else None,
        lambda x: exactly(exponent * (exponent - 1)) * x ** (exponent - 2),
        derivatives,
        error=exponent * ROUNDING,
        exponent=exponent,
    )


def _reciprocal_tangent(slope: Any, x: Interval) -> tuple[Any, Any]:
    point = _clipped(np.sign(x.lo) / np.sqrt(-slope), x)
    return point, np.where(x.holds(0), np.nan, -1 / (point * point))


def _reciprocal_preimage(y: Interval, x: Interval) -> Interval:
    may_be_other_infinity = ((y.lo == 0) & (x.lo == -np.inf)) | ((y.hi == 0) & (x.hi == np.inf))
    return where(may_be_other_infinity, EVERYTHING, y.reciprocal())


def _absolute_tangent(slope: Any, x: Interval) -> tuple[Any, Any]:
    point = _clipped(0.0, x)
    return point, np.where(point == 0, np.clip(slope, -1, 1), np.sign(point))


def _special(name: str, sign: int) -> Callable[[Any], Any]:
    def value(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(sign * x)

    return value


def _atan_curvature(x: Interval) -> Interval:
    return (exactly(-2) * x * ((ONE + x**2) ** 2).reciprocal()).meet(Interval(-0.65, 0.65))


def _tanh_curvature(x: Interval) -> Interval:
    y = TANH.enclose(x)
    return (exactly(-2) * y * (ONE - y**2)).meet(Interval(-0.77, 0.77))


def _erf_curvature(x: Interval) -> Interval:
    factor = Interval(-2.2567583342, -2.2567583341)  # -4 / sqrt(pi)
    return (factor * x * EXP.enclose(-(x**2))).meet(Interval(-0.97, 0.97))


def _tanh_preimage(y: Interval, x: Interval) -> Interval:
    return exactly(0.5) * (LOG1P.enclose(y) - LOG1P.enclose(-y))


ABSOLUTE = Function(np.abs, abs, _either_sign, _absolute_tangent, error=0)
RECIPROCAL = Function(
    lambda x: 1 / x,
    Interval.reciprocal,
    _reciprocal_preimage,
    _reciprocal_tangent,
    derivatives=_power_derivatives(-1, -2),
    error=ROUNDING,
    exponent=-1,
)
EXP: Function = _rising(
    np.exp,
    is_positive=True,
    preimage=lambda y, x: LOG.enclose(y),
    tangent=_tangent(np.log, np.exp),
    derivatives=_exp_derivatives,
)
EXPM1: Function = _rising(
    np.expm1,
    preimage=lambda y, x: LOG1P.enclose(y),
    tangent=_tangent(np.log, np.exp),
    derivatives=_exp_derivatives,
)
LOG: Function = _rising(
    np.log,
    preimage=lambda y, x: EXP.enclose(y),
    tangent=_tangent(np.reciprocal, np.reciprocal),
    derivatives=_power_derivatives(1, -1),
    domain=(0, math.inf),
)
LOG1P: Function = _rising(
    np.log1p,
    preimage=lambda y, x: EXPM1.enclose(y).meet(Interval(-1.0, np.inf)),
    tangent=_tangent(lambda slope: 1 / slope - 1, lambda x: 1 / (1 + x)),
    derivatives=_power_derivatives(1, -1, shift=1),
    domain=(-1, math.inf),
)
SQRT = _rising(
    np.sqrt,
    preimage=lambda y, x: y**2,
    tangent=_tangent(lambda slope: 0.25 / slope**2, lambda x: 0.5 / np.sqrt(x)),
    derivatives=_power_derivatives(0.5, -0.5),
    domain=(0, math.inf),
    error=ROUNDING,
)
SIN: Function = _wave(np.sin, 0.25, lambda point, x: (np.cos(point), -np.sin(point), -COS.enclose(x)))
COS: Function = _wave(np.cos, 0.0, lambda point, x: (-np.sin(point), -np.cos(point), SIN.enclose(x)))
ATAN = _rising(np.arctan, curvature=_atan_curvature)
TANH = _rising(np.tanh, preimage=_tanh_preimage, curvature=_tanh_curvature)
ASIN = _rising(
    np.arcsin,
    preimage=lambda y, x: Interval(-1.0, 1.0),
    curvature=lambda x: x * (SQRT.enclose(ONE - x**2) ** 3).reciprocal(),
    domain=(-1, 1),
)
ASINH = _rising(np.arcsinh, curvature=lambda x: -x * (SQRT.enclose(ONE + x**2) ** 3).reciprocal())
ERF = _rising(_special("erf", 1), curvature=_erf_curvature, error=SCIPY_ERROR)
ERFC_OF_NEGATIVE = _rising(
    _special("erfc", -1), is_positive=True, curvature=_erf_curvature, error=SCIPY_ERROR
)
FLOOR, CEIL, TRUNC, RINT, SIGN = map(_step, (np.floor, np.ceil, np.trunc, np.rint, np.sign))
