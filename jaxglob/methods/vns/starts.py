"""The points from which the initialisation searches."""

import numpy as np

from jaxglob.backend import Array
from jaxglob.engine import random
from jaxglob.problem.space import Space


def draw_starts(space: Space, key: Array, count: int, failed_rounds: Array) -> Array:
    """The user's, and then even draws as in the paper, except in a box that is far too wide for those."""
    numbers = failed_rounds * count + space.xp.arange(count, dtype=np.int32)
    unit = random.low_discrepancy(key, numbers, space.size, space.dtype)
    x = space.xp.where(space.generous, space.spread(unit, numbers), space.from_unit(unit))
    return space.with_starts(x, numbers)
