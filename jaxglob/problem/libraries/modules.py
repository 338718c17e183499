"""Equinox and Flax modules as variables: their floats vary, and the rest is carried along."""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.signature import Static


class Carried(Static):
    """A leaf that is no variable."""

    __slots__ = ()


def carried_parts(
    tree: Any, is_leaf: Callable[[Any], bool], whole_numbers_vary: bool
) -> tuple[Carried | None, ...]:
    """For each leaf, None if it is a variable. Where the tree holds no module, there may be no entries."""
    if not (kinds := _module_classes()):
        return ()

    def walk(node: Any, in_module: bool, is_declared_real: bool) -> Iterator[Carried | None]:
        structure: Any
        children, structure = jax.tree.flatten_with_path(
            node, lambda child: child is not node or is_leaf(child)
        )
        if structure.num_nodes == structure.num_leaves == 1:
            kind = _kind(node)
            is_variable = kind == "f" or (kind == "i" and is_declared_real)
            yield None if is_variable or not in_module else Carried(node)
            return
        for (key,), child in children:
            is_real = _is_declared_real(node, getattr(key, "name", ""), child, only_numbers)
            yield from walk(child, in_module or isinstance(node, kinds), is_real)

    if not modules_in(tree):
        return ()
    only_numbers = all(map(_kind, jax.tree.leaves(tree, is_leaf)))
    parts = tuple(walk(tree, False, False))
    return () if only_numbers and (whole_numbers_vary or all(parts)) else parts


def modules_in(tree: Any) -> list[Any]:
    return _nodes_of(_module_classes(), tree)


def flax_state_in(tree: Any) -> list[Any]:
    """What Flax itself does not train, such as running statistics."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return []
    return [node for node in _nodes_of(nnx.Variable, modules_in(tree)) if not isinstance(node, nnx.Param)]


def _module_classes() -> tuple[type, ...]:
    # Whoever holds a module has imported its library.
    return tuple(sys.modules[name].Module for name in ("equinox", "flax.nnx") if name in sys.modules)


def _nodes_of(kinds: Any, tree: Any) -> list[Any]:
    return [
        node
        for node in jax.tree.leaves(tree, lambda node: isinstance(node, kinds))
        if isinstance(node, kinds)
    ]


def _kind(leaf: Any) -> str:
    """The letter f for floats and complex numbers, i for whole numbers, and none for all else."""
    if isinstance(leaf, list | tuple):
        return min(map(_kind, leaf))
    if isinstance(leaf, int | float | complex) and not isinstance(leaf, bool):
        return "i" if isinstance(leaf, int) else "f"
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return ""
    return "f" if jnp.issubdtype(leaf.dtype, jnp.inexact) else "i" * jnp.issubdtype(leaf.dtype, jnp.integer)


def _is_declared_real(owner: Any, name: str, value: Any, only_numbers: bool) -> bool:
    """Whether a whole number in a field, as in `rate=1`, stands for a float, to judge by the annotation."""
    field = getattr(owner, "__dataclass_fields__", {}).get(name)
    if field is None:
        return False
    declared = str(field.type).lower()
    if "float" in declared:
        return True
    return (
        isinstance(value, int)
        and not re.search(r"\bu?int", declared)
        and (only_numbers or "array" in declared)
    )
