"""Making the rows symmetric about an axis, since the lowest arrangements of points often are.

A descent keeps the symmetry, and so searches a space that is several times smaller.
"""

from typing import Self

import numpy as np

from jaxglob.backend import Array, dot, matvec
from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.moves.move import Move, has_points
from jaxglob.methods.auto.proposer import Starts, Turn, Width

# Empirical.
ORDERS = np.array([2, 2, 3, 3, 4, 5, 5, 6], np.int32)
FLAW = 1e-4  # A perfect symmetry could hold the descent on a saddle.


class Symmetries(Move):
    """For a random plane through the centre of the rows and an order m, the rows nearest to the axis move onto it, and
    one sector of the others is repeated m times around it.
    """

    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return has_points(task)

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(task, 4, if_dear=0.5, delay=15, if_rough=0.25, generosity=0.5)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        xp, space, x, places = turn.task.xp, turn.task.space, turn.findings.walker.point.x, len(turn.wanted)
        table, (plane_key, order_key, axis_key, flaw_key) = space.table, random.split(turn.key, 4)
        centre = table.rows(x).mean(axis=0)
        rows = table.rows(x) - centre
        first, second = _planes(random.normal(plane_key, (2, places, table.width), space.dtype))
        in_plane = matvec(rows[None], first) + 1j * matvec(rows[None], second)
        along_axis = rows - _embedded(in_plane, first, second)

        order = xp.asarray(ORDERS)[random.integers(order_key, (places, 1), len(ORDERS))]
        on_axis = random.integers(axis_key, (places, 1), 2)
        if table.width > 2:
            on_axis = table.size % order + order * on_axis
        is_on_axis = abs(in_plane).argsort(axis=1).argsort(axis=1) < on_axis
        sources = xp.where(is_on_axis, -1, abs(xp.angle(in_plane))).argsort(axis=1)

        slots = xp.arange(table.size) - on_axis
        picked = xp.arange(places)[:, None], on_axis + xp.where(slots < 0, slots, slots // order)
        picked = picked[0], sources[picked]
        turned = xp.where(slots < 0, 0, in_plane[picked] * xp.exp(2j * np.pi * (slots % order) / order))
        symmetric = centre + along_axis[picked] + _embedded(turned, first, second)
        flaws = FLAW * space.length(x) * random.normal(flaw_key, (places, space.size), space.dtype)
        return self, self.leading_to(turn, table.filled(xp.tile(x, (places, 1)), symmetric) + flaws)


def _planes(vectors: Array) -> tuple[Array, Array]:
    """An orthonormal pair from each pair."""
    first = vectors[0] / dot(vectors[0], vectors[0])[:, None] ** 0.5
    second = vectors[1] - dot(vectors[1], first)[:, None] * first
    return first, second / dot(second, second)[:, None] ** 0.5


def _embedded(in_plane: Array, first: Array, second: Array) -> Array:
    return in_plane.real[..., None] * first[:, None] + in_plane.imag[..., None] * second[:, None]
