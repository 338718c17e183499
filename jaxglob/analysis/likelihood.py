"""Profile-likelihood intervals (Venzon and Moolgavkar, 1988; Bates and Watts, 1988, section 6.1)."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.analysis.tables import table
from jaxglob.api.minimize import minimize
from jaxglob.api.precision import reusable
from jaxglob.backend import put
from jaxglob.engine.result import Result, unless_interrupted
from jaxglob.fitting.least_squares import least_squares
from jaxglob.fitting.losses import Residuals, flat_residuals
from jaxglob.fitting.noise import Scatter, quantile, read_noise
from jaxglob.fitting.printing import digits, variable_name
from jaxglob.fitting.result import Fit, half_width, per_variable
from jaxglob.methods import Multistart
from jaxglob.problem import seams
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.magnitudes import DISTANT
from jaxglob.problem.objective import SumOfSquares
from jaxglob.problem.space import Space
from jaxglob.problem.variables import Box, holding, read_variables
from jaxglob.problem.warning import warn

# A walk aims to cross the threshold in STEPS. Where the profile is flat each step is up to GROWTH times the last.
STEPS, GROWTH, MOST_STEPS = 5, 4, 24
PRECISION = 1e-4
"""Of an interval's end, as a share of the threshold."""
SAME_FIT = 0.01
"""A deviance that is no change."""
MOST_RESTARTS = 3
"""From a better fit that a profile has found."""
MOST_CROSSINGS = 3
"""Of seams, by the other variables on the way to one point of a profile."""

_LOCAL = Multistart(starts=1, lanes=1)


class Curve(NamedTuple):
    """The profile of one variable."""

    estimate: float
    lower: float
    upper: float
    """The interval. Where the profile stays under the threshold, it reaches a bound, a constraint or infinity.
    That of a periodic variable goes on past its bounds."""
    values: np.ndarray
    deviance: np.ndarray
    """At each of `values`, twice the least rise of the negative log-likelihood."""


@dataclass(frozen=True, repr=False, eq=False)
class Intervals:
    """The outcome of `profile_likelihood`. It prints as a table.

    Attributes:
        lower: The lower ends, in the structure of `x`, with NaN for a variable that was not profiled.
        upper: The upper ends.
        curves: For each name, the `estimate`, `lower`, `upper`, and the `deviance` at each of `values`.
        confidence: The share of data sets whose interval should hold the truth.
        threshold: The deviance at which an interval ends.
    """

    lower: Any
    upper: Any
    curves: dict[str, Curve]
    confidence: float
    threshold: float

    def __repr__(self) -> str:
        rows = [
            {"name": name, **_printed(curve), "note": _openness(curve, self.threshold)}
            for name, curve in self.curves.items()
        ]
        return f"{100 * self.confidence:g}% intervals\n{table(rows, 'text')}"


