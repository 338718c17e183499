"""The slope of the residuals in an integer that has no derivative, as in a black box or an index."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxglob.fitting.assessing import Solution
from jaxglob.fitting.covariance import product
from jaxglob.fitting.differences import Slopes
from jaxglob.fitting.linearising import Sample
from jaxglob.fitting.losses import flat_residuals
from jaxglob.fitting.noise import Noise


def neighbours(solution: Solution, integers: tuple[int, ...], xp: ModuleType) -> Any:
    """Rows: x with one integer moved to the next whole number inside its bounds, if there is one."""
    x, chosen = solution.x, np.array(integers)[:, None] == np.arange(len(solution.x))[None]
    moved = xp.where(x + 1 <= solution.upper, x + 1, xp.where(x - 1 >= solution.lower, x - 1, x))
    return xp.where(chosen, moved[None], x[None])


def with_secants(
    noise: Noise,
    sample: Sample,
    slopes: Slopes | None,
    steps: Any,
    outputs: list[Any],
    xp: ModuleType,
) -> tuple[Sample, Slopes | None]:
    """`outputs` are those at the `neighbours`, and `steps` lead there."""
    here = flat_residuals(sample.output, xp)
    rises = xp.stack([flat_residuals(output, xp) - here for output in outputs], axis=1).astype(steps.dtype)
    # Each step is 1 or -1, and so its own inverse.
    secants = product(xp.where(xp.isfinite(rises), rises, 0), steps, xp)
    if slopes is not None:
        secants = xp.pad(secants, ((0, len(sample.constraints)), (0, 0)))
        return sample, slopes._replace(matrix=slopes.matrix + secants)
    secants = noise.jacobian(sample.output, secants, xp)
    is_blind = xp.all(sample.jacobian == 0, axis=0)
    return sample._replace(jacobian=xp.where(is_blind[None], secants, sample.jacobian)), None
