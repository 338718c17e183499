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
from jaxglob.fitting import linearising
from jaxglob.fitting.assessing import Assessment, Solution, assess, placed_like, unknown
from jaxglob.fitting.differences import POINTS
from jaxglob.fitting.digits import TRIAL_POINTS
from jaxglob.fitting.linearising import Counted, Sample
from jaxglob.fitting.losses import flat_residuals
from jaxglob.fitting.noise import Noise
from jaxglob.fitting.priors import Priors, slopes_of_scores
from jaxglob.fitting.result import Fit, criteria, per_variable
from jaxglob.fitting.secants import neighbours, with_secants
from jaxglob.fitting.survey import Survey, moved_to
from jaxglob.fitting.trial import Trial
from jaxglob.model.model import Inputs, Model
from jaxglob.problem.layout import array_module
from jaxglob.problem.signature import Static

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

    def __init__(self, call: Call, noise: Noise, priors: Priors) -> None:
        self._call, self._noise, self._priors = call, noise, priors
        functions, model, budget = call.functions, call.model, call.settings.budget
        self._prior_slopes = slopes_of_scores(priors, functions.layout, functions.dtype) if priors else None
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
        xp = jnp if call.model and not self._sampler else np
        with jax.transfer_guard("allow"):
            solution, nfev = Solution.of(call, result, xp), xp.asarray(result.nfev)
            solution = solution._replace(
                is_wanted=solution.is_wanted & self._affords,
                spare_calls=self._budget - nfev.astype(np.int32) - self._first_call - self.trial.calls,
                prior_slopes=self._prior_slopes,
            )
            output, found, calls, added = (
                self._in_python(solution, result) if xp is np else self._in_trace(solution)
            )
            status = xp.asarray(result.status)
            has_stalled = solution.has_converged & solution.is_wanted & found.is_far
            added |= {
                "status": xp.where(has_stalled, int(Status.STALLED), status).astype(status.dtype),
                "success": xp.asarray(result.success) & ~has_stalled,
                "confirmed": xp.asarray(added.get("confirmed", result.confirmed)) & ~has_stalled,
                "residuals": output,
                "covariance": found.errors.covariance,
                "stderr": per_variable(call.functions.layout, found.errors.stderr),
                "dof": found.dof,
                "nfev": (nfev + calls + self._first_call + self.trial.calls).astype(nfev.dtype),
                "_roles": found.errors.roles,
                "_details": found.details,
                "_priors": self._priors or None,
            }
            return Fit.of(result, **placed_like(result, added), _noise_model=self._noise.name)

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
                    self._noise,
                    self._by_differences,
                    solution,
                    Counted(sampler),
                    equality,
                    self.trial.coarseness,
                )
                best = first = survey.at(solution.x, sample)
                # These steps know nothing of constraints, and their samples bring no aux.
                if not len(equality) and not call.functions.objective.has_aux:
                    best = survey.polished(first)
                output, found, calls = best.output, best.assessment._replace(step=None), survey.sampler.calls
                fields = {"njev": np.asarray(result.njev) + np.int32(survey.visits)}
                if np.any(survey.coarseness.steps[self.trial.coarseness.steps == 0]):
                    # The slopes of the search were noise, so its local searches are no evidence.
                    fields["confirmed"] = np.asarray(False)
                if best is not first:
                    nfev = int(result.nfev) + calls + self._first_call + self.trial.calls
                    fields |= moved_to(result, call.functions.layout, best, nfev)
        with np.errstate(all="ignore"):
            fields |= _of_noise(self._noise, solution, output, found.level, equality, np)
        return Findings(output, found, calls, fields)

    def _in_trace(self, solution: Solution) -> Findings:
        call = self._call
        model, scale = call.model, self._noise.f_scale
        assert model is not None
        kind = dataclasses.replace(self._noise, f_scale=None), call.setup.plan.variables.integers
        program: Any = functools.partial(_traced, model, *kind)
        # The user's own loss may read other data by the next call, so no program is kept for it.
        if not isinstance(self._noise.loss, Static):
            program = model.programs.setdefault(("finish", kind), jax.jit(program))
        return program(call.inputs, solution, scale and scale.value)


def _traced(
    model: Model,
    noise: Noise,
    integers: tuple[int, ...],
    inputs: Inputs,
    solution: Solution,
    f_scale: Any,
) -> Findings:
    noise = dataclasses.replace(noise, f_scale=None if f_scale is None else Static(f_scale))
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
            lambda point: flat_residuals(Sample.of(model.values(inputs, point)).output, jnp), points
        )
        sample, slopes = with_secants(noise, sample, slopes, points - x[None], list(outputs), jnp)
        calls += jnp.where(solution.is_wanted, np.int32(len(integers)), 0)
    found = assess(noise, solution, sample, slopes, equality, jnp)
    fields = _of_noise(noise, solution, sample.output, found.level, equality, jnp)
    return Findings(sample.output, found, calls, fields)


def _of_noise(
    noise: Noise, solution: Solution, output: Any, level: Any, equality: np.ndarray, xp: ModuleType
) -> dict[str, Any]:
    count = solution.variable_count(equality, xp) + noise.parameter_count(output, xp)
    aic, bic = criteria(noise.misfit(output, xp), count, len(flat_residuals(output, xp)), xp)
    return {"noise": noise.reported(output, level, xp), "aic": aic, "bic": bic}
