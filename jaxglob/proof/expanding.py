"""The affine form of each operation of a tape."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxglob.proof.affine import Cross, Entries, Form, combination, middle_and_radius, mix
from jaxglob.proof.elementary import ABSOLUTE, LARGEST_LINEAR, UNDERFLOW, Function
from jaxglob.proof.intervals import ROUNDING, Interval
from jaxglob.proof.tape import Kind, Node, Tape

# These are empirical.
MOST_PAIRS = 16
"""A product with more terms of second order counts them as error."""
BEND_BLAME = 0.1
"""The part of such terms that is blamed like error."""


def expand(tape: Tape, box: Interval) -> Form:
    """The form of the tape's output over each box."""
    middle, radius = middle_and_radius(box)
    slopes = {j: unit[:, None] * radius for j, unit in enumerate(np.eye(len(middle)))}
    forms = {0: Form(middle, slopes, np.zeros(1), {}, tape.range_of(0, [box]))}
    for number in tape.order:
        node = tape.nodes[number]
        operands = [forms[operand] for operand in node.operands]
        enclosure = tape.range_of(number, [operand.range for operand in operands])
        if not tape.variables[number]:
            forms[number] = Form.flat(enclosure, {})
        elif node.kind is Kind.TAKE:
            forms[number] = _taken(tape, number, operands, enclosure)
        else:
            forms[number] = _form_of(node, operands, enclosure)
        for operand in set(node.operands):
            if tape.last_use[operand] == number:
                del forms[operand]
    return forms[tape.output]


def _form_of(node: Node, operands: Sequence[Form], enclosure: Interval) -> Form:
    match node.kind, operands:
        case Kind.NEGATIVE, [x]:
            return Form(-x.centre, mix((-1.0, x.terms)), x.error, x.blame, enclosure)
        case Kind.ADD, [a, b]:
            return _sum(a, b, enclosure)
        case Kind.MULTIPLY, [a, b] if a.terms and b.terms:
            return _product(a, b, enclosure)
        case Kind.MULTIPLY, [a, b]:
            return _scaled(a, b, enclosure) if a.terms else _scaled(b, a, enclosure)
        case Kind.MAXIMUM, [a, b]:
            return _maximum(a, b, enclosure)
        case Kind.FUNCTION, [x] if node.parameter.is_continuous:
            return _applied(node.parameter, x, enclosure)
        case Kind.WITHIN, [x, _]:
            return Form(x.centre, x.terms, x.error, x.blame, enclosure).settled(0.0, x.shares)
        case Kind.SELECT, [condition, a, b]:
            return _choice(condition, a, b, enclosure)
    return Form.flat(enclosure, mix(*((1 / len(operands), operand.shares) for operand in operands)))


def _sum(a: Form, b: Form, enclosure: Interval) -> Form:
    """Its rounding is relative to the result, so t - t0 keeps its digits when both are dates."""
    centre, terms = a.centre + b.centre, mix((None, a.terms), (None, b.terms))
    error = a.error + b.error + ROUNDING * (np.abs(centre) + a.radius + b.radius) + UNDERFLOW
    return Form(centre, terms, error, mix((None, a.blame), (None, b.blame)), enclosure).tightened()


def _scaled(x: Form, constant: Form, enclosure: Interval) -> Form:
    form = combination([(constant.centre, x)], 0.0, constant.error * x.size, enclosure)
    return form.tightened() if (form.size < LARGEST_LINEAR).all() else form.settled(0.0, x.shares)


