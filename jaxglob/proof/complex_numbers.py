"""Complex arrays as two real ones."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxglob.proof import primitives
from jaxglob.proof.elementary import COS, EXP, LOG, SIN, SQRT, TANH
from jaxglob.proof.primitives import cosh, plain, sinh
from jaxglob.proof.recording import Term


@dataclass(frozen=True, eq=False)
class Complex:
    real: Term
    imag: Term

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    @property
    def squared_size(self) -> Term:
        return self.real**2 + self.imag**2

    def moved(self, move: Callable[..., Any], *others: "Complex") -> "Complex":
        real = self.real.moved(move, *(other.real for other in others))
        return Complex(real, self.imag.moved(move, *(other.imag for other in others)))

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(self.real[index], self.imag[index])

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return self + -other

    def __mul__(self, other: "Complex") -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    def __truediv__(self, other: "Complex") -> "Complex":
        return self * other**-1

    def __pow__(self, exponent: int) -> "Complex":
        if exponent < 0:
            return Complex(self.real / self.squared_size, -self.imag / self.squared_size) ** -exponent
        if exponent <= 1:
            return self if exponent else Complex(self.real**0, self.real.recorder.constant(0.0))
        square = (self ** (exponent // 2)) * (self ** (exponent // 2))
        return square * self if exponent % 2 else square


def _exp(z: Complex) -> Complex:
    size = z.real.apply(EXP)
    return Complex(size * z.imag.apply(COS), size * z.imag.apply(SIN))


def _log(z: Complex) -> Complex:
    return Complex(z.squared_size.apply(LOG) * 0.5, primitives.angle(z.imag, z.real))


def _sqrt(z: Complex) -> Complex:
    logarithm = _log(z)
    return _exp(Complex(logarithm.real * 0.5, logarithm.imag * 0.5))


def _power(base: Complex, exponent: Complex | Term) -> Complex:
    if isinstance(exponent, Term):  # It has an integer type.
        exponent = Complex(exponent, exponent.recorder.constant(0.0))
    whole = primitives.whole_exponent(exponent.real)
    if whole is not None and primitives.whole_exponent(exponent.imag) == 0:
        return base**whole
    return _exp(exponent * _log(base))


def _sinh(z: Complex) -> Complex:
    return Complex(sinh(z.real) * z.imag.apply(COS), cosh(z.real) * z.imag.apply(SIN))


def _cosh(z: Complex) -> Complex:
    return Complex(cosh(z.real) * z.imag.apply(COS), sinh(z.real) * z.imag.apply(SIN))


def _tanh(z: Complex) -> Complex:
    x, y = z.real * 2.0, z.imag * 2.0
    inverse_cosh = cosh(x) ** -1
    scale = (y.apply(COS) * inverse_cosh + 1.0) ** -1
    return Complex(x.apply(TANH) * scale, y.apply(SIN) * inverse_cosh * scale)


def _select(index: Term, *cases: Complex) -> Complex:
    real = primitives.select(index, *(case.real for case in cases))
    return Complex(real, primitives.select(index, *(case.imag for case in cases)))


_FORMULAS: dict[str, Callable[..., Any]] = {
    "complex": Complex,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: Complex(z.real, -z.imag),
    "abs": lambda z: z.squared_size.apply(SQRT),
    "div": operator.truediv,
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "pow": _power,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "select_n": _select,
}
COMPLEX = {**primitives.ARITHMETIC, **{name: plain(rule) for name, rule in _FORMULAS.items()}}
