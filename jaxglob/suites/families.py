"""Problems of any dimension. Each has the box that the catalogue gives its function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.suites import functions
from jaxglob.suites.clusters import lennard_jones
from jaxglob.suites.problem import Problem


class _Family(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    lower: float
    upper: float
    bounded: bool
    x_star: Any = 0.0
    f_star: float = 0.0
    least_dim: int = 1
    smooth: bool = True


def _trid(dim: int) -> _Family:
    i = np.arange(1, dim + 1)
    f_star = -dim * (dim + 4) * (dim - 1) / 6
    return _Family(functions.trid, -(dim**2), dim**2, True, i * (dim + 1 - i), f_star, least_dim=2)


def _arwhead(dim: int) -> _Family:
    return _Family(functions.arwhead, -10, 10, False, np.arange(dim) < dim - 1, least_dim=2)


_FAMILIES: dict[str, _Family | Callable[[int], _Family]] = {
    "ackley": _Family(functions.ackley, -10, 10, False, smooth=False),
    "arwhead": _arwhead,
    "dixon": _Family(functions.dixon, -10, 10, False, x_star=1, least_dim=2),
    "ellipsoid": _Family(functions.ellipsoid, -5, 5, False),
    "gaussian": _Family(functions.gaussian, -1, 1, False, f_star=-20.0),
    "griewank": _Family(functions.griewank, -10, 10, False),
    "levy": _Family(functions.levy, -10, 10, True, x_star=1),
    "levy_montalvo": _Family(functions.levy_montalvo, -5, 5, True, x_star=1),
    "rastrigin": _Family(functions.rastrigin, -5, 6, True),
    "rosenbrock": _Family(functions.rosenbrock, -5, 10, False, x_star=1, least_dim=2),
    "schwefel_1_2": _Family(functions.schwefel_1_2, -5, 10, True),
    "sphere": _Family(functions.sphere, -5, 5, False),
    "trid": _trid,
    "zakharov": _Family(functions.zakharov, -5, 10, False),
}

FAMILIES = tuple(sorted([*_FAMILIES, "lennard_jones"]))


def member(name: str, dim: int) -> Problem:
    """The problem of dimension `dim` in a family."""
    if name == "lennard_jones":
        if dim % 3:
            raise ValueError(f"The dimension of 'lennard_jones' is 3 times the atoms, so it cannot be {dim}.")
        return lennard_jones(dim // 3)
    entry = _FAMILIES[name]
    family = entry if isinstance(entry, _Family) else entry(dim)
    if dim < family.least_dim:
        raise ValueError(f"{name!r} needs a dimension of at least {family.least_dim}, not {dim}.")
    return Problem(
        name=f"{name}-{dim}",
        title=name.replace("_", " ").title(),
        fun=family.fun,
        lower=family.lower,
        upper=family.upper,
        dim=dim,
        bounded=family.bounded,
        f_star=family.f_star,
        x_star=family.x_star,
        smooth=family.smooth,
        lowest_everywhere=True,
        source="A standard test function",
    )
