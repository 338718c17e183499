"""Any Optax gradient transformation as a local solver."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.backend import select
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Reply, Task
from jaxglob.local.solver import ABANDONED, CONVERGED, SEARCHING, Lane, LocalSolver, free_variables

SHRINK = 0.25


class Memory(NamedTuple):
    optimiser: Any
    damping: jax.Array
    """The factor on every update."""
    waited: jax.Array
    strayed: jax.Array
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

    def start(self, task: Task, x: jax.Array) -> Lane:
        zero = jnp.zeros((), x.dtype)
        return Lane.at(x, Memory(self.transformation.init(x), zero + 1, jnp.int32(0), zero))

    def step(self, task: Task, lane: Lane, reply: Reply) -> Lane:
        space, memory = task.space, lane.memory
        at_reply = lane._replace(
            x=reply.x, value=reply.value, violation=reply.violation, gradient=reply.gradient
        )
        lower = reply.sound & (reply.value < lane.value)
        lowest = select(lower, at_reply, lane)
        waited = jnp.where(lower, 0, memory.waited + 1)
        strayed = jnp.where(
            lower, 0, jnp.maximum(memory.strayed, (jnp.abs(reply.x - lowest.x) / space.scale).max())
        )
        retreats = ~reply.sound | (waited >= self.patience)
        restarted = self.start(task, lowest.x).memory._replace(damping=SHRINK * memory.damping)
        memory = select(retreats, restarted, memory._replace(waited=waited, strayed=strayed))

        here = select(retreats, lowest, at_reply)
        update, optimiser = self._update(task, here, memory.optimiser)
        moved = here.x + memory.damping * update
        trial = space.project(jnp.where(space.continuous & jnp.isfinite(moved), moved, here.x))

        settled = retreats & (strayed <= space.eps**0.6)
        stationary = ~(free_variables(space, lowest.x, lowest.gradient) & (lowest.gradient != 0)).any()
        failed = (lowest.value == jnp.inf) | (memory.damping < space.eps**2) | ~jnp.isfinite(update).all()
        status = jnp.where(failed, ABANDONED, jnp.where(settled | stationary, CONVERGED, SEARCHING))
        return lowest._replace(trial=trial, status=status, memory=memory._replace(optimiser=optimiser))

    def _update(self, task: Task, here: Lane, optimiser: Any) -> tuple[jax.Array, Any]:
        import optax  # Whoever made the transformation has paid for this import already.

        def refuse(*_: Any, **__: Any) -> None:
            raise TypeError(
                "This Optax transformation calls the objective, as line searches do, which a local solver "
                "cannot. Use optax.lbfgs(linesearch=None), or jaxglob.QuasiNewton()."
            )

        gradient = jnp.where(free_variables(task.space, here.x, here.gradient), here.gradient, 0)
        # Optax mixes integer counts with floats, whatever the caller's promotion rules.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            update, advanced = optax.with_extra_args_support(self.transformation).update(
                gradient, optimiser, here.x, value=here.value, grad=gradient, value_fn=refuse
            )
        advanced = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), advanced, optimiser)
        return update.astype(here.x.dtype), advanced
