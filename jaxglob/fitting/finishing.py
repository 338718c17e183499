"""The work after a search that makes its result a `Fit`."""

import contextlib
import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.api.preparing import Call
from jaxglob.checkpoint.resuming import stored_count
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import NO_BUDGET
from jaxglob.fitting import linearising, noise
from jaxglob.fitting.assessing import Assessment, Solution, assess, unknown
from jaxglob.fitting.differences import POINTS
from jaxglob.fitting.digits import TRIAL_POINTS
from jaxglob.fitting.linearising import Counted, Sample
from jaxglob.fitting.losses import Residuals, flat_residuals
from jaxglob.fitting.polishing import moved_to, polished
from jaxglob.fitting.result import Fit, per_variable
from jaxglob.fitting.secants import neighbours, with_secants
from jaxglob.fitting.survey import Survey
from jaxglob.fitting.trial import Trial
from jaxglob.model.model import Inputs, Model
from jaxglob.problem.layout import array_module
from jaxglob.problem.signature import Static
from jaxglob.problem.variables import Box

COARSE_POINTS = 36
"""Empirical. For each variable with few digits, the calls that measure it again at the solution and polish there."""


class Findings(NamedTuple):
    output: Any
    assessment: Assessment
    calls: Any
    fields: dict[str, Any]
    """Further fields of the fit."""


class Finish:
    """Made before the search, to choose its steps and to hold back a part of its budget."""

    def __init__(self, call: Call, residuals: Residuals, is_weighted: bool) -> None:
        self._call, self._residuals, self._is_weighted = call, residuals, is_weighted
        functions, model, budget = call.functions, call.model, call.settings.budget
        has_jac = isinstance(functions.objective.jac, Static) or functions.objective.jac == "returned"
        self._by_differences = model.difference_points > 0 if model else bool(functions.forms) or not has_jac
        self._sampler = None
        if model and not call.is_transformed:
            self._sampler = linearising.compiled_sampler(call.evaluator())

        xp = array_module([budget])
        budget = xp.asarray(budget).astype(np.int32)
        # A black box is called once more for its residuals.
        self._first_call = int(model is None and budget > 1)
        size = functions.layout.size
        integers = len(call.setup.plan.variables.integers)
        spare = self._first_call + (POINTS * size if self._by_differences else integers)
        self._budget, self._affords, self.trial = budget, budget >= 2 * spare, Trial.none(call)
        if model is None and self._by_differences:
            # A checkpoint from a run that made no trial may have left no room for one.
            room = int(budget) - stored_count(call.monitor.checkpoint)
            if min(int(budget) // 2, room) > spare + TRIAL_POINTS * size:
                self.trial = Trial.of(call, min(int(budget) // 3, room - spare))
            if self.trial.least_shares is not None:
                spare = max(
                    spare, min(spare + COARSE_POINTS * size, int(budget) // 4, room - self.trial.calls)
                )
        held_back = xp.where(self._affords, np.int32(spare + self.trial.calls), np.int32(self._first_call))
        self.search_budget = xp.where(budget >= NO_BUDGET - 1, budget, budget - held_back)
        """Differences for the covariance are evaluations too, unless the budget is too small to spare them."""

    def __call__(self, result: Result) -> Fit:
        call = self._call
        layout, dtype = call.functions.layout, call.functions.dtype
        xp = jnp if call.model and not self._sampler else np
        with jax.transfer_guard("allow"):
            box, integer = (
                Box.of(call.settings.box),
                np.isin(np.arange(layout.size), call.setup.plan.variables.integers),
            )
            fun, maxcv, status, nfev = map(xp.asarray, (result.fun, result.maxcv, result.status, result.nfev))
            is_wanted = (
                (fun < np.inf) & (maxcv <= call.settings.tolerance) & (status != int(Status.INTERRUPTED))
            )
            solution = Solution(
                layout.flatten(result.x, xp, dtype),
                box.lower,
                box.upper,
                integer,
                call.settings.tolerance,
                is_wanted & self._affords,
                status == int(Status.CONVERGED),
                self._budget - nfev.astype(np.int32) - self._first_call - self.trial.calls,
                xp.asarray(result._periods) > 0,
            )
            output, found, calls, added = (
                self._in_python(solution, result) if xp is np else self._in_trace(solution)
            )
            has_stalled = solution.has_converged & solution.is_wanted & found.is_far
            added |= {
                "status": xp.where(has_stalled, int(Status.STALLED), status).astype(status.dtype),
                "success": xp.asarray(result.success) & ~has_stalled,
                "confirmed": xp.asarray(added.get("confirmed", result.confirmed)) & ~has_stalled,
                "residuals": output,
                "covariance": found.errors.covariance,
                "stderr": per_variable(layout, found.errors.stderr),
                "dof": found.dof,
                "nfev": (nfev + calls + self._first_call + self.trial.calls).astype(nfev.dtype),
                "_roles": found.errors.roles,
                "_details": found.details,
            }
            if xp is np and isinstance(result.fun, jax.Array):
                added = jax.tree.map(lambda leaf: jax.device_put(leaf) if _is_array(leaf) else leaf, added)
        added["_noise_model"] = noise.noise_name(self._residuals, self._is_weighted)
        return Fit(
            **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)} | added
        )

    def _in_python(self, solution: Solution, result: Result) -> Findings:
        call = self._call
        with contextlib.ExitStack() as stack:
            sampler = self._sampler or stack.enter_context(
                linearising.host_sampler(call.functions, not self._by_differences)
            )
            sample = next(sampler([solution.x])) if call.model or self._first_call else Sample(None, None)
            equality = np.array(call.model.equality, bool) if call.model else sample.equality
            output, found, calls, fields = sample.output, unknown(solution), 0, {}
            if output is None:
                return Findings(None, found, 0, dict.fromkeys(("noise", "aic", "bic"), found.level))
            if solution.is_wanted:
                survey = Survey(
                    self._residuals,
                    self._is_weighted,
                    self._by_differences,
                    solution,
                    Counted(sampler),
                    equality,
                    self.trial.coarseness,
                )
                best = first = survey.at(solution.x, sample)
                # These steps know nothing of constraints, and their samples bring no aux.
                if not len(equality) and not call.functions.objective.has_aux:
                    best = polished(survey.visit, first, survey.blur(first))
                output, found, calls = best.output, best.assessment._replace(step=None), survey.sampler.calls
                fields = {"njev": np.asarray(result.njev) + np.int32(survey.visits)}
                if np.any(survey.coarseness.steps[self.trial.coarseness.steps == 0]):
                    # The slopes of the search were noise, so its local searches are no evidence.
                    fields["confirmed"] = np.asarray(False)
                if best is not first:
                    nfev = int(result.nfev) + calls + self._first_call + self.trial.calls
                    fields |= moved_to(result, call.functions.layout, best, nfev)
        with np.errstate(all="ignore"):
            fields |= _of_noise(
                self._residuals, self._is_weighted, solution, output, found.level, equality, np
            )
        return Findings(output, found, calls, fields)

    def _in_trace(self, solution: Solution) -> Findings:
        call = self._call
        model, scale = call.model, self._residuals.f_scale
        assert model is not None
        kind = (
            dataclasses.replace(self._residuals, f_scale=None),
            self._is_weighted,
            call.setup.plan.variables.integers,
        )
        program: Any = functools.partial(_traced, model, *kind)
        # The user's own loss may read other data by the next call, so no program is kept for it.
        if not isinstance(self._residuals.loss, Static):
            program = model.programs.setdefault(("finish", kind), jax.jit(program))
        return program(call.inputs, solution, scale and scale.value)


def _traced(
    model: Model,
    residuals: Residuals,
    is_weighted: bool,
    integers: tuple[int, ...],
    inputs: Inputs,
    solution: Solution,
    f_scale: Any,
) -> Findings:
    residuals = dataclasses.replace(residuals, f_scale=None if f_scale is None else Static(f_scale))
    x, equality = solution.x, np.array(model.equality, bool)
    sample, slopes, calls = linearising.traced_sample(model, inputs, x), None, jnp.int32(0)
    if model.difference_points:
        slopes = linearising.traced_differences(
            model, inputs, x, sample, *solution.limits(jnp), solution.spare_calls
        )
        calls = jnp.where(solution.is_wanted, slopes.calls, 0)
    if integers:
        points = neighbours(solution, integers, jnp)
        outputs = jax.lax.map(
            lambda point: flat_residuals(model.values(inputs, point).sample[0], jnp), points
        )
        sample, slopes = with_secants(residuals, sample, slopes, points - x[None], list(outputs), jnp)
        calls += jnp.where(solution.is_wanted, np.int32(len(integers)), 0)
    found = assess(residuals, is_weighted, solution, sample, slopes, equality, jnp)
    fields = _of_noise(residuals, is_weighted, solution, sample.output, found.level, equality, jnp)
    return Findings(sample.output, found, calls, fields)


def _of_noise(
    residuals: Residuals,
    is_weighted: bool,
    solution: Solution,
    output: Any,
    level: Any,
    equality: np.ndarray,
    xp: ModuleType,
) -> dict[str, Any]:
    variables = xp.maximum(xp.sum(solution.lower < solution.upper) - int(equality.sum()), 0)
    aic, bic = noise.criteria(residuals, output, variables, is_weighted, xp)
    if isinstance(residuals, noise.Separately):
        level = noise.levels(output, xp)
    return {"noise": xp.ones_like(level) if is_weighted else level, "aic": aic, "bic": bic}


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)
