"""The 24 noise-free BBOB functions, from evosax, as problems whose instance travels in `args`.

They are called directly, with the dimension as a constant, so that evosax's padding, its switch over
functions and its noise model cost nothing.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import special_ortho_group

from jaxglob.suites import Problem

# The package exports a dict under this module's name.
_evosax = importlib.import_module("evosax.problems.bbob.bbob_fns")
_transform_asy = _evosax.transform_asy

NAMES = tuple(_evosax.bbob_fns)


def _differentiable_asy(x: jax.Array, beta: float, num_dims: int) -> jax.Array:
    """evosax's T_asy, same values. Its own takes the root of negative entries, so its gradient is NaN."""
    positive = x > 0
    return jnp.where(positive, _transform_asy(jnp.where(positive, x, 1.0), beta, num_dims), x)


@functools.cache
def _objective(name: str) -> Callable[..., jax.Array]:
    @jax.jit
    def fun(x: jax.Array, shift: jax.Array, rotations: jax.Array, offset: jax.Array) -> jax.Array:
        first, second = rotations
        # Gallagher's functions use the second rotation only to seed their peaks. With a constant in its
        # place the peaks are drawn once, while tracing, and not at every call.
        has_peaks = name.startswith("gallagher")
        with (
            mock.patch.object(_evosax, "transform_asy", _differentiable_asy),
            jax.ensure_compile_time_eval() if has_peaks else contextlib.nullcontext(),
        ):
            second = np.zeros((1, 1), np.uint32) if has_peaks else second
            value, penalty = _evosax.bbob_fns[name](x, shift, first, second, x.size)
        return value + penalty + offset

    return fun


def _minimiser(name: str, shift: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    if name in ("rosenbrock_rotated", "griewank_rosenbrock"):
        return rotation.T @ np.full(shift.size, 0.5 / max(1.0, shift.size**0.5 / 8))
    if name == "gallagher_21_hi":
        return 0.98 * shift
    distances = {"linear_slope": 5.0, "schwefel": 4.2096874633 / 2, "lunacek": 1.25}
    return distances[name] * np.sign(shift) if name in distances else shift


def bbob(name: str, dim: int, instance: int) -> Problem:
    """An instance on [-5, 5]^dim. Its f* lies in [-1, 1], so the target is an absolute error of 1e-4."""
    number = NAMES.index(name) + 1
    rng = np.random.default_rng([number, dim, instance])
    shift = rng.uniform(-1, 1, dim) * (3 if name == "rosenbrock" else 4)
    rotations = special_ortho_group.rvs(dim, size=2, random_state=rng)
    offset = rng.uniform(-1, 1)
    return Problem(
        name=f"f{number:02}_{name}",
        fun=_objective(name),
        args=(shift, rotations, np.array(offset)),
        lower=np.full(dim, -5.0),
        upper=np.full(dim, 5.0),
        f_star=offset,
        x_star=_minimiser(name, shift, rotations[0]),
    )
