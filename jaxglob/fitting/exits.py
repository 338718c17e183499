"""How far the truth may lie from the bounds, inequalities and whole numbers that hold an estimate.

The errors first hold all of these. Then each is let go in turn, as far as the data allow, and the free variables
follow. That move is one more independent direction of the covariance.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxglob.fitting.covariance import constant, product, reciprocal, root_of, tangents, unit_rows
from jaxglob.fitting.roles import Role, is_free

FORCED = 4.0
"""The data force a limit if the minimum without it lies this many standard errors beyond."""
GIVES_WAY = 0.03
"""The weight of an upper bound among limits that are redundant, as those of the shares (1, 0, 0) are."""


class Exits(NamedTuple):
    """One for each variable, and then one for each constraint."""

    moves: Any
    """Columns that leave one limit by a unit and keep the others. They are zero where nothing holds."""
    below: Any
    above: Any
    """The room in the box."""
    is_integer: Any

    @classmethod
    def of(
        cls, box: Any, roles: Any, effects: Any, normals: Any, equality: np.ndarray, xp: ModuleType
    ) -> "Exits":
        """`effects` are inverse lengths of the variables, and `normals` has zeros for an inactive constraint."""
        x = box.x
        movable, endless = roles != int(Role.FIXED), xp.full(len(equality), np.inf, x.dtype)
        held = movable & ~is_free(roles)
        moves = xp.diag(held.astype(x.dtype))
        if len(equality):
            unit = constant(xp.where(reciprocal(effects, xp) > 0, reciprocal(effects, xp), 1), xp)
            normals = unit_rows(xp.where(movable[None] & xp.isfinite(normals), normals, 0) * unit[None], xp)
            weights = xp.where(roles == int(Role.AT_UPPER), GIVES_WAY, 1).astype(x.dtype)
            rounding = float(np.finfo(x.dtype).eps) ** 0.45
            moves = xp.linalg.pinv(xp.concatenate([moves * weights[None], normals]), rounding)
            moves = product(tangents(normals[equality], movable, xp), moves, xp)
            sizes = xp.concatenate([xp.where(held, weights / unit, 0), (~equality).astype(x.dtype)])
            moves = unit[:, None] * xp.where(xp.abs(moves) > rounding, moves, 0) * sizes[None]
        below, above = (xp.concatenate([room, endless]) for room in (x - box.lower, box.upper - x))
        return cls(moves, below, above, xp.pad(roles == int(Role.INTEGER), (0, len(equality))))

    def distances(self, stderr: Any, offsets: Any, force: Any, xp: ModuleType) -> Any:
        """The standard error along each exit, such that two of them reach as far as the data allow.

        Without its limit, the minimum would lie at `offsets`, with the error `stderr`. `force` is the size of that
        offset in normal deviates. Below `FORCED`, the line is close to half the 95% limit of the profile likelihood.
        """
        inside = xp.minimum(stderr * xp.maximum(1 - force / FORCED, 0), xp.maximum(self.below, self.above))
        # Over this span chi-square stays within 4 of its value at x. An integer is pinned if no other lies in it.
        half = root_of(offsets**2 + 4 * stderr**2, xp)
        reach = xp.maximum(
            xp.minimum(half + offsets, self.above + 0.5), xp.minimum(half - offsets, self.below + 0.5)
        )
        return xp.where(self.is_integer, xp.where(reach >= 1, reach / 2, 0), inside)
