"""Moving the rows with fewest neighbours to the vacant sites with most, as in a dynamic lattice search.

It reads only the distances between rows, and evaluates nothing.
"""

from typing import Self

import numpy as np

from jaxglob.backend import Array, dot, namespace, put, repeat, select
from jaxglob.engine import random
from jaxglob.engine.protocol import Task
from jaxglob.methods.auto.effort import Claim
from jaxglob.methods.auto.moves.move import Move, has_points
from jaxglob.methods.auto.proposer import Starts, Turn, Width
from jaxglob.problem.row_table import distances

# Empirical. Distances are in spacings: the median distance from a row to its nearest neighbour.
TAKEN, TOUCHING, FELT = 0.8, 1.25, 1.35
SITES_A_ROW, MOST_SITES, SETTLING_STEPS = 4, 512, 5
MOST_MOVED, CHANCE = 4, 0.4
MOST_ROWS = 1000


class Vacancies(Move):
    @classmethod
    def applies(cls, task: Task, width: Width) -> bool:
        return has_points(task) and task.space.table.size <= MOST_ROWS

    @classmethod
    def claim(cls, task: Task) -> Claim:
        return Claim.of(task, 3, if_dear=2, delay=10, if_rough=0.25, generosity=0.5)

    def starts(self, turn: Turn) -> tuple[Self, Starts]:
        xp, space, x, places = turn.task.xp, turn.task.space, turn.findings.walker.point.x, len(turn.wanted)
        site_key, row_key, choice_key, count_key = random.split(turn.key, 4)
        rows = space.table.rows(x)
        apart = xp.where(xp.eye(len(rows), dtype=bool), np.inf, distances(rows, rows))
        spacing = xp.median(apart.min(axis=1))
        sites = spacing * _sites(site_key, rows / spacing)
        gaps = distances(sites, rows) / spacing

        neighbours = (apart < TOUCHING * spacing).sum(axis=1)
        loosest = (neighbours - _luck(row_key, (places, len(rows)), space.dtype)).argsort(axis=1)[
            :, :MOST_MOVED
        ]
        counts = 1 + MOST_MOVED * random.uniform(count_key, (places,), space.dtype) ** 2
        is_moved = np.arange(1, 1 + loosest.shape[1]) <= counts[:, None]
        touches = gaps < TOUCHING
        scores = touches.sum(axis=1) - (touches.T[loosest] & is_moved[..., None]).sum(axis=1)
        scores = xp.where(
            gaps.min(axis=1) > TAKEN, scores + _luck(choice_key, scores.shape, space.dtype), -np.inf
        )

        moved = xp.tile(rows, (places, 1, 1))
        for row, goes in zip(loosest.T, is_moved.T, strict=True):
            site = sites[scores.argmax(axis=1)]
            moved = select(goes, put(moved, (np.arange(places), row), site), moved)
            from_site = distances(site, sites) / spacing
            scores = xp.where(from_site < TAKEN, -np.inf, scores + (from_site < TOUCHING))
        return self, self.leading_to(turn, space.table.filled(xp.tile(x, (places, 1)), moved))


def _sites(key: Array, rows: Array) -> Array:
    """Points beside random rows, which settle until they are one spacing from the rows around them."""
    xp, count, (host_key, way_key) = (
        namespace(rows),
        min(SITES_A_ROW * len(rows), MOST_SITES),
        random.split(key),
    )
    ways = random.normal(way_key, (count, rows.shape[1]), rows.dtype)

    def settle(_: Array, sites: Array) -> Array:
        gaps = distances(sites, rows)
        pushes = xp.where(gaps < FELT, 1 / xp.maximum(gaps, 1e-3) - 1, 0)
        damping = xp.maximum((gaps < FELT).sum(axis=1, dtype=rows.dtype) / 2, 1)
        return sites + (pushes.sum(axis=1)[:, None] * sites - pushes @ rows) / damping[:, None]

    hosts = rows[random.integers(host_key, (count,), len(rows))]
    return repeat(xp, SETTLING_STEPS, settle, hosts + ways / xp.sqrt(dot(ways, ways))[:, None])


def _luck(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Gumbel's noise. The highest score with it is a draw from the softmax of the scores."""
    xp = namespace(key)
    return -CHANCE * xp.log(-xp.log(random.uniform(key, shape, dtype)))
