"""Sharing work among the parts of the search. Work is counted in values, and a gradient at its price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.arrays import lowest, lowest_row, total
from jaxglob.engine.protocol import Task

FRESH, SCAN, REDRAW, HOP, CMAES, DE, BLUR, PROBE, RESEAT = range(9)
PARTS = 7
"""How many of them take turns. A probe for noise and re-seating come when they are due."""
LARGE = 64
"""From this many variables on, nothing holds a matrix or a population."""

# Empirical, one entry a part. With many variables, only gradients lead anywhere soon.
SHARES = np.array([0.7, 0.2, 0.4, 1.5, 4.0, 0.7, 0.0])
SHARES_IF_LARGE = np.array([0.5, 0.2, 0.1, 6.0, 0.6, 0.0, 0.0])
SHARES_IF_DEAR = np.array([4.0, 0.2, 4.0, 1.5, 0.1, 0.1, 1.0])
# A share is multiplied by the price of a gradient to this power. Dear gradients favour the parts that take none.
PRICE_POWERS = np.array([0.0, 0.0, -0.7, -0.7, 0.0, 0.7, -1.0])
# The reading of a part's clock at the start, for each variable. It keeps the costly parts away from problems that a
# few local searches solve.
DELAYS = np.array([0.0, 10.0, 60.0, 15.0, 40.0, 60.0, 20.0])
GENEROSITY = np.array([1.0, 3.0, 0.5, 0.5, 1.0, 1.0, 1.0])
BONUS, PEAK_SHARE, MOST_SHARE_OF_BLUR = 7, 8, 24
LEAST_NOVELTY, LEAST_NOVELTY_IF_ROUGH = 0.01, 0.7


class Effort(NamedTuple):
    """Stride scheduling. Each part has a clock that runs while it works, the more slowly the larger its share,
    and the part with the earliest clock goes next.

    A new best minimum earns its finder credit: work at the peak share. That share is finite, so endless small
    gains cannot starve the other parts.
    """

    shares: jax.Array
    clock: jax.Array
    credit: jax.Array
    unrewarded: jax.Array
    """The work of each part since it last found a new best minimum."""
    unbooked: jax.Array
    """The work that the clocks do not show yet."""

    @classmethod
    def start(cls, task: Task, shares: jax.Array) -> "Effort":
        delays = task.space.for_n(_delays_for)
        delays = jnp.where(favours_searches(task) & (np.arange(PARTS) == REDRAW), delays[HOP], delays)
        clock = jnp.where(shares > 0, delays.astype(shares.dtype) * price(task) ** 0.3, jnp.inf)
        zeros = jnp.zeros_like(shares)
        return cls(jnp.where(shares > 0, shares, 1), clock, zeros, zeros, jnp.zeros(PARTS, jnp.int32))

    def charge(self, parts: jax.Array, work: jax.Array) -> "Effort":
        """Note `work[i]` for `parts[i]`."""
        return self._replace(unbooked=self.unbooked + total(jnp.where(_is_part(parts), work[:, None], 0)))

    def book(self, task: Task, novelty: jax.Array, is_rough: jax.Array) -> "Effort":
        """Run the clocks.

        The less often searches end somewhere new, the more all parts yield to fresh starts: the other parts follow
        the lie of the land, which has been leading to the same minima. On a rough function it is the local
        searches that yield, since only a population can finish what they leave.
        """
        work, parts = self.unbooked.astype(self.clock.dtype), np.arange(PARTS)
        shares = self.shares * price(task) ** PRICE_POWERS.astype(work.dtype)
        shares = jnp.where(parts == DE, jnp.minimum(shares, SHARES.max().item()), shares)
        shares = jnp.where(favours_searches(task) & ~is_rough, SHARES_IF_DEAR.astype(work.dtype), shares)
        novelty = jnp.where(is_rough, jnp.maximum(novelty, LEAST_NOVELTY_IF_ROUGH), novelty)
        shares = jnp.where(parts == FRESH, shares, shares * jnp.maximum(novelty, LEAST_NOVELTY))
        shares = jnp.where(is_rough & np.isin(parts, (SCAN, REDRAW, HOP)), shares / 2, shares)
        clock = self.clock + work / jnp.where(self.credit > 0, jnp.maximum(shares, PEAK_SHARE), shares)
        return self._replace(
            # Only differences matter, and small numbers keep float32 clocks ticking.
            clock=clock - lowest(clock),
            credit=jnp.maximum(self.credit - work, 0),
            unrewarded=self.unrewarded + work,
            unbooked=jnp.zeros_like(self.unbooked),
        )

    def next_part(self) -> jax.Array:
        return lowest_row(self.clock)

    def reward(self, task: Task, part: jax.Array, improved: jax.Array) -> "Effort":
        """Credit in proportion to what the improvement cost, plus a bonus of a few values a variable."""
        earned = _is_part(part[None])[0] & improved
        unbooked = self.unbooked.astype(self.clock.dtype)
        cost = self.unrewarded + unbooked + task.space.for_n(lambda n: float(BONUS * min(n, 100)))
        # The unbooked work, which is done already, will be taken from the one and added to the other.
        credit = self.credit + jnp.where(earned, GENEROSITY.astype(cost.dtype) * cost + unbooked, 0)
        return self._replace(credit=credit, unrewarded=jnp.where(earned, -unbooked, self.unrewarded))


def shares_for(size: int, blurs: bool) -> np.ndarray:
    shares = (SHARES if size < LARGE else SHARES_IF_LARGE).copy()
    shares[CMAES] *= _room_for_cmaes(size)
    shares[BLUR] = blurs * min(size**2 / 40_000, MOST_SHARE_OF_BLUR)
    return shares


def favours_searches(task: Task) -> jax.Array:
    """A population needs thousands of values to do what a few searches do, and a dear function has none to spare."""
    return task.is_dear & (task.gradient_cost == 1 and task.space.size < LARGE)


def price(task: Task) -> jax.Array:
    """The work of a value with its gradient."""
    return jnp.asarray(task.gradient_price, task.space.dtype)


def _delays_for(size: int) -> np.ndarray:
    delays = DELAYS * min(size, 20)
    delays[DE] *= _room_for_cmaes(size)
    return delays


def _room_for_cmaes(size: int) -> float:
    """With very few variables CMA-ES settles too soon on a ripple, and hops and differential evolution do better."""
    return min(size / 5, 1) ** 2


def _is_part(parts: jax.Array) -> jax.Array:
    return parts[:, None] == jnp.arange(PARTS, dtype=jnp.int32)[None]
