"""The 28 box-constrained problems of the two-phase annealing study."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.suites import clusters, functions
from jaxglob.suites.formula import Formula, indices, like

_MOORE_COEFFICIENTS = (
    -500.0, 2.5, 1.666666666, 1.25, 1.0, 0.8333333, 0.714285714, 0.625, 0.555555555, 1.0, -43.6363636,
    0.41666666, 0.384615384, 0.357142857, 0.3333333, 0.3125, 0.294117647, 0.277777777, 0.263157894,
    0.25, 0.238095238, 0.227272727, 0.217391304, 0.208333333, 0.2, 0.192307692, 0.185185185,
    0.178571428, 0.344827586, 0.6666666, -15.48387097, 0.15625, 0.1515151, 0.14705882, 0.14285712,
    0.138888888, 0.135135135, 0.131578947, 0.128205128, 0.125, 0.121951219, 0.119047619, 0.116279069,
    0.113636363, 0.1111111, 0.108695652, 0.106382978, 0.208333333, 0.408163265, 0.8,
)  # fmt: skip


def polynomial(x: jax.Array, coefficients: jax.Array) -> jax.Array:
    return jnp.polyval(like(x, coefficients), x[0], unroll=len(coefficients))


def _polynomial(*ascending: float) -> Formula:
    return Formula(polynomial, (np.array(ascending[::-1], float),))


def three_hump_camel(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return 2 * x1**2 - 1.05 * x1**4 + x1**6 / 6 - x1 * x2 + x2**2


def adjiman(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return jnp.cos(x1) * jnp.sin(x2) - x1 / (x2**2 + 1)


def pseudoethane(x: jax.Array) -> jax.Array:
    bond, angle = 1.54, math.radians(109.5)
    torsion = jnp.cos(x[0] + like(x, [-2 * math.pi / 3, 0, 2 * math.pi / 3]))
    square = bond**2 * (3 - 4 * math.cos(angle) - 2 * (math.sin(angle) ** 2 * torsion - math.cos(angle) ** 2))
    repulsion, attraction = like(x, [588600, 600800, 481300]), like(x, [1079.1, 1071.5, 1064.6])
    return jnp.sum(repulsion / square**6 - attraction / square**3)


def _powers(x: jax.Array) -> jax.Array:
    """Row k holds x^k, for k = 1, ..., n."""
    return jnp.stack([x**k for k in range(1, x.size + 1)])


def perm(x: jax.Array, beta: jax.Array) -> jax.Array:
    i = indices(x)
    # Written from x - i, because XLA divides by a constant inexactly and beta magnifies the error.
    ratios = 1 + (x - i) / i
    return functions.sphere(jnp.sum((_powers(i) + like(x, beta)) * (_powers(ratios) - 1), axis=1))


def perm_zero(x: jax.Array, beta: jax.Array) -> jax.Array:
    i = indices(x)
    return functions.sphere(jnp.sum((i + like(x, beta))[None] * (_powers(x) - _powers(1 / i)), axis=1))


def three_atoms(x: jax.Array) -> jax.Array:
    """Lennard-Jones with coordinates listed axis by axis, in units of the pair's rest distance."""
    return clusters.energy(2 ** (1 / 6) * x.reshape(3, 3).T.ravel())


FORMULAS = {
    "b01": functions.shekel_wells(3, dim=2),
    "b02": functions.shekel_wells(5),
    "b03": functions.shekel_wells(7),
    "b04": functions.shekel_wells(10),
    "b05": Formula(functions.goldstein_price),
    "b06": Formula(functions.branin),
    "b07": Formula(functions.shubert),
    "b08": Formula(functions.six_hump_camel),
    "b09": Formula(functions.easom),
    "b10": _polynomial(1 / 10, -1, -79 / 20, 71 / 10, 39 / 80, -52 / 25, 1),
    "b11": _polynomial(0, *_MOORE_COEFFICIENTS),
    "b12": _polynomial(0, 0.000089248, -0.0218343, 0.998266, -1.6995, 0.2),
    "b13": _polynomial(0, 0, 4, -4, 1),
    "b14": Formula(three_hump_camel),
    "b15": _polynomial(250, 0, 27, 0, -15, 0, 1),
    "b16": _polynomial(0, 10, -1.5, -3, 1),
    "b17": Formula(adjiman),
    "b18": Formula(pseudoethane),
    "b19": Formula(perm, (np.array(50.0),)),
    "b20": Formula(perm, (np.array(0.5),)),
    "b21": Formula(perm, (np.array(1e9),)),
    "b22": Formula(perm, (np.array(1e7),)),
    "b23": Formula(perm_zero, (np.array(10.0),)),
    "b24": Formula(perm_zero, (np.array(100.0),)),
    "b25": Formula(functions.trid),
    "b26": Formula(functions.rosenbrock),
    "b27": Formula(functions.zakharov),
    "b28": Formula(three_atoms),
}
