"""The forms in which users write constraints, read into one: rows of c(x) <= 0 and c(x) = 0."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.problem.imaginary import as_pairs, is_complex, real_part
from jaxglob.problem.layout import array_module
from jaxglob.problem.signature import Static, as_args


@dataclass(frozen=True)
class Inequality:
    """The constraint `fun(x, *args) <= 0`.

    Args:
        fun: A function of the variables that returns a scalar or an array, or `jaxglob.blackbox(f)`.
        args: Its further arguments. It does not get those of the objective.

    Example:
        >>> import jaxglob
        >>> in_disc = jaxglob.Inequality(lambda x, radius: x @ x - radius**2, args=(2.0,))
        >>> result = jaxglob.minimize(lambda x: x[0], [0.0, 0.0], constraints=in_disc, method="multistart")
        >>> round(float(result.fun), 2)
        -2.0
    """

    fun: Callable[..., Any]
    args: Any = ()


@dataclass(frozen=True)
class Equality:
    """The constraint `fun(x, *args) == 0`, which holds to within `feasibility_tol`.

    Args:
        fun: A function of the variables that returns a scalar or an array, or `jaxglob.blackbox(f)`.
        args: Its further arguments. It does not get those of the objective.

    Example:
        >>> import jaxglob
        >>> on_line = jaxglob.Equality(lambda x: x.sum() - 1)
        >>> result = jaxglob.minimize(lambda x: x @ x, [0.0, 0.0], constraints=on_line, method="multistart")
        >>> round(float(result.fun), 2)
        0.5
    """

    fun: Callable[..., Any]
    args: Any = ()


class Form(NamedTuple):
    """The static half of `lower <= fun(x, *args) <= upper`: which of the limits bind, and how."""

    fun: Static
    has_lower: tuple[bool, ...]
    has_upper: tuple[bool, ...]
    is_equality: tuple[bool, ...]


class Data(NamedTuple):
    """Its other half, which can change without compiling."""

    args: tuple[Any, ...]
    lower: Any
    upper: Any


Constraint = Inequality | Equality | dict[str, Any]
"""SciPy's `LinearConstraint` and `NonlinearConstraint` are taken too."""


def listed(constraints: Any) -> Iterable[Any]:
    """From None, one constraint, or any collection of them."""
    if constraints is None:
        return ()
    return (
        constraints
        if hasattr(constraints, "__iter__") and not isinstance(constraints, dict)
        else [constraints]
    )


def read_constraints(constraints: Any) -> tuple[tuple[Form, ...], tuple[Data, ...]]:
    forms, data = [], []
    for constraint in listed(constraints):
        fun, args, lower, upper = _as_range(constraint)
        if not callable(fun):
            raise TypeError(f"A constraint needs a function of x; got {fun!r:.80}.")
        lower, upper = _read_limits(lower, upper)
        equal = lower == upper
        binding = (np.isfinite(lower) & ~equal, np.isfinite(upper), equal)
        forms.append(Form(Static(fun), *(tuple(mask.tolist()) for mask in binding)))
        data.append(Data(as_args(args), lower, upper))
    return tuple(forms), tuple(data)


def constraint_rows(
    forms: Sequence[Form], data: Sequence[Data], outputs: Sequence[Any], xp: ModuleType, dtype: Any
) -> tuple[Any, np.ndarray]:
    """The vector c(x) from what each function returned, and a static mask of its equalities."""
    rows, equalities = [xp.zeros(0, dtype)], [np.zeros(0, bool)]
    for form, (_, lower, upper), output in zip(forms, data, outputs, strict=True):
        values = _flat_values(output, xp, dtype)
        if len(form.is_equality) not in (1, values.size):
            raise ValueError(
                f"A constraint returns {values.size} values but has {len(form.is_equality)} limits."
            )
        has_lower, has_upper, is_equality = (np.broadcast_to(mask, values.shape) for mask in form[1:])
        rows += [
            (values - xp.asarray(upper, dtype))[has_upper],
            (xp.asarray(lower, dtype) - values)[has_lower],
        ]
        equalities += [is_equality[has_upper], is_equality[has_lower]]
    return xp.concatenate(rows), np.concatenate(equalities)


