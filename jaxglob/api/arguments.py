"""The arguments that steer a search, checked and packed for the engine."""

import difflib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.protocol import Method
from jaxglob.engine.settings import NO_BUDGET, Plan, Settings
from jaxglob.engine.users_moves import UsersMove
from jaxglob.methods import METHODS
from jaxglob.methods.auto import Auto
from jaxglob.model.allowance import UNSEEN_CALLS
from jaxglob.problem.layout import array_module
from jaxglob.problem.variables import Variables

FEASIBILITY_TOL = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-4}

_FROM_SCIPY = {
    "seed rng random_state": "Use key=, an int or a JAX key.",
    "maxiter maxfun maxfev niter iters": "Use max_evals=, the cap on evaluations of fun.",
    "tol atol ftol f_min": "Use target= to stop at a known value; minima are polished to full precision.",
    "options minimizer_kwargs popsize strategy mutation recombination initial_temp T stepsize": (
        "Options go in a method object, as in method=jaxglob.CMAES(...). The default method needs none."
    ),
    "disp verbose": "Use progress=True.",
    "workers": "Use jaxglob.blackbox(f, workers=...) for a Python function, or devices= for a JAX one.",
    "vectorized polish hess hessp": "Leave it out: batching, polishing and curvature are automatic.",
}


def plan_search(
    variables: Variables,
    box: Any,
    difference_points: int,
    *,
    method: Any,
    max_evals: Any,
    target: Any,
    feasibility_tol: Any,
    key: Any,
    on_accelerator: bool = False,
) -> tuple[Plan, Settings]:
    options, structure = jax.tree.flatten(_read_method(method))
    price = 1 + difference_points * variables.layout.size
    plan = Plan(variables, structure, difference_points, on_accelerator, price, UNSEEN_CALLS // price)
    own = method.moves if isinstance(method, Auto) else ()
    moves = tuple(UsersMove(move, variables.layout) for move in own)
    for move in moves:
        move.check(box.dtype)
    words = _read_key(key)
    return plan._replace(moves=moves), Settings(
        box,
        *_read_levels(target, feasibility_tol, box.dtype),
        budget=_read_budget(max_evals),
        key=array_module(words).asarray(words, np.uint32),
        options=options,
    )


def refuse_unknown(keywords: dict[str, Any], known: list[str]) -> None:
    """Raise for the first of `keywords`, with the name that jaxglob has for it."""
    for name in keywords:
        advice = next((advice for names, advice in _FROM_SCIPY.items() if name in names.split()), None)
        guess = "".join(f"Did you mean {close}=?" for close in difflib.get_close_matches(name, known, 1))
        raise TypeError(
            f"Unknown argument {name!r}. {advice or guess or 'The arguments are: ' + ', '.join(known)}"
        )


def read_count(name: str, value: Any) -> int:
    """A concrete whole number of at least 1, which may be written as a float such as 1e5."""
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, int | float) or not value >= 1 or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number of at least 1, or None; got {value!r:.80}.")
    return int(value)


def _read_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    raise ValueError(
        f"Unknown method {method!r:.80}. Choose one of {', '.join(map(repr, METHODS))}, or an object with "
        "options, such as jaxglob.HiCS(radius=2.0)."
    )


def _read_budget(max_evals: Any) -> Any:
    if isinstance(max_evals, jax.core.Tracer):
        return jnp.clip(max_evals, 0, NO_BUDGET - 128).astype(np.int32)
    if max_evals is None:
        return np.int32(NO_BUDGET)
    count = NO_BUDGET if max_evals == math.inf else read_count("max_evals", max_evals)
    return np.int32(min(count, NO_BUDGET - 1))


def _read_key(key: Any) -> tuple[Any, Any]:
    """Two uint32 words, the same for a seed as for `jax.random.key(seed)`."""
    if isinstance(key, int | np.integer):
        return np.uint32(int(key) >> 32 & 0xFFFFFFFF if key >= 0 else 0), np.uint32(int(key) & 0xFFFFFFFF)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.size == 1:
        key = jax.random.key_data(key).reshape(-1).astype(np.uint32)
    if isinstance(key, jax.Array | np.ndarray) and jnp.issubdtype(key.dtype, np.integer):
        xp = array_module([key])
        words = xp.asarray(key).astype(np.uint32)
        if key.ndim == 0 or (key.dtype == np.uint32 and key.shape == (1,)):
            return np.uint32(0), words.reshape(())
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            # Some generators of four words keep a seed in the first two.
            words = xp.where(words[-2:].any(), words[-2:], words[:2])
            return words[0], words[1]
    raise TypeError(f"key must be an int or one JAX key (use jax.vmap for many); got {key!r:.80}.")


def _read_levels(target: Any, tolerance: Any, dtype: np.dtype) -> tuple[Any, Any]:
    for name, level in (("target", target), ("feasibility_tol", tolerance)):
        if level is not None and not isinstance(level, float | int) and getattr(level, "shape", None) != ():
            raise TypeError(f"{name} must be one number, or None; got {level!r:.80}.")
        if level is not None and not isinstance(level, jax.core.Tracer) and math.isnan(level):
            raise ValueError(f"{name} is NaN. Pass a number, or None.")
    if tolerance is None:
        tolerance = FEASIBILITY_TOL[dtype]
    elif not isinstance(tolerance, jax.core.Tracer) and float(tolerance) < 0:
        raise ValueError(f"feasibility_tol must be at least 0; got {tolerance}.")
    target = np.nan if target is None else target
    return array_module([target]).asarray(target, dtype), array_module([tolerance]).asarray(tolerance, dtype)
