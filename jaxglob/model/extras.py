"""What an aux holds besides numbers. It passes through the programs as a part of the aux's structure."""

import re
from typing import Any

import jax

from jaxglob.problem.signature import Static, is_number


@jax.tree_util.register_static
class _Extra(Static):
    __slots__ = ()


def packed(aux: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if is_number(leaf) else _extra(leaf), aux)


def unpacked(aux: Any) -> Any:
    def is_extra(node: Any) -> bool:
        return isinstance(node, _Extra)

    return jax.tree.map(lambda leaf: leaf.value if is_extra(leaf) else leaf, aux, is_leaf=is_extra)


def _extra(leaf: Any) -> _Extra:
    # It is the same at every point, so it cannot hold the best point's numbers, even as text.
    if re.search(r"Trace[rd][<(]", repr((leaf, getattr(leaf, "__dict__", None)))):
        raise TypeError(
            f"aux holds a {type(leaf).__name__} that was made from traced values. Return the arrays themselves, "
            "in a dict or another pytree, or wrap the function as jaxglob.blackbox(f)."
        )
    return _Extra(leaf)
