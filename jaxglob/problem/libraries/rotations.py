"""JAX's `Rotation` as a variable. It stretches what it turns unless its quaternion has length 1."""

import sys
from typing import Any

import jax
import numpy as np


def has_rotations(tree: Any) -> bool:
    return any(map(_is_rotation, jax.tree.leaves(tree, _is_rotation)))


def with_unit_quaternions(tree: Any) -> Any:
    def scaled(node: Any) -> Any:
        if not _is_rotation(node):
            return node
        with np.errstate(invalid="ignore", over="ignore"):
            return type(node)(node.quat / (node.quat**2).sum(axis=-1, keepdims=True) ** 0.5)

    return jax.tree.map(scaled, tree, is_leaf=_is_rotation)


def _is_rotation(node: Any) -> bool:
    # Whoever holds one has imported its module.
    module = sys.modules.get("jax.scipy.spatial.transform")
    return module is not None and isinstance(node, module.Rotation)
