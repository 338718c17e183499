"""Plain HiCS in O(d) a simplex in place of O(d^2), for a function that is made of sums over the variables.

Vertex j shares its early coordinates with all later vertices and is zero beyond j + 3. Only a band before j is
its own, and what sets it apart there halves, on average, every two coordinates. So running sums and that band
rank the vertices, and only five are evaluated. The moves, rotations and radii are those of `HiCS`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob import HiCS
from jaxglob.backend import select, when
from jaxglob.engine.options import option
from jaxglob.engine.protocol import Evaluate, Query, Reply, Stage, Task
from jaxglob.methods.hics.simplex import Simplex
from jaxglob.methods.hics.state import MOVE, State
from jaxglob.problem.space import Space

ROTATED_BAND, UNROTATED_BAND = 64, 4
EVALUATED = 5


class Sums(NamedTuple):
    terms: Callable[[jax.Array, jax.Array], tuple[jax.Array, ...]]
    """What each variable adds to each sum, given its value and whether it is the last."""
    rank: Callable[..., jax.Array]
    """A number that rises with the function, given the dimension and the sums."""


class Shortcut(HiCS):
    """Use it in float64 with `accelerate=False` and `loop="compiled"`. Each simplex counts as `EVALUATED` in `nfev`."""

    sums: Any = option(default=None, static=True)

    def stages(self, task: Task) -> Sequence[Stage]:
        start, move, _ = super().stages(task)
        return start, move, Evaluate(self.ask_best, self.tell_best)

    def ask_best(self, task: Task, state: State) -> tuple[State, Query]:
        """The best of the inner vertices, and the four that lie in the end planes."""
        best = jax.lax.cond(
            state.simplices == 1,
            lambda: _best_inner_vertex(self.sums, state, UNROTATED_BAND),
            lambda: _best_inner_vertex(self.sums, state, ROTATED_BAND),
        )
        rows = jnp.array([0, 1, best, task.space.size - 1, task.space.size], jnp.int32)
        return state, Query(state.centre.x + state.radius * state.simplex.vertices(rows))

    def tell_best(self, task: Task, state: State, reply: Reply) -> State:
        found = reply.points().best()
        escaped = found.beats(state.centre)
        return state._replace(stage=MOVE, best=select(escaped, found, state.best), escaped=escaped)

    def _draw_simplex(self, space: Space, key: jax.Array, is_first: jax.Array) -> Simplex:
        unrotated = Simplex.rotated(np.zeros(space.size))
        return when(~is_first, lambda: HiCS._draw_simplex(self, space, key, is_first), unrotated)


def full_count(nfev: Any, dim: int) -> Any:
    """The evaluations that `HiCS` makes where `Shortcut` makes `nfev`."""
    return 1 + (nfev - 1) // EVALUATED * (dim + 1)


def _best_inner_vertex(sums: Sums, state: State, width: int) -> jax.Array:
    """Among j = 2, ..., d - 2, whose windows in `ClosedForm` start at j."""
    form, x, size = state.simplex.closed_form, state.centre.x, len(state.centre.x)
    is_last = jnp.arange(size) == size - 1
    at_centre, at_shared = sums.terms(x, is_last), sums.terms(x + state.radius * form.shared, is_last)
    running = [jnp.cumsum(new - old) for new, old in zip(at_shared, at_centre, strict=True)]
    columns = (x, is_last, jnp.ones_like(x), at_centre, running, form.shared, form.gain, form.depth)
    columns = jax.lax.optimization_barrier(jax.tree.map(lambda column: jnp.pad(column, width), columns))

    def at(offset: Any) -> Any:
        """The columns at coordinate j + offset, for every j. They are zero beyond their ends."""
        return jax.tree.map(
            lambda column: jax.lax.dynamic_slice(column, [width + 2 + offset], [size - 3]), columns
        )

    def add(totals: list[jax.Array], offset: Any, step: jax.Array) -> list[jax.Array]:
        here, last, exists, before, *_ = at(offset)
        changes = zip(sums.terms(here + state.radius * step, last), before, strict=True)
        return [total + exists * (new - old) for total, (new, old) in zip(totals, changes, strict=True)]

    def add_link(link: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        for strand in (0, 1):
            *_, shared, gain, depth = at(strand - 2 * link)
            halvings = jnp.clip(depth - form.window_depth[2:-2, strand], -1, 1000).astype(jnp.int64)
            decay = jax.lax.bitcast_convert_type((1023 - halvings) << 52, jnp.float64)
            totals = add(totals, strand - 2 * link, shared + gain * form.weight[2:-2, strand] * decay)
        return totals

    totals = [old.sum() + prefix for old, prefix in zip(at_centre, at(1 - width)[4], strict=True)]
    for strand in (0, 1):
        totals = add(totals, 2 + strand, form.lead[2:-2, strand])
    totals = jax.lax.fori_loop(0, width // 2, add_link, totals)
    return 2 + jnp.argmin(sums.rank(size, *totals)).astype(jnp.int32)
