"""The Python objects that JAX and Equinox leave in a jaxpr, and what we know of them.

One that is not recognised here is compared by its identity, so another version of either costs only a compilation.
"""

import contextlib
import dataclasses
import functools
import os
import sys
import types
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

RULES = frozenset(("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"))
"""Parameters that are new in every trace and do not affect the value. They hold rules of differentiation."""

_DEEPEST_WRAPPER = 8
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class Same:
    """Equal only for the very same object, which it keeps alive."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def rules_of(equation: JaxprEqn) -> list[Same]:
    """Its rules of differentiation in Python, unless they are those of a function such as `jax.nn.relu`."""
    if equation.primitive.name == "custom_jvp_call" and _is_of_jax(equation):
        return []
    if _lowering(equation) is not None:
        return [Same(equation)]
    return [Same(value) for name, value in equation.params.items() if name in RULES]


def _is_of_jax(equation: JaxprEqn) -> bool:
    """A user may give another rule to a function of JAX's. That one then has no rule itself, or shows it inside."""
    body = next(jaxprs_in_params(equation.params))
    name, _, path = (getattr(body.debug_info, "func_src_info", None) or "").partition(" at ")
    functions = (getattr(sys.modules.get(module), name, None) for module in ("jax.nn", "jax.scipy.special"))
    return (
        path.startswith(_JAX_FOLDER)
        and any(isinstance(function, jax.custom_jvp) for function in functions)
        and all(inner.primitive is not equation.primitive for inner in body.eqns)
    )


def follows_checkpointed_loop(equation: JaxprEqn) -> bool:
    """Equinox passes a loop's result through a rule that gets all that the loop closed over, and computes nothing."""
    if equation.primitive.name != "custom_jvp_call" or next(jaxprs_in_params(equation.params)).eqns:
        return False
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(frame.function_name == "checkpointed_while_loop" for frame in frames)


def expanded(equation: JaxprEqn) -> Any:
    """For an operation that holds Python functions, which are new in every trace, the jaxpr that it is lowered to.

    Otherwise None. Lineax's solve is one, and `lax.custom_root` on JAX 0.12.
    """
    if (lowering := _lowering(equation)) is not None:
        with contextlib.suppress(Exception):
            function = functools.partial(lowering, **equation.params)
            return jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars))
    return None


def _lowering(equation: JaxprEqn) -> Any:
    primitive = equation.primitive
    if getattr(primitive.impl, "__module__", None) == "equinox.internal._primitive":
        return primitive.impl
    if primitive.name != "call_hi_primitive":
        return None
    held = (each for value in equation.params.values() for each in getattr(value, "params", {}).values())
    return getattr(primitive, "to_lojax", None) if any(map(callable, held)) else None


def callback_key(callback: Any, depth: int = 0) -> Any:
    """Equal for two callbacks only if either can be called for the other, now and at any later time.

    So a closure must have the same variables, and not just equal values in them.
    """
    kind = type(callback)
    key = functools.partial(callback_key, depth=depth + 1)
    if callback is None or kind in (bool, int, str, jax.tree_util.PyTreeDef):
        return kind, callback
    if kind is float:
        return kind, callback.hex()
    if depth > _DEEPEST_WRAPPER:
        return Same(callback)
    if kind is tuple:
        return kind, *map(key, callback)
    if kind in (types.MethodType, types.BuiltinMethodType):
        return kind, callback  # These are equal if their owner is the same object.
    if kind is functools.partial:
        return kind, key(callback.func), key(callback.args), key(tuple(callback.keywords.items()))
    if kind.__module__.startswith("jax.") and dataclasses.is_dataclass(callback):
        return kind, *(key(getattr(callback, field.name)) for field in dataclasses.fields(callback))
    if kind is not types.FunctionType:
        return Same(callback)
    code = Same(callback.__code__)
    cells = callback.__closure__ or ()
    # Not `__module__`, which a decorator copies from the function that it wraps.
    module = callback.__globals__.get("__name__", "")
    if module == "equinox._errors":
        # It only raises one of these messages, but it also closes over the stack of the trace.
        named = dict(zip(callback.__code__.co_freevars, cells, strict=True))
        return code, repr(named["msgs"].cell_contents) if "msgs" in named else Same(callback)
    if module == jax.debug.callback.__module__:
        # JAX's wrapper holds the user's function and its plain arguments, and never changes them.
        held = [cell.cell_contents for cell in cells]
        return code, *(key(tuple(each.items()) if type(each) is dict else each) for each in held)
    defaults = callback.__defaults__, tuple((callback.__kwdefaults__ or {}).items())
    return code, Same(callback.__globals__), key(defaults), *map(Same, cells)
