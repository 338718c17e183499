"""Sharing evaluations among the parts of the search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.protocol import Task
from jaxglob.engine.ranking import lowest_row

FRESH, SCAN, HOP, DIFFERENCE, EVOLVE, BLUR = range(6)

# Empirical, one entry a part. A delay is the reading of its clock at the start, in gradients a variable: it
# keeps the costly parts away from problems that a few local searches solve.
SHARES = np.array([0.5, 0.2, 1.0, 0.4, 3.0, 3.0])
DELAYS = np.array([0.0, 10.0, 15.0, 60.0, 60.0, 20.0])
GENEROSITY = np.array([0.7, 2.0, 0.7, 0.7, 0.7, 0.7])
BONUS = 7


class Effort(NamedTuple):
    """Stride scheduling. Each part has a clock that runs while it evaluates, the more slowly the larger its
    share, and the part with the earliest clock goes next. A new best minimum turns the finder's clock back."""

    shares: jax.Array
    clock: jax.Array
    unrewarded: jax.Array
    """The evaluations of each part since it last found a new best minimum."""

    @classmethod
    def start(cls, task: Task, shares: jax.Array) -> "Effort":
        delays = jnp.asarray(DELAYS * min(task.space.size, 20) * task.gradient_cost, shares.dtype)
        return cls(
            jnp.where(shares > 0, shares, 1), jnp.where(shares > 0, delays, jnp.inf), jnp.zeros_like(shares)
        )

    def next_part(self) -> jax.Array:
        return lowest_row(self.clock)

    def charge(self, parts: jax.Array, evaluations: jax.Array) -> "Effort":
        """Run the clock of `parts[i]` for `evaluations[i]`."""
        spent = jnp.where(_is_part(parts), evaluations[:, None], 0).sum(axis=0).astype(self.clock.dtype)
        clock = self.clock + spent / self.shares
        # Only differences matter, and small numbers keep float32 clocks ticking.
        return self._replace(clock=clock - clock.min(), unrewarded=self.unrewarded + spent)

    def reward(self, task: Task, part: jax.Array, improved: jax.Array) -> "Effort":
        """Refund, in proportion, what the improvement cost and a bonus of a few gradients a variable."""
        earned = _is_part(part[None])[0] & improved
        cost = self.unrewarded + BONUS * min(task.space.size, 100) * task.gradient_cost
        refund = jnp.where(earned, GENEROSITY.astype(cost.dtype) * cost / self.shares, 0)
        return self._replace(clock=self.clock - refund, unrewarded=jnp.where(earned, 0, self.unrewarded))


def _is_part(parts: jax.Array) -> jax.Array:
    return parts[:, None] == jnp.arange(len(SHARES), dtype=jnp.int32)[None]
