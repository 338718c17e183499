"""Affine forms: over a box, a value is c + sum_j A_j d_j within an error e, where d in [-1, 1]^n places the point.

Unlike a range, a form remembers how values move together, and its error falls with the square of the box's width.
See de Figueiredo and Stolfi, "Affine arithmetic: concepts and applications", 2004.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglob.proof.elementary import ABSOLUTE, LARGEST_LINEAR, UNDERFLOW, Function
from jaxglob.proof.intervals import ROUNDING, Interval, outward
from jaxglob.proof.tape import Kind, Node, Tape

ByVariable = Mapping[int, Any]


@dataclass
class Form:
    centre: Any
    slopes: ByVariable
    error: Any
    """Infinite where nothing is known but the range."""
    blame: ByVariable
    """An estimate of each variable's part in the error. It only decides where boxes are split."""
    range: Interval

    @functools.cached_property
    def radius(self) -> Any:
        return sum(map(np.abs, self.slopes.values()), self.error) * (1 + (len(self.slopes) + 1) * ROUNDING)

    @functools.cached_property
    def padded_error(self) -> Any:
        """With room for the rounding of a product with this form, and of a sum of such."""
        return self.error + 2 * ROUNDING * (np.abs(self.centre) + self.radius)

    def shares(self) -> ByVariable:
        """Of each variable in the width of the range."""
        parts = {j: np.abs(slope) + self.blame.get(j, 0) + UNDERFLOW for j, slope in self.slopes.items()}
        scale = 1 / sum(parts.values(), UNDERFLOW)
        return {j: part * scale for j, part in parts.items()}


def middle_and_radius(x: Interval) -> tuple[Any, Any]:
    middle = x.lo / 2 + x.hi / 2
    return middle, np.maximum(x.hi - middle, middle - x.lo) * (1 + ROUNDING)


def linearise(tape: Tape, box: Interval) -> Form:
    """The form of the tape's output over each box."""
    middle, radius = middle_and_radius(box)
    slopes = {j: unit[:, None] * radius for j, unit in enumerate(np.eye(len(middle)))}
    forms = {0: Form(middle, slopes, np.zeros(1), {}, tape.range_of(0, [box]))}
    for number in tape.order:
        node = tape.nodes[number]
        operands = [forms[operand] for operand in node.operands]
        enclosure = tape.range_of(number, [operand.range for operand in operands])
        if not tape.variables[number]:
            forms[number] = _flat(enclosure, {})
        elif node.kind is Kind.TAKE:
            forms[number] = _taken(tape, number, operands, enclosure)
        else:
            forms[number] = _form_of(node, operands, enclosure)
        for operand in set(node.operands):
            if tape.last_use[operand] == number:
                del forms[operand]
    return forms[tape.output]


def _form_of(node: Node, operands: Sequence[Form], enclosure: Interval) -> Form:
    match node.kind, *operands:
        case Kind.NEGATIVE, x:
            return Form(-x.centre, _mix((-1.0, x.slopes)), x.error, x.blame, enclosure)
        case Kind.ADD, a, b:
            return _sum(a, b, enclosure)
        case Kind.MULTIPLY, a, b:
            return _product(a, b, enclosure) if a.slopes else _product(b, a, enclosure)
        case Kind.MAXIMUM, a, b:
            return _maximum(a, b, enclosure)
        case Kind.FUNCTION, x if _is_continuous(node.parameter):
            slope, offset, error = node.parameter.line(x.range)
            return _settled(_combination([(slope, x)], offset, error, enclosure), error, x.shares())
        case Kind.WITHIN, x, _:
            return _settled(Form(x.centre, x.slopes, x.error, x.blame, enclosure), 0.0, x.shares())
        case Kind.SELECT, condition, a, b:
            return _choice(condition, a, b, enclosure)
    return _flat(enclosure, _mix(*((1 / len(operands), operand.shares()) for operand in operands)))


def _is_continuous(function: Function) -> bool:
    return function.tangent is not None or function.curvature is not None


def _mix(*terms: tuple[Any, ByVariable]) -> dict[int, Any]:
    """The sum of the entries, each times its weight. A weight of None saves that product."""
    total: dict[int, Any] = {}
    for weight, entries in terms:
        for j, entry in entries.items():
            entry = entry if weight is None else weight * entry
            total[j] = total[j] + entry if j in total else entry
    return total


def _combination(terms: Sequence[tuple[Any, Form]], offset: Any, error: Any, enclosure: Interval) -> Form:
    """For a value that is within `error` of `offset` plus a weighted sum of one or two others."""
    centre = sum((weight * form.centre for weight, form in terms), offset)
    sizes = [(np.abs(weight), form) for weight, form in terms]
    error = sum((size * form.padded_error for size, form in sizes), error + ROUNDING * np.abs(offset))
    slopes = _mix(*((weight, form.slopes) for weight, form in terms))
    blame = _mix(*((size, form.blame) for size, form in sizes))
    return Form(centre, slopes, error * (1 + 2 * ROUNDING) + UNDERFLOW, blame, enclosure)


