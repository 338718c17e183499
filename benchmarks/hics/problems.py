"""The problems, and the paper's figures for them."""

import dataclasses
import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp

from jaxglob import suites

PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text("utf-8"))

# The series of sin(pi r) / r in r^2, which is exact to rounding for |r| <= 1/2.
_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def quick_ackley(x: jax.Array) -> jax.Array:
    """Ackley's function with its sine as a polynomial, which XLA vectorises on a CPU as it does not `sin`."""
    square = (x - jnp.round(x)) ** 2
    series = jnp.zeros_like(x)
    for coefficient in reversed(_SINE_SERIES):
        series = series * square + coefficient
    ripple = jnp.mean(square * series**2)
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2))) - math.e * jnp.expm1(-2 * ripple)


def ackley(dim: int) -> suites.Problem:
    return dataclasses.replace(suites.get(f"ackley-{dim}"), fun=quick_ackley)


def log_gaussian(dim: int) -> suites.Problem:
    """-log(f / f*) for the paper's Gaussian f, which itself underflows to 0 almost all over this region."""
    return dataclasses.replace(suites.get(f"sphere-{dim}"), lower=-1000, upper=1000)
