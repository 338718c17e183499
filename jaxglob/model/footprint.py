"""The most array elements that a program holds at once for one point.

What does not depend on the point is left out, since a batch of points shares it. XLA fuses many arrays away, so the
count is on the high side.
"""

import functools
from collections.abc import Callable
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxglob.model.equations import shape_of, size_of, variables_in
from jaxglob.model.opaque import expanded

Flags = tuple[bool, ...]
"""For each of several arrays, whether it depends on the point."""
Walk = Callable[[Jaxpr, Flags], tuple[int, Flags]]


def footprint(jaxpr: Jaxpr, point: int) -> int:
    """`point` is the place of the point among the inputs."""

    @functools.cache
    def walk(jaxpr: Jaxpr, moving: Flags) -> tuple[int, Flags]:
        return _of_program(walk, jaxpr, moving)

    flags = tuple(variable is jaxpr.invars[point] for variable in jaxpr.invars)
    elements = size_of(jaxpr.invars[point]) + walk(jaxpr, flags)[0]
    walk.cache_clear()  # It is a cycle, which would keep the programs until a collection.
    return elements


def _of_program(walk: Walk, jaxpr: Jaxpr, moving: Flags) -> tuple[int, Flags]:
    """The most elements that it holds besides its inputs, and which of its outputs move."""
    moved = {variable for variable, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    last_reader: dict[Any, JaxprEqn | None] = {
        variable: equation for equation in jaxpr.eqns for variable in variables_in(equation.invars)
    }
    last_reader |= dict.fromkeys(variables_in((*jaxpr.invars, *jaxpr.outvars)))

    def flags(atoms: Any) -> Flags:
        return tuple(not isinstance(atom, Literal) and atom in moved for atom in atoms)

    held = most = 0
    for equation in jaxpr.eqns:
        if not any(reads := flags(equation.invars)):
            continue
        inside, outputs = _inside(walk, equation, reads)
        made = [each for each, moves in zip(equation.outvars, outputs, strict=True) if moves]
        kept = sum(size_of(each) for each in made if each in last_reader)
        most = max(most, held + max(inside, kept))
        spent = {each for each in variables_in(equation.invars) if last_reader[each] is equation}
        held += kept - sum(map(size_of, spent & moved))
        moved.update(made)
    return most, flags(jaxpr.outvars)


def _inside(walk: Walk, equation: JaxprEqn, reads: Flags) -> tuple[int, Flags]:
    """As `_of_program`, for the programs in an equation."""
    inner = list(jaxprs_in_params(equation.params))
    if not inner and (hidden := expanded(equation)) is not None:
        inner = [hidden.jaxpr]
    is_loop = equation.primitive.name in ("scan", "while")
    most, outputs = 0, (True,) * len(equation.outvars)
    for jaxpr in inner:
        # The last operands are its inputs. What a loop carries may come to move, and has the shape of an output.
        given = ((True,) * len(jaxpr.invars) + reads)[len(reads) :]
        carried = set(map(shape_of, jaxpr.outvars)) if is_loop else set()
        moving = (moves or shape_of(each) in carried for each, moves in zip(jaxpr.invars, given, strict=True))
        elements, moved = walk(jaxpr, tuple(moving))
        most = max(most, elements)
        if len(inner) == 1 and len(moved) == len(outputs):
            outputs = moved
    # The outputs of a scan have a row for every step, which is how a reverse pass stores them.
    stored = sum(size_of(each) for each, moves in zip(equation.outvars, outputs, strict=True) if moves)
    return most + is_loop * stored, outputs
