"""The points that answer a query: its own, and those of finite differences."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.engine.arrays import dot, running_total
from jaxglob.engine.rounding import diagonal_of
from jaxglob.problem.space import Space

# Without a batch_size, the most coordinates in a chunk: within a CPU's cache, or enough to fill a GPU.
CHUNK_COORDINATES = {False: 2**18, True: 2**26}
OFFSET = 1e5
"""A variable that is this many times the length over which it changes the model is mostly an offset, as a date is."""


class Rows(NamedTuple):
    """Each queried point, followed by its difference points, numbered in one sequence.

    A difference point is built only when `take` asks for it, so n of them need no n x n array.
    """

    x: Any
    """The queried points, of shape (batch, n)."""
    moved: Any
    """The coordinate that each difference point has instead, of shape (batch, 1 or 2, n), or None."""
    live: Any
    """For every row, whether it is wanted and within the budget."""

    @property
    def per_point(self) -> int:
        return len(self.live) // len(self.x)

    def take(self, indices: Any, xp: ModuleType = jnp) -> Any:
        if self.moved is None:
            return self.x[indices]
        size = self.x.shape[1]
        point, offset = indices // self.per_point, indices % self.per_point - 1
        coordinate = self.moved.reshape(len(self.x), -1)[point, offset]
        is_moved = (xp.arange(size, dtype=indices.dtype)[None] == (offset % size)[:, None]) & (offset >= 0)[
            :, None
        ]
        return xp.where(is_moved, coordinate[:, None], self.x[point])

    def at_points(self, outputs: jax.Array) -> jax.Array:
        """The outputs of the queried points themselves."""
        return outputs[:: self.per_point]

    def derivatives(self, outputs: jax.Array) -> jax.Array:
        """Difference quotients of shape (batch, m, n), from outputs of shape (rows, m)."""
        batch, count, size = self.moved.shape
        grouped = outputs.reshape(batch, self.per_point, -1)
        rises = (grouped[:, 1:] - grouped[:, :1]).reshape(batch, count, size, -1)
        steps = (self.moved - self.x[:, None])[..., None]
        quotients = rises / jnp.where(steps == 0, 1, steps)
        if count == 1:
            return quotients[:, 0].mT
        # The slope at x of the parabola through the three points, whether centred or one-sided.
        near, far = steps[:, 0], steps[:, 1]
        return ((quotients[:, 0] * far - quotients[:, 1] * near) / jnp.where(far == near, 1, far - near)).mT


def rows_for(
    space: Space,
    x: jax.Array,
    live: jax.Array,
    difference_points: int,
    remaining: jax.Array,
    least_step: jax.Array | None = None,
    is_known: jax.Array | None = None,
    spans: jax.Array | None = None,
    shares: jax.Array | None = None,
) -> Rows:
    moved = None
    if difference_points:
        moved = jax.vmap(
            lambda point, share: moved_coordinates(space, point, difference_points, least_step, spans, share)
        )(x, shares)
        wanted = jnp.concatenate([jnp.ones(1, bool), jnp.tile(space.continuous, difference_points)])
        live = live[:, None] & wanted[None]
        if is_known is not None:
            live &= ~(is_known[:, None] & (jnp.arange(len(wanted)) == 0)[None])
        live = live.ravel()
    return Rows(x, moved, live & (running_total(live) <= remaining))


def moved_coordinates(
    space: Space,
    x: jax.Array,
    count: int,
    least_step: jax.Array | None = None,
    spans: jax.Array | None = None,
    share: jax.Array | None = None,
) -> jax.Array:
    """For each variable, the `count` nearby values at which to take a difference, inside the bounds."""
    # The step balances truncation, on a tenth of the length, against the rounding of x. It has no unit of its own.
    whole = space.length(x) if share is None else share * space.length(x)
    length = 0.1 * whole
    if spans is not None:
        length = jnp.minimum(length, spans)
    step = length * (space.eps * jnp.maximum(jnp.abs(x) / length, 1)) ** (1 / (count + 1))
    if least_step is not None:
        step = jnp.maximum(step, least_step * whole)
    step = jnp.minimum(
        jnp.maximum(step, 4 * space.eps * jnp.abs(x)), (space.upper - space.lower) / (2 * count)
    )
    inward = jnp.where(x + count * step <= space.upper, step, -step)
    if count == 1:
        steps = inward[None]
    else:
        centred = (space.lower <= x - step) & (x + step <= space.upper)
        steps = jnp.stack([inward, jnp.where(centred, -inward, 2 * inward)])
    return jnp.where(space.continuous[None], space.project(x[None] + steps), x[None])


def is_shortened(space: Space, lengths: jax.Array) -> jax.Array:
    """Which of a batch of lengths are shorter than the space would give anywhere, so that a search has cut them."""
    least = space.scale if space.ruler is None else space.ruler.least()
    # The margin allows for a length that was rounded differently in another program.
    return lengths < least[None] / 2


def shares_of(space: Space, x: jax.Array, lengths: jax.Array) -> jax.Array:
    """Shortened lengths as shares of the usual ones, and 1 for the others. Shares hold for logarithms too."""
    return jnp.where(is_shortened(space, lengths), lengths / space.length(x.astype(space.dtype)), 1)


def spans_at(x: jax.Array, value: jax.Array, curvature: jax.Array) -> jax.Array:
    """For a fit, the length over which each variable that is mostly an offset changes the model. Else infinity.

    The size of the model is that of its median term, J_j x_j, or of the residuals. `curvature` is 2 J'J.
    """
    diagonal = diagonal_of(curvature)
    terms = diagonal * x * x
    is_felt = terms > 0
    smaller = (is_felt[None] & (terms[None] < terms[:, None])).sum(axis=1)
    size = jnp.maximum(jnp.where(2 * smaller < is_felt.sum(), terms, 0).max(), 2 * value)
    # Large terms that cancel, as those of a line over dates do, need long steps to tell them apart.
    stands_alone = 2 * dot(curvature, x) * x > terms
    is_offset = stands_alone & (terms > OFFSET**2 * size) & (size > 0) & (terms < jnp.inf)
    return jnp.where(is_offset, jnp.sqrt(size / jnp.where(is_offset, diagonal, 1)), jnp.inf)
