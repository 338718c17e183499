"""Any Optax gradient transformation as a local solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.backend import Array, cast_like, namespace, on_rows, select, take
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task
from jaxglob.local.solver import Lane, LocalSolver, free_variables, status_of
from jaxglob.model.context import own_settings, precision

SHRINK = 0.25


class Memory(NamedTuple):
    optimiser: Any
    """Its state, with the data of random keys in their place."""
    damping: Array
    """The factor on every update."""
    waited: Array
    strayed: Array
    """The steps since the lowest point, and their largest scaled distance from it."""


class Optax(LocalSolver):
    """Follow an Optax optimiser, projected on the bounds: x <- clip(x + update).

    The transformation sees the variables as one flat vector, in their own units, and a gradient that is zero
    where a variable is integer, fixed or pressed against a bound. Fixed learning rates seldom settle, so
    after `patience` steps with no lower point, or at a bad point, the optimiser restarts from the lowest one
    with its updates cut to a quarter. The search has converged when such steps have hardly moved.

    A transformation cannot call the objective, as every evaluation must be counted and inside the bounds.
    That rules out line searches: write `optax.lbfgs(linesearch=None)`, or better, use `QuasiNewton`.

    Args:
        transformation: Such as `optax.adam(0.05)`. Each new object compiles anew, so keep it in a variable.
        patience: The steps that may pass without a lower point.

    Example:
        >>> import jaxglob, optax
        >>> method = jaxglob.Multistart(starts=2, local=jaxglob.Optax(optax.adam(0.1)))
        >>> result = jaxglob.minimize(lambda x: ((x - 1) ** 2).sum(), bounds=[(-3, 3)], method=method)
        >>> round(float(result.x[0]), 2)
        1.0
    """

    transformation: Any = dataclasses.field(kw_only=False, metadata={"static": True})
    patience: int = option(default=20, at_least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(callable(getattr(self.transformation, name, None)) for name in ("init", "update")):
            raise TypeError(
                "Optax needs a gradient transformation, such as optax.adam(0.05); "
                f"got {self.transformation!r:.80}."
            )

    def start(self, task: Task, x: Array) -> Lane:
        return Lane.at(x, self._fresh(x, task.xp.ones(len(x), x.dtype)))

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        xp, space, memory = task.xp, task.space, lane.memory
        at_reply = lane._replace(
            x=reply.x, value=reply.value, violation=reply.violation, gradient=reply.gradient
        )
        lower = reply.sound & (reply.value < lane.value)
        lowest = select(lower, at_reply, lane)
        waited, distance = xp.where(lower, 0, memory.waited + 1), abs(reply.x - lowest.x) / space.scale
        strayed = xp.where(lower, 0, xp.maximum(memory.strayed, distance.max(axis=1)))
        retreats = ~reply.sound | (waited >= self.patience)
        memory = memory._replace(waited=waited, strayed=strayed)
        memory = on_rows(retreats, lambda old, x: self._fresh(x, SHRINK * old.damping), memory, lowest.x)

        here = select(retreats, lowest, at_reply)
        gradient = xp.where(free_variables(space, here.x, here.gradient), here.gradient, 0)
        update, optimiser = _call(
            _update, self.transformation, here.x, here.value, gradient, memory.optimiser
        )
        moved = here.x + memory.damping[:, None] * update
        trial = space.project(xp.where(space.continuous & xp.isfinite(moved), moved, here.x))

        settled = retreats & (strayed <= space.eps**0.6)
        stationary = ~(free_variables(space, lowest.x, lowest.gradient) & (lowest.gradient != 0)).any(axis=1)
        failed = (lowest.value == xp.inf) | (memory.damping < space.eps**2) | ~xp.isfinite(update).all(axis=1)
        status = status_of(failed, settled | stationary)
        return lowest._replace(trial=trial, status=status, memory=memory._replace(optimiser=optimiser))

    def _fresh(self, x: Array, damping: Array) -> Memory:
        xp, optimiser = namespace(x), _call(_init, self.transformation, x)
        return Memory(optimiser, damping, xp.zeros(len(x), np.int32), xp.zeros_like(damping))


def _call(function: Callable[..., Any], transformation: Any, x: Array, *others: Any) -> Any:
    """`function` for each lane. Optax is written in JAX, so NumPy calls it as a small compiled program."""
    if namespace(x) is not np:
        return _for_lanes(function, transformation, x, *others)
    # The number of lanes that are searching varies, and each new one would compile again.
    rows = np.minimum(np.arange(2 ** (len(x) - 1).bit_length()), len(x) - 1)
    with precision(x.dtype), own_settings():
        outputs = _for_lanes(function, transformation, *take((x, *others), rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(x)], outputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _for_lanes(function: Callable[..., Any], transformation: Any, *arrays: Any) -> Any:
    # Optax mixes integer counts with floats, whatever the caller's promotion rules.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jax.vmap(functools.partial(function, transformation))(*arrays)


def _init(transformation: Any, x: Array) -> Any:
    return jax.tree.map(_as_data, transformation.init(x))


def _update(
    transformation: Any, x: Array, value: Array, gradient: Array, optimiser: Any
) -> tuple[Array, Any]:
    import optax  # Whoever made the transformation has paid for this import already.

    state = jax.tree.map(_from_data, optimiser, transformation.init(x))
    update, state = optax.with_extra_args_support(transformation).update(
        gradient, state, x, value=value, grad=gradient, value_fn=_refuse
    )
    return update.astype(x.dtype), cast_like(jax.tree.map(_as_data, state), optimiser)


def _refuse(*_: Any, **__: Any) -> None:
    raise TypeError(
        "This Optax transformation calls the objective, as line searches do, which a local solver "
        "cannot. Use optax.lbfgs(linesearch=None), or jaxglob.QuasiNewton()."
    )


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_data(leaf: Any) -> Array:
    """Neither NumPy nor a checkpoint can hold a typed key."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _from_data(leaf: Array, like: Any) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf
