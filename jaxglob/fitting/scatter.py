"""The size of the noise as a fit feels it, under any loss."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxglob.fitting.covariance import constant
from jaxglob.fitting.losses import flat_residuals
from jaxglob.fitting.noise import Noise

# These were chosen by simulating the coverage of intervals.
BANDWIDTH = 2.0
"""The slope of psi is taken over this many median residuals, over the fifth root of the degrees of freedom."""
LEAST_SCALE = 0.25
"""Below this many median residuals, a loss whose pull fades fits chance clusters, and has no standard errors."""
LEAST_FIRMNESS = 0.5
"""For such a loss, the least mean of psi' that is believed, as a share of its mean for normal noise."""

NORMAL_MEDIAN = 0.6745
"""The median size of standard normal noise."""


class Scatter(NamedTuple):
    """Huber's (1973) account of the noise. With psi the pull of a residual on the fit, the covariance is
    E psi^2 / (E psi')^2 (J'J)^-1. For the linear loss psi is the residual itself."""

    observed: Any
    """The mean of psi^2 in the data."""
    expected: Any
    """The same, or its mean for noise of size 1 if that is known."""
    firmness: Any
    """The mean of psi', or 1 if it cannot be told."""
    is_sound: Any

    @classmethod
    def of(cls, noise: Noise, output: Any, rank: Any, xp: ModuleType) -> "Scatter":
        r = noise.whitened(output, flat_residuals(output, xp), xp)
        dof, one = xp.maximum(len(r) - rank, 1).astype(r.dtype), xp.ones((), r.dtype)
        observed = noise.squares(output, r, xp) / dof
        if noise.f_scale is None:
            return cls(observed, one if noise.is_known else observed, one, xp.asarray(True))
        expected = xp.mean(noise.pulls(_normal_sample(r), xp) ** 2) if noise.is_known else observed

        # A small f_scale pulls the fit through `rank` points, so they are left out. Few others lie within it, so
        # psi' is averaged over a wider window (Powell 1991).
        typical = xp.sort(xp.abs(r))[xp.minimum((len(r) + rank) // 2, len(r) - 1)]
        scale, exact = noise.scale(r.dtype), noise.curvatures(r, xp)
        excess = (BANDWIDTH * typical * dof**-0.2) ** 2 - scale**2
        is_narrow = excess > 1e-4 * scale**2
        reach = xp.sqrt(xp.where(is_narrow, excess, 1))
        secants = (noise.pulls(r + reach, xp) - noise.pulls(r - reach, xp)) / (2 * reach)
        slopes = xp.where(is_narrow, secants, exact)
        firmness = (xp.sum(slopes) - (len(r) - dof) * xp.max(slopes)) / dof

        # Where the pull fades, the fit seeks out chance clusters, which make psi' look large. Its mean for normal
        # noise of size s, E[u psi(s u)] / s, does not see them. The fit has shrunk the residuals by dof / m too.
        fades = xp.any(2 * noise.pulls(1e3 * (xp.abs(r) + scale), xp) < xp.abs(noise.pulls(r, xp)))
        sample, size = (
            _normal_sample(r),
            xp.where(typical > 0, typical, 1e-3 * xp.max(scale)) / NORMAL_MEDIAN * len(r) / dof,
        )
        normal = xp.mean(sample * noise.pulls(size * sample, xp)) / size
        may_be_firm = firmness + 2 * constant(xp.std(slopes), xp) / xp.sqrt(dof) > LEAST_FIRMNESS * normal
        firmness = xp.where(fades, xp.clip(firmness, LEAST_FIRMNESS * normal, normal), firmness)
        is_sound = (firmness > 0) & (~fades | (may_be_firm & xp.all(scale >= LEAST_SCALE * typical)))
        return cls(observed, expected, xp.where(is_sound, firmness, 1), is_sound)

    @property
    def variance(self) -> Any:
        return self.expected / self.firmness**2

    @property
    def unit(self) -> Any:
        """The rise of the value that one standard error brings: a chi-square of 1."""
        return self.expected / self.firmness


def _normal_sample(like: Any) -> np.ndarray:
    """The sizes of an ideal sample of standard normal noise."""
    from scipy import special

    sizes = special.ndtri(0.5 + (np.arange(len(like)) + 0.5) / (2 * len(like)))
    return (sizes / np.sqrt(np.mean(sizes**2))).astype(like.dtype)
