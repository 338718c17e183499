"""The models of the noise: what a fit minimises under each, what it finds of the noise, and how to simulate it."""

import functools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.fitting.covariance import product
from jaxglob.fitting.losses import Residuals, flat_parts, flat_residuals, residual_leaves
from jaxglob.fitting.priors import Scored, as_residuals
from jaxglob.problem.layout import is_written_array

LEVEL_DOUBT = 8.0
"""Empirical. A level that is estimated from d degrees of freedom adds this share, over d, to the variance."""


class Doubt(NamedTuple):
    """What follows from not knowing the parameters of the noise."""

    spread: Any
    """S, for which the covariance R R' becomes R S R'."""
    law: Any
    """What `simulate` needs to draw those parameters."""


@dataclass(frozen=True)
class Noise(Residuals):
    """Independent noise of one unknown level, and what the other models override.

    `output` is always the pytree of residuals that `fun` returned.
    """

    name: ClassVar[str] = "common"
    is_known: ClassVar[bool] = False

    def __call__(self, output: Any, xp: ModuleType) -> Any:
        """The vector whose squares the search minimises."""
        if not isinstance(output, Scored):
            return self.vector(output, xp)
        vector = self.vector(output.residuals, xp)
        scores = output.scores.astype(vector.dtype)
        return xp.concatenate([vector, scores if self.is_known else as_residuals(scores, vector, xp)])

    def jacobian(self, output: Any, of_residuals: Any, xp: ModuleType) -> Any:
        """That of the vector."""
        if self.f_scale is None:
            return self.whitened(output, of_residuals, xp)
        return self.slopes(flat_residuals(output, xp), xp).astype(of_residuals.dtype)[:, None] * of_residuals

    def weights(self, output: Any, xp: ModuleType) -> Any:
        """The factor on each residual that gives them all one level of noise."""
        return xp.ones_like(flat_residuals(output, xp))

    def whitened(self, output: Any, rows: Any, xp: ModuleType) -> Any:
        """The residuals, or the rows of their Jacobian, as they are for independent noise of one level."""
        return rows

    def squares(self, output: Any, whitened: Any, xp: ModuleType) -> Any:
        """The sum that gives the variance, once it is divided by the degrees of freedom."""
        return xp.sum(self.pulls(whitened, xp) ** 2)

    def doubt(self, output: Any, image: Any, xp: ModuleType) -> Doubt | None:
        """`image` is J R, whitened. Student's quantile already allows for one level."""
        return None

    def is_exhausted(self, output: Any, jacobian: Any, x: Any, xp: ModuleType) -> Any:
        """Whether the variables fit exactly a part of the data that has its own noise."""
        return np.False_

    def parameter_count(self, output: Any, xp: ModuleType) -> int:
        return 1

    def reported(self, output: Any, level: Any, xp: ModuleType) -> Any:
        """`Fit.noise`, given the level of the whitened residuals."""
        return level

    def misfit(self, output: Any, xp: ModuleType) -> Any:
        """Twice the negative log-likelihood. A robust loss has no Gaussian one."""
        vector = self.vector(output, xp)
        count, value = len(vector), xp.sum(vector**2)
        if self.f_scale is not None:
            return xp.full_like(value, np.nan)
        if self.is_known:
            return value + count * math.log(2 * math.pi)
        return count * (xp.log(2 * math.pi * value / count) + 1)

    def simulate(self, output: Any, dof: int, law: Any, rng: np.random.Generator, count: int) -> np.ndarray:
        """Rows of new noise. Each has its own draw of what the fit estimated, so that the refits follow Student's law.

        A robust loss assumes no distribution, so its residuals are drawn again, outliers included, with any sign.
        """
        r = flat_residuals(output, np)
        shape = count, len(r)
        if self.f_scale is not None:
            return rng.choice(np.append(r, -r), shape) * (len(r) / max(dof, 1)) ** 0.5
        levels = 1 if self.is_known else np.sqrt(r @ r / rng.chisquare(dof, (count, 1)))
        return levels * rng.normal(size=shape)


class Known(Noise):
    """Residuals that have been divided by their standard deviations."""

    name = "known"
    is_known = True

    def parameter_count(self, output: Any, xp: ModuleType) -> int:
        return 0

    def reported(self, output: Any, level: Any, xp: ModuleType) -> Any:
        return xp.ones_like(level)


class Concentrated(Noise):
    """Noise with further parameters, which take their best values at every point and so add no variables."""

    def __init__(self, loss: Any, f_scale: Any) -> None:
        if f_scale is not None:
            raise ValueError(
                f"noise={self.name!r} needs the linear loss, because it is fitted by a Gaussian likelihood. For a "
                "robust fit, weight the residuals yourself, as by fit.noise of a linear fit, and leave noise out."
            )
        super().__init__(loss, f_scale)

    def sizes(self, output: Any, xp: ModuleType) -> tuple[int, ...]:
        """Of the groups of residuals."""
        raise NotImplementedError

    def whiten(self, sizes: tuple[int, ...], r: Any, rows: Any, xp: ModuleType) -> Any:
        """The `rows`, under the linear map that suits the flat residuals `r`."""
        raise NotImplementedError

    def vector(self, output: Any, xp: ModuleType) -> Any:
        r = flat_residuals(output, xp)
        return self.whitened(output, r, np) if xp is np else _whitened(self, self.sizes(output, xp), r)

    def whitened(self, output: Any, rows: Any, xp: ModuleType) -> Any:
        with np.errstate(all="ignore"):
            return self.whiten(
                self.sizes(output, xp), flat_residuals(output, xp).astype(rows.dtype), rows, xp
            )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _whitened(noise: Concentrated, sizes: tuple[int, ...], r: jax.Array) -> jax.Array:
    return noise.whiten(sizes, r, r, jnp)


