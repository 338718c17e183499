"""Giving a result the user's structure, outside the compiled programs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxglob.engine.result import Result
from jaxglob.engine.settings import Plan
from jaxglob.model.extras import unpacked
from jaxglob.problem.layout import Layout, Structure


def with_points(result: Result, rebuild: Callable[[Any], Any]) -> Result:
    return dataclasses.replace(
        result, x=rebuild(result.x), minima=result.minima._replace(x=rebuild(result.minima.x))
    )


def of_arrays(plan: Plan) -> tuple[Plan, Callable[[Result], Result]]:
    """A plan whose points are only real arrays, and the way back for a result.

    A module's other parts cannot leave a program, and neither can the text in an aux.
    """
    structure, shapes = plan.variables.layout

    def restructured(result: Result) -> Result:
        if result.aux is not None:
            result = dataclasses.replace(result, aux=unpacked(result.aux))
        return with_points(result, structure.unflatten) if isinstance(structure, Structure) else result

    if isinstance(structure, Structure):
        listed = Layout(jax.tree.structure([0] * len(shapes)), shapes)
        plan = plan._replace(variables=plan.variables._replace(layout=listed))
    return plan, restructured
