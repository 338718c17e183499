"""The models of the noise: what a fit minimises under each, the levels that it finds, and its likelihood."""

import functools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.fitting.covariance import constant, product, reciprocal
from jaxglob.fitting.losses import Residuals, flat_parts, flat_residuals, residual_leaves
from jaxglob.problem.layout import is_written_array

# These were chosen by simulating the coverage of intervals.
BANDWIDTH = 2.0
"""The slope of psi is taken over this many median residuals, over the fifth root of the degrees of freedom."""
LEAST_SCALE = 0.25
"""Below this many median residuals, a loss whose pull fades fits chance clusters, and has no standard errors."""
LEAST_FIRMNESS = 0.5
"""For such a loss, the least mean of psi' that is believed, as a share of its mean for normal noise."""
LEVEL_DOUBT = 8.0
"""A level that is estimated from d degrees of freedom adds this share, over d, to the variance that it causes."""

NORMAL_MEDIAN = 0.6745
"""The median size of standard normal noise."""


@dataclass(frozen=True)
class Separately(Residuals):
    """For leaves that each have an unknown level, the vector whose least squares maximise the likelihood.

    Leaf g has m_g residuals with mean square V_g, M = sum m_g, and G = prod V_g^(m_g / M). At the best levels the
    negative log-likelihood is M (log(2 pi G) + 1) / 2. Leaf g is scaled by sqrt(G / V_g), so the squares sum to M G.
    """

    def __call__(self, output: Any, xp: ModuleType) -> Any:
        r, sizes = flat_residuals(output, xp), _sizes(output, xp)
        with np.errstate(all="ignore"):
            return r * _weights(sizes, r, np) if xp is np else _balanced(sizes, r)

    def weights(self, output: Any, xp: ModuleType) -> Any:
        with np.errstate(all="ignore"):
            return _weights(_sizes(output, xp), flat_residuals(output, xp), xp)

    def slopes(self, output: Any, xp: ModuleType) -> Any:
        return self.weights(output, xp)


def read_noise(noise: Any, residuals: Residuals) -> tuple[Residuals, bool]:
    """The vector to minimise, and whether its variance is known to be 1."""
    if not isinstance(noise, str) or noise not in ("common", "known", "separate"):
        raise ValueError(
            f"noise must be 'common', 'known' or 'separate'; got {noise!r:.80}. If you know the standard "
            "deviations, divide the residuals by them and pass noise='known'."
        )
    if noise != "separate":
        return residuals, noise == "known"
    if residuals.f_scale is not None:
        raise ValueError(
            "noise='separate' needs the linear loss, because one f_scale cannot suit several levels. For a robust "
            "fit, divide each leaf by its level, such as that in fit.noise of a linear fit, and leave noise out."
        )
    return Separately(residuals.loss, None), False


