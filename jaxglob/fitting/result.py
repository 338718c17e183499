"""What a fit and `uncertainty` return. Pickles name this module, so it keeps its path."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxglob.engine.result import Result, Status, is_concrete, plain_data
from jaxglob.fitting.losses import flat_residuals
from jaxglob.fitting.roles import WORDS, Role
from jaxglob.problem.layout import Layout

MOST_ROWS = 40
"""A longer table shows its first rows and those with a note."""

_FROM_SCIPY = {
    "cost": "SciPy's cost is fit.fun / 2, and its fun is fit.residuals.",
    "jac": "The errors are ready in fit.stderr and fit.covariance. For the Jacobian, use jax.jacfwd(fun)(fit.x).",
    "active_mask": "The printed fit and fit.to_dict()['notes'] name the variables that are at a bound.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """The outcome of `least_squares`: a `Result` whose `fun` is the sum of squares, with error bars.

    Attributes:
        residuals: What the function returned at `x`, before any robust loss.
        covariance: The matrix over the flat variables, in the order of `jax.tree.leaves(x)`.
        stderr: The square roots of its diagonal, in the structure of `x`. It is 0 for a fixed variable, NaN for
            one at a bound or an integer, and infinite for one that the data do not determine.
        dof: The degrees of freedom: the residuals less the free directions that the data determine.
    """

    residuals: Any
    covariance: jax.Array
    stderr: Any
    dof: jax.Array
    _roles: jax.Array

    @property
    def message(self) -> Any:
        """The status in words, or an array of them for a batch. It is not available inside `jit`."""
        messages, status = np.array(super().message, object), np.asarray(self.status)
        for member in map(tuple, np.argwhere(status == Status.NO_FINITE_VALUE)):
            residuals = jax.tree.map(lambda leaf, member=member: np.asarray(leaf)[member], self.residuals)
            messages[member] = _bad_data(residuals) or messages[member]
        return messages.item() if status.ndim == 0 else messages.astype(str)

    def to_dict(self) -> dict[str, Any]:
        """As `Result.to_dict`, with the fields of a fit, and `notes` by the name of each variable that has one."""
        fields = {name: getattr(self, name) for name in ("residuals", "covariance", "stderr", "dof")}
        return super().to_dict() | plain_data(fields) | {"notes": _notes(self.stderr, self._roles)}

    def __repr__(self) -> str:
        if not is_concrete(self.status) or self.status.ndim:
            return self._shown({"stderr": self.stderr})
        summary = self._shown(
            {"dof": self.dof}, without=("x", "njev", "nit", *(() if self.maxcv else ("maxcv",)))
        )
        return f"{summary}\n\n{_table(self.x, self.stderr, self._roles)}"

    if not TYPE_CHECKING:  # A type checker would accept any name.

        def __getattr__(self, name: str) -> Any:
            message = f"A Fit has no attribute {name!r}. {_FROM_SCIPY.get(name, '')}"
            raise AttributeError(message.rstrip(), name=name, obj=self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """The outcome of `uncertainty`. `covariance` and `stderr` are as in the result of `least_squares`."""

    x: Any
    covariance: jax.Array
    stderr: Any
    _roles: jax.Array

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None for NaN and infinity, and `notes` by the name of each variable."""
        fields = {"x": self.x, "covariance": self.covariance, "stderr": self.stderr}
        return plain_data(fields) | {"notes": _notes(self.stderr, self._roles)}

    def __repr__(self) -> str:
        if not is_concrete(self._roles) or self._roles.ndim > 1:
            return f"Uncertainty(x={self.x!r}, stderr={self.stderr!r})"
        return _table(self.x, self.stderr, self._roles)


def per_variable(layout: Layout, vector: Any) -> Any:
    """`vector` in the structure of the variables, with None for what a module only carries."""
    return layout.bare(layout.leaves(layout.unflatten(vector)))


def variable_name(layout: Layout, index: int) -> str:
    """`rate[2]` for `x['rate'][2]`, and `layer.width` for `x['layer']['width']`."""
    name = layout.name(index).replace("['", ".").replace("']", "")
    return name.removeprefix("x.")


def _notes(stderr: Any, roles: Any) -> Any:
    roles = np.asarray(roles)
    if roles.ndim > 1:
        stderr = jax.tree.map(np.asarray, stderr)
        return [_notes(jax.tree.map(lambda leaf, i=i: leaf[i], stderr), row) for i, row in enumerate(roles)]
    layout = Layout.of(stderr)
    return {variable_name(layout, i): WORDS[roles[i]][0] for i in np.flatnonzero(roles).tolist()}


def _table(x: Any, stderr: Any, roles: Any) -> str:
    layout, roles = Layout.of(stderr), np.asarray(roles)
    # Where a module carries a leaf that is no variable, its error is None.
    x = jax.tree.map(
        lambda error, leaf: None if error is None else leaf, stderr, x, is_leaf=lambda e: e is None
    )
    values, errors = (layout.flatten(tree, np, float) for tree in (x, stderr))
    shown = np.sort(np.argsort(roles == Role.FREE, kind="stable")[:MOST_ROWS]).tolist()
    rows = [("name", "value", "stderr", "")] + [
        (
            variable_name(layout, i),
            _digits(values[i], errors[i]),
            f"{errors[i]:#.3g}".rstrip("."),
            WORDS[roles[i]][0],
        )
        for i in shown
    ]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    lines = [
        f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {note}".rstrip() for a, b, c, note in rows
    ]
    if len(shown) < layout.size:
        lines.append(f"and {layout.size - len(shown)} more")
    explained = [f"{note}: {text}" for note, text in (WORDS[role] for role in np.unique(roles)) if text]
    return "\n".join([*lines, *([""] if explained else []), *explained])


def _digits(value: float, error: float) -> str:
    """Six digits, or as many as reach the second digit of the error."""
    ratio = abs(value) / error if 0 < error < math.inf else 1
    return f"{value:.{min(max(6, math.ceil(math.log10(min(max(ratio, 1), 1e20))) + 2), 12)}g}"


def _bad_data(residuals: Any) -> str:
    if residuals is None:
        return ""
    flat = flat_residuals(residuals, np)
    bad = np.flatnonzero(~np.isfinite(flat))
    if not bad.size:
        return ""
    places = ", ".join(map(str, bad[:5])) + (", ..." if bad.size > 5 else "")
    return (
        f"No point had finite residuals. At x, {bad.size} of {flat.size} are NaN or infinite (at {places}). The usual "
        "cause is NaN in the data, or a sigma of 0: drop those points. Otherwise start where the model is finite."
    )
