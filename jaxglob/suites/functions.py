"""Objectives that several sources share, or that take any dimension.

Some are rearranged so that no large terms cancel at the minimum, which float32 could not resolve.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.suites.formula import Formula, indices, like


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2)


def ellipsoid(x: jax.Array) -> jax.Array:
    """A separable quadratic with condition number 1e6."""
    return jnp.sum(like(x, np.logspace(0, 6, x.size)) * x**2)


def gaussian(x: jax.Array) -> jax.Array:
    return -20 * jnp.exp(-sphere(x))


def ackley(x: jax.Array) -> jax.Array:
    """Its minimiser is the tip of a cone, where the gradient is taken as 0."""
    mean_square = jnp.mean(x**2)
    at_tip = mean_square == 0
    radius = jnp.where(at_tip, 0, jnp.sqrt(jnp.where(at_tip, 1, mean_square)))
    ripple = jnp.mean(jnp.sin(math.pi * x) ** 2)
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-2 * ripple)


def rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 + 20 * jnp.sin(math.pi * x) ** 2)


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def griewank(x: jax.Array) -> jax.Array:
    frequencies = like(x, np.arange(1, x.size + 1) ** -0.5)
    return sphere(x) / 4000 + (1 - jnp.prod(jnp.cos(frequencies * x)))


def zakharov(x: jax.Array) -> jax.Array:
    weighted = jnp.sum(indices(x) * x) / 2
    return sphere(x) + weighted**2 + weighted**4


def arwhead(x: jax.Array) -> jax.Array:
    """sum (x_i^2 + x_n^2)^2 - 4 x_i + 3, as a sum of squares."""
    head, last = x[:-1], x[-1]
    return jnp.sum((head**2 - 1 + last**2) ** 2 + 2 * (head - 1) ** 2 + 2 * last**2)


def dixon(x: jax.Array) -> jax.Array:
    return (1 - x[0]) ** 2 + (1 - x[-1]) ** 2 + jnp.sum((x[:-1] ** 2 - x[1:]) ** 2)


def trid(x: jax.Array) -> jax.Array:
    """sum (x_i - 1)^2 - sum x_i x_(i-1), by differences of neighbours."""
    return sphere(jnp.diff(jnp.pad(x, 1))) / 2 - 2 * jnp.sum(x) + x.size


def schwefel_1_2(x: jax.Array) -> jax.Array:
    return sphere(jnp.cumsum(x))


def levy(x: jax.Array) -> jax.Array:
    """Levy's problems 9 and 10, with the first term that Paulavicius and Zilinskas print."""
    y = (x - 1) / 4
    chain = jnp.sum(y[:-1] ** 2 * (1 + 10 * jnp.sin(math.pi * y[1:]) ** 2))
    return jnp.sin(3 * math.pi * y[0]) ** 2 + chain + y[-1] ** 2


def levy_montalvo(x: jax.Array) -> jax.Array:
    """Levy's problems 15 to 17."""
    y = x - 1
    ripple = jnp.sin(3 * math.pi * y) ** 2
    chain = jnp.sum(y[:-1] ** 2 * (1 + ripple[1:]))
    return ripple[0] + chain + y[-1] ** 2 * (1 + jnp.sin(2 * math.pi * y[-1]) ** 2)


def branin(x: jax.Array) -> jax.Array:
    x1, x2 = x
    valley = x2 - 5.1 / (4 * math.pi**2) * x1**2 + 5 / math.pi * x1 - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * jnp.cos(x1) + 10


def easom(x: jax.Array) -> jax.Array:
    return -jnp.cos(x[0]) * jnp.cos(x[1]) * jnp.exp(-sphere(x - math.pi))


def shubert(x: jax.Array) -> jax.Array:
    j = like(x, np.arange(1, 6))[None]
    first, second = jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1)
    return first * second


def goldstein_price(x: jax.Array) -> jax.Array:
    """Each factor of the usual form is a quartic in one linear combination of x."""
    u, v = x[0] + x[1] + 1, 2 * x[0] - 3 * x[1] - 3
    return (1 + u**2 * (36 - 20 * u + 3 * u**2)) * (3 + v**2 * (36 + 20 * v + 3 * v**2))


def six_hump_camel(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return (4 - 2.1 * x1**2 + x1**4 / 3) * x1**2 + x1 * x2 + 4 * (x2**2 - 1) * x2**2


def hartmann(x: jax.Array, steepness: jax.Array, centres: jax.Array) -> jax.Array:
    exponents = jnp.sum(like(x, steepness) * (x[None] - like(x, centres)) ** 2, axis=1)
    return -jnp.sum(like(x, [1, 1.2, 3, 3.2]) * jnp.exp(-exponents))


def shekel(x: jax.Array, centres: jax.Array, widths: jax.Array) -> jax.Array:
    return -jnp.sum(1 / (jnp.sum((x[None] - like(x, centres)) ** 2, axis=1) + like(x, widths)))


def shekel_wells(count: int, dim: int = 4) -> Formula:
    """Shekel's function with the first `count` of its ten wells."""
    centres = [
        [4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7],
        [2, 9, 2, 9], [5, 5, 3, 3], [8, 1, 8, 1], [6, 2, 6, 2], [7, 3.6, 7, 3.6],
    ]  # fmt: skip
    widths = [0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5]
    return Formula(shekel, (np.array(centres)[:count, :dim], np.array(widths)[:count]))


HARTMANN_3 = Formula(
    hartmann,
    (
        np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
        np.array(
            [
                [0.3689, 0.1170, 0.2673],
                [0.4699, 0.4387, 0.7470],
                [0.1091, 0.8732, 0.5547],
                [0.03815, 0.5743, 0.8828],
            ]
        ),
    ),
)

HARTMANN_6 = Formula(
    hartmann,
    (
        np.array(
            [
                [10, 3, 17, 3.5, 1.7, 8],
                [0.05, 10, 17, 0.1, 8, 14],
                [3, 3.5, 1.7, 10, 17, 8],
                [17, 8, 0.05, 10, 0.1, 14],
            ]
        ),
        np.array(
            [
                [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
                [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
                [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
                [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
            ]
        ),
    ),
)
