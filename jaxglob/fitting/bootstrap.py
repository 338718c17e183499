"""Refits to simulated data.

The data are hidden in the user's function. But residuals are the model less the data, so new data around the fitted
model shift them by a constant: they become r(x) - r(best) + noise.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.api.arguments import read_count
from jaxglob.api.minimize import OF_MINIMIZE, minimize
from jaxglob.api.precision import in_precision
from jaxglob.api.preparing import Call
from jaxglob.backend import Array
from jaxglob.engine.driver import Driver
from jaxglob.engine.protocol import FINISHED, Evaluate, Method, Query, Reply, Stage, Task
from jaxglob.engine.result import unless_interrupted
from jaxglob.engine.rows import Rows
from jaxglob.fitting.losses import flat_residuals, residual_leaves
from jaxglob.fitting.noise import Noise
from jaxglob.fitting.priors import Scored, scores
from jaxglob.fitting.result import per_variable
from jaxglob.fitting.wrapping import changed
from jaxglob.local.default import default_solver
from jaxglob.local.lanes import Lanes, searching, trials
from jaxglob.local.solver import Lane
from jaxglob.methods import Multistart
from jaxglob.methods.auto import AutoFit
from jaxglob.model.context import is_transformed, own_settings
from jaxglob.model.conversions import with_new_views
from jaxglob.model.model import Outputs
from jaxglob.model.recognising import find_model
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.layout import Layout, array_module
from jaxglob.problem.objective import SumOfSquares
from jaxglob.problem.signature import Static
from jaxglob.problem.space import shortest
from jaxglob.problem.variables import Box

MOST_STEPS = 1000
"""Of one refit. One that still creeps along a valley then is as good as at its end."""
BATCH_ELEMENTS, CALL_ELEMENTS = 2**22, 2**17
"""The most in the data and the matrices of the lanes of a batch, and in the Jacobians of one call of the model."""

_OF_THE_PROBLEM = ("args", "constraints", "integrality", "log_scale", "jac", "has_aux", "feasibility_tol")


@dataclasses.dataclass(frozen=True)
class Refits:
    """The problem of a fit, without what steered its search."""

    objective: Any
    options: dict[str, Any]
    layout: Layout
    on_host: bool
    has_derivatives: bool
    has_integers: bool

    @classmethod
    def of(cls, objective: SumOfSquares, options: dict[str, Any], call: Call) -> "Refits":
        layout, box, model = call.functions.layout, Box.of(call.settings.box), call.model
        kept = {name: options[name] for name in _OF_THE_PROBLEM}
        kept["bounds"] = Bounds(per_variable(layout, box.lower), per_variable(layout, box.upper))
        if model and model.difference_points:
            kept["jac"] = model.mode
        has_derivatives = model is not None and not model.difference_points and not model.traits.calls_python
        return cls(
            objective, kept, layout, call.on_host, has_derivatives, bool(call.setup.plan.variables.integers)
        )

    def samples(self, fit: Any, count: Any, key: Any) -> Any:
        if is_transformed():
            raise TypeError("bootstrap runs from Python, and not under jit, vmap or grad.")
        count, fit = read_count("n", count), jax.device_get(fit)
        if not fit._details.unit >= 0:
            raise ValueError("This fit has no estimate of the noise to simulate. Its printed table says why.")
        seed = key if isinstance(key, int | np.integer) else jax.device_get(jax.random.key_data(key))
        draw = functools.partial(_shifts, self.objective.vector, fit, np.random.default_rng(seed))
        nothing = np.zeros_like(draw(1)[0])
        most = max(BATCH_ELEMENTS // (len(nothing) + self.layout.size**2), 1)
        batches = (draw(min(most, count - done)) for done in range(0, count, most))
        with jax.transfer_guard("allow"):
            self._refuse_other_data(fit, nothing)
            if self.has_derivatives and not self.has_integers:
                options = OF_MINIMIZE | self.options | {"method": _Descents()}
                run = functools.partial(self._side_by_side, batches, fit._periods > 0)
                rows = in_precision(run, self._shifted(nothing), fit.x, **options)
            else:
                found = (self._alone(fit, shift) for batch in batches for shift in batch)
                rows = np.array([np.where(each.success, self._flat(each), np.nan) for each in found])
        # Quantiles of a periodic variable mean nothing unless its samples lie together.
        x = self._flat(fit)
        return self.layout.unflatten(np.where(fit._periods > 0, x + shortest(rows - x, fit._periods), rows))

    def _refuse_other_data(self, fit: Any, nothing: np.ndarray) -> None:
        x = per_variable(self.layout, self._flat(fit))
        value = float(self._alone(fit, nothing, bounds=Bounds(x, x)).fun)
        if not abs(value - fit.fun) <= 0.01 * fit._details.unit + fit._details.rounding:
            raise ValueError(
                "fun no longer gives the value of this fit, so its data have changed. Fit them again."
            )

    def _flat(self, result: Any) -> np.ndarray:
        return self.layout.flatten(result.x, np, result.fun.dtype)

    def _shifted(self, shift: Array) -> SumOfSquares:
        fun = changed(self.objective.fun, functools.partial(_add, shift), self.options)
        return SumOfSquares(fun, self.objective.vector)

    def _alone(self, fit: Any, shift: np.ndarray, **options: Any) -> Any:
        # A lone local search cannot move an integer, and does not know of seams.
        method: Any = Multistart(starts=1, lanes=1)
        if self.has_integers or fit._periods.any():
            method = "auto" if self.options["constraints"] else AutoFit()
        return unless_interrupted(
            minimize(self._shifted(shift), fit.x, method=method, **self.options | options)
        )

    def _side_by_side(self, batches: Iterable[np.ndarray], periodic: np.ndarray, call: Call) -> np.ndarray:
        """The descents run in NumPy, and only the model is compiled."""

        def at(x: Array, shift: Array) -> Outputs:
            objective = call.functions.objective._replace(fun=Static(self._shifted(shift).fun))
            model, inputs = find_model(call.functions._replace(objective=objective))
            return model.values_and_derivatives(with_new_views(inputs), x)._replace(aux=None, sample=None)

        program = jax.jit(jax.vmap(at))
        with own_settings():
            return np.concatenate([_descend(call, periodic, program, shifts) for shifts in batches])


def _shifts(noise: Noise, fit: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    shifts = noise.simulate(fit.residuals, int(fit.dof), fit._details.law, rng, count)
    shifts -= flat_residuals(fit.residuals, np)
    if fit._priors:
        # The mean of a prior is a measurement too.
        now = scores(fit._priors, fit.x)
        shifts = np.hstack([shifts, rng.normal(size=(count, len(now))) - now])
    return shifts.astype(fit.fun.dtype)


def _add(shift: Array, output: Any, x: Any) -> Any:
    """The leaves of the output, plus a flat `shift` in the order of `flat_residuals`."""
    xp, leaves = array_module(jax.tree.leaves(output)), []
    shift = xp.asarray(shift)
    for leaf in map(xp.asarray, residual_leaves(output)):
        part, shift = shift[: leaf.size], shift[leaf.size :]
        if leaf.dtype.kind == "c":
            imaginary, shift = shift[: leaf.size], shift[leaf.size :]
            part = part.astype(leaf.dtype) + 1j * imaginary.astype(leaf.dtype)
        leaves.append(leaf + part.reshape(leaf.shape).astype(leaf.dtype))
    return Scored(leaves[:-1], leaves[-1]) if isinstance(output, Scored) else leaves


class _State(NamedTuple):
    stage: Array
    lanes: Lane
    periodic: Any = None


class _Descents(Method):
    """One descent from x0 in each lane. Each lane has its own data, so their values are never compared."""

    def init(self, task: Task, key: Array) -> _State:
        return _State(0, Lanes.of(task, default_solver(task)).start(np.array([task.space.x0] * task.lanes)))

    def periodic(self, state: _State) -> Any:
        return state.periodic

    def stages(self, task: Task) -> Sequence[Stage]:
        return [Evaluate(self.ask, self.tell, gradient=True)]

    def ask(self, task: Task, state: _State) -> tuple[_State, Query]:
        return state, trials(state.lanes)

    def tell(self, task: Task, state: _State, reply: Reply) -> _State:
        lanes = Lanes.of(task, default_solver(task)).advance(state.lanes, reply)
        goes_on = searching(lanes).any() and lanes.steps.max() < MOST_STEPS
        return state._replace(stage=0 if goes_on else FINISHED, lanes=lanes)


def _descend(call: Call, periodic: np.ndarray, program: Any, shifts: np.ndarray) -> np.ndarray:
    """The end of the descent for each shift, or NaN if it found no feasible point."""
    driver = Driver(call.setup.plan._replace(lanes=len(shifts)), call.settings)
    run, (stage,) = driver.start(None), driver.stages
    run = run._replace(state=run.state._replace(periodic=periodic))
    width = min(max(CALL_ELEMENTS // (shifts.shape[1] * call.functions.layout.size), 1), 128)
    while run.state.stage != FINISHED:
        run, rows = driver.ask(stage, run)
        run = driver.tell(stage, run, rows, _evaluate(program, rows, shifts, width))
    lanes = run.state.lanes
    with np.errstate(all="ignore"):
        return np.where((lanes.violation == 0)[:, None], driver.coordinates.to_user(lanes.x), np.nan)


def _evaluate(program: Any, rows: Rows, shifts: np.ndarray, width: int) -> Outputs:
    """Only the live rows, in calls of one shape. Each idle row gets the outputs of a neighbour."""
    live = np.flatnonzero(rows.live)
    groups = np.resize(live, (-(-len(live) // width), width))
    parts = jax.device_get([program(rows.x[group], shifts[group]) for group in groups])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[np.cumsum(rows.live) - 1], *parts)
