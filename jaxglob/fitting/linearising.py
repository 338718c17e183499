"""The residuals and the constraints at the solution, with their Jacobians: in a trace, compiled, or from Python."""

import contextlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.blackboxes.workers import FAILED, Call, Workers
from jaxglob.fitting.differences import Slopes, jacobian_by_differences
from jaxglob.fitting.digits import Place
from jaxglob.fitting.losses import flat_residuals
from jaxglob.fitting.priors import Scored
from jaxglob.model import failures
from jaxglob.model.model import Inputs, Model, Outputs
from jaxglob.model.programs import Functions
from jaxglob.problem.blackbox import BlackBox
from jaxglob.problem.constraints import constraint_rows
from jaxglob.problem.signature import Static
from jaxglob.run.evaluation.evaluator import Evaluator


class Sample(NamedTuple):
    output: Any
    """What `fun` returned, without its aux. None if it raised."""
    constraints: Any
    jacobian: Any = None
    """Of the residuals under their loss."""
    normals: Any = None
    equality: Any = None
    """For black boxes, which constraints are equalities."""
    scores: Any = None
    """Of the priors, if there are any."""

    @classmethod
    def of(cls, outputs: Outputs) -> "Sample":
        output, jacobian = outputs.sample
        return cls(output, outputs.constraints, jacobian, outputs.jacobian).apart_from_priors()

    def apart_from_priors(self) -> "Sample":
        if not isinstance(self.output, Scored):
            return self
        output, scores = self.output
        jacobian = None if self.jacobian is None else self.jacobian[: -len(scores)]
        return self._replace(output=output, jacobian=jacobian, scores=scores)

    @property
    def scored(self) -> Any:
        """The output as the search saw it."""
        return self.output if self.scores is None else Scored(self.output, self.scores)

    def values(self, xp: ModuleType) -> Any:
        residuals = flat_residuals(self.output, xp)
        return xp.concatenate([residuals.astype(self.constraints.dtype), self.constraints])


def traced_sample(model: Model, inputs: Inputs, x: jax.Array) -> Sample:
    """With the exact derivatives, if the model has any."""
    return Sample.of((model.values if model.difference_points else model.values_and_derivatives)(inputs, x))


def traced_differences(
    model: Model, inputs: Inputs, x: jax.Array, sample: Sample, lower: Any, upper: Any, most_calls: Any
) -> Slopes:
    def at(coordinates: jax.Array, _: jax.Array) -> jax.Array:
        def column(i: jax.Array) -> jax.Array:
            return traced_sample(model, inputs, x.at[i].set(coordinates[i])).values(jnp)

        return jax.lax.map(column, jnp.arange(len(x))).T

    values = sample.values(jnp)
    return jacobian_by_differences(
        at, x, values, len(values) - len(sample.constraints), lower, upper, most_calls, jnp
    )


Sampler = Callable[[list[np.ndarray]], Iterator[Sample]]
"""For concrete points."""


class Counted:
    """A sampler that counts its calls, those that raise included."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self.calls = sampler, 0

    def __call__(self, points: list[np.ndarray]) -> Iterator[Sample]:
        samples = self._sampler(points)
        for _ in points:
            self.calls += 1
            yield next(samples)


def sampled_place(sampler: Sampler, x: np.ndarray, sample: Sample, lower: Any, upper: Any) -> Place:
    values = sample.values(np)

    def at(coordinates: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        columns, moved = np.zeros((len(values), len(x)), x.dtype), np.flatnonzero(wanted)
        points = [np.where(np.arange(len(x)) == i, coordinates, x) for i in moved]
        for i, nearby in zip(moved, sampler(points), strict=True):
            columns[:, i] = np.nan if nearby.output is None else nearby.values(np)
        return columns

    return Place(at, x, values, len(values) - len(sample.constraints), lower, upper)


def compiled_sampler(evaluator: Evaluator) -> Sampler:
    def sampler(points: list[np.ndarray]) -> Iterator[Sample]:
        for x in points:
            try:
                with failures.quietly(), jax.transfer_guard("allow"):
                    sample = Sample.of(evaluator.sample_at(x))
            except failures.CAUGHT as error:
                if not failures.is_from_callback(error):
                    raise
                sample = Sample(None, None)
            yield sample

    return sampler


@contextlib.contextmanager
def host_sampler(functions: Functions, uses_jac: bool) -> Iterator[Sampler]:
    """For black boxes, whose calls go to their workers as in the search."""
    objective, args, forms, data, layout, dtype, _ = functions
    callables = [objective.fun.value, *(form.fun.value for form in forms)]
    arguments = [args, *(datum.args for datum in data)]
    if uses_jac and isinstance(objective.jac, Static):
        callables, arguments = [*callables, objective.jac.value], [*arguments, args]
    boxes = [fun if isinstance(fun, BlackBox) else BlackBox(fun) for fun in callables]

    def read(returned: list[Any]) -> Sample:
        if any(outcome is FAILED for outcome in returned):
            return Sample(None, None)
        whole = returned[0]
        output = objective.residuals(whole, np)
        constraints, equality = constraint_rows(forms, data, returned[1 : 1 + len(forms)], np, dtype)
        sample = Sample(output, constraints, equality=equality).apart_from_priors()
        if not uses_jac:
            return sample
        given = whole[1] if objective.jac == "returned" else returned[-1]
        jacobian = objective.residual_jacobian(given, whole, layout, np).astype(dtype)
        return sample._replace(jacobian=jacobian, normals=jacobian[:0])

    def sampler(points: list[np.ndarray]) -> Iterator[Sample]:
        calls = [
            [
                Call(box, (layout.unflatten(x.copy()), *extra))
                for box, extra in zip(boxes, arguments, strict=True)
            ]
            for x in points
        ]
        for pending in [[(call, workers.submit(call)) for call in group] for group in calls]:
            yield read([workers.outcome(*each) for each in pending])

    with contextlib.closing(Workers(boxes)) as workers:
        yield sampler
