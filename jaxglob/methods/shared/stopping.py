"""What the default method and its form for fits share: their options, and when their searches are evidence enough."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxglob.engine.options import option
from jaxglob.engine.protocol import Method
from jaxglob.engine.tally import Tally

DOUBT_IF_COSTLY = 2
"""Empirical. See `Tally.has_tried`."""


class SelfStopping(Method):
    """`patience` is None if it is left out, or zero in a solver that serves both cases."""

    lanes: int | None = option(default=None, static=True, at_least=1)
    patience: float | None = option(default=None, above=0)

    def stops_within_budget(self) -> jax.Array | bool:
        return self.patience is not None and self.patience > 0

    def searches_starts(self) -> bool:
        return True

    def _factor(self) -> Any:
        return 1 if self.patience is None else jnp.where(self.patience > 0, self.patience, 1)

    def _with_any_patience(self) -> Method:
        return self.unchecked(patience=self.patience or 0.0)


def has_tried_enough(tally: Tally, least: jax.Array | float, doubt: float, is_costly: jax.Array) -> jax.Array:
    """Each search that missed calls for more of them, though for fewer where they are costly."""
    return tally.has_tried(least, jnp.where(is_costly, DOUBT_IF_COSTLY, doubt).astype(tally.floor.dtype))
