"""The points that answer a query: its own, and those of finite differences."""

from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import Array, diagonal, matvec, namespace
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
    """For every row, whether it is wanted."""

    @property
    def per_point(self) -> int:
        return len(self.live) // len(self.x)

    def take(self, indices: Any) -> Any:
        if self.moved is None:
            return self.x[indices]
        xp, size = namespace(self.x), self.x.shape[1]
        point, offset = indices // self.per_point, indices % self.per_point - 1
        coordinate = self.moved.reshape(len(self.x), -1)[point, offset]
        is_moved = (xp.arange(size, dtype=offset.dtype)[None] == (offset % size)[:, None]) & (offset >= 0)[
            :, None
        ]
        return xp.where(is_moved, coordinate[:, None], self.x[point])

    def within(self, remaining: Array) -> "Rows":
        """With no more live rows than the budget has left."""
        return self._replace(live=self.live & (self.live.cumsum(dtype=np.int32) <= remaining))

    def at_points(self, outputs: Array) -> Array:
        """The outputs of the queried points themselves."""
        return outputs[:: self.per_point]

    def derivatives(self, outputs: Array) -> Array:
        """Difference quotients of shape (batch, m, n), from outputs of shape (rows, m)."""
        xp, (batch, count, size) = namespace(self.x), self.moved.shape
        grouped = outputs.reshape(batch, self.per_point, -1)
        rises = (grouped[:, 1:] - grouped[:, :1]).reshape(batch, count, size, -1)
        steps = (self.moved - self.x[:, None])[..., None]
        quotients = rises / xp.where(steps == 0, 1, steps)
        if count == 1:
            return quotients[:, 0].mT
        # The slope at x of the parabola through the three points, whether centred or one-sided.
        near, far = steps[:, 0], steps[:, 1]
        return ((quotients[:, 0] * far - quotients[:, 1] * near) / xp.where(far == near, 1, far - near)).mT


def with_differences(
    space: Space,
    x: Array,
    live: Array,
    difference_points: int,
    least_step: Array | None = None,
    is_known: Array | None = None,
    spans: Array | None = None,
    shares: Array | None = None,
) -> Rows:
    xp, moved = space.xp, moved_coordinates(space, x, difference_points, least_step, spans, shares)
    wanted = xp.concatenate([xp.ones(1, bool), xp.tile(space.continuous, difference_points)])
    live = live[:, None] & wanted
    if is_known is not None:
        live &= ~(is_known[:, None] & (xp.arange(len(wanted)) == 0))
    return Rows(x, moved, live.ravel())


def moved_coordinates(
    space: Space,
    x: Array,
    count: int,
    least_step: Array | None = None,
    spans: Array | None = None,
    share: Array | None = None,
) -> Array:
    """For each row and variable, the `count` nearby values at which to take a difference, inside the bounds."""
    xp = space.xp
    # The step balances truncation, on a tenth of the length, against the rounding of x. It has no unit of its own.
    whole = space.length(x) if share is None else share * space.length(x)
    length = 0.1 * whole
    if spans is not None:
        length = xp.minimum(length, spans)
    step = length * (space.eps * xp.maximum(xp.abs(x) / length, 1)) ** (1 / (count + 1))
    if least_step is not None:
        step = xp.maximum(step, least_step * whole)
    return stepped_coordinates(space, x, xp.maximum(step, 4 * space.eps * xp.abs(x)), count)


def stepped_coordinates(space: Space, x: Array, step: Array, count: int) -> Array:
    """As `moved_coordinates`, for these steps, which are shortened where the bounds have no room."""
    xp = space.xp
    step = xp.minimum(step, (space.upper - space.lower) / (2 * count))
    inward = xp.where(x + count * step <= space.upper, step, -step)
    if count == 1:
        steps = inward[:, None]
    else:
        centred = (space.lower <= x - step) & (x + step <= space.upper)
        steps = xp.stack([inward, xp.where(centred, -inward, 2 * inward)], axis=1)
    return xp.where(space.continuous, space.project(x[:, None] + steps), x[:, None])


def is_shortened(space: Space, lengths: Array) -> Array:
    """Which of a batch of lengths are shorter than the space would give anywhere, so that a search has cut them."""
    least = space.scale if space.ruler is None else space.ruler.least()
    # The margin allows for a length that was rounded differently in another program.
    return lengths < least / 2


def shares_of(space: Space, x: Array, lengths: Array) -> Array:
    """Shortened lengths as shares of the usual ones, and 1 for the others. Shares hold for logarithms too."""
    return space.xp.where(is_shortened(space, lengths), lengths / space.length(x), 1)


def spans_at(x: Array, value: Array, curvature: Array) -> Array:
    """For a fit, the length over which each variable that is mostly an offset changes the model. Else infinity.

    The size of the model is that of its median term, J_j x_j, or of the residuals. `curvature` is 2 J'J.
    """
    xp, stiffness = namespace(x), diagonal(curvature)
    terms = stiffness * x * x
    is_felt = terms > 0
    smaller = (is_felt[..., None, :] & (terms[..., None, :] < terms[..., None])).sum(axis=-1)
    median = xp.where(2 * smaller < is_felt.sum(axis=-1, keepdims=True), terms, 0).max(axis=-1)
    size = xp.maximum(median, 2 * value)[..., None]
    # Large terms that cancel, as those of a line over dates do, need long steps to tell them apart.
    stands_alone = 2 * matvec(curvature, x) * x > terms
    is_offset = stands_alone & (terms > OFFSET**2 * size) & (size > 0) & (terms < xp.inf)
    return xp.where(is_offset, xp.sqrt(size / xp.where(is_offset, stiffness, 1)), xp.inf)