def profile_likelihood(
    fun: Callable[..., Any],
    result: Result,
    *,
    variables: Iterable[str | int] | str | int | None = None,
    confidence: float = 0.95,
    **options: Any,
) -> Intervals:
    """Confidence intervals that follow the likelihood, where it is too far from a parabola for standard errors.

    One variable is held at each of a series of values, and `fun` is minimised over the others. The interval ends
    where the deviance reaches a threshold. For a result of `least_squares` the deviance is the rise of the sum of
    squares over the estimated variance of the noise, and the threshold is the square of Student's t quantile. It
    follows the fit's `noise`: separate levels are fitted again at each point, and a known one takes the normal's
    quantile. For a result of `minimize`, `fun` is a negative log-likelihood, the deviance is twice its rise, and the
    quantile is the normal's. If a profile finds a better fit than `result`, the intervals are those around it.

    Args:
        fun: The function that was minimised.
        result: Its result.
        variables: Those to profile, by their names in a printed fit or their flat positions. By default, all that
            are continuous and not fixed.
        confidence: Between 0 and 1.
        **options: The rest of the problem, as in the search: `bounds`, `args`, `constraints`, `loss` and so on. Each
            point is one local search from its neighbour, unless a `method` is given.

    Returns:
        An object with the ends `lower` and `upper`, in the structure of `x`, and the `curves` by name.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> counts = lambda x: x[0] - 3 * jnp.log(x[0])  # A Poisson mean, after 3 events.
        >>> result = jaxglob.minimize(counts, bounds=[(0.01, 50)], method="multistart")
        >>> intervals = jaxglob.analysis.profile_likelihood(counts, result, bounds=[(0.01, 50)])
        >>> round(float(intervals.lower[0]), 2), round(float(intervals.upper[0]), 2)
        (0.75, 7.78)
    """
    if not isinstance(result, Result) or np.ndim(result.fun) or not np.isfinite(result.fun):
        raise ValueError(
            "result must be the result of one successful search. Take a member out of a batch first."
        )
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence}.")
    for name in options.keys() & {"x0", "starts", "target", "checkpoint"}:
        raise TypeError(
            f"profile_likelihood takes no {name}=: it runs many searches, each from the last one's end."
        )
    wanted = variables if variables is None or isinstance(variables, str | int) else list(variables)
    options = reusable(options)
    for restarts in range(1 + MOST_RESTARTS):
        profiler = _Profiler(fun, result, confidence, dict(options))
        intervals = profiler.intervals(wanted, confidence)
        if profiler.lowest.deviance > -SAME_FIT:
            if restarts:
                warn(
                    f"A profile found a better fit than the result, of value {float(result.fun):.6g}, and the "
                    "intervals are those around it. Check that both calls have the same bounds and constraints."
                )
            return intervals
        result = unless_interrupted(
            _search_from(profiler.layout.unflatten(profiler.lowest.x), fun, result, options)
        )
    raise ValueError(
        "The profiles keep finding better fits than the result, so there is no minimum to measure intervals from. "
        "Search for longer, and pass the same bounds, constraints and args to both calls."
    )


def _search_from(x: Any, fun: Any, result: Result, options: dict[str, Any]) -> Result:
    options = {"method": _LOCAL} | options | {"start_region": None}
    if isinstance(result, Fit):
        return least_squares(fun, x, **options | {"noise": result._noise_model})
    return minimize(fun, x, **options)


class _Point(NamedTuple):
    x: np.ndarray
    deviance: float

    @property
    def height(self) -> float:
        """The root of the deviance, which grows in proportion to the distance for a linear model."""
        return math.sqrt(max(self.deviance, 0))


