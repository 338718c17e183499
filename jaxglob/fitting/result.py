"""What a fit and `uncertainty` return. Pickles name this module, so it keeps its path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.engine.result import Result, Status, is_concrete, plain_data
from jaxglob.fitting import printing
from jaxglob.fitting.derived import Derived, propagate, without_carried
from jaxglob.fitting.losses import flat_residuals
from jaxglob.fitting.noise import quantile
from jaxglob.fitting.printing import variable_name
from jaxglob.fitting.roles import WORDS
from jaxglob.problem.layout import Layout
from jaxglob.problem.space import shortest

RIVAL_CONFIDENCE = 0.99
"""A minimum is a rival of the best unless the data reject it at this level."""

_FROM_SCIPY = {
    "cost": "SciPy's cost is fit.fun / 2, and its fun is fit.residuals.",
    "jac": "The errors are ready in fit.stderr and fit.covariance. For the Jacobian, use jax.jacfwd(fun)(fit.x).",
    "active_mask": "The printed fit and fit.to_dict()['notes'] name the variables that are at a bound.",
}


class Details(NamedTuple):
    """What `derived` and the printed fit need to know."""

    directions: Any
    """Columns: independent moves of one standard error, and where `is_null`, moves that the data do not feel."""
    is_null: Any
    unit: Any
    """The rise of `fun` that is a chi-square of 1."""
    rounding: Any
    """The `fun` of a fit that is exact but for rounding."""
    shifts: Any = None
    """Unused. The pickles of earlier releases have it."""
    widening: Any = None
    """For separate noise, the factor by which doubt of the levels has widened each error."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """The outcome of `least_squares`: a `Result` whose `fun` is the sum of squares, with error bars.

    Attributes:
        residuals: What the function returned at `x`, before any robust loss.
        covariance: The matrix over the flat variables, in the order of `jax.tree.leaves(x)`.
        stderr: The square roots of its diagonal, in the structure of `x`. It is 0 for a fixed variable, NaN for
            one that the data pin to a bound or a whole number, and infinite for one that they do not determine.
        dof: The degrees of freedom: the residuals less the free directions that the data determine.
        noise: The standard deviation of a residual: estimated, or 1 if it is "known". If it is "separate", one
            for each leaf, in the structure of the residuals.
        aic: Akaike's criterion, 2 k - 2 log L, for the Gaussian likelihood L and k parameters, estimated levels of
            noise among them. It is NaN for a robust loss.
        bic: Schwarz's criterion, k log m - 2 log L, for m residuals.
    """

    residuals: Any
    covariance: jax.Array
    stderr: Any
    dof: jax.Array
    _roles: jax.Array
    # A pickle from before these existed gets their defaults.
    noise: Any = None
    aic: Any = None
    bic: Any = None
    _details: Details | None = None
    _noise_model: str = field(default="common", metadata={"static": True})

    def derived(self, function: Callable[[Any], Any]) -> Derived:
        """The `value` and `stderr` of `function(x)`, each in the structure that it returns.

        The error is sqrt(g C g'), for the gradient g and the covariance C. It holds the variables that the data
        pin to a bound or a whole number, and is NaN if nothing else enters. It is infinite if the data do not
        determine the quantity, which they may do for a combination of unidentifiable variables.

        Args:
            function: A JAX function of the parameters that returns an array or any pytree.
        """
        if self._details is None:
            raise ValueError("This fit was saved by a jaxglob that had no derived quantities. Fit it again.")
        if np.ndim(self.status):
            return jax.vmap(lambda fit: fit.derived(function))(self)
        directions, is_null, *_ = self._details
        # A black box's fit is in float64 even where JAX is not.
        with jax.enable_x64(directions.dtype == np.float64 or jnp.result_type(float) == np.float64):
            found = propagate(function, self.x, self.stderr, self._roles, directions, is_null)
        is_numpy = isinstance(directions, np.ndarray)
        return jax.tree.map(lambda leaf: np.asarray(leaf) if is_numpy and is_concrete(leaf) else leaf, found)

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
        names = "residuals", "covariance", "stderr", "dof", "noise", "aic", "bic"
        fields = {name: getattr(self, name) for name in names}
        return super().to_dict() | plain_data(fields) | {"notes": _notes(self.stderr, self._roles)}

    def __repr__(self) -> str:
        if not is_concrete(self.status) or self.status.ndim:
            return self._shown({"stderr": self.stderr})
        more = {"dof": self.dof}
        if self.noise is not None and self._noise_model != "known":
            more["noise"] = jax.tree.map(lambda level: f"{level:.4g}", self.noise)
        summary = self._shown(more, without=("x", "njev", "nit", *(() if self.maxcv else ("maxcv",))))
        return "\n\n".join(filter(None, [summary, _table(self.x, self.stderr, self._roles), self._rivals()]))

    def _rivals(self) -> str:
        if self._details is None or np.isnan(self._details.unit):
            return ""
        layout, count = Layout.of(self.stderr), int(self.minima.count)
        errors = layout.flatten(self.stderr, np, float)
        leaves = layout.leaves(without_carried(self.minima.x, self.stderr))
        rows = np.hstack([np.asarray(leaf, float)[:count].reshape(count, -1) for leaf in leaves])
        if self._periods is not None:
            rows = rows[0] + shortest(rows - rows[0], np.asarray(self._periods, float))
        values, rounding = np.asarray(self.minima.fun, float)[:count], float(self._details.rounding)
        rise = np.where(
            values - values[0] > rounding + np.sqrt(rounding * values) / 16, values - values[0], 0
        )
        with np.errstate(all="ignore"):
            excess = np.where(rise > 0, rise / float(self._details.unit), 0)
        return printing.rivals(layout, rows, excess, errors, half_width(self, RIVAL_CONFIDENCE) ** 2)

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
    return layout.bare(layout.split(vector))


def half_width(fit: Fit, confidence: float) -> float:
    """Of an interval, in standard errors."""
    return quantile(confidence, math.inf if fit._noise_model == "known" else int(fit.dof))


def _notes(stderr: Any, roles: Any) -> Any:
    roles = np.asarray(roles)
    if roles.ndim > 1:
        stderr = jax.tree.map(np.asarray, stderr)
        return [_notes(jax.tree.map(lambda leaf, i=i: leaf[i], stderr), row) for i, row in enumerate(roles)]
    layout = Layout.of(stderr)
    return {variable_name(layout, i): WORDS[roles[i]][0] for i in np.flatnonzero(roles).tolist()}


def _table(x: Any, stderr: Any, roles: Any) -> str:
    layout = Layout.of(stderr)
    values, errors = (layout.flatten(tree, np, float) for tree in (without_carried(x, stderr), stderr))
    return printing.table(layout, values, errors, np.asarray(roles))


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