@_whitened.defjvp
def _with_map_held(noise: Concentrated, sizes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    """The map is optimal, so the gradient of the value is still exact, and J'J is Fisher's information.

    Further derivatives see the map move, so the Hessian is exact too.
    """
    (r,), (change,) = primals, tangents
    return noise.whiten(sizes, r, r, jnp), noise.whiten(sizes, r, change, jnp)


class Separate(Concentrated):
    """An unknown level in each leaf.

    Leaf g has m_g residuals with mean square V_g, M = sum m_g, and G = prod V_g^(m_g / M). At the best levels the
    negative log-likelihood is M (log(2 pi G) + 1) / 2. Leaf g is scaled by sqrt(G / V_g), so the squares sum to M G.
    """

    name = "separate"

    def sizes(self, output: Any, xp: ModuleType) -> tuple[int, ...]:
        return tuple(sum(part.size for part in flat_parts(leaf, xp)) for leaf in residual_leaves(output))

    def whiten(self, sizes: tuple[int, ...], r: Any, rows: Any, xp: ModuleType) -> Any:
        squares, finfo = _mean_squares(sizes, r, xp), np.finfo(r.dtype)
        # A leaf that is fitted exactly would have an infinite weight.
        floor = xp.maximum(float(finfo.eps) ** 4 * xp.max(squares), float(finfo.tiny))
        logs = xp.log(xp.maximum(squares, floor))
        factors = xp.exp((xp.sum(logs * (np.array(sizes) / sum(sizes)).astype(r.dtype)) - logs) / 2)
        return rows * _repeated(factors, sizes, xp).reshape(-1, *[1] * (rows.ndim - 1))

    def weights(self, output: Any, xp: ModuleType) -> Any:
        return self.whitened(output, super().weights(output, xp), xp)

    def squares(self, output: Any, whitened: Any, xp: ModuleType) -> Any:
        # All leaves now have one mean square, except any that is fitted exactly.
        return xp.max(_mean_squares(self.sizes(output, xp), whitened, xp)) * len(whitened)

    def doubt(self, output: Any, image: Any, xp: ModuleType) -> Doubt:
        """The fit uses up a part of each leaf, its leverage, and so makes its level too low.

        A level that is too low by chance also gives its leaf too much weight (Meier 1953). One leaf alone keeps the
        errors of common noise.
        """

        def factor(count: Any, dof: Any) -> Any:
            return count / dof * (1 + LEVEL_DOUBT / dof)

        sizes, spare = self.sizes(output, xp), 1 - xp.sum(image**2, axis=1)
        dofs = xp.maximum(xp.stack([xp.sum(leaf) for leaf in _split(spare, sizes, xp)]), 0.01)
        growth = factor(np.array(sizes, image.dtype), dofs) / factor(len(spare), xp.sum(dofs))
        growth = _repeated(xp.maximum(growth, 0.1) - 1, sizes, xp)
        identity = xp.eye(image.shape[1], dtype=image.dtype)
        return Doubt(identity + product(image.T, growth[:, None] * image, xp), dofs)

    def is_exhausted(self, output: Any, jacobian: Any, x: Any, xp: ModuleType) -> Any:
        """The level of such a leaf is 0, and the likelihood has no maximum."""
        sizes, eps = self.sizes(output, xp), float(np.finfo(x.dtype).eps)
        jacobian = jacobian / self.weights(output, xp).astype(x.dtype)[:, None]
        terms = _mean_squares(sizes, xp.sum(xp.abs(jacobian * x[None]), axis=1), xp)
        squares = _mean_squares(sizes, flat_residuals(output, xp).astype(x.dtype), xp)
        felt = [xp.sum(xp.any(rows != 0, axis=0)) for rows in _split(jacobian, sizes, xp)]
        return xp.any((squares <= eps * terms) & (xp.stack(felt) >= np.maximum(sizes, 1)))

    def parameter_count(self, output: Any, xp: ModuleType) -> int:
        return sum(map(bool, self.sizes(output, xp)))

    def reported(self, output: Any, level: Any, xp: ModuleType) -> Any:
        roots = xp.sqrt(_mean_squares(self.sizes(output, xp), flat_residuals(output, xp), xp))
        return jax.tree.unflatten(jax.tree.structure(output, is_leaf=is_written_array), list(roots))

    def simulate(self, output: Any, dof: int, law: Any, rng: np.random.Generator, count: int) -> np.ndarray:
        sizes, r = self.sizes(output, np), flat_residuals(output, np)
        variances = _mean_squares(sizes, r, np) * sizes / rng.chisquare(law, (count, len(sizes)))
        return np.repeat(np.sqrt(variances), sizes, axis=1) * rng.normal(size=(count, len(r)))


def _split(rows: Any, sizes: tuple[int, ...], xp: ModuleType) -> Any:
    return xp.split(rows, np.cumsum(sizes)[:-1])


def _repeated(values: Any, sizes: tuple[int, ...], xp: ModuleType) -> Any:
    return xp.concatenate([xp.full(size, values[leaf]) for leaf, size in enumerate(sizes)])


def _mean_squares(sizes: tuple[int, ...], r: Any, xp: ModuleType) -> Any:
    return xp.stack([xp.sum(part**2) / max(len(part), 1) for part in _split(r, sizes, xp)])