def noise_name(residuals: Residuals, is_weighted: bool) -> str:
    return "separate" if isinstance(residuals, Separately) else "known" if is_weighted else "common"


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
    def of(cls, residuals: Residuals, output: Any, rank: Any, is_weighted: bool, xp: ModuleType) -> "Scatter":
        r = flat_residuals(output, xp) * residuals.weights(output, xp)
        dof, one = xp.maximum(len(r) - rank, 1).astype(r.dtype), xp.ones((), r.dtype)
        observed = xp.sum(residuals.pulls(r, xp) ** 2) / dof
        if isinstance(residuals, Separately):
            # All leaves now have one mean square, except any that is fitted exactly.
            observed = xp.max(_mean_squares(_sizes(output, xp), r, xp)) * len(r) / dof
        if residuals.f_scale is None:
            return cls(observed, one if is_weighted else observed, one, xp.asarray(True))
        expected = xp.mean(residuals.pulls(_normal_sample(r), xp) ** 2) if is_weighted else observed

        # A small f_scale pulls the fit through `rank` points, so they are left out. Few others lie within it, so
        # psi' is averaged over a wider window (Powell 1991).
        typical = xp.sort(xp.abs(r))[xp.minimum((len(r) + rank) // 2, len(r) - 1)]
        scale, exact = residuals.scale(r.dtype), residuals.curvatures(r, xp)
        excess = (BANDWIDTH * typical * dof**-0.2) ** 2 - scale**2
        is_narrow = excess > 1e-4 * scale**2
        reach = xp.sqrt(xp.where(is_narrow, excess, 1))
        secants = (residuals.pulls(r + reach, xp) - residuals.pulls(r - reach, xp)) / (2 * reach)
        slopes = xp.where(is_narrow, secants, exact)
        firmness = (xp.sum(slopes) - (len(r) - dof) * xp.max(slopes)) / dof

        # Where the pull fades, the fit seeks out chance clusters, which make psi' look large. Its mean for normal
        # noise of size s, E[u psi(s u)] / s, does not see them. The fit has shrunk the residuals by dof / m too.
        fades = xp.any(2 * residuals.pulls(1e3 * (xp.abs(r) + scale), xp) < xp.abs(residuals.pulls(r, xp)))
        sample, size = (
            _normal_sample(r),
            xp.where(typical > 0, typical, 1e-3 * xp.max(scale)) / NORMAL_MEDIAN * len(r) / dof,
        )
        normal = xp.mean(sample * residuals.pulls(size * sample, xp)) / size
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


def levels(output: Any, xp: ModuleType) -> Any:
    """The root mean square of each leaf, in the structure of the residuals."""
    roots = xp.sqrt(_mean_squares(_sizes(output, xp), flat_residuals(output, xp), xp))
    return jax.tree.unflatten(jax.tree.structure(output, is_leaf=is_written_array), list(roots))


def for_fitted_levels(output: Any, root: Any, image: Any, xp: ModuleType) -> tuple[Any, Any]:
    """`root`, widened where it rests on short leaves, and the factor on each error. `image` is J R.

    The fit uses up a part of each leaf, its leverage, and so makes its level too low. A level that is too low by
    chance also gives its leaf too much weight (Meier 1953). One leaf alone keeps the errors of common noise.
    """

    def factor(leverages: Any) -> Any:
        dof = xp.maximum(len(leverages) - xp.sum(leverages), 0.01)
        return len(leverages) / dof * (1 + LEVEL_DOUBT / dof)

    leverages = xp.sum(image**2, axis=1)
    leaves = xp.split(leverages, np.cumsum(_sizes(output, xp))[:-1])
    growth = xp.concatenate([xp.full(len(leaf), factor(leaf)) for leaf in leaves]) / factor(leverages)
    growth = xp.maximum(growth, 0.1) - 1
    spread = xp.eye(len(root), dtype=root.dtype) + product(image.T, growth[:, None] * image, xp)
    wider = product(root, xp.linalg.cholesky(spread), xp)
    before, after = (xp.linalg.norm(constant(each, xp), axis=1) for each in (root, wider))
    return wider, after * reciprocal(before, xp)


def has_exhausted_leaf(output: Any, jacobian: Any, x: Any, xp: ModuleType) -> Any:
    """Whether the variables fit a short leaf exactly. Its level is then 0, and the likelihood has no maximum."""
    sizes, eps = _sizes(output, xp), float(np.finfo(x.dtype).eps)
    terms = _mean_squares(sizes, xp.sum(xp.abs(jacobian * x[None]), axis=1), xp)
    squares = _mean_squares(sizes, flat_residuals(output, xp).astype(x.dtype), xp)
    felt = [xp.sum(xp.any(rows != 0, axis=0)) for rows in xp.split(jacobian, np.cumsum(sizes)[:-1])]
    return xp.any((squares <= eps * terms) & (xp.stack(felt) >= np.maximum(sizes, 1)))


def criteria(
    residuals: Residuals, output: Any, variables: Any, is_weighted: bool, xp: ModuleType
) -> tuple[Any, Any]:
    """AIC and BIC. Each level that is estimated counts as a parameter. A robust loss has no Gaussian likelihood."""
    vector = residuals(output, xp)
    count, value = len(vector), xp.sum(vector**2)
    if is_weighted:
        misfit, estimated = value + count * math.log(2 * math.pi), 0
    else:
        misfit = count * (xp.log(2 * math.pi * value / count) + 1)
        estimated = sum(map(bool, _sizes(output, xp))) if isinstance(residuals, Separately) else 1
    misfit = misfit if residuals.f_scale is None else xp.full_like(misfit, np.nan)
    parameters = (variables + estimated).astype(value.dtype)
    return misfit + 2 * parameters, misfit + math.log(count) * parameters


def quantile(confidence: float, dof: float) -> float:
    """The half-width of an interval in standard errors: Student's, or the normal's for infinite `dof`."""
    from scipy import special

    share = (1 + confidence) / 2
    return float(special.ndtri(share) if dof == math.inf else special.stdtrit(dof, share))


def _normal_sample(like: Any) -> np.ndarray:
    """The sizes of an ideal sample of standard normal noise."""
    from scipy import special

    sizes = special.ndtri(0.5 + (np.arange(len(like)) + 0.5) / (2 * len(like)))
    return (sizes / np.sqrt(np.mean(sizes**2))).astype(like.dtype)


def _sizes(output: Any, xp: ModuleType) -> tuple[int, ...]:
    return tuple(sum(part.size for part in flat_parts(leaf, xp)) for leaf in residual_leaves(output))


def _mean_squares(sizes: tuple[int, ...], r: Any, xp: ModuleType) -> Any:
    return xp.stack([xp.sum(part**2) / max(len(part), 1) for part in xp.split(r, np.cumsum(sizes)[:-1])])


def _weights(sizes: tuple[int, ...], r: Any, xp: ModuleType) -> Any:
    squares, finfo = _mean_squares(sizes, r, xp), np.finfo(r.dtype)
    # A leaf that is fitted exactly would have an infinite weight.
    floor = xp.maximum(float(finfo.eps) ** 4 * xp.max(squares), float(finfo.tiny))
    logs = xp.log(xp.maximum(squares, floor))
    factors = xp.exp((xp.sum(logs * (np.array(sizes) / sum(sizes)).astype(r.dtype)) - logs) / 2)
    return xp.concatenate([xp.full(size, factors[leaf]) for leaf, size in enumerate(sizes)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _balanced(sizes: tuple[int, ...], r: jax.Array) -> jax.Array:
    return r * _weights(sizes, r, jnp)


@_balanced.defjvp
def _with_weights_held(sizes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The weights are optimal, so the gradient of the value is still exact, and J'J is Fisher's information.

    Further derivatives see the weights move, so the Hessian is exact too.
    """
    weights = _weights(sizes, primals[0], jnp)
    return primals[0] * weights, tangents[0] * weights
