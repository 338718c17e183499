"""The parts of JAX's programs. If JAX moves their names, a small program of our own supplies them."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax

from jaxglob.model.unstable import find

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Primitive", "Var"]


def _types() -> list[type]:
    if all(found := [find(f"jax.extend.core.{name}") for name in __all__]):
        return found
    closed = jax.make_jaxpr(lambda x: x + 1)(jax.ShapeDtypeStruct((), "float32"))
    (equation,), (variable,) = closed.jaxpr.eqns, closed.jaxpr.invars
    return list(map(type, (closed, closed.jaxpr, equation, equation.invars[1], equation.primitive, variable)))


if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
else:
    ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var = _types()

_eval_jaxpr, _user_context = find("jax.core.eval_jaxpr"), find("jax.extend.source_info_util.user_context")


def jaxprs_in_params(params: dict[str, Any]) -> Iterator[Jaxpr]:
    for value in params.values():
        for each in value if isinstance(value, tuple) else (value,):
            if isinstance(each, Jaxpr | ClosedJaxpr):
                yield each if isinstance(each, Jaxpr) else each.jaxpr


def variables_in(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def bind(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """The outputs of `equation` for these operands. An error in it still points to the user's line."""
    primitive = equation.primitive
    source = _user_context(equation.source_info.traceback) if _user_context else contextlib.nullcontext()
    with equation.ctx.manager, source:
        output = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return output if primitive.multiple_results else [output]


def eval_jaxpr(jaxpr: Jaxpr, constants: Any, *operands: Any) -> list[Any]:
    if _eval_jaxpr is not None:
        return _eval_jaxpr(jaxpr, constants, *operands)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, bind(equation, *map(read, equation.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def jaxpr_as_fun(closed: Any) -> Callable[..., list[Any]]:
    return lambda *operands: eval_jaxpr(closed.jaxpr, closed.consts, *operands)
