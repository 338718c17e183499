"""Interval arithmetic on the extended real numbers.

An `Interval` holds every value, other than NaN, that an expression takes in exact arithmetic. Its ends obey three
rules, on which each operation relies and which `outward` restores:

- Neither is NaN.
- `lo <= HUGE` and `hi >= -HUGE`, so a sum of ends is never inf - inf, and an overflow only widens.
- Each is 0 or at least about TINY in size, so its error is relative. An underflow only widens, and keeps the sign.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

ROUNDING = 2.0**-51
"""Four times the relative error of one IEEE operation."""
TINY, HUGE = 1e-290, 1e300


@dataclass(slots=True)
class Interval:
    lo: Any
    hi: Any
    may_be_nan: Any = np.True_
    """Worked out only where a comparison depends on it."""

    @classmethod
    def between(cls, lo: Any, hi: Any) -> "Interval":
        """For ends that are exact. NaN stands for no limit."""
        return outward(np.asarray(lo, float), np.asarray(hi, float), 0)

    @property
    def smallest(self) -> Any:
        """The least absolute value."""
        return np.maximum(np.maximum(self.lo, -self.hi), 0.0)

    @property
    def largest(self) -> Any:
        """The greatest absolute value."""
        return np.maximum(np.abs(self.lo), np.abs(self.hi))

    @property
    def is_unbounded(self) -> Any:
        return (self.lo == -np.inf) | (self.hi == np.inf)

    @property
    def _ends(self) -> tuple[Any, ...]:
        return (self.lo,) if self.lo is self.hi else (self.lo, self.hi)

    def holds(self, value: float) -> Any:
        return (self.lo <= value) & (value <= self.hi)

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __abs__(self) -> "Interval":
        return Interval(self.smallest + 0.0, self.largest)

    def __add__(self, other: "Interval") -> "Interval":
        return outward(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: "Interval") -> "Interval":
        return outward(self.lo - other.hi, self.hi - other.lo)

    def __mul__(self, other: "Interval") -> "Interval":
        """Zero times anything is 0, as it is where XLA turns a product with a mask into a choice."""
        corners = [a * b for a in self._ends for b in other._ends]
        lo, hi = functools.reduce(np.fmin, corners), functools.reduce(np.fmax, corners)
        if not (np.abs(lo * hi) > 0).all():  # Some end may have underflowed, or be 0 times infinity.
            may_be_negative = ((self.lo < 0) & (other.hi > 0)) | ((self.hi > 0) & (other.lo < 0))
            may_be_positive = ((self.lo < 0) & (other.lo < 0)) | ((self.hi > 0) & (other.hi > 0))
            lo = np.where(may_be_negative, np.minimum(lo, -TINY), np.fmax(lo, 0))
            hi = np.where(may_be_positive, np.maximum(hi, TINY), np.fmin(hi, 0))
        return outward(lo, hi)

    def __pow__(self, exponent: int) -> "Interval":
        """For a whole exponent of at least 1."""
        base = self if exponent % 2 else abs(self)
        lo, hi = whole_power(base.lo, exponent), whole_power(base.hi, exponent)
        if not (lo.all() and hi.all()):  # Some end may have underflowed.
            lo = np.where(base.lo < 0, np.minimum(lo, -TINY), lo)
            hi = np.where(base.hi > 0, np.maximum(hi, TINY), hi)
        return outward(lo, hi, exponent * ROUNDING)

    def reciprocal(self) -> "Interval":
        """An end at 0 is approached from inside. See `with_signed_zeros`."""
        is_positive, is_negative = (self.lo >= 0) & (self.hi > 0), (self.lo < 0) & (self.hi <= 0)
        has_sign = is_positive | is_negative
        lo = np.where(has_sign & (self.hi != 0), 1 / self.hi, -np.inf)
        hi = np.where(has_sign & (self.lo != 0), 1 / self.lo, np.inf)
        return outward(lo, hi)

    def meet(self, other: "Interval") -> "Interval":
        """The intersection. It is empty where `lo > hi`."""
        return Interval(np.maximum(self.lo, other.lo), np.minimum(self.hi, other.hi), self.may_be_nan)

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def with_signed_zeros(self) -> "Interval":
        """1 / +0 is +inf even if the zero ends a negative range. So such an end moves past zero."""
        lo = np.where((self.lo == 0) & np.signbit(self.lo), -TINY, self.lo)
        hi = np.where((self.hi == 0) & ~np.signbit(self.hi), TINY, self.hi)
        return Interval(lo, hi, self.may_be_nan)


def outward(lo: Any, hi: Any, error: float = ROUNDING) -> Interval:
    """From computed ends, whose relative error is at most half of `error`, and which have not underflowed to 0."""
    lo, hi = np.minimum(lo, HUGE), np.maximum(hi, -HUGE)
    lo_size, hi_size = np.abs(lo), np.abs(hi)
    if error:
        lo, hi = lo - lo_size * error, hi + hi_size * error
    if not lo_size.min(initial=np.inf) >= TINY:
        lo = np.where(lo_size >= TINY, lo, _below(lo))
    if not hi_size.min(initial=np.inf) >= TINY:
        hi = np.where(hi_size >= TINY, hi, -_below(-hi))
    return Interval(lo, hi)


def _below(end: Any) -> Any:
    """In place of an end that is 0, too near it, or NaN."""
    return np.where(end >= 0, end * 0, np.where(end < 0, -2 * TINY, -np.inf))


def where(condition: Any, first: Interval, second: Interval) -> Interval:
    return Interval(np.where(condition, first.lo, second.lo), np.where(condition, first.hi, second.hi))


def whole_power(x: Any, exponent: int) -> Any:
    """By multiplications, whose error is known."""
    if exponent <= 1:
        return x if exponent else np.ones_like(x)
    half = whole_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def sum_of_squares(residuals: Interval) -> Interval:
    """Over the first axis."""
    squares = residuals**2
    return outward(squares.lo.sum(axis=0), squares.hi.sum(axis=0), len(squares.lo) * ROUNDING)


def exactly(value: float) -> Interval:
    return Interval(np.float64(value), np.float64(value))


EVERYTHING = Interval(np.float64(-np.inf), np.float64(np.inf))
