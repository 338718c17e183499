"""Which minimum has its terms re-seated, and when.

The best minimum comes first. If fresh searches do not find it again, the end of one is then re-seated in the same
way, and where that chain of moves ends counts as an independent search. Such followers are dear, so after one has
missed they go on only if some variable has too many basins for any other kind of search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.arrays import total
from jaxglob.engine.protocol import Task, select
from jaxglob.engine.ranking import Point
from jaxglob.methods.shared.reseating import Reseating, Terms

# Empirical.
MOST_VARIABLES = 32
FIRST_SHARE = 20
"""The first sweeps come when one in so many of the allowed evaluations is spent, if not before."""
LATER = 3  # The next come when the work of the other parts has grown by this factor.
PASSES_IF_LEADING = 2
MOST_PERIODS = 6
MOST_FOLLOWERS, FEWEST_ARRIVALS = 4, 2


class Chain(NamedTuple):
    reseating: Reseating
    point: Point
    """The minimum that is re-seated."""
    is_following: jax.Array
    followers: jax.Array
    arrivals: jax.Array
    """Whether it is some other than the best, how many such have set out for the best, and how many got there."""
    usual: jax.Array
    scatter: jax.Array
    """Running means of the value and each slope along a sweep, and of their distance from that mean."""
    spent: jax.Array
    due_at: jax.Array
    """The work of the other parts at which sweeps are next due."""

    @classmethod
    def begin(cls, task: Task) -> "Chain":
        zeros, zero = jnp.zeros(task.space.size + 1, task.space.dtype), jnp.int32(0)
        due_at = jnp.where(task.is_dear, jnp.iinfo(jnp.int32).max, task.allowance // FIRST_SHARE)
        nowhere = Point.unknown(task.space.start_lower)
        return cls(Reseating.begin(task), nowhere, jnp.bool_(False), zero, zero, zeros, zeros, zero, due_at)

    @property
    def agrees(self) -> jax.Array:
        return self._is_trusted & (self.arrivals >= FEWEST_ARRIVALS)

    @property
    def _is_trusted(self) -> jax.Array:
        return self.reseating.is_fine.any() | (self.arrivals == self.followers)

    def has_work(self, task: Task) -> jax.Array:
        is_allowed = (self.point.value < jnp.inf) & (self.spent < task.allowance)
        return is_allowed & self.reseating.has_work(task, unknown_terms(task))

    def planned(self, task: Task) -> "Chain":
        passes = jnp.where(self.is_following | task.is_dear, 1, PASSES_IF_LEADING)
        return self._replace(reseating=self.reseating.planned(task, unknown_terms(task), jnp.inf, passes))

    def is_due(self, task: Task, work: jax.Array) -> jax.Array:
        """Until the search would stop, sweeps take at most half of its work.

        The exception is a function with many basins in just a few variables, as with a period. Only sweeps help there.
        With ripples in many variables, scans and hops do better, so the remaining sweeps wait for the end.
        """
        fine = total(self.reseating.is_fine)
        has_periods = (fine == 1) | ((fine > 0) & (3 * fine <= task.space.n))
        has_share = (self.spent < work) & (fine <= MOST_PERIODS)
        return (self.is_following | (work >= self.due_at)) & (has_periods | has_share)

    def taking_turn(self, task: Task, key: jax.Array, goes: jax.Array, work: jax.Array) -> "Chain":
        """Ready for its next sweep or peak if it `goes`. Once it has begun, it goes on until it has no work."""
        advanced = self.reseating.advanced(task, key, unknown_terms(task), self.point.x)
        later = jnp.where(self.due_at == 0, LATER * jnp.minimum(work, 2**29), self.due_at)
        return self._replace(
            reseating=select(goes, advanced, self.reseating), due_at=jnp.where(goes, 0, later)
        )

    def may_follow(self, task: Task) -> jax.Array:
        is_idle = ~self.has_work(task) & ~self.is_following & (2 * self.spent < task.allowance)
        return is_idle & self._is_trusted & (self.followers < MOST_FOLLOWERS) & ~self.agrees

    def moved_to(self, found: Point, is_own: jax.Array, is_best: jax.Array, turn: jax.Array) -> "Chain":
        """To a minimum that its own move has found, or else to an unrelated one."""
        return self._replace(
            reseating=select(is_own, self.reseating.after_gain(jnp.inf), self.reseating.anew(turn)),
            point=found,
            is_following=~is_best,
            followers=jnp.where(is_best, 0, self.followers + jnp.int32(~is_own)),
            arrivals=jnp.where(is_best, 0, self.arrivals),
        )

    def ended(self, has_arrived: jax.Array) -> "Chain":
        arrivals = self.arrivals + has_arrived.astype(jnp.int32)
        return self._replace(
            point=Point.unknown(self.point.x), is_following=jnp.bool_(False), arrivals=arrivals
        )


def applies(task: Task) -> bool:
    return task.space.size <= MOST_VARIABLES and task.gradient_cost == 1 and not task.constrained


def unknown_terms(task: Task) -> Terms:
    """Padding passes for linear, so that it is neither swept nor drawn."""
    return Terms(jnp.asarray(task.space.is_padding), None)
