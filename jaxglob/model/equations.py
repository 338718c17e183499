"""Reading, running and replacing the equations of a jaxpr."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.source_info_util import user_context

Rule = Callable[[Jaxpr], list[JaxprEqn]]
"""The new equations of one jaxpr. It need not look inside them."""


def variables_in(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def size_of(atom: Any) -> int:
    return math.prod(shape_of(atom))


def bind(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """The outputs of `equation` for these operands. An error in it still points to the user's line."""
    primitive = equation.primitive
    with equation.ctx.manager, user_context(equation.source_info.traceback):
        output = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return output if primitive.multiple_results else [output]


def rewritten(jaxpr: Jaxpr, rule: Rule) -> Jaxpr:
    """What is unchanged keeps its identity, and what is shared stays so, for JAX then lowers it only once."""
    done: dict[Jaxpr, Jaxpr] = {}

    def in_jaxpr(jaxpr: Jaxpr) -> Jaxpr:
        if jaxpr not in done:
            inner = _with_equations(jaxpr, list(map(in_equation, jaxpr.eqns)))
            done[jaxpr] = _with_equations(inner, rule(inner))
        return done[jaxpr]

    def in_equation(equation: JaxprEqn) -> JaxprEqn:
        params = {name: in_parameter(value) for name, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    def in_parameter(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            jaxpr = in_jaxpr(value.jaxpr)
            return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
        if type(value) is tuple:
            branches = tuple(map(in_parameter, value))
            return value if _are_same(branches, value) else branches
        return value

    outcome = in_jaxpr(jaxpr)
    done.clear()  # These functions are a cycle, which would keep the constants until a collection.
    return outcome


def _with_equations(jaxpr: Jaxpr, equations: list[JaxprEqn]) -> Jaxpr:
    return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _are_same(new: Any, old: Any) -> bool:
    return len(new) == len(old) and all(first is second for first, second in zip(new, old, strict=True))
