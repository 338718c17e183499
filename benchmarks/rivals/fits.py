"""The other solvers, each with exact derivatives. One call gives the residuals, with or without their Jacobian."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.optimize


@dataclass(frozen=True, eq=False)
class Case:
    """A fit as the peers see it."""

    residuals: Callable[..., Any]
    target: float
    lower: np.ndarray
    upper: np.ndarray
    """Where random starts come from."""
    is_bounded: bool
    """Whether those are bounds too."""
    tolerance: float
    """For the local solvers."""

    @functools.cached_property
    def compiled(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        return _compiled(self.residuals)


@functools.cache
def _compiled(residuals: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


class Finished(Exception):
    """The budget is spent, or the target is reached and nothing else matters."""


class Tally:
    """Counts the calls of one run, and keeps its best point."""

    def __init__(self, case: Case, budget: int, stops_at_hit: bool) -> None:
        self.case, self.budget, self._stops_at_hit = case, budget, stops_at_hit
        self.calls, self.hit, self.value, self.x = 0, math.inf, math.inf, case.lower

    def record(self, x: Any, value: float, calls: int = 1) -> None:
        if self.calls + calls > self.budget:
            raise Finished
        self.calls += calls
        if value < self.value:
            self.value, self.x = value, np.array(x)
        if value <= self.case.target:
            self.hit = min(self.hit, self.calls)
            if self._stops_at_hit:
                raise Finished

    def residuals(self, x: np.ndarray) -> np.ndarray:
        r = np.asarray(self.case.compiled[0](x))
        self.record(x, float(r @ r))
        return r

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.case.compiled[1](x))

    def squares(self, x: np.ndarray) -> float:
        r = self.residuals(x)
        return float(np.nan_to_num(r @ r, nan=1e300, posinf=1e300))


def run(solver: Callable[[Tally, Any], None], tally: Tally, starts: Iterable[Any]) -> Tally:
    with contextlib.suppress(Finished), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for start in starts:
            solver(tally, start)
    return tally


def random_starts(case: Case, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    while True:
        yield rng.uniform(case.lower, case.upper)


def least_squares(tally: Tally, start: np.ndarray) -> None:
    """SciPy's default method. Scaling by the Jacobian helps it in a box, and hinders it on NIST's problems."""
    case = tally.case
    options: dict[str, Any] = dict.fromkeys(("ftol", "xtol", "gtol"), case.tolerance)
    options |= (
        {"bounds": (case.lower, case.upper), "x_scale": "jac"} if case.is_bounded else {"max_nfev": 5000}
    )
    # It refuses residuals or a Jacobian that are not finite.
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        scipy.optimize.least_squares(tally.residuals, start, tally.jacobian, **options)


def differential_evolution(tally: Tally, seed: int) -> None:
    box = scipy.optimize.Bounds(tally.case.lower, tally.case.upper)
    found = scipy.optimize.differential_evolution(
        tally.squares, box, rng=seed, polish=False, maxiter=int(0.9 * tally.budget / (15 * len(box.lb))) - 1
    )
    least_squares(tally, found.x)


def minuit(tally: Tally, start: np.ndarray, strategy: int = 1) -> None:
    """Strategy 1 is its default. Strategy 0 takes no Hessian by differences."""
    import iminuit

    case = tally.case

    def gradient(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(2 * np.asarray(case.compiled[0](x)) @ tally.jacobian(x))

    fitter = iminuit.Minuit(tally.squares, start, grad=gradient)
    # Its tolerance is absolute, so it is told the size of the answer.
    fitter.errordef, fitter.tol, fitter.strategy = case.target, 1e3 * case.tolerance**0.75, strategy
    if case.is_bounded:
        fitter.limits = list(zip(case.lower, case.upper, strict=True))
    fitter.migrad(5000)


MINUITS = {"iminuit": minuit, "iminuit, strategy 0": functools.partial(minuit, strategy=0)}


def optimistix(tally: Tally, start: np.ndarray) -> None:
    case = tally.case
    solve = _optimistix(case.residuals, case.is_bounded, case.tolerance)
    x, value, steps = solve(start, case.lower, case.upper)
    tally.record(x, float(value), int(steps) + 1)


@functools.cache
def _optimistix(residuals: Callable[..., Any], is_bounded: bool, tolerance: float) -> Callable[..., Any]:
    """Its Levenberg-Marquardt solver takes no bounds, so a box is mapped to the line by a logit."""
    import optimistix as optx

    @jax.jit
    def solve(start: jax.Array, lower: jax.Array, upper: jax.Array) -> Any:
        def point(y: jax.Array) -> jax.Array:
            return lower + (upper - lower) * jax.nn.sigmoid(y) if is_bounded else y

        y = jax.scipy.special.logit((start - lower) / (upper - lower)) if is_bounded else start
        solver = optx.LevenbergMarquardt(tolerance**0.75, tolerance**0.75)
        found = optx.least_squares(
            lambda y, _: residuals(point(y)), solver, y, max_steps=256 if is_bounded else 5000, throw=False
        )
        return point(found.value), 2 * found.state.f_info.as_min(), found.stats["num_steps"]

    return solve
