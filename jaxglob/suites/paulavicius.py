"""The 39 box-constrained problems of Paulavicius and Zilinskas (2014), appendix A."""

import math

import jax
import jax.numpy as jnp

from jaxglob.suites import functions
from jaxglob.suites.formula import Formula, indices


def p01(x: jax.Array) -> jax.Array:
    return -4 * x[0] * x[1] * jnp.sin(4 * math.pi * x[1])


def p02(x: jax.Array) -> jax.Array:
    return -jnp.sin(2 * x[0] + 1) - 2 * jnp.sin(3 * x[1] + 2)


def p04(x: jax.Array) -> jax.Array:
    return jnp.maximum(math.sqrt(3) * jnp.abs(x[0]) + x[1], -2 * x[1])


def p05(x: jax.Array) -> jax.Array:
    return -jnp.exp(-(x[0] ** 2)) * jnp.sin(x[0]) + jnp.abs(x[1])


def p06(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return 2 * x1**2 - 1.05 * x1**4 + x2**2 - x1 * x2 + x2**6 / 6


def p08(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return (x1 - 2 * x2 - 7) ** 2 + (2 * x1 + x2 - 5) ** 2


def mccormick(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return jnp.sin(x1 + x2) + (x1 - x2) ** 2 - 1.5 * x1 + 2.5 * x2 + 1


def p11(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return (x1 - 2) ** 2 + (x2 - 1) ** 2 + 0.04 / (1 - x1**2 / 4 - x2**2) + (x1 - 2 * x2 + 1) ** 2 / 0.2


def p12(x: jax.Array) -> jax.Array:
    a, b = x**2
    return 0.1 * (12 + a + (1 + b) / a + (a * b + 100) / (a * b) ** 2)


def logarithmic_ripples(x: jax.Array) -> jax.Array:
    return jnp.mean(x**2) + (1 - jnp.prod(jnp.cos(10 * jnp.log((indices(x) + 1) * x))))


def p14(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return 100 * (x3 - ((x1 + x2) / 2) ** 2) ** 2 + (1 - x1) ** 2 + (1 - x2) ** 2


def p17(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return -jnp.sin(x1) * jnp.sin(x1 * x2) * jnp.sin(x1 * x2 * x3)


def p18(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return -(x1**2 - 2 * x2**2 + x3**2) * jnp.sin(x1) * jnp.sin(x2) * jnp.sin(x3)


def p19(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return -(x1 - 1) * (x1 + 2) * (x2 + 1) * (x2 - 2) * x3**2


def powell(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    return (x1 + 10 * x2) ** 2 + 5 * (x3 - x4) ** 2 + (x2 - 2 * x3) ** 4 + 10 * (x1 - x4) ** 4


def alolyan(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return -((x1 - x2) ** 2) * (x1 + x2)


FORMULAS = {
    "p01": Formula(p01),
    "p02": Formula(p02),
    "p03": Formula(functions.branin),
    "p04": Formula(p04),
    "p05": Formula(p05),
    "p06": Formula(p06),
    "p08": Formula(p08),
    "p09": Formula(functions.goldstein_price),
    "p10": Formula(mccormick),
    "p11": Formula(p11),
    "p12": Formula(p12),
    "p14": Formula(p14),
    "p15": functions.HARTMANN_3,
    "p17": Formula(p17),
    "p18": Formula(p18),
    "p19": Formula(p19),
    "p23": functions.shekel_wells(5),
    "p24": functions.shekel_wells(7),
    "p25": functions.shekel_wells(10),
    "p26": Formula(functions.schwefel_1_2),
    "p27": Formula(powell),
    "camelback": Formula(functions.six_hump_camel),
    "shubert": Formula(functions.shubert),
    "alolyan": Formula(alolyan),
    "easom": Formula(functions.easom),
    "rastrigin": Formula(functions.rastrigin),
    "hartman6": functions.HARTMANN_6,
    **dict.fromkeys(("p07", "p20", "p22", "p30", "p33"), Formula(functions.rosenbrock)),
    **dict.fromkeys(("p13", "p16"), Formula(logarithmic_ripples)),
    **dict.fromkeys(("p21", "p29", "p32"), Formula(functions.levy_montalvo)),
    **dict.fromkeys(("p28", "p31"), Formula(functions.levy)),
}
