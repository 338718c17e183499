"""The search of HiCS: Algorithms 3 and 4 of the paper."""

import math
from collections.abc import Sequence

import numpy as np

from jaxglob.backend import Array, select, when
from jaxglob.engine import random
from jaxglob.engine.options import option
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
from jaxglob.engine.ranking import Point
from jaxglob.methods.hics import acceleration, sampling
from jaxglob.methods.hics.simplex import Simplex
from jaxglob.methods.hics.state import MOVE, SAMPLE, START, State, Survey
from jaxglob.problem.space import Space

# The paper gives no end to an expanding search. Ours ends at this many diagonals of the start region.
FARTHEST_REACH = 1000
# Its proof of a finite end needs a compact domain. Without a budget, we stop at this many moves a variable.
MOST_MOVES = 10_000


class HiCS(Method):
    """The hill-climbing method with a stick, which takes no derivative.

    From the point x it evaluates the d + 1 vertices of a regular simplex on a sphere,

        x + radius Q a_j,    j = 0, ..., d,

    where the a_j are unit vectors and Q is a rotation, and moves to the best if that is better. If none is,
    it draws a new Q. A point that outlasts `max_rotations` rotations is a suspected minimum point, and the
    radius is multiplied by `shrink`. Each simplex costs d + 1 evaluations.

    `nit` counts the moves, and `result.info["radius"]` is the last radius searched.

    Args:
        radius: The first radius, a Euclidean length in the units of x. By default a tenth of the start
            region's diagonal, or half its side if that is more, with the sphere stretched to its shape.
        shrink: The factor on the radius. None or 1 ends the search at the first suspected minimum point.
            Above 1 the sphere expands, until it dwarfs the start region.
        min_radius: A shrinking search ends once it has searched a radius this small. By default 1e-10 of
            the start region's side, or 2.4e-7 in float32.
        max_rotations: By default the paper's 32, or max(2, 32 // (d + 1)) when accelerated.
        accelerate: Also try up to 16 points down the gradient that a simplex's values give, and the simplex's
            mirror image if those do not get far. False is the paper's method.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> method = jaxglob.HiCS(shrink=0.5)
        >>> result = jaxglob.minimize(lambda x: jnp.abs(x - 0.7).sum(), bounds=[(-5, 5)] * 30, method=method)
        >>> bool(result.fun < 0.01)
        True

    References:
        Y. Huang and K. Jiang, "A finite-step convergent method of finding a suspected extreme point",
        preprint, Algorithms 2 to 4.
    """

    radius: float | None = option(default=None, above=0, below=math.inf)
    shrink: float | None = option(default=(math.sqrt(5) - 1) / 2, above=0, below=math.inf)
    min_radius: float | None = option(default=None, above=0)
    max_rotations: int | None = option(default=None, at_least=1)
    accelerate: bool = option(default=True, static=True)

    def init(self, task: Task, key: Array) -> State:
        space = task.space
        key, draw = random.split(key)
        start = Point.unknown(_random_point(space, draw) if space.x0 is None else space.x0)
        radius = self._first_radius(space, start.x)
        stretch = self._stretch(space, start.x)
        simplex = Simplex.rotated(task.xp.zeros_like(stretch))
        zeros = task.xp.zeros(space.size + 1, space.dtype)
        survey = Survey(zeros, zeros, False, zeros)
        return State(START, key, radius, stretch, start, start, False, simplex, 0, survey, 0, 0)

    def takes_gradients(self) -> bool:
        return False

    def stages(self, task: Task) -> Sequence[Stage]:
        if self.accelerate:
            return (
                Evaluate(acceleration.ask_probes, acceleration.tell_probes),
                Decide(self.move),
                Evaluate(acceleration.ask_vertices, acceleration.tell_vertices),
            )
        return (
            Evaluate(_ask_start, _tell_start),
            Decide(self.move),
            Evaluate(sampling.ask_vertices, sampling.tell_vertices),
        )

    def move(self, task: Task, state: State) -> State:
        """What follows the sampling of a simplex, up to the choice of the next."""
        space = task.space
        key, for_angles, for_centre = random.split(state.key, 3)

        # Algorithm 3: move to a better point, or rotate, or declare a suspected minimum point.
        centre = _next_centre(space, state, for_centre)
        suspected_minimum = ~state.escaped & (state.simplices >= self._most_simplices(space))
        simplices = select(state.escaped | suspected_minimum, 1, state.simplices + 1)

        # Algorithm 4: from a suspected minimum point, go on with another radius.
        shrink = 1.0 if self.shrink is None else self.shrink
        finished = suspected_minimum & ~self._has_radius_left(space, state, shrink)
        radius = select(suspected_minimum & ~finished, shrink * state.radius, state.radius)

        return state._replace(
            stage=select(finished, FINISHED, SAMPLE),
            key=key,
            radius=radius,
            stretch=when(suspected_minimum, lambda: self._stretch(space, centre.x), state.stretch),
            centre=centre,
            best=centre,
            escaped=False,
            simplex=self._draw_simplex(space, for_angles, is_first=simplices == 1),
            sampled=0,
            simplices=simplices,
            moves=_moves(state),
        )

    def may_stop(self, task: Task, state: State) -> Array:
        return state.moves // task.space.size >= MOST_MOVES

    def report(self, task: Task, state: State) -> Report:
        return Report(_moves(state), info={"radius": state.radius})

    def _draw_simplex(self, space: Space, key: Array, is_first: Array) -> Simplex:
        """The paper tries the simplex as it is before rotating it. The acceleration rotates every one."""
        turn = select(is_first & (not self.accelerate), 0.0, 2 * math.pi)
        return Simplex.rotated(turn * random.uniform(key, (space.size,), space.dtype))

    def _first_radius(self, space: Space, x: Array) -> Array:
        if self.radius is not None:
            return self.radius
        return _mean(space, _sides(space, x)) * max(0.5, 0.1 * math.sqrt(space.size))

    def _stretch(self, space: Space, x: Array) -> Array:
        xp = space.xp
        if self.radius is not None:
            return xp.ones_like(x)
        sides = _sides(space, x)
        # A side guessed from x0 is tiny wherever x0 happens to be near zero.
        is_guessed = (space.x0 is not None) & ~(xp.isfinite(space.lower) & xp.isfinite(space.upper))
        return xp.where(is_guessed, 1, sides / _mean(space, sides))

    def _most_simplices(self, space: Space) -> int:
        default = max(2, 32 // (space.size + 1)) if self.accelerate else 32
        unrotated = 0 if self.accelerate else 1
        return unrotated + (default if self.max_rotations is None else self.max_rotations)

    def _has_radius_left(self, space: Space, state: State, shrink: float) -> Array:
        if self.min_radius is None:
            resolution = max(1e-10, 2 * space.eps) * space.length(state.centre.x)
            can_shrink = ((state.radius * state.stretch > resolution) & (space.lower < space.upper)).any()
        else:
            can_shrink = state.radius > self.min_radius
        can_expand = state.radius < FARTHEST_REACH * math.sqrt(space.size) * _mean(space, space.scale)
        return ((shrink < 1) & can_shrink) | ((shrink > 1) & can_expand)


def _ask_start(task: Task, state: State) -> tuple[State, Query]:
    return state, Query(state.centre.x[None])


def _tell_start(task: Task, state: State, reply: Reply) -> State:
    start = reply.points().best()
    return state._replace(stage=MOVE, centre=start, best=start)


def _next_centre(space: Space, state: State, key: Array) -> Point:
    """The best point. Around one with no value there is nothing to close in on, so a random point replaces it."""
    is_lost = (state.best.value == np.inf) & (state.simplices > 0)
    return state.best._replace(x=when(is_lost, lambda: _random_point(space, key), state.best.x))


def _moves(state: State) -> Array:
    """The moves so far, with one that is found but not yet made."""
    return state.moves + state.best.beats(state.centre).astype(np.int32)


def _sides(space: Space, x: Array) -> Array:
    """Those of the start region, or the lengths at `x` where the region has proved far too wide."""
    return space.xp.where(space.generous, space.length(x), space.scale)


def _mean(space: Space, sides: Array) -> Array:
    """Over the variables that are not fixed."""
    xp = space.xp
    free = space.lower < space.upper
    count = xp.maximum(free.sum(), 1).astype(space.dtype)
    return xp.where(free.any(), xp.where(free, sides / count, 0).sum(), 1)


def _random_point(space: Space, key: Array) -> Array:
    return space.from_unit(random.uniform(key, (space.size,), space.dtype))
