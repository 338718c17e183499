"""Count data as a sum of squares."""

from typing import Any

import jax
import numpy as np

from jaxglob.problem.layout import array_module, is_traced

CLOSE = 0.05
"""Within this share of the count, the deviance is a difference of nearly equal terms, and its series is used."""
_SERIES = [2 * (-1) ** power / (power + 2) for power in reversed(range(14))]


class NegativeCount(ValueError):
    """It is raised for concrete counts."""


def poisson_residuals(mean: Any, counts: Any) -> Any:
    """Residuals whose least squares maximise the Poisson likelihood, for `least_squares(..., noise="known")`.

    For a mean m and a count k the deviance residual is

        sign(m - k) sqrt(2 (m - k + k log(k / m))),

    which is sqrt(2 m) for k = 0. The squares sum to twice the negative log-likelihood, less its value for m = k.

    Args:
        mean: The counts that the model expects. A negative one gives NaN, and so makes a bad point.
        counts: Those observed, with no background subtracted. They need not be whole numbers.

    Returns:
        The residuals, in the shape to which the two broadcast. They are NumPy's unless an argument is traced.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> t, counts = jnp.arange(6.0), jnp.array([21, 8, 5, 0, 1, 0])
        >>> residuals = lambda x: jaxglob.poisson_residuals(x[0] * jnp.exp(-x[1] * t), counts)
        >>> fit = jaxglob.least_squares(residuals, bounds=[(0, 100), (0, 5)], noise="known")
        >>> round(float(fit.x[1]), 2)
        0.93

    References:
        McCullagh and Nelder, "Generalized Linear Models", 1989, section 2.4.3.
    """
    xp, of_counts = array_module(jax.tree.leaves((mean, counts))), array_module(jax.tree.leaves(counts))
    mean, counts = xp.asarray(mean), of_counts.asarray(counts)
    if not is_traced([counts]) and np.any(counts < 0):
        raise NegativeCount(
            f"Counts cannot be negative, but entry {np.argmax(counts < 0)} is {counts.flat[np.argmax(counts < 0)]}. "
            "Pass the raw counts, and add any background to the mean."
        )
    dtype = mean.dtype if mean.dtype.kind == "f" else float
    mean, counts = xp.broadcast_arrays(mean.astype(dtype), counts.astype(dtype))
    tiny = float(np.finfo(mean.dtype).tiny)

    # Each formula gets harmless numbers where another is used, so that it spoils no derivative.
    is_empty, is_close = counts == 0, xp.abs(mean - counts) < CLOSE * counts
    with np.errstate(all="ignore"):
        is_felt = is_empty & (mean > tiny**0.5)
        empty = xp.where(is_felt, xp.sqrt(2 * xp.where(is_felt, mean, 1)), 0)

        k = xp.where(is_empty, 1, counts)
        excess = xp.where(is_close, mean - k, 0) / k
        close = excess * xp.sqrt(k * xp.polyval(np.array(_SERIES, mean.dtype), excess))

        m = xp.where(is_empty | is_close, 2 * k, mean)
        far = xp.sign(m - k) * xp.sqrt(2 * (m - k - k * xp.log(m / k)))
    residuals = xp.where(is_empty, empty, xp.where(is_close, close, far))
    return xp.where((mean >= 0) & (counts >= 0), residuals, np.nan)
