"""From limits on the residuals back to limits on every node, and so on the variables.

A limit with a finite end also says that the value is not NaN. One without says nothing, so an element that the
residuals do not need, such as the branch of a `where` that is not taken, is free to be NaN.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxglob.proof.intervals import EVERYTHING, Interval, where
from jaxglob.proof.tape import Kind, Node, Tape


def propagate(tape: Tape, ranges: Mapping[int, Interval], limit: Interval) -> tuple[Interval, np.ndarray]:
    """The limits on the variables wherever the output is within `limit`, and the boxes in which it never is."""
    limits, is_empty = {tape.output: limit}, np.zeros(ranges[0].lo.shape[-1], bool)
    for number in [*reversed(tape.order), 0]:
        if number not in limits:
            continue
        node, limit = tape.nodes[number], limits[number]
        value = ranges[number].meet(limit)
        is_empty |= (value.lo > value.hi).reshape(-1, value.lo.shape[-1]).any(axis=0)
        implied: list[Interval | None]
        if node.kind is Kind.TAKE:
            implied = list(
                _put_back(limit, node.parameter, [tape.nodes[each].shape for each in node.operands])
            )
        else:
            implied = _implied(node, value, [ranges[operand] for operand in node.operands], tape)
            if (is_free := (limit.lo == -np.inf) & (limit.hi == np.inf)).any():
                implied = [each and where(is_free, EVERYTHING, each) for each in implied]
        for operand, each in zip(node.operands, implied, strict=False):
            if each is not None and tape.variables[operand]:
                each = _narrowest(each, tape.nodes[operand].shape)
                limits[operand] = limits[operand].meet(each) if operand in limits else each
    return limits.get(0, EVERYTHING), is_empty


def _implied(node: Node, y: Interval, operands: Sequence[Interval], tape: Tape) -> list[Interval | None]:
    """For each operand, a limit that follows from the value being in y."""
    varies = [bool(tape.variables[operand]) for operand in node.operands]
    match node.kind, operands:
        case Kind.NEGATIVE, _:
            return [-y]
        case Kind.WITHIN, [_, _]:
            return [y]
        case Kind.ADD, [a, b]:
            return [y - b if varies[0] else None, y - a if varies[1] else None]
        case Kind.MULTIPLY, [a, b]:
            return [_quotient(y, b) if varies[0] else None, _quotient(y, a) if varies[1] else None]
        case Kind.MAXIMUM, [a, b]:
            return [Interval(np.where(other.hi < y.lo, y.lo, -np.inf), y.hi) for other in (b, a)]
        case Kind.FUNCTION, [x]:
            return [node.parameter.preimage(y, x)]
        case Kind.SELECT, [condition, _, _]:
            return [None, where(condition.lo > 0.5, y, EVERYTHING), where(condition.hi < 0.5, y, EVERYTHING)]
        case Kind.SIGN_OF_POWER, [base, exponent]:
            whole = Interval(np.ceil(exponent.lo), np.floor(exponent.hi))
            # In JAX an exponent is also whole if it only rounds to that, as tanh(20) does.
            nearly_whole = whole + Interval(-1e-12, 1e-12)
            return [
                where(whole.lo <= whole.hi, EVERYTHING, Interval(0.0, np.inf)),
                where(base.hi < 0, nearly_whole, EVERYTHING),
            ]
    return []


def _quotient(product: Interval, factor: Interval) -> Interval:
    return where(product.holds(0) & factor.holds(0), EVERYTHING, product * factor.reciprocal())


def _narrowest(limit: Interval, shape: tuple[int, ...]) -> Interval:
    """For an operand that was broadcast, each element must keep all the limits of its copies."""
    lo, hi = np.broadcast_arrays(np.atleast_1d(limit.lo), limit.hi)
    rank = max(lo.ndim - 1, len(shape))
    lo, hi = (end.reshape((1,) * (rank + 1 - end.ndim) + end.shape) for end in (lo, hi))
    padded = (1,) * (rank - len(shape)) + shape
    axes = tuple(axis for axis in range(rank) if padded[axis] == 1 < lo.shape[axis])
    if axes:
        lo, hi = lo.max(axes, keepdims=True), hi.min(axes, keepdims=True)
    whole = (*padded, lo.shape[-1])
    return Interval(*(np.broadcast_to(end, whole).reshape(*shape, -1) for end in (lo, hi)))


def _put_back(limit: Interval, index: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> Iterator[Interval]:
    """The limits of the arrays from which elements were taken."""
    sizes, batch = [math.prod(shape) for shape in shapes], limit.lo.shape[-1]
    lo, hi = np.full((sum(sizes), batch), -np.inf), np.full((sum(sizes), batch), np.inf)
    order = np.argsort(index, axis=None)
    places, starts = np.unique(index.ravel()[order], return_index=True)
    rows_lo, rows_hi = limit.lo.reshape(-1, batch)[order], limit.hi.reshape(-1, batch)[order]
    if len(places) < len(order):
        rows_lo, rows_hi = np.maximum.reduceat(rows_lo, starts), np.minimum.reduceat(rows_hi, starts)
    lo[places], hi[places] = rows_lo, rows_hi
    for shape, end, size in zip(shapes, np.cumsum(sizes), sizes, strict=True):
        yield Interval(
            lo[end - size : end].reshape(*shape, batch), hi[end - size : end].reshape(*shape, batch)
        )
