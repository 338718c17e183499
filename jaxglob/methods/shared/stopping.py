"""The option `patience`, which is None if it is left out, or zero in a solver that serves both cases."""

from typing import Any

import jax.numpy as jnp


def is_given(patience: Any) -> Any:
    return patience is not None and patience > 0


def factor_of(patience: Any) -> Any:
    return 1 if patience is None else jnp.where(patience > 0, patience, 1)
