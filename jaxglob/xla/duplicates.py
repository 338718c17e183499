"""Keeping XLA from repeating a long computation in every kernel that reads its result.

XLA fuses small operations into each of their readers. A decision that forty fields of a state depend on is then
compiled forty times, and run as often. From jaxlib 0.12 on a barrier stops that, and it changes no value.
"""

import collections
import functools
from typing import Any

import jax
from jax import lax

from jaxglob.xla import core
from jaxglob.xla.rewriting import rewritten

LONG = 32
"""Empirical. So many operations take longer to compile than a kernel of their own."""
SMALL = 64
"""XLA weighs the cost of larger arrays by itself."""
WIDE = 2**16
"""Empirical. Beside a loop over so many entries, a few more kernels cost nothing."""

_NEVER_REPEATED = ("reduce_", "arg", "dot_general", "while", "scan", "cond", "optimization_barrier")


def share_long_results(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return rewritten(jaxpr, _with_barriers)


def share_small_operands(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """A loop over long rows would compute its small operands again for each entry, and then not be vectorised."""
    return rewritten(jaxpr, _with_operands_apart)


def _with_operands_apart(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    # Constants stay in sight, so that XLA can drop the work that they make needless.
    given, computed = set(map(id, jaxpr.invars)), set[int]()
    apart: dict[int, Any] = {}
    equations = []
    for equation in jaxpr.eqns:
        if any(_size(output) >= WIDE for output in equation.outvars):
            for atom in equation.invars:
                if id(atom) in computed and id(atom) not in apart and 0 < _size(atom) <= SMALL:
                    apart[id(atom)] = core.Var(atom.aval)
                    equations.append(_barrier(atom.aval).replace(invars=[atom], outvars=[apart[id(atom)]]))
            if any(id(atom) in apart for atom in equation.invars):
                equation = equation.replace(invars=[apart.get(id(atom), atom) for atom in equation.invars])
        if any(id(atom) in given or id(atom) in computed for atom in equation.invars):
            computed.update(map(id, equation.outvars))
        equations.append(equation)
    return equations


def _size(atom: Any) -> int:
    return getattr(atom.aval, "size", 0)


def _with_barriers(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    readers = collections.Counter(id(atom) for equation in jaxpr.eqns for atom in equation.invars)
    readers.update(map(id, jaxpr.outvars))
    # For each variable, one bit for each operation that would be repeated with it.
    sources: dict[int, int] = {}
    equations, count = [], 0
    for equation in jaxpr.eqns:
        own, bits = _operations(equation), 0
        if own is not None:
            bits, count = ((1 << own) - 1) << count, count + own
            for atom in equation.invars:
                bits |= sources.get(id(atom), 0)
        outputs, barriers = list(equation.outvars), []
        for place, output in enumerate(equation.outvars):
            array: Any = output.aval
            if (
                readers[id(output)] > 1
                and bits.bit_count() >= LONG
                and getattr(array, "size", SMALL + 1) <= SMALL
            ):
                outputs[place] = core.Var(array)
                barriers.append(_barrier(array).replace(invars=[outputs[place]], outvars=[output]))
            else:
                sources[id(output)] = bits
        equations += [equation.replace(outvars=outputs), *barriers] if barriers else [equation]
    return equations


def _operations(equation: core.JaxprEqn) -> int | None:
    """How many it holds, or None if it ends in a kernel of its own anyway."""
    if equation.primitive.name.startswith(_NEVER_REPEATED):
        return None
    inner = [_operations(each) for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns]
    return 1 if not inner else None if inner[-1] is None else sum(filter(None, inner))


@functools.lru_cache(maxsize=256)
def _barrier(array: Any) -> core.JaxprEqn:
    (equation,) = jax.make_jaxpr(lax.optimization_barrier)(array).eqns
    return equation
