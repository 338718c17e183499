"""Lennard-Jones clusters."""

import operator

import jax
import jax.numpy as jnp

from jaxglob.suites.problem import Problem

_LIQUID_DENSITY = 0.8  # atoms per sigma^3

# Up to four atoms, every pair can rest at once. The others are from Wales and Doye (1997).
_LOWEST_ENERGIES = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    13: -44.326801,
    19: -72.659782,
    26: -108.315616,
    38: -173.928427,
    55: -279.248470,
}


def energy(x: jax.Array) -> jax.Array:
    """4 sum (r^-12 - r^-6) over pairs of atoms, for x = (x1, y1, z1, x2, ...); +inf if two coincide."""
    axes = x.reshape(-1, 3).T
    same = jnp.eye(axes.shape[1], dtype=bool)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in axes)
    inverse_sixth = (1 / jnp.where(same, 1, squares)) ** 3
    return 2 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


def lennard_jones(atoms: int) -> Problem:
    """A cluster of `atoms` atoms in reduced units: unbounded, with a start cube at liquid density.

    `f_star` is the lowest known energy for 2 to 4, 13, 19, 26, 38 and 55 atoms, and otherwise None.
    """
    atoms = operator.index(atoms)
    if atoms < 2:
        raise ValueError(f"A cluster needs at least 2 atoms, not {atoms}.")
    half_side = (atoms / _LIQUID_DENSITY) ** (1 / 3) / 2
    return Problem(
        name=f"lennard_jones-{3 * atoms}",
        title=f"Lennard-Jones, {atoms} atoms",
        fun=energy,
        lower=-half_side,
        upper=half_side,
        dim=3 * atoms,
        bounded=False,
        f_star=_LOWEST_ENERGIES.get(atoms),
        source="D. Wales and J. Doye, J. Phys. Chem. A 101, 5111, 1997",
    )
