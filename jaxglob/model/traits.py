"""What the text of a traced function says about how to run it and how to differentiate it."""

import os
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxglob.model.guards import is_harmless
from jaxglob.model.opaque import expanded
from jaxglob.model.work import work_of

# Empirical. Work is counted in array elements, of which a CPU computes about one a nanosecond.
OPERATION_WORK = 10
ASSUMED_ROUNDS, FURTHER_ROUNDS = 50, 4
"""Of a while loop, whose true number the program does not show, and the factor for each further level of loops. Most
of those are short, as are the stages of an implicit step and their Newton iterations."""

_ROOTS = frozenset(("sqrt", "cbrt", "pow"))
_FOR_HARDWARE = frozenset(("ffi_call", "pallas_call", "shard_map", "sharding_constraint"))


class Traits(NamedTuple):
    work: float = 0
    operations: int = 0
    branches: bool = False
    """Whether it has a `cond` or a `switch`, of which `vmap` would run every branch."""
    loops: bool = False
    """Whether it has a while loop."""
    calls_python: bool = False
    """Whether it has a callback, which is the only way in which it can raise an error."""
    calls_users_python: bool = False
    """Whether one of them does more than raise Equinox's errors, and so may not be safe in threads."""
    may_lose_slopes: bool = False
    """Whether its derivative could be NaN where its value is finite."""
    has_roots: bool = False
    """Whether its derivative could be infinite there."""
    depends_on_x64: bool = False
    """Whether x64 does more to it than add digits: it rounds to fewer, draws random numbers, or gets values from a
    callback, whose thread need not see the setting."""
    names_hardware: bool = False
    """Whether it has a kernel of its own or a sharding, and so may run only on the devices that it was written for."""

    def with_callbacks_of(self, other: "Traits") -> "Traits":
        return self._replace(
            calls_python=self.calls_python or other.calls_users_python,
            calls_users_python=self.calls_users_python or other.calls_users_python,
            depends_on_x64=self.depends_on_x64 or other.depends_on_x64,
        )


def traits_of(*jaxprs: Jaxpr) -> Traits:
    return _joined([_of_equation(equation) for jaxpr in jaxprs for equation in jaxpr.eqns])


def has_checkpointed_loop(jaxpr: Jaxpr, moving: list[bool]) -> bool:
    """Whether the `moving` inputs pass through Equinox's checkpointed loop, as in Diffrax's default adjoint.

    It has no forward mode, and its reverse pass computes the steps again, many times over.
    """
    moved = {variable for variable, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        reads = [not isinstance(atom, Literal) and atom in moved for atom in equation.invars]
        if not any(reads) or equation.primitive.name == "stop_gradient":
            continue
        moved.update(equation.outvars)
        if is_checkpointed_loop(equation):
            return True
        if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
            inner = jaxprs_in_params(equation.params)
            is_call = equation.primitive.name == "jit"
            if any(has_checkpointed_loop(j, reads if is_call else [True] * len(j.invars)) for j in inner):
                return True
    return False


def is_checkpointed_loop(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "custom_vjp_call":
        return False
    inner = list(jaxprs_in_params(equation.params))
    source = getattr(inner[0].debug_info, "func_src_info", None) or ""
    return f"{os.sep}equinox{os.sep}" in source and traits_of(*inner).loops


def _of_equation(equation: JaxprEqn) -> Traits:
    name, params = equation.primitive.name, equation.params
    inner = list(jaxprs_in_params(params))
    if not inner:
        traits = _of_operation(equation)
        if (hidden := expanded(equation)) is None:
            return traits
        inside = traits_of(hidden.jaxpr)
        # Such an operation is a solve, whose derivative does not pass through all of its steps.
        return traits.with_callbacks_of(inside)._replace(work=inside.work / 2)
    parts = [traits_of(jaxpr) for jaxpr in inner]
    traits = _joined([*parts, Traits(names_hardware=name in _FOR_HARDWARE)])
    if name == "cond":
        return traits._replace(work=max(part.work for part in parts), branches=True)
    if name == "while":
        rounds = FURTHER_ROUNDS if traits.loops else ASSUMED_ROUNDS
        return traits._replace(work=rounds * traits.work, loops=True)
    if name == "scan":
        return traits._replace(work=params["length"] * traits.work)
    if name == "custom_linear_solve":  # Its other programs are for derivatives.
        traits = traits._replace(work=traits_of(params["jaxprs"].solve.jaxpr).work)
    return traits if name == "jit" else traits._replace(may_lose_slopes=True)


def _of_operation(equation: JaxprEqn) -> Traits:
    name = equation.primitive.name
    is_callback = "callback" in name or name == "debug_print"
    function = getattr(equation.params.get("callback"), "callback_func", None)
    is_users = is_callback and getattr(function, "__module__", None) != "equinox._errors"
    gets_values = is_users and bool(equation.outvars)
    return Traits(
        work=OPERATION_WORK + work_of(equation),
        operations=1,
        calls_python=is_callback,
        calls_users_python=is_users,
        may_lose_slopes=not is_harmless(equation),
        has_roots=name in _ROOTS,
        depends_on_x64=name == "random_bits" or gets_values or _rounds_to_fewer(equation),
        names_hardware=name in _FOR_HARDWARE,
    )


def _rounds_to_fewer(equation: JaxprEqn) -> bool:
    """A weak type is that of a Python number, which takes on the dtype of the array that it meets."""
    if equation.primitive.name != "convert_element_type":
        return False
    before: Any = equation.invars[0].aval
    after = equation.params["new_dtype"]
    is_wide = before.dtype in (np.float64, np.complex128) and not before.weak_type
    return is_wide and jnp.issubdtype(after, jnp.inexact) and jnp.finfo(after).bits < 64


def _joined(parts: list[Traits]) -> Traits:
    work, operations, *flags = zip(Traits(), *parts, strict=True)
    return Traits(sum(work), sum(operations), *map(any, flags))
