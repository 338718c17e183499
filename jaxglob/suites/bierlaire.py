"""The 25 unconstrained problems of the VNS paper (Bierlaire, Themans and Zufferey, 2007)."""

import math

import jax
import jax.numpy as jnp

from jaxglob.suites import functions
from jaxglob.suites.formula import Formula


def bohachevsky(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return x1**2 + 2 * x2**2 - 0.3 * jnp.cos(3 * math.pi * x1) - 0.4 * jnp.cos(4 * math.pi * x2) + 0.7


def hump(x: jax.Array) -> jax.Array:
    return 1.0316285 + functions.six_hump_camel(x)


def colville(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    valleys = 100 * (x1**2 - x2) ** 2 + (x1 - 1) ** 2 + 90 * (x3**2 - x4) ** 2 + (x3 - 1) ** 2
    return valleys + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1)


def martin_gaddy(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return (x1 - x2) ** 2 + ((x1 + x2 - 10) / 3) ** 2


FORMULAS = {
    "rc": Formula(functions.branin),
    "es": Formula(functions.easom),
    "rt": Formula(bohachevsky),
    "sh": Formula(functions.shubert),
    "dj": Formula(functions.sphere),
    "h3": functions.HARTMANN_3,
    "h6": functions.HARTMANN_6,
    "hm": Formula(hump),
    "cv": Formula(colville),
    "dx": Formula(functions.dixon),
    "mg": Formula(martin_gaddy),
    **{f"s{wells}": functions.shekel_wells(wells) for wells in (5, 7, 10)},
    **{f"r{dim}": Formula(functions.rosenbrock) for dim in (2, 5, 10, 50, 100)},
    **{f"z{dim}": Formula(functions.zakharov) for dim in (2, 5, 10, 50)},
    **{f"gr{dim}": Formula(functions.griewank) for dim in (6, 10)},
}
