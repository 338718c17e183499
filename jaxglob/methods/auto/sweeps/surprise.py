"""Scoring the places of a sweep without a Jacobian.

With nothing to solve for a phase, a fine sweep meets the true period at whatever phase it has. The value there may be
low, high or ordinary, but then some slope is not. So a place is scored by how far the value and the slopes lie from
what is usual along the sweep, as in Rao's score test.
"""

from typing import NamedTuple

from jaxglob.backend import Array, namespace, select
from jaxglob.engine.protocol import Reply, Task
from jaxglob.methods.auto.sweeps.reseating import FINE_BATCHES, ROWS, Reseating

# Empirical.
FADING = 0.1  # The weight of one batch in what is usual.
CLOSER = 1.5  # The first batches are so much finer, since the trend of a wide range hides its ripples.


class Usual(NamedTuple):
    """Running means of the value and each slope along a sweep, and of their distance from that mean."""

    mean: Array
    scatter: Array

    @classmethod
    def none(cls, task: Task) -> "Usual":
        zeros = task.xp.zeros(task.space.size + 1, task.space.dtype)
        return cls(zeros, zeros)


def swept(
    task: Task, reseating: Reseating, usual: Usual, reply: Reply, value: Array, depth: Array
) -> tuple[Reseating, Usual]:
    """After a batch of a sweep through a minimum of this `value` and `depth`."""
    xp, (usual, surprises) = task.xp, _surprises(task, reseating, usual, reply)
    x, values = reply.x[:, reseating.variable], xp.where(reply.sound, reply.value, 0)
    places, values = reseating.refined(task, reply, values, *_parabolas(x, values, reply.sound))
    heights = (values - value) / xp.where(depth > 0, depth, 1)
    is_fine = reseating.sweeps.batches[reseating.variable] >= FINE_BATCHES
    # In a fine sweep the scores lie between -1 and 0, unless the place is lower than the minimum itself.
    scores = xp.where(heights < 0, heights - 1, xp.where(is_fine, -surprises / (1 + surprises), heights))
    scores = xp.where(reply.sound & xp.isfinite(scores), scores, xp.inf)
    return reseating.swept(task, reply, places, scores, select(is_fine, 1.0, CLOSER)), usual


def _surprises(task: Task, reseating: Reseating, usual: Usual, reply: Reply) -> tuple[Usual, Array]:
    """What is usual with this batch in it, and each row's squared distance from that."""
    xp, is_first = task.xp, reseating.peaks.batches == 0
    is_read = xp.append(True, ~reseating.is_moved) & reply.sound[:, None]
    readings = xp.where(is_read, xp.column_stack([reply.value, reply.gradient]), usual.mean)
    weight = select(is_first, 1.0, 1 - (1 - FADING) ** (len(readings) // ROWS))
    mean = usual.mean + weight * (readings.mean(axis=0) - usual.mean)
    distances = abs(readings - select(is_first, mean, usual.mean))
    scatter = usual.scatter + weight * (distances.mean(axis=0) - usual.scatter)
    return Usual(mean, scatter), ((distances / xp.where(scatter > 0, scatter, 1)) ** 2).sum(axis=1)


def _parabolas(x: Array, values: Array, is_sound: Array) -> tuple[Array, Array]:
    """The slope and curvature at each point, from its neighbours' values. True slopes would promise too much."""
    xp, widths = namespace(x), x[1:] - x[:-1]
    secants, is_known = (values[1:] - values[:-1]) / widths, is_sound[1:] & is_sound[:-1] & (widths != 0)
    is_known, zero = is_known[1:] & is_known[:-1], xp.zeros(1, x.dtype)
    curvature = xp.where(is_known, 2 * (secants[1:] - secants[:-1]) / (widths[1:] + widths[:-1]), 0)
    slope = xp.where(is_known, secants[:-1] + curvature * widths[:-1] / 2, 0)
    return xp.concatenate([zero, slope, zero]), xp.concatenate([zero, curvature, zero])
