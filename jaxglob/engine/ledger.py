"""The engine's record of a run: counts, the best point and the history, all in the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxglob.engine.archive import are_same
from jaxglob.engine.arrays import lowest_row, total
from jaxglob.engine.large import if_needed
from jaxglob.engine.protocol import Task, select
from jaxglob.engine.ranking import best_row, is_better
from jaxglob.engine.rounding import TIE, displaces_fit
from jaxglob.engine.rows import Rows, spans_at
from jaxglob.engine.trend import MANY, Trend, distance_beyond
from jaxglob.tracing.model import Outputs

# A new row opens each time nfev has grown by an eighth, so this many cover any int32 budget.
HISTORY_ROWS = 176


class Ledger(NamedTuple):
    nfev: jax.Array
    njev: jax.Array
    x: jax.Array
    value: jax.Array
    maxcv: jax.Array
    aux: Any
    history_nfev: jax.Array
    history_value: jax.Array
    history_row: jax.Array
    """The row that improvements overwrite, until nfev passes `history_closes`."""
    history_closes: jax.Array
    trend: Trend
    hints: Any
    """What the best point tells of the size of the variables."""
    spans: Any = None
    """For a fit by differences, what the best point tells of the longest useful step."""

    @classmethod
    def open(cls, task: Task, aux_shapes: Any) -> "Ledger":
        space, zero = task.space, jnp.int32(0)
        infinity = jnp.asarray(jnp.inf, space.dtype)
        return cls(
            nfev=zero,
            njev=zero,
            x=space.from_unit(jnp.zeros_like(space.lower)) if space.x0 is None else space.x0,
            value=infinity,
            maxcv=infinity if task.constrained else jnp.zeros_like(infinity),
            aux=jax.tree.map(jnp.zeros_like, aux_shapes),
            history_nfev=jnp.zeros(HISTORY_ROWS, jnp.int32),
            history_value=jnp.full(HISTORY_ROWS, infinity),
            history_row=jnp.int32(-1),
            history_closes=zero,
            trend=Trend.open(space),
            hints=space.hints,
            spans=jnp.full(space.size, infinity) if task.least_squares and task.gradient_cost > 1 else None,
        )

    def record(
        self, task: Task, rows: Rows, outputs: Outputs, maxcv: jax.Array, target: jax.Array
    ) -> "Ledger":
        """Count a batch, whose bad and idle rows have infinite values, and keep its best point."""
        values, best_violation = outputs.value, violation(task, self.value, self.maxcv)
        if task.constrained:
            # Constraints that are NaN rank just above a bad value.
            violations = violation(task, values, jnp.minimum(maxcv, jnp.finfo(maxcv.dtype).max))
            row = best_row(values, violations)
            improved = is_better(values[row], violations[row], self.value, best_violation)
            feasible = violations[row] == 0
        else:
            row = lowest_row(values)
            improved, feasible = values[row] < self.value, jnp.bool_(True)
        x = rows.take(row[None])[0]
        found = self._replace(
            x=x,
            value=values[row],
            maxcv=maxcv[row],
            aux=jax.tree.map(lambda a: a[row], outputs.aux),
        )
        curvature = None if outputs.curvature is None else outputs.curvature[row // rows.per_point]
        if self.spans is not None and curvature is not None:
            found = found._replace(spans=spans_at(x, found.value, curvature))
        if task.space.x0 is not None:
            may_tie = task.space.has_x0 & feasible & (best_violation == 0) & ~(found.value <= target)
            improved = jnp.where(may_tie, self._yields_to(task, found, curvature), improved)
        distance = if_needed(
            task, lambda: improved & task.space.is_open(), lambda: distance_beyond(task.space, x)
        )
        trend = self.trend.moved_to(task.space, distance, jnp.where(feasible, values[row], jnp.inf))
        ledger = select(improved, found._replace(trend=trend), self)

        first = select(self.value < jnp.inf, (self.value, self.maxcv), (found.value, found.maxcv))
        is_finite = values < jnp.inf
        # Difference points are too near to count as further points.
        repeats = jnp.maximum(total(rows.at_points(is_finite)) - (self.value == jnp.inf).astype(jnp.int32), 0)
        trend = ledger.trend.saw(is_finite & ((values != first[0]) | (maxcv != first[1])), repeats)
        nfev, is_valued = self.nfev + total(rows.live), ledger.value < jnp.inf

        def hints() -> Any:
            # Until there is a value, a guess of the best point stands only if it is the user's.
            best = jnp.where(task.space.has_x0 | is_valued, ledger.x, jnp.inf)
            return task.space.given(best, trend.is_flat | (~is_valued & (nfev >= MANY))).hints

        ledger = ledger._replace(nfev=nfev, trend=trend, hints=if_needed(task, task.space.takes_hints, hints))
        return ledger._note(improved & feasible)

    def _yields_to(self, task: Task, other: "Ledger", curvature: Any) -> jax.Array:
        """Whether the other's point is better. The minimum found from x0 keeps a tie with its mirror image."""
        space = task.space
        if task.least_squares:
            return displaces_fit(space, other.x, other.value, curvature, self.x, self.value)
        is_lower = other.value < self.value
        is_clear = other.value < self.value - TIE * space.eps * jnp.abs(self.value)
        is_same = if_needed(task, lambda: is_lower & ~is_clear, lambda: are_same(space, other.x, self.x))
        return jnp.where(is_same, is_lower, is_clear)

    def _note(self, improved: jax.Array) -> "Ledger":
        opens = improved & (self.nfev > self.history_closes)
        row = self.history_row + opens.astype(jnp.int32)

        def written(column: jax.Array, entry: jax.Array) -> jax.Array:
            entry = jnp.where(
                improved, entry, lax.dynamic_index_in_dim(column, row, allow_negative_indices=False)
            )
            return lax.dynamic_update_slice(column, entry, (row,), allow_negative_indices=False)

        return self._replace(
            history_nfev=written(self.history_nfev, self.nfev),
            history_value=written(self.history_value, self.value),
            history_row=row,
            history_closes=jnp.where(opens, self.nfev + self.nfev // 8, self.history_closes),
        )


def violation(task: Task, value: jax.Array, maxcv: jax.Array) -> jax.Array:
    """What points are ranked by first: zero within the tolerance, and infinite for a bad value."""
    return jnp.where(value < jnp.inf, jnp.where(maxcv <= task.tolerance, 0, maxcv), jnp.inf)
