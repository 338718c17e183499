"""The user's pytree of variables, and the flat vector that the methods see."""

import math
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.imaginary import as_pairs, from_pairs, is_complex
from jaxglob.problem.libraries.modules import Carried, carried_parts
from jaxglob.problem.libraries.rotations import has_rotations, with_unit_quaternions

NUMBERS = (int, float, complex, np.number)
_CONCRETE = frozenset((int, float, np.ndarray, np.float64, np.uint32))


def is_traced(values: Iterable[Any]) -> bool:
    # Testing for NumPy first is several times quicker than JAX's check.
    return any(type(value) not in _CONCRETE and isinstance(value, jax.core.Tracer) for value in values)


def array_module(values: Iterable[Any]) -> ModuleType:
    """NumPy for concrete values: it compiles nothing and is far quicker on small arrays."""
    return jnp if is_traced(values) else np


def is_written_array(node: Any) -> bool:
    """Whether `node` is a plain, possibly nested, list or tuple of numbers, which means an array."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(entry, NUMBERS) for entry in node):
        return True
    return all(is_written_array(row) and len(row) == len(node[0]) for row in node)


class Structure(NamedTuple):
    """Like a JAX tree definition, for a pytree whose leaves are not all plain real variables."""

    whole: Any
    carried: tuple[Carried | None, ...]
    """One entry a leaf of the whole: None for a variable."""
    complex_leaves: frozenset[int] = frozenset()
    """Numbered among the variables. Each is held as real, with a last axis for its two parts."""
    has_rotations: bool = False

    @property
    def num_nodes(self) -> int:
        return self.whole.num_nodes + len(self.complex_leaves)

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        given = iter(self.joined(leaves))
        tree = self.whole.unflatten(next(given) if part is None else part.value for part in self.carried)
        return with_unit_quaternions(tree) if self.has_rotations else tree

    def joined(self, leaves: Iterable[Any]) -> list[Any]:
        """What is no array only stands for a leaf, and is left alone."""
        return [
            from_pairs(leaf) if i in self.complex_leaves and hasattr(leaf, "shape") else leaf
            for i, leaf in enumerate(leaves)
        ]

    def flatten_up_to(self, tree: Any) -> list[Any]:
        pairs = zip(self.whole.flatten_up_to(tree), self.carried, strict=True)
        return [leaf for leaf, part in pairs if part is None]

    def __str__(self) -> str:
        return str(self.whole)


class Layout(NamedTuple):
    """The structure of the variables and the shape of each leaf, as a real array."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any, whole_numbers_vary: bool = False) -> "Layout":
        whole: Any
        leaves, whole = jax.tree.flatten(tree, is_leaf=is_written_array)
        if whole.num_nodes == 1:
            return cls._of_leaves(leaves, whole, (), False)
        carried = carried_parts(tree, is_written_array, whole_numbers_vary)
        return cls._of_leaves(leaves, whole, carried, has_rotations(tree))

    @classmethod
    def _of_leaves(cls, leaves: list[Any], whole: Any, carried: tuple[Any, ...], rotates: bool) -> "Layout":
        carried = carried or (None,) * len(leaves)
        leaves = [leaf for leaf, part in zip(leaves, carried, strict=True) if part is None]
        complex_leaves = frozenset(i for i, leaf in enumerate(leaves) if is_complex(leaf))
        is_plain = not (any(carried) or complex_leaves or rotates)
        return cls(
            whole if is_plain else Structure(whole, carried, complex_leaves, rotates),
            tuple(np.shape(leaf) + (2,) * (i in complex_leaves) for i, leaf in enumerate(leaves)),
        )

    def carrying(self, tree: Any, held: Collection[int]) -> "Layout":
        """The layout in which the leaves with these numbers keep the values that they have in `tree`."""
        structure = self.structure
        if not isinstance(structure, Structure):
            structure = Structure(structure, (None,) * len(self.shapes))
        leaves, carried = structure.whole.flatten_up_to(tree), list(structure.carried)
        places = [place for place, part in enumerate(carried) if part is None]
        for i in held:
            carried[places[i]] = Carried(leaves[places[i]])
        return self._of_leaves(leaves, structure.whole, tuple(carried), structure.has_rotations)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def complex_leaves(self) -> frozenset[int]:
        return getattr(self.structure, "complex_leaves", frozenset())

    @property
    def number_count(self) -> int:
        """How many numbers there are, if a complex one counts once."""
        return self.size - sum(math.prod(self.shapes[i]) // 2 for i in self.complex_leaves)

    @property
    def imaginary(self) -> np.ndarray:
        """Which entries of the flat vector are imaginary parts. Each follows its real part."""
        sizes = enumerate(map(math.prod, self.shapes))
        return np.concatenate([(np.arange(size) % 2 == 1) & (i in self.complex_leaves) for i, size in sizes])

    @property
    def numbers(self) -> np.ndarray:
        """For each entry of the flat vector, which of those numbers it belongs to."""
        return np.cumsum(~self.imaginary) - 1

    def leaves(self, tree: Any) -> list[Any]:
        """Those of a value like `x0` that are variables, with their `shapes`."""
        leaves = enumerate(self.structure.flatten_up_to(tree))
        return [as_pairs(leaf) if i in self.complex_leaves else leaf for i, leaf in leaves]

    def bare(self, leaves: Iterable[Any]) -> Any:
        """The pytree with these leaves for its variables, and None for what it only carries."""
        if not isinstance(self.structure, Structure):
            return self.structure.unflatten(leaves)
        given = iter(self.structure.joined(leaves))
        return self.structure.whole.unflatten(
            None if part else next(given) for part in self.structure.carried
        )

    def flatten(self, tree: Any, xp: ModuleType, dtype: Any) -> Any:
        return xp.concatenate([xp.asarray(leaf, dtype).ravel() for leaf in self.leaves(tree)])

    def split(self, vectors: Any) -> list[Any]:
        """The leaves from the last axis of `vectors`, keeping the axes before it."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(vectors[..., start:end].reshape(vectors.shape[:-1] + shape))
            start = end
        return leaves

    def unflatten(self, vectors: Any) -> Any:
        return self.structure.unflatten(self.split(vectors))

    def name(self, index: int) -> str:
        """How a user would write entry `index` of the flat vector, such as `x['rate'][2]` or `x[0].imag`."""
        paths = jax.tree.leaves_with_path(self.bare(range(len(self.shapes))))
        for (path, leaf), shape in zip(paths, self.shapes, strict=True):
            if index < math.prod(shape):
                steps = [f"[{i}]" for i in np.unravel_index(index, shape)]
                if leaf in self.complex_leaves:
                    steps[-1] = (".real", ".imag")[index % 2]
                return f"x{jax.tree_util.keystr(path)}{''.join(steps)}"
            index -= math.prod(shape)
        raise IndexError(index)
