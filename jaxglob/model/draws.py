"""Noticing random numbers from outside JAX, which a trace would freeze at their first draw."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglob.model.equations import variables_in
from jaxglob.model.fingerprint import as_text, fingerprint
from jaxglob.model.programs import Trace, Traced

LARGEST_READ = 10_000
"""A larger array of JAX's is known by its identity, to spare a copy from its device. Diffrax makes small ones anew."""


class RandomDraws(TypeError):
    """The user's functions computed something else when they were traced again."""


def checksum(trace: Trace) -> tuple[int, ...]:
    """Of the constants. A program that brings the same ones as at an earlier call needs no second trace."""
    constants = (constant for part in trace.parts for constant in part.closed.consts)
    return tuple(
        id(each) if isinstance(each, jax.Array) and each.size > LARGEST_READ else _checksum(each)
        for each in constants
    )


def refuse_draws(first: Trace, trace_again: Callable[[], Trace]) -> None:
    # Read before the second trace, which may draw into the same arrays.
    before = list(map(_read, first.parts))
    names = ["fun", *["a constraint"] * bool(first.constraints), *["jac"] * bool(first.jac)]
    for name, (outline, arrays), part in zip(names, before, trace_again().parts, strict=True):
        new_outline, new_arrays = _read(part)
        if outline != new_outline or not all(map(_are_equal, arrays, new_arrays)):
            raise RandomDraws(
                f"{name} computes with other numbers at each call, as it does if it draws from numpy.random or "
                "random. JAX would keep the first draw for the whole search. To draw afresh at each point, wrap "
                "it as jaxglob.blackbox(f). Otherwise draw once, outside it, and pass the numbers in args=."
            )


def _read(part: Traced) -> tuple[str, list[Any]]:
    """The operations and the numbers that lead to the first output. An aux or a log may count the calls."""
    jaxpr = part.closed.jaxpr
    equations = []
    needed = set(variables_in(jaxpr.outvars[:1]))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            equations.append(equation)
            needed.update(variables_in(equation.invars))
    program = fingerprint(jaxpr.replace(eqns=equations[::-1], outvars=jaxpr.outvars[:1]))
    named = zip(jaxpr.constvars, part.closed.consts, strict=True)
    arrays = *program.arrays, *(constant for variable, constant in named if variable in needed)
    copies = [each if isinstance(each, jax.Array) else np.array(each) for each in arrays]
    return as_text(program.structure, without=("name", "callback")), copies


def _are_equal(first: Any, second: Any) -> bool:
    return first is second or _checksum(first) == _checksum(second)


def _checksum(array: Any) -> int:
    try:
        with jax.transfer_guard_device_to_host("allow"):
            return zlib.crc32(np.asarray(array).tobytes())
    except (TypeError, RuntimeError):  # a random key, a tracer, or an array that other processes share
        return 0
