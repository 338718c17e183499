"""Finding the variables that the functions read only behind `stop_gradient`, or not at all."""

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jaxglob.model.equations import variables_in
from jaxglob.model.opaque import follows_checkpointed_loop
from jaxglob.model.programs import Trace
from jaxglob.model.traits import is_checkpointed_loop
from jaxglob.problem.layout import Layout

_CALLS = frozenset(("jit", "closed_call", "remat2", "checkpoint"))


def unread_leaves(trace: Trace, layout: Layout) -> set[int]:
    """The numbers of the leaves that reach neither the value nor a constraint. In doubt, a leaf is read."""
    is_read = np.zeros(layout.size, bool)
    for part in filter(None, (trace.objective, trace.constraints)):
        jaxpr = part.closed.jaxpr
        x = jaxpr.invars[0]
        read = _read(jaxpr, [i == 0 for i in range(len(jaxpr.outvars))])
        if x not in read:
            continue
        readers = [equation for equation in jaxpr.eqns if x in variables_in(equation.invars)]
        # `Layout.unflatten` takes each leaf as a slice.
        if not readers or any(equation.primitive.name != "slice" for equation in readers):
            return set()
        for equation in readers:
            (start,), (limit,) = equation.params["start_indices"], equation.params["limit_indices"]
            is_read[start:limit] |= equation.outvars[0] in read
    return {i for i, leaf in enumerate(layout.split(is_read)) if leaf.size and not leaf.any()}


def _read(jaxpr: Jaxpr, wanted: list[bool]) -> set[Var]:
    """The variables on which the `wanted` outputs depend."""
    read = set(variables_in(atom for atom, is_wanted in zip(jaxpr.outvars, wanted, strict=True) if is_wanted))
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        outputs = [variable in read for variable in equation.outvars]
        # What is written to a reference or to the host may come back by another way.
        has_effects = bool(equation.effects) and not name.startswith("debug")
        if name != "stop_gradient" and (any(outputs) or has_effects):
            inputs = zip(equation.invars, _inputs_read(equation, outputs), strict=True)
            read.update(variables_in(atom for atom, is_read in inputs if is_read))
    return read


def _inputs_read(equation: JaxprEqn, outputs: list[bool]) -> list[bool]:
    """Other rules of differentiation are not looked into: they may restore what their function stops."""
    name, params = equation.primitive.name, equation.params
    inner = list(jaxprs_in_params(params))
    count = len(equation.invars)
    flags: list[bool] = []
    if name in _CALLS or is_checkpointed_loop(equation) or follows_checkpointed_loop(equation):
        flags = _inputs_of(inner[0], outputs)
    elif name == "scan":
        flags = _inputs_of(inner[0])
    elif name == "cond":
        flags = [True, *map(any, zip(*(_inputs_of(branch, outputs) for branch in inner), strict=True))]
    elif name == "while":
        test, body = (_inputs_of(params[part].jaxpr) for part in ("cond_jaxpr", "body_jaxpr"))
        flags = test[: params["cond_nconsts"]] + body[: params["body_nconsts"]]
        flags += [True] * (count - len(flags))
    return flags if len(flags) == count else [True] * count


def _inputs_of(jaxpr: Jaxpr, wanted: list[bool] | None = None) -> list[bool]:
    read = _read(jaxpr, [True] * len(jaxpr.outvars) if wanted is None else wanted)
    return [variable in read for variable in jaxpr.invars]