class _Profiler:
    def __init__(self, fun: Any, result: Result, confidence: float, options: dict[str, Any]) -> None:
        self._fun, self._least, self._unit = fun, float(result.fun), 0.5
        self.limit = quantile(confidence, math.inf)
        # A black box's result is in float64 even where JAX is not.
        with jax.enable_x64(result.fun.dtype == np.float64):
            bounds, is_fit = options.pop("bounds", None), isinstance(result, Fit)
            variables, box = read_variables(result.x, bounds, None, options.get("integrality"), is_fit=is_fit)
        # A field of a module that the fit left alone has no error.
        errors = variables.layout.structure.flatten_up_to(result.stderr) if isinstance(result, Fit) else []
        held = [i for i, error in enumerate(errors) if error is None]
        self._variables, box = holding(variables, box, result.x, held)
        self.layout, self._box = self._variables.layout, Box.of(box)
        self._space = Space.unpack(self._variables, np.asarray(box))
        self._is_untested = self._space.continuous & (self._box.upper / 2 - self._box.lower / 2 < DISTANT)
        self._errors, self._widening = np.full(self.layout.size, np.nan), np.ones(self.layout.size)
        self.lowest = _Point(self._box.x0, 0.0)
        if isinstance(result, Fit):
            self._follow(result, options)
            self.limit = half_width(result, confidence)
        # A start region could exclude the value at which a variable is held.
        options.pop("start_region", None)
        self._options: dict[str, Any] = {"method": _LOCAL} | options
        if abs(self._solve(self._box.x0, slice(None)).deviance) > SAME_FIT:
            raise ValueError(
                "fun does not have the result's value at its x. Pass the function that was minimised, with the same "
                "args, constraints, loss and f_scale."
            )

    def _follow(self, fit: Fit, options: dict[str, Any]) -> None:
        """Take the loss out of `options`, and the noise from the fit."""
        if (noise := options.pop("noise", fit._noise_model)) != fit._noise_model:
            raise ValueError(
                f"The fit was made with noise={fit._noise_model!r}, not {noise!r:.80}. Leave noise out."
            )
        loss = Residuals.read(options.pop("loss", "linear"), options.pop("f_scale", 1.0))
        residuals, is_weighted = read_noise(noise, loss)
        if fit.residuals is None or not (fit.dof > 0 or is_weighted):
            raise ValueError("The fit has no degrees of freedom from which to estimate the noise.")
        output = jax.device_get(fit.residuals)
        scatter = Scatter.of(
            residuals, output, len(flat_residuals(output, np)) - int(fit.dof), is_weighted, np
        )
        self._fun, self._unit = SumOfSquares(self._fun, residuals), float(scatter.unit)
        if not scatter.is_sound or not 0 < self._unit < math.inf:
            raise ValueError(
                "The noise cannot be estimated: the residuals are all 0, or f_scale is below the noise."
            )
        self._errors = np.sqrt(np.diagonal(np.asarray(fit.covariance)))
        if fit._details is not None and fit._details.widening is not None:
            self._widening = np.where(fit._details.widening > 0, fit._details.widening, 1)

    def intervals(self, variables: Any, confidence: float) -> Intervals:
        layout, curves = self.layout, {}
        ends = np.full((2, layout.size), np.nan)
        for index in self._chosen(variables):
            curve = curves[variable_name(layout, index)] = self._curve(index)
            ends[:, index] = curve.lower, curve.upper
        return Intervals(
            per_variable(layout, ends[0]), per_variable(layout, ends[1]), curves, confidence, self.limit**2
        )

    def _chosen(self, variables: Any) -> list[int]:
        movable = [
            index
            for index in np.flatnonzero(self._box.lower < self._box.upper).tolist()
            if index not in self._variables.integers
        ]
        names: dict[Any, Any] = {variable_name(self.layout, index): index for index in movable}
        wanted = (
            movable
            if variables is None
            else [variables]
            if isinstance(variables, str | int)
            else list(variables)
        )
        indices = [names.get(each, each) for each in wanted]
        if not indices or not set(indices) <= set(movable):
            raise ValueError(
                f"Choose variables among the free, continuous ones, {list(names)}; got {variables!r:.80}."
            )
        return indices

    def _curve(self, index: int) -> Curve:
        best = _Point(self._box.x0, 0.0)
        (lower, left), (upper, right) = (self._walk(best, index, sign) for sign in (-1, 1))
        points = sorted([*left, best, *right], key=lambda point: point.x[index])
        values, deviance = np.array([(point.x[index], point.deviance) for point in points], float).T
        estimate, period = float(best.x[index]), float(self._space.periods[index])
        if 0 < period < upper - lower:
            lower, upper = estimate - period / 2, estimate + period / 2
        return Curve(estimate, lower, upper, values, deviance)

    def _walk(self, last: _Point, index: int, sign: int) -> tuple[float, list[_Point]]:
        """One end of the interval, and the points on that side."""
        edge = float((self._box.upper if sign > 0 else self._box.lower)[index])
        rise, size = self.limit / (STEPS - 0.5), abs(float(last.x[index])) or 1.0
        step = min(rise * self._errors[index], size) if 0 < self._errors[index] < math.inf else size / 100
        points: list[_Point] = []
        is_blocked = False
        for _ in range(MOST_STEPS):
            if 2 * step > abs(edge - float(last.x[index])) and self._is_periodic(index):
                edge = float(self._box.x0[index] + sign * self._space.periods[index])
            if (room := abs(edge - float(last.x[index]))) == 0:
                break
            # Nearing the bound by stages draws the profile of a variable that spans decades.
            stride = min(step, room if room < 1e-4 * size else 0.75 * room)
            point = self._at(last, index, edge if stride == room else last.x[index] + sign * stride)
            is_blocked = point.deviance == math.inf
            # A long step loses the valley, and with it the minimum over the other variables.
            for _ in range(MOST_STEPS):
                if point.height - last.height <= 2.5 * rise or stride < PRECISION**2 * step:
                    break
                stride /= GROWTH
                point = self._at(last, index, last.x[index] + sign * stride)
            points.append(point)
            if point.height >= self.limit:
                return self._crossing(last, point, index), points
            step, last = stride * rise / max(point.height - last.height, rise / GROWTH), point
        # Steps that shrink to stay clear of bad or infeasible points have closed in on where those begin.
        return float(last.x[index]) if is_blocked else edge, points

    def _crossing(self, inside: _Point, outside: _Point, index: int) -> float:
        """By false position, kept off the ends of the bracket, so that a jump to infinity is found too."""
        for _ in range(MOST_STEPS):
            share = (self.limit - inside.height) / (outside.height - inside.height)
            value = float(inside.x[index] + share * (outside.x[index] - inside.x[index]))
            if min(self.limit - inside.height, outside.height - self.limit) < PRECISION * self.limit:
                break
            share = min(max(share, 0.02), 0.98) if outside.height < 2 * self.limit else 0.5
            point = self._at(inside, index, inside.x[index] + share * (outside.x[index] - inside.x[index]))
            inside, outside = (point, outside) if point.height < self.limit else (inside, point)
        return value

    def _at(self, neighbour: _Point, index: int, value: float) -> _Point:
        start = neighbour.x.copy()
        start[index] = value
        point = self._across_seams(self._solve(self._space.clip(self._space.wrap(start)), index), index)
        self.lowest = min(self.lowest, point, key=lambda each: each.deviance)
        x = put(point.x, index, self._space.unrolled().clip(start)[index])
        # Short leaves of separate noise make the deviance too large. The factor was checked by simulation.
        return _Point(x, point.deviance / float(self._widening[index]))

    def _across_seams(self, point: _Point, held: int) -> _Point:
        """A search that the bound of a periodic variable has stopped goes on from the other bound."""
        lower, upper = self._box.lower, self._box.upper
        for _ in range(MOST_CROSSINGS):
            on_bounds = np.flatnonzero((point.x == lower) | (point.x == upper)).tolist()
            stopped = [index for index in on_bounds if index != held and self._is_periodic(index)]
            if not stopped:
                break
            onward = self._solve(
                put(point.x, stopped, np.where(point.x == lower, upper, lower)[stopped]), held
            )
            if not onward.deviance < point.deviance:
                break
            point = onward
        return point

    def _is_periodic(self, index: int) -> bool:
        if self._is_untested[index]:
            self._is_untested[index] = False
            alone = np.arange(self.layout.size) == index
            if seams.is_periodic(self._space, self._box.x0, alone, self._values):
                self._space = self._space.joined(alone | (self._space.periods > 0))
        return bool(self._space.periods[index] > 0)

    def _values(self, x: np.ndarray) -> tuple[float, float]:
        """Of the function, and the violation of the constraints."""
        try:
            found = self._search(x, slice(None))
        except Exception:  # A bound at which the function fails is no seam.
            return math.nan, math.nan
        return float(found.fun), float(found.maxcv)

    def _solve(self, start: np.ndarray, held: int | slice) -> _Point:
        found = self._search(start, held)
        deviance = (float(found.fun) - self._least) / self._unit if found.success else math.inf
        return _Point(self.layout.flatten(found.x, np, start.dtype), deviance)

    def _search(self, start: np.ndarray, held: int | slice) -> Result:
        lower, upper = self._box.lower.copy(), self._box.upper.copy()
        lower[held] = upper[held] = start[held]
        bounds = Bounds(per_variable(self.layout, lower), per_variable(self.layout, upper))
        return unless_interrupted(
            minimize(self._fun, self.layout.unflatten(start), bounds=bounds, **self._options)
        )


def _printed(curve: Curve) -> dict[str, str]:
    numbers = {"value": curve.estimate, "lower": curve.lower, "upper": curve.upper}
    nearer = min((abs(end - curve.estimate) for end in curve[1:3] if end != curve.estimate), default=0)
    return {name: digits(number, nearer) for name, number in numbers.items()}


def _openness(curve: Curve, threshold: float) -> str:
    sides = [side for side, end in (("below", 0), ("above", -1)) if curve.deviance[end] < threshold]
    return f"the data set no limit {' or '.join(sides)}" if sides else ""
