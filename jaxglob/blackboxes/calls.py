"""The objective and the constraints as Python functions of one flat NumPy point."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.blackboxes.workers import FAILED, Call, Workers
from jaxglob.engine.memory import check_residuals
from jaxglob.engine.rows import Rows, moved_coordinates, stepped_coordinates
from jaxglob.model.model import Outputs, normal_equations
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.constraints import Data, Form, constraint_rows
from jaxglob.problem.objective import Objective, flat_gradient
from jaxglob.problem.signature import Static
from jaxglob.problem.space import Space
from jaxglob.problem.variables import Variables

FITTED = 30
"""Only a method that has measured noise takes steps so many times as long as usual."""

Answer = tuple[Outputs, np.ndarray | None]
"""With the residuals of a sum of squares, if they are finite and differences may need them."""


class HostModel:
    """`calls` lists what a point needs, and `answer` reads what came back, so the calls can run anywhere."""

    def __init__(
        self,
        objective: Objective,
        args: tuple[Any, ...],
        forms: Sequence[Form],
        data: Sequence[Data],
        variables: Variables,
        box: np.ndarray,
        least_shares: np.ndarray | None = None,
    ) -> None:
        """`least_shares` are the shortest steps for differences, as shares of the variables' lengths."""
        self._objective, self._args, self._forms, self._data = objective, args, forms, data
        self._variables, self._box = variables, box
        self._space = Space.unpack(variables, box)
        self._fun = _as_box(objective.fun.value, BlackBox(objective.fun.value))
        self._jac = _as_box(objective.jac.value, self._fun) if isinstance(objective.jac, Static) else None
        self._constraints = [_as_box(form.fun.value, BlackBox(form.fun.value)) for form in forms]
        self.boxes = [self._fun, *self._constraints, *([self._jac] if self._jac else [])]
        self._least_shares = least_shares
        self._checks_memory = True
        self._output_eps = 0.0
        """The precision of the functions, if one has returned a dtype that is narrower than that of the variables."""
        self.equality = self._find_equalities()

    def calls(self, x: np.ndarray, derivatives: bool) -> Iterator[Call]:
        yield self._call(self._fun, x, self._args)
        if derivatives and self._jac:
            yield self._call(self._jac, x, self._args)
        yield from self._constraint_calls(x)
        if derivatives:
            for i, coordinate in self._differences(x):
                nearby = x.copy()
                nearby[i] = coordinate
                yield from self._constraint_calls(nearby)

    def answer(self, x: np.ndarray, derivatives: bool, returned: Iterator[Any]) -> Answer:
        """From the outcome of each of `calls`, in order."""
        unknown = np.full(x.size, np.nan) if derivatives else None
        if (output := next(returned)) is FAILED:
            jacobian = np.zeros((self.equality.size, x.size)) if derivatives else None
            return Outputs(np.nan, np.nan, None, unknown, jacobian), None
        value, gradient, aux = self._objective.unpack(output, np)
        if self._objective.difference_points:
            self._note_precision(value)
        aux = _copied(aux)
        residuals = curvature = None
        if self._objective.vector is not None:
            if self._checks_memory:
                self._checks_memory = False
                check_residuals(False, value.size, x.size, x.dtype, self._objective.difference_points, [])
            with np.errstate(over="ignore"):
                residuals = np.array(value, x.dtype)
                value = residuals @ residuals
        if not derivatives:
            is_finite = residuals is not None and np.isfinite(value)
            return Outputs(value, self._constraint_values(returned), aux), residuals if is_finite else None
        if self._jac:
            gradient = next(returned)
        layout = self._variables.layout
        if gradient is FAILED or not (residuals is None or np.isfinite(value)):
            gradient = unknown
        elif residuals is None:
            gradient = flat_gradient(gradient, layout, np, x.dtype)
        else:
            slopes = self._objective.residual_jacobian(gradient, output, layout, np)
            with np.errstate(all="ignore"):
                gradient, curvature = normal_equations(residuals, slopes)
        constraints = self._constraint_values(returned)
        jacobian = np.zeros((self.equality.size, x.size))
        for i, coordinate in self._differences(x):
            nearby = self._constraint_values(returned)
            with np.errstate(invalid="ignore", over="ignore"):
                jacobian[:, i] = (nearby - constraints) / (coordinate - x[i])
        return Outputs(value, constraints, aux, gradient, jacobian, curvature), None

    def lengthen(self, rows: Rows, waiting: np.ndarray) -> None:
        """Move the difference points among the `waiting` rows as far out as the digits of the functions need."""
        if rows.moved is None or (self._least_shares is None and not self._output_eps):
            return
        is_waiting = np.isin(np.arange(len(rows.live)), waiting).reshape(len(rows.x), -1)[:, 1:]
        np.copyto(
            rows.moved, self._lengthened(rows.x, rows.moved), where=is_waiting.reshape(rows.moved.shape)
        )

    def _call(self, box: BlackBox, x: np.ndarray, args: tuple[Any, ...]) -> Call:
        # A copy, because a black box may write to its argument.
        return Call(box, (self._variables.layout.unflatten(x.copy()), *args))

    def _constraint_calls(self, x: np.ndarray) -> Iterator[Call]:
        for box, datum in zip(self._constraints, self._data, strict=True):
            yield self._call(box, x, datum.args)

    def _constraint_values(self, returned: Iterator[Any]) -> Any:
        outputs = [next(returned) for _ in self._forms]
        if not outputs or any(output is FAILED for output in outputs):
            return np.nan
        values = constraint_rows(self._forms, self._data, outputs, np, self._box.dtype)[0]
        if values.size != self.equality.size:
            raise ValueError(
                f"The constraints gave {self.equality.size} values at one point and {values.size} at "
                "another. They must give the same number everywhere."
            )
        return values

    def _differences(self, x: np.ndarray) -> Iterator[tuple[int, Any]]:
        """Where to take forward differences of the constraints, if the objective brings its gradient."""
        if self._forms:
            with np.errstate(all="ignore"):
                moved = self._lengthened(x[None], moved_coordinates(self._space, x[None], 1))[0, 0]
            yield from ((i, moved[i]) for i in np.flatnonzero(moved != x).tolist())

    def _find_equalities(self) -> np.ndarray:
        """Only a call can tell how many values the constraints return."""
        if not self._forms:
            return np.zeros(0, bool)
        space = self._space
        x = space.from_unit(np.full(space.size, 0.5, space.dtype)) if space.x0 is None else space.x0
        try:
            outputs = [_must_answer(call) for call in self._constraint_calls(x)]
        except Exception as error:
            error.add_note(
                "jaxglob calls each constraint once to learn its size. Give an x0 at which it works."
            )
            raise
        for leaf in jax.tree.leaves(outputs):
            self._note_precision(leaf)
        return constraint_rows(self._forms, self._data, outputs, np, x.dtype)[1]

    def _note_precision(self, value: Any) -> None:
        dtype = getattr(value, "dtype", None)
        if (
            dtype is not None
            and dtype.itemsize < self._box.dtype.itemsize
            and jnp.issubdtype(dtype, jnp.floating)
        ):
            self._output_eps = max(self._output_eps, float(jnp.finfo(dtype).eps))

    def _lengthened(self, x: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """`moved`, as in `Rows`, with steps that suit the digits of the functions."""
        if self._least_shares is None and not self._output_eps:
            return moved
        lengths = lengths_at(self._space, x)
        count = moved.shape[1]
        steps = np.abs(moved[:, 0] - x)

        def step_for(eps: float) -> np.ndarray:
            """As in `moved_coordinates`."""
            return 0.1 * lengths * (eps * np.maximum(10 * np.abs(x) / lengths, 1)) ** (1 / (count + 1))

        # A step that the method has fitted to the noise is better than any that the dtype suggests.
        is_fitted = steps > FITTED * step_for(float(np.finfo(x.dtype).eps))
        least = np.where(is_fitted, 0, step_for(self._output_eps))
        if self._least_shares is not None:
            least = np.where(self._least_shares > 0, self._least_shares * lengths, least)
        is_short = (steps > 0) & (steps < least)
        return np.where(is_short[:, None], stepped_coordinates(self._space, x, least, count), moved)


def _as_box(fun: Any, model: BlackBox) -> BlackBox:
    """`fun` as a black box, with the workers, `catch` and `timeout` of `model` unless it has its own."""
    return fun if isinstance(fun, BlackBox) else dataclasses.replace(model, fun=fun)


def _must_answer(call: Call) -> Any:
    if call.box.timeout is None:
        return call.box.fun(*call.arguments)
    call = call._replace(box=dataclasses.replace(call.box, catch=()))
    with contextlib.closing(Workers([call.box])) as workers:
        if (output := workers.outcome(call, workers.submit(call))) is FAILED:
            raise TimeoutError(f"A constraint gave no answer within timeout={call.box.timeout:g} s.")
    return output


def _copied(aux: Any) -> Any:
    """A simulator may fill the same arrays again. Other objects are kept as they are."""
    if type(aux) is dict:
        return {key: _copied(entry) for key, entry in aux.items()}
    if isinstance(aux, list | tuple):
        return getattr(aux, "_make", list if isinstance(aux, list) else tuple)(map(_copied, aux))
    return aux.copy() if isinstance(aux, np.ndarray) else aux


@np.errstate(all="ignore")
def lengths_at(space: Space, points: np.ndarray) -> np.ndarray:
    """For each entry of the points, the length by which a search there measures that variable."""
    return np.array([space.given(x).length(x) for x in points])
