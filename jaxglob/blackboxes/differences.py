"""The derivatives of a black box that is a sum of squares, from the differences of its residuals."""

from typing import Any

import numpy as np

from jaxglob.checkpoint.storage import Arrays
from jaxglob.engine.rows import Rows
from jaxglob.model.model import normal_equations


class Differences:
    """Keeps the residuals of a queried point and of its difference points, until all of them are known."""

    def __init__(self) -> None:
        self._kept: dict[int, np.ndarray] = {}

    def add(self, rows: Rows, row: int, residuals: np.ndarray | None) -> tuple[Any, ...] | None:
        """If this completes a point that has no bad row, `(point, gradient, curvature)`. None marks a bad row."""
        self._kept[row] = np.zeros(0) if residuals is None else residuals
        point = row // rows.per_point
        first = point * rows.per_point
        offsets = rows.live[first : first + rows.per_point].nonzero()[0].tolist()
        if any(first + offset not in self._kept for offset in reversed(offsets)):
            return None
        found = [self._kept.pop(first + offset) for offset in offsets]
        sizes = {len(each) for each in found}
        if 0 in sizes or offsets[0] != 0:
            return None
        if len(sizes) > 1:
            raise ValueError(
                f"fun gave {min(sizes)} residuals at one point and {max(sizes)} at another. It must give the "
                "same number everywhere."
            )
        table = np.tile(found[0], (rows.per_point, 1))
        table[offsets] = found
        own = Rows(rows.x[[point]], rows.moved[[point]], rows.live[: rows.per_point])
        with np.errstate(all="ignore"):
            return point, *normal_equations(found[0], own.derivatives(table)[0])

    def snapshot(self) -> Arrays:
        return {f"residuals.{row}": residuals for row, residuals in self._kept.items()}

    def restore(self, arrays: Arrays) -> None:
        names = [name for name in arrays if name.startswith("residuals.")]
        self._kept = {int(name.removeprefix("residuals.")): arrays[name] for name in names}
