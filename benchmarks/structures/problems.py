"""Clusters, codes, packings, lattices, networks and tensors.

The minima of the clusters are the putative ones of the Cambridge Cluster Database, and that of the circles is
Packomania's. The others are planted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Structure(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    """Of an array with the shape of `upper`."""
    lower: np.ndarray
    upper: np.ndarray
    is_bounded: bool
    """If not, the box is only where to start."""
    target: float
    hop: float
    temperature: float
    """For basin hopping: about a third of the spacing of the rows, and the usual gap between neighbouring minima."""
    overlaps: Any = None
    """A function whose entries must be at most 0."""


def cluster(atoms: int, pair: Callable[[jax.Array], jax.Array], density: float, least: float) -> Structure:
    """`pair` is the energy at a squared distance."""

    def energy(x: jax.Array) -> jax.Array:
        eye = np.eye(atoms)
        return jnp.sum((1 - eye) * pair(sum((c[:, None] - c[None]) ** 2 for c in x.T) + eye)) / 2

    half = np.full((atoms, 3), (atoms / density) ** (1 / 3) / 2)
    return Structure(energy, -half, half, False, least + 1e-4, 0.38, 0.8)


def lennard_jones(atoms: int, least: float) -> Structure:
    return cluster(atoms, lambda squares: 4 * squares**-3 * (squares**-3 - 1), 0.8, least)


def morse(atoms: int, stiffness: float, least: float) -> Structure:
    return cluster(
        atoms, lambda squares: (jnp.exp(stiffness * (1 - jnp.sqrt(squares))) - 1) ** 2 - 1, 1.1, least
    )


def charges(count: int, least: float) -> Structure:
    """Thomson's problem."""
    coulomb, ones = cluster(count, jax.lax.rsqrt, 1, least).fun, np.ones((count, 3))
    return Structure(
        lambda x: coulomb(x / jnp.linalg.norm(x, axis=1, keepdims=True)),
        -ones,
        ones,
        False,
        least + 1e-4,
        0.2,
        0.05,
    )


def circles() -> Structure:
    """26 in the unit square, with the largest sum of radii."""
    i, j = np.triu_indices(26, 1)

    def overlaps(rows: jax.Array) -> jax.Array:
        x, y, r = rows.T
        apart = jnp.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 + 1e-18)
        return jnp.concatenate([r[i] + r[j] - apart, r - x, r - y, x + r - 1, y + r - 1])

    upper = np.tile([1, 1, 0.25], (26, 1))
    return Structure(
        lambda x: -jnp.sum(x[:, 2]), 0 * upper, upper, True, -2.635983085 + 5e-5, 0.07, 0.005, overlaps
    )


def means(count: int, dimension: int, apart: float) -> Structure:
    """k-means on ten points from each of so many blobs."""
    rng, centres = np.random.default_rng(0), np.zeros((0, dimension))
    while len(centres) < count:
        new = rng.uniform(0.03, 0.97, (1, dimension))
        if (np.linalg.norm(centres - new, axis=1) > apart).all():
            centres = np.vstack([centres, new])
    blobs = centres[:, None] + apart / 10 * rng.normal(size=(count, 10, dimension))
    points, least = blobs.reshape(-1, dimension), np.sum((blobs - blobs.mean(axis=1, keepdims=True)) ** 2)

    def squares(x: jax.Array) -> jax.Array:
        return jnp.sum(
            jnp.min(sum((p[:, None] - c[None]) ** 2 for p, c in zip(points.T, x.T, strict=True)), axis=1)
        )

    return Structure(squares, 0 * centres, 0 * centres + 1, True, least + 1e-5, apart, apart**2)


def scheme(a: int, b: int, c: int, products: int) -> Structure:
    """For the product of an a x b and a b x c matrix. The bounds keep out schemes whose entries grow without limit."""
    tensor = np.einsum("bc,de,fa->abcdef", np.eye(b), np.eye(c), np.eye(a)).reshape(-1, c * a)

    def error(x: jax.Array) -> jax.Array:
        u, v, w = jnp.split(x, [a * b, a * b + b * c], axis=1)
        return jnp.sum(((u[:, :, None] * v[:, None]).reshape(products, -1).T @ w - tensor) ** 2)

    ones = np.ones((products, a * b + b * c + c * a))
    return Structure(error, -ones, ones, True, 1e-6, 0.5, 0.1)


def sensors(count: int, dimension: int, reach: float, seed: int) -> Structure:
    """From their exact distances to near sensors and to a few anchors."""
    anchors = 0.25 + 0.5 * np.array(list(np.ndindex((2,) * dimension)))
    planted = np.random.default_rng(seed).uniform(0, 1, (count, dimension))
    everything = np.vstack([planted, anchors])
    distances = np.linalg.norm(everything[:, None] - everything, axis=2)
    i, j = np.nonzero(np.triu(distances < reach, 1))

    def stress(x: jax.Array) -> jax.Array:
        p = jnp.vstack([x, anchors])
        return jnp.sum((jnp.sqrt(jnp.sum((p[i] - p[j]) ** 2, axis=1) + 1e-18) - distances[i, j]) ** 2)

    return Structure(stress, 0 * planted, 0 * planted + 1, True, 1e-6, reach, 0.003)


def phases(*sides: int) -> Structure:
    """XY spins on a torus, in a random gauge."""
    planted = np.random.default_rng(0).uniform(-np.pi, np.pi, sides)
    shifts = [planted - np.roll(planted, 1, axis) for axis in range(len(sides))]

    def energy(x: jax.Array) -> jax.Array:
        return jnp.sum(
            sum(1 - jnp.cos(x - jnp.roll(x, 1, axis) - shift) for axis, shift in enumerate(shifts))
        )

    return Structure(energy, np.full(sides, -np.pi), np.full(sides, np.pi), True, 1e-3, 2.0, 2.0)


TUNED = {
    "38 atoms": functools.partial(lennard_jones, 38, -173.928427),
    "55 atoms": functools.partial(lennard_jones, 55, -279.248470),
    "26 circles": circles,
    "50 means": functools.partial(means, 50, 2, 0.08),
    "3 x 3 x 3 scheme": functools.partial(scheme, 3, 3, 3, 23),
    "200 sensors": functools.partial(sensors, 200, 2, 0.14, 1),
    "50 x 50 phases": functools.partial(phases, 50, 50),
}
HELD_OUT = {
    "38 sticky atoms": functools.partial(morse, 38, 14, -144.321054),
    "77 atoms": functools.partial(lennard_jones, 77, -409.083517),
    "122 charges": functools.partial(charges, 122, 6698.374499),
    "80 means in 3-D": functools.partial(means, 80, 3, 0.15),
    "2 x 3 x 4 scheme": functools.partial(scheme, 2, 3, 4, 20),
    "100 sensors in 3-D": functools.partial(sensors, 100, 3, 0.38, 2),
    "40 x 8 x 8 phases": functools.partial(phases, 40, 8, 8),
}
PROBLEMS: dict[str, Callable[[], Structure]] = TUNED | HELD_OUT
