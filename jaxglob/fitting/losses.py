"""Robust losses, written as residuals whose squares sum to the loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxglob.fitting.own_loss import OwnLoss
from jaxglob.problem.layout import is_written_array
from jaxglob.problem.signature import Static


class Loss(NamedTuple):
    """rho(z) / z, rho'(z) and rho'(z) + 2 z rho''(z), for z = (r / f_scale)^2 above 0. All start at 1."""

    ratio: Callable[[ModuleType, Any], Any]
    weight: Callable[[ModuleType, Any], Any]
    curvature: Callable[[ModuleType, Any], Any]


ROBUST = {
    "soft_l1": Loss(
        lambda xp, z: 2 / (1 + xp.sqrt(1 + z)), lambda xp, z: (1 + z) ** -0.5, lambda xp, z: (1 + z) ** -1.5
    ),
    "huber": Loss(
        lambda xp, z: 2 / xp.sqrt(xp.maximum(z, 1)) - 1 / xp.maximum(z, 1),
        lambda xp, z: xp.maximum(z, 1) ** -0.5,
        lambda xp, z: (z <= 1).astype(z.dtype),
    ),
    "cauchy": Loss(
        lambda xp, z: xp.log1p(z) / z, lambda xp, z: 1 / (1 + z), lambda xp, z: (1 - z) / (1 + z) / (1 + z)
    ),
    "arctan": Loss(
        lambda xp, z: xp.arctan(z) / z,
        lambda xp, z: 1 / (1 + z * z),
        lambda xp, z: (4 / (1 + z * z) - 3) / (1 + z * z),
    ),
}


@dataclass(frozen=True)
class Residuals:
    """Turns what `fun` returned into the vector of r sqrt(rho(z) / z), whose squares sum to f_scale^2 sum rho(z)."""

    loss: str | Static
    """A name, or the user's function."""
    f_scale: Static | None

    @classmethod
    def read(cls, loss: Any, f_scale: Any) -> Self:
        if callable(loss):
            loss = Static(loss)
        elif not isinstance(loss, str) or loss not in ("linear", *ROBUST):
            raise ValueError(
                f"Unknown loss {loss!r:.80}. Choose 'linear', {', '.join(map(repr, ROBUST))}, or a function."
            )
        is_number = isinstance(f_scale, int | float) or getattr(f_scale, "shape", None) == ()
        if not isinstance(f_scale, jax.core.Tracer) and is_number:
            f_scale = float(f_scale)
        if not is_number or (isinstance(f_scale, float) and not 0 < f_scale < math.inf):
            raise ValueError(
                f"f_scale must be one positive number, the size of an ordinary residual; got {f_scale!r:.80}."
            )
        return cls(loss, None if loss == "linear" else Static(f_scale))

    def vector(self, output: Any, xp: ModuleType) -> Any:
        r = flat_residuals(output, xp)
        if self.f_scale is None:
            return r
        with np.errstate(all="ignore"):
            return r * xp.sqrt(self._rho.ratio(xp, self._z(r, xp)))

    def slopes(self, r: Any, xp: ModuleType) -> Any:
        """The derivative of each entry of the vector by its residual, for a robust loss."""
        loss, z = self._rho, self._z(r, xp)
        with np.errstate(all="ignore"):
            return loss.weight(xp, z) / xp.sqrt(loss.ratio(xp, z))

    def pulls(self, r: Any, xp: ModuleType) -> Any:
        """psi = r rho'(z), the pull of each residual on the fit."""
        return r if self.f_scale is None else r * self._rho.weight(xp, self._z(r, xp))

    def curvatures(self, r: Any, xp: ModuleType) -> Any:
        """The derivative of psi, for a robust loss."""
        return self._rho.curvature(xp, self._z(r, xp))

    def scale(self, dtype: np.dtype) -> Any:
        assert self.f_scale is not None
        scale = self.f_scale.value
        # An array, unlike a number, is an input of the program, so that another f_scale compiles nothing.
        return np.full(1, scale, dtype) if isinstance(scale, float) else scale.astype(dtype)

    @property
    def _rho(self) -> Loss | OwnLoss:
        return OwnLoss(self.loss.value) if isinstance(self.loss, Static) else ROBUST[self.loss]

    def _z(self, r: Any, xp: ModuleType) -> Any:
        return xp.maximum((r / self.scale(r.dtype)) ** 2, float(np.finfo(r.dtype).eps))


def residual_leaves(output: Any) -> list[Any]:
    return jax.tree.leaves(output, is_leaf=is_written_array)


def flat_residuals(output: Any, xp: ModuleType) -> Any:
    """One vector of floats. A complex residual gives two."""
    parts = [part for leaf in residual_leaves(output) for part in flat_parts(leaf, xp)]
    if not sum(part.size for part in parts):
        raise ValueError(f"fun must return at least one residual, but returned {output!r:.80}.")
    sizes = [part.dtype.itemsize for part in parts if part.dtype.kind not in "iu"]
    dtype = np.float32 if sizes and max(sizes) <= 4 else float
    parts = [part.astype(dtype, copy=xp is np) for part in parts]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def flat_parts(leaf: Any, xp: ModuleType) -> list[Any]:
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        raise ValueError(
            "fun returned masked residuals, whose hidden values would be fitted too. Return "
            "residuals.compressed() to leave out masked data, or residuals.filled(np.nan) to reject the point."
        )
    try:
        part = xp.asarray(leaf).ravel()
    except (TypeError, ValueError):
        part = None
    if part is None or part.dtype.kind in "OSUb":
        raise TypeError(
            f"fun must return residuals: an array of numbers, or a pytree of them; got {leaf!r:.80}. "
            "Pass has_aux=True to return (residuals, aux)."
        )
    return [part.real, part.imag] if part.dtype.kind == "c" else [part]
