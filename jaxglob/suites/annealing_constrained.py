"""The 12 constrained problems of the two-phase annealing study."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.constraints import Equality, Inequality
from jaxglob.suites.formula import Formula, at_most, like, product
from jaxglob.suites.functions import sphere


def hesse(x: jax.Array) -> jax.Array:
    return -jnp.sum(like(x, [25, 1, 1, 1, 1, 1]) * (x - like(x, [2, 2, 1, 4, 1, 4])) ** 2)


def hesse_limits(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6 = x
    curved = [4 - (x3 - 3) ** 2 - x4, 4 - (x5 - 3) ** 2 - x6]
    return jnp.stack([*curved, x1 - 3 * x2 - 2, x2 - x1 - 2, x1 + x2 - 6, 2 - x1 - x2])


def luus(x: jax.Array) -> jax.Array:
    return -sphere(x)


def luus_limits(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    ellipsoid = 4 * (x1 - 0.5) ** 2 + 2 * (x2 - 0.2) ** 2 + x3**2 + 0.1 * x1 * x2 + 0.2 * x2 * x3 - 16
    return jnp.stack([ellipsoid, 2 - 2 * x1**2 - x2**2 + 2 * x3**2])


def fuel(x: jax.Array) -> jax.Array:
    power, share, other_share = x
    rest = 50 - power
    first = 1.4609 + 0.15186 * power + 0.00145 * power**2
    second = 0.8008 + 0.2031 * rest + 0.000916 * rest**2
    return first * share + second * other_share


def fuel_limits(x: jax.Array) -> jax.Array:
    power, share, other_share = x
    rest = 50 - power
    first = 1.5742 + 0.1631 * power + 0.001358 * power**2
    second = 0.7266 + 0.2256 * rest + 0.000778 * rest**2
    return jnp.stack([first * (1 - share) + second * (1 - other_share) - 10])


def one_pool(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    cost = 6 * x1 + 16 * x2 + 15 * x3
    return (cost - 9) * x4 + (cost - 15) * x5 + x6 - 5 * x7


def one_pool_limits(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    quality = 3 * x1 + x2 + x3
    amounts = [x3 * (x4 + x5) - 50, x4 + x6 - 100, x5 + x7 - 200]
    return jnp.stack([*amounts, (quality - 2.5) * x4 - 0.5 * x6, (quality - 1.5) * x5 + 0.5 * x7])


def one_pool_balances(x: jax.Array) -> jax.Array:
    return jnp.sum(x[:3], keepdims=True) - 1


def _pools(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Shares (feed by pool), pooled flows (product by pool) and direct flows (by product)."""
    return x[:12].reshape(4, 3), x[12:27].reshape(5, 3), x[27:]


def three_pools(x: jax.Array) -> jax.Array:
    shares, flows, direct = _pools(x)
    costs, prices = product([6, 16, 15, 12], shares), like(x, [18, 15, 19, 16, 14])
    return jnp.sum((costs[None] - prices[:, None]) * flows) + jnp.sum((10 - prices) * direct)


def three_pools_limits(x: jax.Array) -> jax.Array:
    shares, flows, direct = _pools(x)
    supply = jnp.sum(shares[2:3] * flows) - 50
    demand = jnp.sum(flows, axis=1) + direct - like(x, [100, 200, 100, 100, 100])
    qualities = product([[3, 1, 1, 1.5], [1, 3, 2.5, 2.5]], shares)
    allowed = like(x, [[2.5, 2], [1.5, 2.5], [2, 2.6], [2, 2], [2, 2]])
    pooled_excess = jnp.sum((qualities[None] - allowed[:, :, None]) * flows[:, None], axis=2)
    direct_excess = (like(x, [[2, 2.5]]) - allowed) * direct[:, None]
    return jnp.concatenate([supply[None], demand, (pooled_excess + direct_excess).ravel()])


def three_pools_balances(x: jax.Array) -> jax.Array:
    shares, _, _ = _pools(x)
    return jnp.sum(shares, axis=0) - 1