def _sum(a: Form, b: Form, enclosure: Interval) -> Form:
    """Its rounding is relative to the result, so t - t0 keeps its digits when both are dates."""
    slopes, blame = _mix((None, a.slopes), (None, b.slopes)), _mix((None, a.blame), (None, b.blame))
    centre = a.centre + b.centre
    rounding = ROUNDING * (np.abs(centre) + a.radius + b.radius)
    return _tightened(Form(centre, slopes, a.error + b.error + rounding + UNDERFLOW, blame, enclosure))


def _product(a: Form, b: Form, enclosure: Interval) -> Form:
    """a b = q a + m b - m q + (a - m) (b - q), where m and q are the middles of the two ranges."""
    if not b.slopes:
        error = b.error * (np.abs(a.centre) + a.radius)
        form = _combination([(b.centre, a)], 0.0, error, enclosure)
        return _tightened(form) if np.isfinite(form.error).all() else _settled(form, 0.0, a.shares())
    (m, radius_a), (q, radius_b) = middle_and_radius(a.range), middle_and_radius(b.range)
    error = radius_a * radius_b
    form = _combination([(q, a), (m, b)], -m * q, error, enclosure)
    # The factor that is less well known, for its size, takes more of the blame.
    doubt_a = np.fmin(radius_a / (a.range.largest + UNDERFLOW), 1) + UNDERFLOW
    doubt_b = np.fmin(radius_b / (b.range.largest + UNDERFLOW), 1) + UNDERFLOW
    part = doubt_a / (doubt_a + doubt_b)
    return _settled(form, error, _mix((part, a.shares()), (1 - part, b.shares())))


def _maximum(a: Form, b: Form, enclosure: Interval) -> Form:
    """max(a, b) = (a + b + |a - b|) / 2."""
    slope, offset, error = ABSOLUTE.line(a.range - b.range)
    form = _combination([((1 + slope) / 2, a), ((1 - slope) / 2, b)], offset / 2, error / 2, enclosure)
    return _settled(form, error / 2, _mix((0.5, a.shares()), (0.5, b.shares())))


def _choice(condition: Form, a: Form, b: Form, enclosure: Interval) -> Form:
    is_first, is_second = condition.range.lo > 0.5, condition.range.hi < 0.5

    def chosen(first: ByVariable, second: ByVariable) -> ByVariable:
        return {j: np.where(is_first, first.get(j, 0), second.get(j, 0)) for j in {*first, *second}}

    slopes = dict.fromkeys(condition.slopes, np.zeros(1)) | dict(chosen(a.slopes, b.slopes))
    error = np.where(is_first, a.error, np.where(is_second, b.error, np.inf))
    form = Form(np.where(is_first, a.centre, b.centre), slopes, error, chosen(a.blame, b.blame), enclosure)
    # What blocks an open choice is mostly its condition.
    weights = np.where(is_first | is_second, 0, 1), np.where(is_second, 0, 0.01), np.where(is_first, 0, 0.01)
    shares = _mix(*zip(weights, (condition.shares(), a.shares(), b.shares()), strict=True))
    scale = 1 / sum(shares.values(), UNDERFLOW)
    return _settled(form, 0.0, _mix((scale, shares)))


def _taken(tape: Tape, number: int, operands: Sequence[Form], enclosure: Interval) -> Form:
    take, variables = functools.partial(tape.take, tape.nodes[number]), tape.variables[number]
    blamed = [j for j in variables if any(j in form.blame for form in operands)]
    return Form(
        take([form.centre for form in operands]),
        {j: take([form.slopes.get(j, 0.0) for form in operands]) for j in variables},
        take([form.error for form in operands]),
        {j: take([form.blame.get(j, 0.0) for form in operands]) for j in blamed},
        enclosure,
    )


def _flat(enclosure: Interval, shares: ByVariable) -> Form:
    """The form that knows only the range."""
    middle, radius = middle_and_radius(enclosure)
    is_moderate = enclosure.largest < LARGEST_LINEAR
    blame = _mix((np.fmin(radius, LARGEST_LINEAR), shares))
    slopes = dict.fromkeys(shares, np.zeros(1))
    return Form(np.where(is_moderate, middle, 0), slopes, np.where(is_moderate, radius, np.inf), blame, enclosure)


def _tightened(form: Form) -> Form:
    reach = outward(form.centre - form.radius, form.centre + form.radius)
    form.range = form.range.meet(reach)
    return form


def _settled(form: Form, fresh: Any, shares: ByVariable) -> Form:
    """Blames the `fresh` part of the error by `shares`, and keeps only the range where that says more."""
    form = _tightened(form)
    flat = _flat(form.range, shares)
    size = np.abs(form.centre) + form.radius
    is_useful = (form.error <= flat.error + 1e-12 * size) & (size < LARGEST_LINEAR)
    blame = _mix((None, form.blame), (fresh, shares))
    if is_useful.all():
        form.blame = blame
        return form
    return Form(
        np.where(is_useful, form.centre, flat.centre),
        {j: np.where(is_useful, slope, 0) for j, slope in form.slopes.items()},
        np.where(is_useful, form.error, flat.error),
        {j: np.where(is_useful, part, flat.blame[j]) for j, part in blame.items()},
        form.range,
    )
