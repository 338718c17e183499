"""What `fun` returns and where its gradient comes from."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.problem.imaginary import is_complex, real_part
from jaxglob.problem.layout import Layout, is_written_array
from jaxglob.problem.signature import Static

DIFFERENCE_POINTS = {"2-point": 1, "3-point": 2}
"""The extra points that each scheme evaluates for one variable."""


@dataclass(frozen=True)
class SumOfSquares:
    """Marks `fun` as returning residuals. The value is the sum of the squares of `vector(output, xp)`.

    `vector` gets NumPy or `jax.numpy` as `xp`, and must be hashable, since it is part of a program's key.
    If it changes the residuals, `vector.jacobian(residuals, theirs, xp)` gives its own Jacobian, for a user's `jac`.
    """

    fun: Callable[..., Any]
    vector: Callable[[Any, ModuleType], Any]

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


class Objective(NamedTuple):
    fun: Static
    jac: str | Static
    """One of the modes that the user can name, "returned" (by `fun`), or the user's gradient function."""
    has_aux: bool
    vector: Callable[[Any, ModuleType], Any] | None = None
    """For least squares, what makes one vector of the residuals."""
    is_differentiated: bool = True
    """False if neither the method nor a fit's errors need a derivative."""

    @classmethod
    def read(cls, fun: Any, jac: Any, has_aux: bool, on_host: bool) -> "Objective":
        fun, vector = (fun.fun, fun.vector) if isinstance(fun, SumOfSquares) else (fun, None)
        if not callable(fun):
            raise TypeError(f"fun must be a function of x that returns a scalar; got {fun!r:.80}.")
        if callable(jac):
            jac = Static(jac)
        elif jac is True:
            jac = "returned"
        elif jac is None or jac is False or jac == "auto":
            jac = "2-point" if on_host else "auto"
        elif jac not in ("reverse", "forward", *DIFFERENCE_POINTS):
            raise ValueError(
                f"Unknown jac {jac!r}. Choose 'auto', 'reverse', 'forward', '2-point', '3-point', a function, "
                "or True if fun returns (value, gradient)."
            )
        if on_host and jac in ("reverse", "forward"):
            raise ValueError(
                f"jac={jac!r} cannot differentiate a black box. Use '2-point', '3-point' or a function."
            )
        return cls(Static(fun), jac, bool(has_aux), vector)

    @property
    def difference_points(self) -> int:
        return DIFFERENCE_POINTS.get(self.jac, 0) if isinstance(self.jac, str) else 0

    def unpack(self, output: Any, xp: ModuleType) -> tuple[Any, Any, Any]:
        """The value (for least squares, the residuals), the gradient or None, and the aux or None.

        With both, the order is that of `jax.value_and_grad`: `((value, aux), gradient)`.
        """
        gradient = aux = None
        if self.jac == "returned":
            output, gradient = _pair(output, "jac=True", "(value, gradient)")
        if self.has_aux:
            output, aux = _pair(output, "has_aux=True", "(value, aux)")
        if self.vector is not None:
            return self.vector(output, xp), gradient, aux
        if xp is np and isinstance(output, float):
            return output, gradient, aux
        if output is None or isinstance(output, tuple | dict):
            raise TypeError(
                f"fun must return a scalar, but returned {type(output).__name__}. Pass has_aux=True for "
                "(value, aux), or jac=True for (value, gradient)."
            )
        value = xp.asarray(_as_float(output) if isinstance(output, numbers.Number) else output)
        if value.size != 1:
            raise ValueError(
                f"fun must return a scalar, but returned shape {value.shape}. Reduce it, as by a sum."
            )
        if value.dtype == object and hasattr(value.item(), "__float__"):
            value = xp.asarray(_as_float(value.item()))
        if value.dtype.kind in "OSU":
            raise TypeError(f"fun must return a real number, but returned {value.dtype}.")
        return (real_part(value, xp, "fun") if is_complex(value) else value).reshape(()), gradient, aux

    def value_in(self, output: Any) -> Any:
        """What `fun` returned, without its gradient and its aux."""
        for _ in range((self.jac == "returned") + self.has_aux):
            output = output[0]
        return output

    def residuals(self, output: Any, xp: ModuleType) -> Any:
        """For least squares, the pytree of residuals in what `fun` returned, as new arrays."""
        return jax.tree.map(xp.array, self.value_in(output), is_leaf=is_written_array)

    def residual_jacobian(self, given: Any, output: Any, layout: Layout, xp: ModuleType) -> Any:
        """The Jacobian of the residual vector, from the user's Jacobian of what `fun` returned as `output`."""
        assert self.vector is not None
        residuals = self.residuals(output, xp)
        leaves = jax.tree.leaves(residuals)
        rows, columns = sum(leaf.size for leaf in leaves), layout.number_count
        given = given.toarray() if hasattr(given, "toarray") else given
        if layout.structure.num_nodes > 1 and not hasattr(given, "shape"):
            parts = [xp.asarray(part).reshape(rows, -1) for part in layout.structure.flatten_up_to(given)]
            common = np.result_type(*(part.dtype for part in parts))
            given = xp.concatenate([part.astype(common) for part in parts], axis=1)
        matrix = xp.asarray(given)
        if matrix.size == rows * columns and (matrix.ndim != 2 or 1 in matrix.shape):
            matrix = matrix.reshape(rows, columns)
        if matrix.shape != (rows, columns):
            raise ValueError(
                f"jac must give a row for each of the {rows} residuals and a column for each of the "
                f"{columns} variables, but gave shape {matrix.shape}."
            )
        if layout.complex_leaves or is_complex([matrix, *leaves]):
            matrix = _real_jacobian(matrix, leaves, layout, xp)
        jacobian = getattr(self.vector, "jacobian", None)
        return matrix if jacobian is None else jacobian(residuals, matrix, xp)


def _real_jacobian(matrix: Any, residuals: list[Any], layout: Layout, xp: ModuleType) -> Any:
    """From dr/dz. A step in the imaginary part of z changes r by i dr/dz, or by its real part if r is real."""
    matrix = matrix.astype(np.result_type(matrix.dtype, np.complex64))[:, layout.numbers]
    matrix = xp.where(layout.imaginary[None], 1j * matrix, matrix)
    blocks = zip(xp.split(matrix, np.cumsum([leaf.size for leaf in residuals])[:-1]), residuals, strict=True)
    return xp.concatenate(
        [
            part
            for rows, leaf in blocks
            for part in ([rows.real, rows.imag] if is_complex(leaf) else [rows.real])
        ]
    )


def _as_float(number: Any) -> Any:
    """Python's integers, fractions and decimals can be beyond any dtype."""
    try:
        return number if isinstance(number, complex | np.generic) else float(number)
    except OverflowError:
        return math.inf


def flat_gradient(gradient: Any, layout: Layout, xp: ModuleType, dtype: Any) -> Any:
    """A gradient that the user computed, as a vector. A complex one is df/dx - i df/dy, as from `jax.grad`."""
    try:
        flat = layout.flatten(gradient, xp, dtype)
    except ValueError:
        flat = None
    if flat is None or flat.size != layout.size:
        raise ValueError(
            f"The gradient must be shaped like x: structure {layout.structure}, shapes {list(layout.shapes)}."
        )
    return xp.where(layout.imaginary, -flat, flat) if layout.complex_leaves else flat


def _pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {option}, fun must return the pair {form}.")
    return output[0], output[1]
