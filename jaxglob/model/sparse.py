"""Letting SciPy's sparse matrices meet JAX's arrays, as JAX's own sparse arrays."""

import sys
from typing import Any

import jax
import numpy as np

from jaxglob.problem.libraries.proxies import Labelled


class Sparse(Labelled):
    """It becomes a `BCOO` beside a JAX array, and is SciPy's matrix everywhere else."""

    def __jax_array__(self) -> Any:
        from jax.experimental.sparse import BCOO  # It is slow to import.

        entries = self._value.tocoo()
        parts: Any = entries.data, np.column_stack(entries.coords)
        return BCOO(parts, shape=entries.shape)

    def dot(self, other: Any) -> Any:
        return self @ other

    def __mul__(self, other: Any) -> Any:
        self._refuse_ambiguous_product(other)
        return super().__mul__(other)  # type: ignore[misc]

    def __rmul__(self, other: Any) -> Any:
        self._refuse_ambiguous_product(other)
        return super().__rmul__(other)  # type: ignore[misc]

    def _refuse_ambiguous_product(self, other: Any) -> None:
        if isinstance(other, jax.Array) and isinstance(self._value, sys.modules["scipy.sparse"].spmatrix):
            raise TypeError(
                f"* is the matrix product for a {type(self._value).__name__}, but not for JAX. Pass "
                "scipy.sparse.csr_array(matrix), and write @ for the matrix product."
            )

    @staticmethod
    def wrapped(value: Any) -> Any:
        """`value`, behind a `Sparse` if it is a sparse matrix or a method of one."""
        scipy = sys.modules.get("scipy.sparse")
        is_sparse = scipy is not None and scipy.issparse(getattr(value, "__self__", value))
        return Sparse(value) if is_sparse else Labelled.wrapped(value)


# A jitted function gets the array of JAX's.
jax.tree_util.register_pytree_node(
    Sparse, lambda each: ([each.__jax_array__()], None), lambda _, held: held[0]
)