def murtagh_saunders(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5 = x
    return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 3 + (x3 - x4) ** 4 + (x4 - x5) ** 4


def murtagh_saunders_balances(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5 = x
    root = math.sqrt(2)
    return jnp.stack([x1 + x2**2 + x3**3 - 3 * root - 2, x2 - x3**2 + x4 - 2 * root + 2, x1 * x5 - 2])


def knapsack(x: jax.Array) -> jax.Array:
    return jnp.sum((like(x, [42, 44, 45, 47, 47.5]) - 50 * x) * x)


def concave_quadratic(x: jax.Array) -> jax.Array:
    return -0.5 * sphere(x - 2)


def _concave_quadratic_limits() -> tuple[Inequality]:
    row = [-3, 7, 0, -5, 1, 1, 0, 2, -1, -1, -9, 3, 5, 0, 0, 1, 7, -7, -4, -6]
    rows = [np.roll(row, -shift) for shift in range(9)]
    return at_most([*rows, np.ones(20)], [-5, 2, -1, -3, 5, 4, -1, 0, 9, 40])


def himmelblau(x: jax.Array) -> jax.Array:
    x1, _, x3, _, x5 = x
    return 37.293239 * x1 + 0.8356891 * x1 * x5 + 5.3578547 * x3**2 - 40792.141


def himmelblau_limits(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5 = x
    u = -0.0022053 * x3 * x5 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4
    v = 0.0071317 * x2 * x5 + 0.0021813 * x3**2 + 0.0029955 * x1 * x2
    w = 0.0047026 * x3 * x5 + 0.0019085 * x3 * x4 + 0.0012547 * x1 * x3
    return jnp.stack([u - 6.665593, -85.334407 - u, v - 29.48751, 9.48751 - v, w - 15.699039, 10.699039 - w])


def two_quartics(x: jax.Array) -> jax.Array:
    return -jnp.sum(x)


def two_quartics_limits(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return jnp.stack([x2 - 2 * (x1 * (x1 - 2)) ** 2 - 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2])


def square_in_cube(x: jax.Array) -> jax.Array:
    return -x[12]


def square_in_cube_balances(x: jax.Array) -> jax.Array:
    """Three sides have squared length x13, and the four corners are right angles."""
    a, b, c, d = x[:12].reshape(4, 3)
    sides = [sphere(side) - x[12] for side in (a - b, b - c, c - d)]
    corners = [(a - b, b - c), (a - b, a - d), (d - c, c - b), (d - c, d - a)]
    return jnp.stack([*sides, *(jnp.sum(u * v) for u, v in corners)])


def heat_exchangers(x: jax.Array) -> jax.Array:
    hot, cold = x[:4].reshape(2, 2).T
    mean_difference = 2 / 3 * jnp.sqrt(hot * cold) + (hot + cold) / 6
    return 1300 * jnp.sum((like(x, [1000, 600]) / (0.05 * mean_difference)) ** 0.6)


def heat_exchangers_balances(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16 = x
    mass = [x5 + x6 - 10, x5 + x7 - x11, x6 + x8 - x12, x9 + x8 - x11, x10 + x7 - x12]
    mixing = [150 * x5 + x16 * x7 - x13 * x11, 150 * x6 + x14 * x8 - x15 * x12]
    heat = [x11 * (x14 - x13) - 1000, x12 * (x16 - x15) - 600]
    temperature = [x1 + x14 - 500, x2 + x13 - 250, x3 + x16 - 350, x4 + x15 - 200]
    return jnp.stack([*mass, *mixing, *heat, *temperature])


FORMULAS = {
    "c01": Formula(hesse, constraints=(Inequality(hesse_limits),)),
    "c02": Formula(luus, constraints=(Inequality(luus_limits),)),
    "c03": Formula(fuel, constraints=(Inequality(fuel_limits),)),
    "c04": Formula(one_pool, constraints=(Inequality(one_pool_limits), Equality(one_pool_balances))),
    "c05": Formula(three_pools, constraints=(Inequality(three_pools_limits), Equality(three_pools_balances))),
    "c06": Formula(murtagh_saunders, constraints=(Equality(murtagh_saunders_balances),)),
    "c07": Formula(knapsack, constraints=at_most([[20, 12, 11, 7, 4]], [40])),
    "c08": Formula(concave_quadratic, constraints=_concave_quadratic_limits()),
    "c09": Formula(himmelblau, constraints=(Inequality(himmelblau_limits),)),
    "c10": Formula(two_quartics, constraints=(Inequality(two_quartics_limits),)),
    "c11": Formula(square_in_cube, constraints=(Equality(square_in_cube_balances),)),
    "c12": Formula(heat_exchangers, constraints=(Equality(heat_exchangers_balances),)),
}
