"""The Python loop, which calls black boxes once for each live row."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxglob.engine.driver import Plan, Settings
from jaxglob.engine.result import Result
from jaxglob.engine.rows import moved_coordinates
from jaxglob.engine.stepper import Request, Stepper
from jaxglob.problem.constraints import Data, Form, constraint_rows
from jaxglob.problem.function import Static
from jaxglob.problem.model import Outputs
from jaxglob.problem.objective import Objective, flat_gradient
from jaxglob.problem.space import Space
from jaxglob.problem.variables import Variables


class HostModel:
    """The objective and the constraints as Python functions of one flat NumPy point."""

    def __init__(
        self,
        objective: Objective,
        args: tuple[Any, ...],
        forms: Sequence[Form],
        data: Sequence[Data],
        variables: Variables,
        box: np.ndarray,
    ) -> None:
        self._objective, self._args, self._forms, self._data = objective, args, forms, data
        self._variables, self._box = variables, box
        # Only a call can tell how many values the constraints return.
        self.equality = self._constraints(np.asarray(_first_point(variables, box)))[1]

    def evaluate(self, request: Request) -> Outputs:
        rows = request.rows
        live = np.flatnonzero(rows.live)
        outputs = [self._at(rows.take(live[i : i + 1], np)[0], request.derivatives) for i in range(len(live))]

        def stack(*leaves: Any) -> np.ndarray:
            column = np.zeros((len(rows.live), *np.shape(leaves[0])), np.asarray(leaves[0]).dtype)
            column[live] = leaves
            return column

        return jax.tree.map(stack, *outputs)

    def _at(self, x: np.ndarray, derivatives: bool) -> Outputs:
        objective, layout = self._objective, self._variables.layout
        value, gradient, aux = objective.unpack(objective.fun.value(self._unflatten(x), *self._args), np)
        outputs = Outputs(value.astype(x.dtype), self._constraints(x)[0], aux)
        if not derivatives:
            return outputs
        if isinstance(objective.jac, Static):
            gradient = objective.jac.value(self._unflatten(x), *self._args)
        return outputs._replace(
            gradient=flat_gradient(gradient, layout, np, x.dtype),
            jacobian=self._jacobian(x, outputs.constraints),
        )

    def _constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs = [
            form.fun.value(self._unflatten(x), *datum.args)
            for form, datum in zip(self._forms, self._data, strict=True)
        ]
        return constraint_rows(self._forms, self._data, outputs, np, x.dtype)

    def _jacobian(self, x: np.ndarray, constraints: np.ndarray) -> np.ndarray:
        """Forward differences of the constraints alone, for an objective that brings its own gradient."""
        jacobian = np.zeros((constraints.size, x.size), x.dtype)
        if constraints.size:
            moved = np.asarray(_moved(self._variables, self._box, x))
            for i in np.flatnonzero(moved != x):
                nearby = np.where(np.arange(x.size) == i, moved, x)
                with np.errstate(invalid="ignore", over="ignore"):
                    jacobian[:, i] = (self._constraints(nearby)[0] - constraints) / (moved[i] - x[i])
        return jacobian

    def _unflatten(self, x: np.ndarray) -> Any:
        # A copy, because a black box may write to its argument.
        return self._variables.layout.unflatten(x.copy())


def solve_on_host(plan: Plan, settings: Settings, model: HostModel) -> Result:
    stepper = Stepper(plan, settings, model.equality)
    while request := stepper.ask():
        stepper.tell(model.evaluate(request))
    return stepper.result()


@functools.partial(jax.jit, static_argnums=0)
def _first_point(variables: Variables, box: jax.Array) -> jax.Array:
    space = Space.unpack(variables, box)
    return space.from_unit(np.full(space.size, 0.5, space.dtype)) if space.x0 is None else space.x0


@functools.partial(jax.jit, static_argnums=0)
def _moved(variables: Variables, box: jax.Array, x: jax.Array) -> jax.Array:
    return moved_coordinates(Space.unpack(variables, box), x, 1)[0]
