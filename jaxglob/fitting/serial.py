"""Noise in which each residual remembers the one before: r[t] = rho r[t - 1] + e[t], with independent e."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from jaxglob.backend import cholesky
from jaxglob.fitting.covariance import constant, product, reciprocal, root_of
from jaxglob.fitting.losses import flat_parts, flat_residuals, residual_leaves
from jaxglob.fitting.noise import Concentrated, Doubt

GRID = np.linspace(-4, 8, 25)
"""The correlations over which errors are averaged, in standard errors of atanh(rho) from its estimate."""
TILT = -0.25
"""Empirical. Their prior density is (1 - rho^2) to this power."""
PLAIN, SIGNIFICANT = 0.3, 3.5
"""Residuals are plainly correlated if their lag-1 correlation exceeds the first, and this many of its errors."""


class Serial(Concentrated):
    """One level and one correlation for all series, by the exact likelihood of Beach and MacKinnon (1978).

    With M residuals in G series, and S the sum of the squares of all e[t] and of each first residual times
    sqrt(1 - rho^2), the negative log-likelihood is M (log(2 pi F / M) + 1) / 2 for F = S (1 - rho^2)^(-G / M).
    """

    name = "serial"

    def sizes(self, output: Any, xp: ModuleType) -> tuple[int, ...]:
        leaves = residual_leaves(output)
        for shape in map(np.shape, leaves):
            if max(shape, default=1) != math.prod(shape) or math.prod(shape) < 3:
                raise ValueError(
                    "noise='serial' needs each series as a vector of at least 3 residuals in the order of time, but "
                    f"fun returned shape {shape}. For several series, return a list of them, such as list(r.T)."
                )
        return tuple(part.size for leaf in leaves for part in flat_parts(leaf, xp))

    def whiten(self, sizes: tuple[int, ...], r: Any, rows: Any, xp: ModuleType) -> Any:
        rho, is_first = _correlation(sizes, r, xp), _firsts(sizes).reshape(-1, *[1] * (rows.ndim - 1))
        news = xp.where(is_first, xp.sqrt(1 - rho**2) * rows, rows - rho * xp.roll(rows, 1, axis=0))
        return _factor(sizes, rho) * news

    def doubt(self, output: Any, image: Any, xp: ModuleType) -> Doubt:
        """The fit takes up slow parts of the noise, so the estimate of rho is too low, and the errors depend on it.

        They are averaged over the restricted likelihood of rho (Patterson and Thompson 1971), for the linearised model.
        """
        sizes, r = self.sizes(output, xp), flat_residuals(output, xp).astype(image.dtype)
        best, is_first, size = _correlation(sizes, r, xp), _firsts(sizes), image.shape[1]
        error = 1 / xp.sqrt(xp.maximum(len(r) * (1 - best**2), 1))
        rho = _inside(xp.tanh(xp.arctanh(best) + error * GRID.astype(r.dtype)), xp)

        # The products of the whitened Jacobian and residuals are a quadratic in rho.
        length = xp.linalg.norm(self.whiten(sizes, r, r, xp))
        unit = r * reciprocal(length, xp)
        whitened = xp.column_stack([image, self.whiten(sizes, r, unit, xp)])
        plain = _coloured(is_first, whitened, best[None, None], xp)
        earlier = xp.where(is_first[:, None], 0, xp.roll(plain, 1, axis=0))
        here, mixed, lagged, first = (
            product(left.T, right, xp)[None]
            for left, right in (
                (whitened, whitened),
                (whitened, earlier),
                (earlier, earlier),
                (plain[is_first],) * 2,
            )
        )
        shift, fading = (rho - best)[:, None, None], (best**2 - rho**2)[:, None, None]
        change = shift**2 * lagged - shift * (mixed + mixed.mT) + fading * first

        # What the data leave of the identity belongs to priors, or to directions that do not move.
        information = xp.eye(size, dtype=r.dtype)[None] + change[:, :-1, :-1]
        pulls = change[:, :-1, -1:]
        moves = xp.linalg.solve(information, pulls)
        explained = xp.sum(pulls * moves, axis=(1, 2))
        squares = xp.maximum(1 + change[:, -1, -1] - explained, float(np.finfo(r.dtype).eps))
        dof = len(r) - xp.trace(here[0, :-1, :-1])
        volume = xp.sum(xp.log(xp.diagonal(cholesky(information), axis1=1, axis2=2)), axis=1)
        logs = (len(sizes) / 2 + 1 + TILT) * xp.log(1 - rho**2) - volume - dof / 2 * xp.log(squares)
        chances = xp.exp(logs - constant(xp.max(logs), xp))
        chances = chances / xp.sum(chances)

        of_data = here[:, :-1, :-1] + change[:, :-1, :-1]
        spreads = xp.linalg.inv(information + (1 / squares - 1)[:, None, None] * of_data)
        spreads = spreads + dof * moves * moves.mT  # The estimate itself depends on rho.
        law = xp.stack([rho, chances, squares * (length / _factor(sizes, best)) ** 2])
        return Doubt(xp.sum(chances[:, None, None] * spreads, axis=0), law)

    def parameter_count(self, output: Any, xp: ModuleType) -> int:
        return 2

    def reported(self, output: Any, level: Any, xp: ModuleType) -> Any:
        sizes = self.sizes(output, xp)
        rho = _correlation(sizes, flat_residuals(output, xp).astype(level.dtype), xp)
        return {"level": level / _factor(sizes, rho) / xp.sqrt(1 - rho**2), "correlation": rho}

    def simulate(self, output: Any, dof: int, law: Any, rng: np.random.Generator, count: int) -> np.ndarray:
        is_first, (rho, chances, squares) = _firsts(self.sizes(output, np)), np.asarray(law, float)
        drawn = rng.choice(len(rho), count, p=chances / chances.sum())
        news = np.sqrt(squares[drawn] / rng.chisquare(dof, count)) * rng.normal(size=(len(is_first), count))
        return _coloured(is_first, news, rho[drawn][None], np).T


def plain_correlation(leaves: list[np.ndarray]) -> float | None:
    """The lag-1 correlation of residuals, if it is beyond doubt. Time may run along the first axis or the last."""
    found = []
    for order in ("C", "F"):
        series = [part for leaf in leaves for part in flat_parts(leaf.ravel(order), np) if np.any(part)]
        # Each series counts by its length, whatever its level.
        lagged = sum(len(part) * (part[1:] @ part[:-1]) / (part @ part) for part in series)
        count = max(sum(map(len, series)), 1)
        found.append(lagged / count)
    return float(max(found)) if max(found) > max(PLAIN, SIGNIFICANT / count**0.5) else None


def _firsts(sizes: tuple[int, ...]) -> np.ndarray:
    """Which residuals begin a series."""
    return np.concatenate([np.arange(size) == 0 for size in sizes])


def _factor(sizes: tuple[int, ...], rho: Any) -> Any:
    return (1 - rho**2) ** (-len(sizes) / (2 * sum(sizes)))


def _inside(rho: Any, xp: ModuleType) -> Any:
    limit = 1 - 8 * float(np.finfo(rho.dtype).eps) ** 0.5
    return xp.clip(rho, -limit, limit)


def _correlation(sizes: tuple[int, ...], r: Any, xp: ModuleType) -> Any:
    """The rho of least F. With S = a - 2 b rho + c rho^2, it is the middle root of a cubic."""
    is_first, share, eps = _firsts(sizes), len(sizes) / sum(sizes), float(np.finfo(r.dtype).eps)
    is_inner, inverse_a = ~is_first & ~np.roll(is_first, -1), reciprocal(xp.sum(r**2), xp)
    b = xp.sum(xp.where(is_first, 0, r * xp.roll(r, 1))) * inverse_a
    c = xp.maximum(xp.sum(xp.where(is_inner, r**2, 0)) * inverse_a, eps**0.5)
    # rho^3 + 3 u rho^2 + v rho + w = 0, by Viete's formula.
    leading = (share - 1) * c
    u, v, w = (1 - 2 * share) * b / (3 * leading), (c + share) / leading, -b / leading
    radius = root_of(u**2 - v / 3, xp)
    sine = xp.clip((2 * u**3 - u * v + w) / (2 * radius**3), eps - 1, 1 - eps)
    return _inside(2 * radius * xp.sin(xp.arcsin(sine) / 3) - u, xp)


def _coloured(is_first: np.ndarray, news: Any, rho: Any, xp: ModuleType) -> Any:
    """The series, as columns, that these e make. Each pass doubles the reach of the recurrence."""
    series = xp.where(is_first[:, None], news / xp.sqrt(1 - rho**2), news)
    memory = xp.where(is_first[:, None], 0, rho)
    for reach in (2**power for power in range(len(news).bit_length())):
        series = series + memory * xp.roll(series, reach, axis=0)
        memory = memory * xp.roll(memory, reach, axis=0)
    return series