def _read_limits(lb: Any, ub: Any) -> tuple[np.ndarray, np.ndarray]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((lb, ub))):
        raise TypeError(
            "A constraint's lb and ub cannot be traced. Pass the limit in the args of jaxglob.Inequality "
            "or jaxglob.Equality."
        )
    lower, upper = np.asarray(lb, float).ravel(), np.asarray(ub, float).ravel()
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(f"A constraint has {lower.size} values of lb but {upper.size} of ub.")
    lower, upper = np.broadcast_arrays(lower, upper)
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(
            f"A constraint has lb = {lower} and ub = {upper}. They must satisfy lb <= ub and leave room for "
            "a finite value."
        )
    return lower, upper


def _flat_values(output: Any, xp: ModuleType, dtype: Any) -> Any:
    if output is None:
        raise TypeError("A constraint function returned None. It must return a scalar or an array.")
    leaves = [xp.asarray(leaf) for leaf in jax.tree.leaves(output)]
    for leaf in leaves:
        # True would be read as 1, and so a satisfied condition as a violated one.
        if leaf.dtype.kind == "b":
            raise TypeError(
                f"A constraint function returned {leaf.dtype} values. It must return real numbers that say "
                "by how much it holds: for a <= b, use jaxglob.Inequality and return a - b."
            )
    leaves = [real_part(leaf, xp, "A constraint", True) if is_complex(leaf) else leaf for leaf in leaves]
    return xp.concatenate([xp.zeros(0, dtype), *(leaf.astype(dtype).ravel() for leaf in leaves)])


def _as_range(constraint: Any) -> tuple[Any, Any, Any, Any]:
    """A constraint as `(fun, args, lower, upper)`."""
    if isinstance(constraint, Inequality):
        return constraint.fun, constraint.args, -np.inf, 0
    if isinstance(constraint, Equality):
        return constraint.fun, constraint.args, 0, 0
    if isinstance(constraint, dict):
        kind, unknown = str(constraint.get("type")).lower(), set(constraint) - {"type", "fun", "jac", "args"}
        if kind not in ("eq", "ineq") or "fun" not in constraint or unknown:
            raise ValueError(
                "A constraint dict needs 'type' ('eq' or 'ineq') and 'fun', and may have 'args' and 'jac'; "
                f"got {constraint!r:.120}."
            )
        args = constraint.get("args", ())
        return (
            constraint["fun"],
            tuple(args) if type(args) is list else args,
            0,
            0 if kind == "eq" else np.inf,
        )
    scipy = sys.modules.get("scipy.optimize")
    if scipy and isinstance(constraint, scipy.LinearConstraint | scipy.NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            raise ValueError(
                "keep_feasible is not supported: only bounds hold at every point. Leave it False."
            )
        if isinstance(constraint, scipy.NonlinearConstraint):
            return constraint.fun, (), constraint.lb, constraint.ub
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        return _linear, (np.asarray(matrix, float),), constraint.lb, constraint.ub
    raise TypeError(
        "A constraint must be jaxglob.Inequality(g) for g(x) <= 0, jaxglob.Equality(h), or SciPy's "
        f"LinearConstraint, NonlinearConstraint or dict; got {constraint!r:.80}."
    )


def _linear(x: Any, matrix: Any) -> Any:
    leaves = [as_pairs(leaf) if is_complex(leaf) else leaf for leaf in jax.tree.leaves(x)]
    xp = array_module(leaves)
    flat = xp.concatenate([leaf.ravel() for leaf in leaves])
    if matrix.shape[1] != flat.size:
        raise ValueError(f"A LinearConstraint has {matrix.shape[1]} columns for {flat.size} variables.")
    # Not a matrix product, which a GPU would round to TF32.
    return (matrix.astype(flat.dtype) * flat[None]).sum(axis=1)
