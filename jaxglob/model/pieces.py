"""Reading from a program how it cuts up and reshapes the flat point before it computes."""

import itertools
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxglob.problem.row_table import Piece, Table

CALLS = ("jit", "custom_jvp_call", "custom_vjp_call", "remat2")


def table_of(*jaxprs: Jaxpr) -> Table | None:
    """The first input of each is the point."""
    point: Any = jaxprs[0].invars[0].aval
    whole = Piece(0, 1, point.shape)
    return Table.of((piece for jaxpr in jaxprs for piece in _pieces(jaxpr, [whole])), point.size)


def _pieces(jaxpr: Jaxpr, inputs: list[Piece | None]) -> Iterator[Piece]:
    known: dict[Any, Piece | None] = dict(zip(jaxpr.invars, inputs, strict=False))
    for equation in jaxpr.eqns:
        operands = [None if isinstance(atom, Literal) else known.get(atom) for atom in equation.invars]
        if equation.primitive.name in CALLS and any(operands):
            yield from _pieces(next(iter(jaxprs_in_params(equation.params))), operands)
        elif operands and operands[0]:
            parts = _parts(equation, operands[0])
            known.update(zip(equation.outvars, parts, strict=False))
            yield from parts


def _parts(equation: JaxprEqn, piece: Piece) -> list[Piece]:
    name, params, (start, stride, shape) = equation.primitive.name, equation.params, piece
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    if name in ("reshape", "convert_element_type", "copy"):
        return [Piece(start, stride, outputs[0].shape)]
    if name == "slice" and len(shape) == 1:
        (first,), (step,) = params["start_indices"], params["strides"] or (1,)
        return [Piece(start + stride * first, stride * step, outputs[0].shape)]
    if name == "split" and len(shape) == 1:
        firsts = itertools.accumulate((0, *params["sizes"]))
        return [
            Piece(start + stride * first, stride, part.shape)
            for first, part in zip(firsts, outputs, strict=False)
        ]
    return []
