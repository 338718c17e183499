"""The work after a search that makes its result a `Fit`."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.api.preparing import Call
from jaxglob.blackboxes.calls import lengths_at
from jaxglob.checkpoint import storage
from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import NO_BUDGET
from jaxglob.fitting import digits, linearising, noise
from jaxglob.fitting.assessing import Assessment, Solution, assess, unknown
from jaxglob.fitting.differences import POINTS, Slopes
from jaxglob.fitting.digits import Coarseness
from jaxglob.fitting.linearising import Counted, Sample
from jaxglob.fitting.losses import Residuals
from jaxglob.fitting.polishing import Visit, moved_to, polished
from jaxglob.fitting.result import Fit, per_variable
from jaxglob.problem.layout import array_module
from jaxglob.problem.signature import Static
from jaxglob.problem.variables import Box
from jaxglob.tracing.model import Inputs, Model

# Empirical.
COARSE_POINTS = 36
"""For each variable with few digits, the calls that measure it again at the solution and polish there."""
SEARCH_SHARE = 1 / 4
"""Of the best step for a centred difference. Those of the search are one-sided."""
LUCK = 6
"""By how many deviations of its noise the lowest of many values may be too low."""


class Findings(NamedTuple):
    output: Any
    assessment: Assessment
    calls: Any
    fields: dict[str, Any]
    """Further fields of the fit."""


class Finish:
    """Made before the search, to compile beside it, to choose its steps, and to hold back a part of its budget."""

    def __init__(self, call: Call, residuals: Residuals, is_weighted: bool) -> None:
        self._call, self._residuals, self._is_weighted = call, residuals, is_weighted
        functions, model, budget = call.functions, call.model, call.settings.budget
        has_jac = isinstance(functions.objective.jac, Static) or functions.objective.jac == "returned"
        self._by_differences = model.difference_points > 0 if model else bool(functions.forms) or not has_jac
        self._sampler = None
        if model and not call.is_transformed:
            point = jax.ShapeDtypeStruct((functions.layout.size,), functions.dtype)
            self._sampler = linearising.compiled_sampler(model, call.inputs, point)

        xp = array_module([budget])
        budget = xp.asarray(budget).astype(np.int32)
        # A black box is called once more for its residuals.
        self._first_call = int(model is None and budget > 1)
        size = functions.layout.size
        spare = self._first_call + POINTS * size * self._by_differences
        self._budget, self._affords = budget, budget >= 2 * spare
        self._coarseness, self._trial_calls = Coarseness(np.zeros(size, functions.dtype)), 0
        self.least_shares: np.ndarray | None = None
        """If the black box has few digits, the shortest steps for the search, as shares of the variables' lengths."""
        if model is None and self._by_differences:
            # A checkpoint from a run that made no trial may have left no room for one.
            room = int(budget) - _stored_calls(call.monitor.checkpoint)
            if min(int(budget) // 2, room) > spare + digits.TRIAL_POINTS * size:
                self._try_digits(min(int(budget) // 3, room - spare))
            if self.least_shares is not None:
                spare = max(
                    spare, min(spare + COARSE_POINTS * size, int(budget) // 4, room - self._trial_calls)
                )
        held_back = xp.where(self._affords, np.int32(spare + self._trial_calls), np.int32(self._first_call))
        self.search_budget = xp.where(budget >= NO_BUDGET - 1, budget, budget - held_back)
        """Differences for the covariance are evaluations too, unless the budget is too small to spare them."""

    def _try_digits(self, most_calls: int) -> None:
        call = self._call
        variables, box = call.setup.plan.variables, Box.of(call.settings.box)
        x = box.x0 if variables.has_x0 else _somewhere(box)
        is_integer = np.isin(np.arange(len(x)), variables.integers)
        x = np.where(is_integer, np.clip(np.round(x), np.ceil(box.lower), np.floor(box.upper)), x)
        limits = (np.where(is_integer, x, side) for side in (box.lower, box.upper))
        with linearising.host_sampler(call.functions, False) as sampler:
            counted = Counted(sampler)
            # An error is for the search to meet, which knows how to report it.
            with contextlib.suppress(Exception):
                if (sample := next(counted([x]))).output is not None:
                    place = linearising.sampled_place(counted, x, sample, *limits)
                    self._coarseness = digits.measure(place, ~is_integer, self._coarseness, most_calls - 1)
        self._trial_calls = counted.calls
        if self._coarseness.steps.any():
            lengths = lengths_at(variables, call.settings.box, x[None])[0]
            self.least_shares = SEARCH_SHARE * self._coarseness.steps / lengths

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
                self._budget - nfev.astype(np.int32) - self._first_call - self._trial_calls,
            )
            output, found, calls, added = (
                self._in_python(solution, result) if xp is np else self._in_trace(solution)
            )
            added |= {
                "residuals": output,
                "covariance": found.errors.covariance,
                "stderr": per_variable(layout, found.errors.stderr),
                "dof": found.dof,
                "nfev": (nfev + calls + self._first_call + self._trial_calls).astype(nfev.dtype),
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
                survey = _Survey(
                    self._residuals,
                    self._is_weighted,
                    self._by_differences,
                    solution,
                    Counted(sampler),
                    equality,
                    self._coarseness,
                )
                best = first = survey.at(solution.x, sample)
                # These steps know nothing of constraints, and their samples bring no aux.
                if not len(equality) and not call.functions.objective.has_aux:
                    best = polished(survey.visit, first, survey.blur(first))
                output, found, calls = best.output, best.assessment._replace(step=None), survey.sampler.calls
                fields = {"njev": np.asarray(result.njev) + np.int32(survey.visits)}
                if np.any(survey.coarseness.steps[self._coarseness.steps == 0]):
                    # The slopes of the search were noise, so its local searches are no evidence.
                    fields["confirmed"] = np.asarray(False)
                if best is not first:
                    nfev = int(result.nfev) + calls + self._first_call + self._trial_calls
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
        kind = dataclasses.replace(self._residuals, f_scale=None), self._is_weighted
        program: Any = functools.partial(_traced, model, *kind)
        # The user's own loss may read other data by the next call, so no program is kept for it.
        if not isinstance(self._residuals.loss, Static):
            program = model.compiled.finishes.setdefault(kind, jax.jit(program))
        return program(call.inputs, solution, scale and scale.value)


@dataclasses.dataclass
class _Survey:
    """Assesses concrete points, and counts the evaluations that takes."""

    residuals: Residuals
    is_weighted: bool
    by_differences: bool
    solution: Solution
    sampler: Counted
    equality: np.ndarray
    coarseness: Coarseness
    visits: int = 0

    def at(self, x: np.ndarray, sample: Sample) -> Visit:
        solution, slopes = self.solution._replace(x=x), None
        with np.errstate(all="ignore"):
            if self.by_differences:
                slopes = self._slopes(
                    linearising.sampled_place(self.sampler, x, sample, *_limits(solution, np))
                )
                # However the search ended, with few digits it is worth the last steps.
                solution = solution._replace(
                    has_converged=solution.has_converged | self.coarseness.steps.any()
                )
            found = assess(self.residuals, self.is_weighted, solution, sample, slopes, self.equality, np)
            return Visit(x, np.sum(self.residuals(sample.output, np) ** 2), sample.output, found)

    def visit(self, x: np.ndarray) -> Visit | None:
        if 1 + POINTS * len(x) * self.by_differences > self._spare_calls:
            return None
        x = np.clip(x, self.solution.lower, self.solution.upper).astype(self.solution.x.dtype)
        sample = next(self.sampler([x]))
        self.visits += 1
        return (
            None if sample.output is None or not np.isfinite(sample.values(np)).all() else self.at(x, sample)
        )

    def blur(self, visit: Visit) -> float:
        """How far noise in the function may have lowered the value."""
        return LUCK * 2 * float(visit.value) ** 0.5 * self.coarseness.noise

    @property
    def _spare_calls(self) -> int:
        return int(self.solution.spare_calls) - self.sampler.calls

    def _slopes(self, place: digits.Place) -> Slopes:
        """At the first place, it measures the digits of the variables whose slopes are in doubt."""
        known = self.coarseness
        slopes = place.all_slopes(known.steps, self._spare_calls)
        if self.visits:
            return slopes
        # Enough must be left to take the slopes again, and for one step.
        most_calls = self._spare_calls - 1 - 2 * POINTS * len(place.x)
        self.coarseness = digits.measure(place, place.doubts(slopes) > digits.ROUGH, known, most_calls)
        return (
            slopes if self.coarseness is known else place.all_slopes(self.coarseness.steps, self._spare_calls)
        )


def _traced(
    model: Model, residuals: Residuals, is_weighted: bool, inputs: Inputs, solution: Solution, f_scale: Any
) -> Findings:
    residuals = dataclasses.replace(residuals, f_scale=None if f_scale is None else Static(f_scale))
    x, equality = solution.x, np.array(model.equality, bool)
    sample, slopes, calls = linearising.traced_sample(model, inputs, x), None, jnp.int32(0)
    if model.difference_points:
        slopes = linearising.traced_differences(
            model, inputs, x, sample, *_limits(solution, jnp), solution.spare_calls
        )
        calls = jnp.where(solution.is_wanted, slopes.calls, 0)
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


def _stored_calls(checkpoint: Any) -> int:
    """Zero if there is no such file. Its faults are for the search to report."""
    with contextlib.suppress(OSError, TypeError, ValueError, KeyError):
        return int(storage.read(Path(checkpoint).expanduser())["best.nfev"])
    return 0


def _somewhere(box: Box) -> np.ndarray:
    """A point of the start region. It is off the centre, where a height of zero would hide the other variables."""
    lower, upper = np.maximum(box.lower, box.start_lower), np.minimum(box.upper, box.start_upper)
    with np.errstate(all="ignore"):
        inside = 0.62 * lower + 0.38 * upper
    return np.where(np.isfinite(inside), inside, np.clip(1, lower, upper)).astype(lower.dtype)


def _limits(solution: Solution, xp: ModuleType) -> tuple[Any, Any]:
    """The bounds for differences, in which integers cannot move."""
    return tuple(xp.where(solution.integer, solution.x, side) for side in (solution.lower, solution.upper))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)