def _product(a: Form, b: Form, enclosure: Interval) -> Form:
    """a b = q a + m b - m q + (a - m) (b - q), where m and q are the middles of the two ranges."""
    (m, radius_a), (q, radius_b) = middle_and_radius(a.range), middle_and_radius(b.range)
    whole = radius_a * radius_b
    cross = Cross.of(a, m, b, q, radius_b)
    is_curved = (cross.error < whole) & (len(a.slopes) * len(b.slopes) <= MOST_PAIRS)
    error = np.where(is_curved, cross.error, whole)
    form = combination([(q, a), (m, b)], -m * q, error, enclosure)
    if is_curved.any():
        form = cross.added_to(form, is_curved.astype(float))
    # The factor that is less well known, for its size, takes more of the blame.
    doubt_a = np.fmin(radius_a / (a.range.largest + UNDERFLOW), 1) + UNDERFLOW
    doubt_b = np.fmin(radius_b / (b.range.largest + UNDERFLOW), 1) + UNDERFLOW
    part = doubt_a / (doubt_a + doubt_b)
    return form.settled(np.maximum(error, BEND_BLAME * whole), mix((part, a.shares), (1 - part, b.shares)))


def _applied(function: Function, x: Form, enclosure: Interval) -> Form:
    """By a line or by a parabola, whichever errs less."""
    line = function.line(x.range)
    if function.derivatives is None or len(x.slopes) ** 2 > MOST_PAIRS:
        return combination([(line.slope, x)], line.offset, line.error, enclosure).settled(
            line.error, x.shares
        )
    m, radius = middle_and_radius(x.range)
    parabola, cross = function.parabola(x.range, m, radius), Cross.of(x, m, x, m, radius)
    curved_error = (
        parabola.error + np.abs(parabola.bend) * cross.error + ROUNDING * np.abs(parabola.slope * m)
    )
    is_curved = curved_error < line.error
    slope, error = (
        np.where(is_curved, parabola.slope, line.slope),
        np.where(is_curved, curved_error, line.error),
    )
    offset = np.where(is_curved, parabola.value - parabola.slope * m, line.offset)
    form = combination([(slope, x)], offset, error, enclosure)
    if is_curved.any():
        form = cross.added_to(form, np.where(is_curved, parabola.bend, 0))
    return form.settled(np.maximum(error, BEND_BLAME * line.error), x.shares)


def _maximum(a: Form, b: Form, enclosure: Interval) -> Form:
    """max(a, b) = (a + b + |a - b|) / 2."""
    slope, offset, error = ABSOLUTE.line(a.range - b.range)
    form = combination([((1 + slope) / 2, a), ((1 - slope) / 2, b)], offset / 2, error / 2, enclosure)
    return form.settled(error / 2, mix((0.5, a.shares), (0.5, b.shares)))


def _choice(condition: Form, a: Form, b: Form, enclosure: Interval) -> Form:
    is_first, is_second = condition.range.lo > 0.5, condition.range.hi < 0.5

    def chosen(first: Entries, second: Entries) -> dict[Any, Any]:
        return {key: np.where(is_first, first.get(key, 0), second.get(key, 0)) for key in {**first, **second}}

    terms = dict.fromkeys(condition.slopes, np.zeros(1)) | chosen(a.terms, b.terms)
    error = np.where(is_first, a.error, np.where(is_second, b.error, np.inf))
    form = Form(np.where(is_first, a.centre, b.centre), terms, error, chosen(a.blame, b.blame), enclosure)
    # While a choice is open, its condition is mostly to blame.
    shares = mix(
        (np.where(is_first | is_second, 0, 1), condition.shares),
        (np.where(is_second, 0, 0.01), a.shares),
        (np.where(is_first, 0, 0.01), b.shares),
    )
    return form.settled(0.0, mix((1 / sum(shares.values(), UNDERFLOW), shares)))


def _taken(tape: Tape, number: int, operands: Sequence[Form], enclosure: Interval) -> Form:
    take, variables = functools.partial(tape.take, tape.nodes[number]), tape.variables[number]
    pairs = {
        key for form in operands for key in form.terms if isinstance(key, tuple) and {*key} <= {*variables}
    }
    blamed = [j for j in variables if any(j in form.blame for form in operands)]
    return Form(
        take([form.centre for form in operands]),
        {key: take([form.terms.get(key, 0.0) for form in operands]) for key in [*variables, *sorted(pairs)]},
        take([form.error for form in operands]),
        {j: take([form.blame.get(j, 0.0) for form in operands]) for j in blamed},
        enclosure,
    )
