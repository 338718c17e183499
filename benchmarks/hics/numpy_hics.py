"""The paper's HiCS in vectorised NumPy, as a peer. Points are columns, so that rotations are contiguous."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import drot

SHRINK, MAX_ROTATIONS = (math.sqrt(5) - 1) / 2, 32


def ackley(x: np.ndarray) -> np.ndarray:
    radius = np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
    return 20 + math.e - 20 * np.exp(-0.2 * radius) - np.exp(np.cos(2 * math.pi * x).mean(axis=0))


def arwhead(x: np.ndarray) -> np.ndarray:
    squares = x[:-1] ** 2
    squares += x[-1] ** 2
    return np.einsum("ij,ij->j", squares, squares) - 4 * x[:-1].sum(axis=0) + 3 * (len(x) - 1)


def regular_simplex(dim: int) -> np.ndarray:
    later = np.arange(dim, 0, -1.0)
    spike = np.sqrt((dim + 1) * later / (dim * (later + 1)))
    return (
        np.eye(dim, dim + 1) * spike[:, None] - np.triu(np.ones((dim, dim + 1)), 1) * (spike / later)[:, None]
    )


def minimize(
    fun: Callable[[np.ndarray], np.ndarray], x: np.ndarray, simplex: np.ndarray, radius: float, simplices: int
) -> float:
    """The value that Algorithm 4 reaches with so many simplices."""
    rng, dim = np.random.default_rng(0), len(x)
    planes = [(dim - 2, dim - 1), (0, 1), *((k, k + 2) for k in reversed(range(dim - 2)))]
    value, rotations, points = fun(x[:, None])[0], 0, np.empty_like(simplex)
    for _ in range(simplices):
        np.multiply(radius, simplex, out=points)
        if rotations:
            for (i, j), angle in zip(planes, rng.uniform(0, 2 * math.pi, dim), strict=True):
                drot(points[i], points[j], math.cos(angle), -math.sin(angle), overwrite_x=1, overwrite_y=1)
        points += x[:, None]
        values = fun(points)
        best = values.argmin()
        if values[best] < value:
            x, value, rotations = points[:, best].copy(), values[best], 0
        elif rotations < MAX_ROTATIONS:
            rotations += 1
        else:
            radius, rotations = SHRINK * radius, 0
    return float(value)
