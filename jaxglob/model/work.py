"""The work of one operation, in array elements. The weights are empirical, from gradients and Jacobians on a CPU."""

import math

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxglob.model.equations import shape_of, size_of

STREAMED, CACHED = 4, 24
"""The multiplications of a product that cost as much as one element, if each number is used once, or many times."""
LIBRARY_CALL, MOST_INLINED = 80, 27
"""The work of a call for each matrix of a batch. XLA spares it for real products of so few multiplications."""

_FACTORISATIONS = {
    "cholesky": (1, 1 / 32),
    "lu": (1, 1 / 100),
    "qr": (6, 1 / 24),
    "geqrf": (4, 1 / 48),
    "householder_product": (2, 1 / 48),
    "eigh": (20, 1 / 16),
    "svd": (40, 1 / 12),
    "eig": (80, 1 / 2),
    "schur": (80, 1 / 2),
}
"""For a matrix of order n, the weights of n^2 and of n^3."""


def work_of(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    sizes = [size_of(atom) for atom in (*equation.invars, *equation.outvars)]
    largest = max(sizes, default=0)
    if name in ("dynamic_slice", "slice", "gather"):
        return sizes[-1]
    if name == "dynamic_update_slice" or name.startswith("scatter"):
        return max(sizes[1:-1])
    if not all(sizes):
        return largest
    if name == "dot_general":
        return _of_product(equation, sizes)
    if name == "conv_general_dilated":
        features = shape_of(equation.invars[1])[params["dimension_numbers"].rhs_spec[0]]
        return sizes[-1] * sizes[1] / features
    if name == "triangular_solve":
        return largest + sizes[1] * shape_of(equation.invars[0])[-1] / CACHED
    if name == "fft":
        return largest * (1 + math.log2(math.prod(params["fft_lengths"])) / 8)
    if name == "sort":
        return largest * (1 + 2 * math.log2(shape_of(equation.invars[0])[params["dimension"]]))
    if name in _FACTORISATIONS:
        return largest + _of_factorisation(shape_of(equation.invars[0]), *_FACTORISATIONS[name])
    return largest


def _of_product(equation: JaxprEqn, sizes: list[int]) -> float:
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    shape = shape_of(equation.invars[0])
    multiplications = sizes[-1] * math.prod(shape[axis] for axis in summed)
    work = max(min(multiplications, sum(sizes)) / STREAMED, multiplications / CACHED)
    matrices = math.prod(shape[axis] for axis in batched)
    if matrices == 1 or multiplications == max(sizes):  # One factor is a vector if no number is used twice.
        return work
    is_inlined = multiplications <= MOST_INLINED * matrices and not jnp.iscomplexobj(equation.outvars[0].aval)
    return work if is_inlined else work + LIBRARY_CALL * matrices


def _of_factorisation(shape: tuple[int, ...], for_square: float, for_cube: float) -> float:
    short, long = sorted(shape[-2:])
    return math.prod(shape[:-2]) * short**2 * (for_square + for_cube * long)
