"""A move that the user wrote, as a function of flat points in either namespace."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.backend import Array, namespace
from jaxglob.model.context import precision
from jaxglob.problem.layout import Layout
from jaxglob.problem.logarithms import Coordinates


class UsersMove(NamedTuple):
    function: Callable[[jax.Array, Any], Any]
    layout: Layout

    def joined(self, coordinates: Coordinates) -> Callable[[Array, Array], Array]:
        """From a batch of keys and one point of the method to a batch of such points."""
        program = jax.jit(jax.vmap(self._flat, in_axes=(0, None)))

        def move(keys: Array, point: Array) -> Array:
            xp, x = namespace(point), coordinates.to_user(point)
            with precision(x.dtype):
                moved = xp.asarray(program(keys, x))
            return coordinates.to_search(coordinates.user.project(moved))

        return move

    def check(self, dtype: np.dtype) -> None:
        """Its faults then show at the call, and not in mid-search."""
        with precision(dtype):
            shape = functools.partial(jax.ShapeDtypeStruct, (self.layout.size,))
            jax.eval_shape(self._flat, np.zeros(2, np.uint32), shape(dtype))

    def _flat(self, words: jax.Array, x: jax.Array) -> jax.Array:
        before = self.layout.unflatten(x)
        after = self.function(jax.random.wrap_key_data(words, impl="threefry2x32"), before)
        given, wanted = (jax.tree.map(np.shape, each) for each in (after, before))
        if jax.tree.flatten(given) != jax.tree.flatten(wanted):
            name = getattr(self.function, "__name__", type(self.function).__name__)
            raise ValueError(
                f"The move {name} must return a new x, with the shapes {wanted}; got {given!r:.200}."
            )
        return self.layout.flatten(after, jnp, x.dtype)
