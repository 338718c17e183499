"""The one order on points: the less violating first, and then the lower."""

import jax
import jax.numpy as jnp


def is_better(
    value: jax.Array, violation: jax.Array, other_value: jax.Array, other_violation: jax.Array
) -> jax.Array:
    return (violation < other_violation) | ((violation == other_violation) & (value < other_value))


def best_row(values: jax.Array, violations: jax.Array) -> jax.Array:
    if len(values) == 1:
        return jnp.int32(0)
    return jnp.argmin(jnp.where(violations == violations.min(), values, jnp.inf)).astype(jnp.int32)


def best_first(values: jax.Array, violations: jax.Array) -> jax.Array:
    """The row numbers in order."""
    return jnp.lexsort((values, violations)).astype(jnp.int32)
