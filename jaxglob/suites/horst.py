"""Horst's seven linearly constrained problems, as Paulavicius and Zilinskas (2014) print them."""

import jax
import jax.numpy as jnp

from jaxglob.suites.formula import Formula, at_most, like, product


def horst1(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return -((x1 - 2 * x2) ** 2) + 2 * x1 + 4 * x2


def horst2(x: jax.Array) -> jax.Array:
    return -(x[0] ** 2) - x[1] ** 1.5


def horst3(x: jax.Array) -> jax.Array:
    return -((x[0] - 2 / 3) ** 2) + jnp.log1p(x[1])


def horst4(x: jax.Array) -> jax.Array:
    return -(jnp.abs(x[0] + x[1] / 2 + 2 / 3 * x[2]) ** 1.5)


def horst5(x: jax.Array) -> jax.Array:
    return horst4(x) - x[0] ** 2


def horst6(x: jax.Array) -> jax.Array:
    quadratic = [
        [0.992934, -0.640117, 0.337286],
        [-0.640117, -0.814622, 0.960807],
        [0.337286, 0.960807, 0.500874],
    ]
    return jnp.sum(x * (product(quadratic, x) + like(x, [-0.992372, -0.046466, 0.891766])))


def horst7(x: jax.Array) -> jax.Array:
    return horst4(x) - (x[0] + x[2] / 2 - 2) ** 2


_HORST6_LIMITS = at_most(
    [
        [0.488509, 0.063565, 0.945686],
        [-0.578592, -0.324014, -0.501754],
        [-0.719203, 0.099562, 0.445225],
        [-0.346896, 0.637939, -0.257623],
        [-0.202821, 0.647361, 0.920135],
        [-0.983091, -0.886420, -0.802444],
        [-0.305441, -0.180123, -0.515399],
    ],
    [2.865062, -1.491608, 0.519588, 1.584087, 2.198036, -1.301853, -0.738290],
)

FORMULAS = {
    "horst1": Formula(horst1, constraints=at_most([[-4, 2], [1, 1], [1, -4]], [1, 4, 1])),
    "horst2": Formula(horst2, constraints=at_most([[1, 2], [1, -2], [-1, 1]], [4, 1, 1])),
    "horst3": Formula(horst3, constraints=at_most([[-2, 1], [1, 1], [1, 0.1]], [1, 1.5, 1])),
    "horst4": Formula(
        horst4, constraints=at_most([[1, 1, 2], [1, 0.5, 0], [0, -1, -2], [-1, 0, 0]], [6, 2, -1, -0.5])
    ),
    "horst5": Formula(
        horst5, constraints=at_most([[1, 1, 1], [1, 1, -0.25], [-2, -2, 1], [0, 0, 1]], [2, 1, 1, 3])
    ),
    "horst6": Formula(horst6, constraints=_HORST6_LIMITS),
    "horst7": Formula(
        horst7, constraints=at_most([[-1, -1, 0.5], [1, 2, 0], [-2, -4, -2], [0, 0, 1]], [1, 6, -1, 3])
    ),
}
