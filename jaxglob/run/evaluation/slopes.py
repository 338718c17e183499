"""Noticing a derivative that is NaN although the function is finite: by a look in a plain call, and under `jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.result import Result, Status
from jaxglob.engine.settings import Plan, Settings
from jaxglob.model import failures
from jaxglob.model.model import Outputs
from jaxglob.problem.variables import Box
from jaxglob.problem.warning import warn

FEW_VARIABLES = 20
"""Up to this many, differences are a fair price for a search that would otherwise be blind in places."""
LOOKS = 3
"""The points that stand for the start region. One alone might lie in a distant overflow."""
NEARBY = 1e-4
"""As a share of the way to another point of the start region."""
_GOLDEN = 0.6180339887498949

DerivativesAt = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]
"""From a point and whether to repair: the value and the constraints, and a row of derivatives for each."""


class Lowest(NamedTuple):
    """The least feasible values so far, at points with a gradient and at points where it stayed NaN."""

    sound: Any
    blind: Any
    has_repaired: Any

    @classmethod
    def start(cls, dtype: np.dtype) -> "Lowest":
        return cls(dtype.type(np.inf), dtype.type(np.inf), np.False_)

    def after(
        self, outputs: Outputs, live: jax.Array, is_repaired: Any, plan: Plan, settings: Settings
    ) -> "Lowest":
        is_blind = (jnp.isnan(outputs.gradient) & _is_free(plan, Box.of(settings.box))[None]).any(axis=1)
        counts = live & jnp.isfinite(outputs.value)
        if plan.equality:
            excess = jnp.where(np.array([plan.equality]), jnp.abs(outputs.constraints), outputs.constraints)
            counts &= (excess <= settings.tolerance).all(axis=1)
        values = jnp.where(jnp.stack([counts & ~is_blind, counts & is_blind]), outputs.value[None], jnp.inf)
        least = values.min(axis=1)
        return Lowest(
            jnp.minimum(self.sound, least[0]),
            jnp.minimum(self.blind, least[1]),
            self.has_repaired | is_repaired,
        )

    def judged(self, result: Result) -> Result:
        return without_gradient(result, self.blind < self.sound)


def without_gradient(result: Result, is_blind: Any) -> Result:
    """Searches that stop for want of a gradient may well agree, but not on a minimum."""
    has_ended_well = (result.status == int(Status.CONVERGED)) | (result.status == int(Status.MAX_EVALS))
    status = jnp.where(is_blind & has_ended_well, int(Status.NO_GRADIENT), result.status)
    return dataclasses.replace(result, status=status, confirmed=result.confirmed & ~is_blind)


def _is_free(plan: Plan, box: Box) -> Any:
    is_real = np.ones(len(box.lower), bool)
    is_real[list(plan.variables.integers)] = False
    return (box.lower < box.upper) & is_real


class Slopes:
    """Its few points are not counted, since only a function without side effects is looked at."""

    def __init__(self, derivatives_at: DerivativesAt, plan: Plan, box: np.ndarray) -> None:
        self._derivatives_at, self._plan, self._box = derivatives_at, plan, Box.of(box)
        self._is_free = _is_free(plan, self._box)
        self._affords_differences = plan.least_squares or len(self._is_free) <= FEW_VARIABLES

    def fail_from_the_start(self) -> bool:
        """Whether the value is finite and its derivative is not, at `x0` or else all over the start region."""

        def fails(x: np.ndarray) -> bool:
            return not np.isfinite(self._at(x, True)).all()

        if self._plan.variables.has_x0:
            if not fails(self._box.x0):
                return False
            if self._affords_differences:
                return True
        return all(fails(self._anywhere(number)) for number in range(LOOKS))

    def fail_around(self, result: Result) -> bool:
        return self._affords_differences and bool(self.is_blind_around(result))

    def is_blind_around(self, result: Result) -> np.bool_:
        """Whether the search ended where it had no derivative, and not just on a kink."""
        best = self._flat(result.x)
        points = best, best + NEARBY * (self._anywhere(0) - best)
        return np.bool_(all(np.isnan(self._at(x, True)).any() for x in points))

    def report(self, result: Result) -> None:
        """Warn if JAX's own derivative is NaN at the best point. Elsewhere, as in a distant overflow, that is usual."""
        best = self._flat(result.x)
        if not np.isnan(self._at(best, False)).any():
            return
        if np.isnan(self._at(best, True)).any():
            advice = "The point may therefore be no minimum. Compare with jac='3-point'."
        else:
            advice = (
                "jaxglob repaired it, by taking zero times infinity as zero. The usual causes are a root or a power "
                "of zero, an overflow, and the unused side of a jnp.where."
            )
        warn(f"fun is finite at the best point, but JAX's derivative there is NaN. {advice}", RuntimeWarning)

    def _flat(self, x: Any) -> np.ndarray:
        return self._plan.variables.layout.flatten(x, np, self._box.lower.dtype)

    def _at(self, x: np.ndarray, is_repaired: bool) -> np.ndarray:
        """The derivatives in the free variables. There are none at a point that is bad by its value."""
        with failures.quietly():
            values, slopes = self._derivatives_at(self._projected(x), is_repaired)
        return slopes[:, self._is_free] if np.isfinite(values).all() else slopes[:0]

    def _anywhere(self, number: int) -> np.ndarray:
        box, has_x0 = self._box, self._plan.variables.has_x0
        # Irrational shares keep clear of the round numbers at which functions have their kinks.
        shares = (np.arange(1, len(box.x0) + 1) * _GOLDEN + number / LOOKS) % 1
        low, high = np.maximum(box.start_lower, box.lower), np.minimum(box.start_upper, box.upper)
        centre = np.clip(box.x0 if has_x0 else 0, low, high)
        low, high = np.where(np.isfinite(low), low, centre - 1), np.where(np.isfinite(high), high, centre + 1)
        return low * (1 - shares) + high * shares

    def _projected(self, x: np.ndarray) -> np.ndarray:
        lower, upper = self._box.lower, self._box.upper
        x = np.clip(x.astype(lower.dtype), lower, upper)
        if whole := list(self._plan.variables.integers):
            x[whole] = np.clip(np.round(x[whole]), np.ceil(lower[whole]), np.floor(upper[whole]))
        return x
