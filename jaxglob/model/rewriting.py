"""Replacing equations throughout a jaxpr."""

from collections.abc import Callable
from typing import Any

from jaxglob.model import core

Rule = Callable[[core.Jaxpr], list[core.JaxprEqn]]
"""The new equations of one jaxpr. It need not look inside them."""


def rewritten(jaxpr: core.Jaxpr, rule: Rule) -> core.Jaxpr:
    """What is unchanged keeps its identity, and what is shared stays so, for JAX then lowers it only once."""
    done: dict[core.Jaxpr, core.Jaxpr] = {}

    def in_jaxpr(jaxpr: core.Jaxpr) -> core.Jaxpr:
        if jaxpr not in done:
            inner = _with_equations(jaxpr, list(map(in_equation, jaxpr.eqns)))
            done[jaxpr] = _with_equations(inner, rule(inner))
        return done[jaxpr]

    def in_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        params = {name: in_parameter(value) for name, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    def in_parameter(value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            jaxpr = in_jaxpr(value.jaxpr)
            return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
        if type(value) is tuple:
            branches = tuple(map(in_parameter, value))
            return value if _are_same(branches, value) else branches
        return value

    outcome = in_jaxpr(jaxpr)
    done.clear()  # These functions are a cycle, which would keep the constants until a collection.
    return outcome


def _with_equations(jaxpr: core.Jaxpr, equations: list[core.JaxprEqn]) -> core.Jaxpr:
    return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _are_same(new: Any, old: Any) -> bool:
    return len(new) == len(old) and all(first is second for first, second in zip(new, old, strict=True))
