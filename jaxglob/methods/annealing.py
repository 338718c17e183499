"""Simulated annealing, with a local search after every temperature."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxglob.backend import select
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import (
    FINISHED,
    Decide,
    Evaluate,
    Method,
    Query,
    Reply,
    Report,
    Stage,
    Task,
)
from jaxglob.local.lagrangian import with_multipliers
from jaxglob.local.lanes import Lanes, abandon, minimum_values, searching, trials
from jaxglob.local.quasi_newton import QuasiNewton
from jaxglob.local.solver import LocalSolver
from jaxglob.problem.space import Space

WALK, TURN, DESCEND = range(3)

FIRST_ACCEPTANCE = 0.8
"""How often the first temperature accepts an average uphill move."""
LEAP_CHANCE = 0.25
"""In a generous box, how often a variable is drawn afresh. It is empirical."""


class Chains(NamedTuple):
    """One row a chain."""

    x: jax.Array
    energy: jax.Array
    """The value at `x`, plus the penalty for violated constraints."""
    temperature: jax.Array
    idle: jax.Array
    """Temperatures in a row without an accepted move, the current one included."""
    running: jax.Array
    climb: jax.Array
    climbs: jax.Array
    drop: jax.Array
    """The sum and number of uphill moves, and the fall in local searches, which set the first temperature."""


class State(NamedTuple):
    stage: jax.Array | int
    key: jax.Array
    chains: Chains
    level: jax.Array | int
    """The number of the temperature. Level 0 is the set-up walk, which accepts every move."""
    moves: jax.Array | int
    """The moves tried at this level. It returns to zero when the local searches begin."""
    lanes: Any
    minima: Archive


class Annealing(Method):
    """Anneal over a coarse grid to change basin, and descend to a local minimum after every temperature.

    Each temperature T tries `moves` neighbours y of the current x, and accepts one with probability
    min(1, exp((E(x) - E(y)) / T)), where E = f + penalty * |violations|^2. Then T is multiplied by `cooling`,
    and the chain goes on from the local minimiser. Moves do not shrink as T falls: all precision comes from
    `local`. A run costs at most (temperatures + 1) * (moves + max_steps) points for each chain, and `nit` counts
    temperatures.

    Args:
        local: The local solver, or None for plain annealing, which needs no gradients.
        hybrid: Whether to descend after every temperature, or only once, after the last.
        temperatures: The largest number of temperatures.
        moves: The number of moves tried at each temperature.
        cooling: The ratio of each temperature to the one before.
        patience: A chain ends after this many temperatures in a row without an accepted move.
        grid_step: Moves are multiples of this share of the start region's width, up to half of it.
        max_steps: The largest number of steps in one local search.
        penalty: The weight of squared violations in E. At 0 only `local` heeds the constraints.
        keep_multipliers: Whether a local search starts with the Lagrange multipliers of the one before.
        chains: How many independent chains run side by side. By default 1 on a CPU and 32 on an accelerator.
            There is at least one for each point in `minimize(starts=)`.

    Example:
        >>> import jax.numpy as jnp, jaxglob
        >>> def fun(x):
        ...     return jnp.sum(x**2 + 4 * jnp.sin(3 * x))
        >>> result = jaxglob.minimize(fun, bounds=[(-5, 5)] * 2, method=jaxglob.Annealing(temperatures=30))
        >>> round(float(result.fun), 2)
        -7.48

    References:
        G. Haeser and M. Gomes-Ruggiero, "Aspectos teóricos de simulated annealing e um algoritmo duas fases em
        otimização global", TEMA 9(3), 395-404, 2008.
    """

    local: LocalSolver | None = QuasiNewton()
    hybrid: bool = True
    temperatures: int = option(default=100, at_least=1)
    moves: int = option(default=100, at_least=1)
    cooling: float = option(default=0.9, above=0, at_most=1)
    patience: int = option(default=3, at_least=1)
    grid_step: float = option(default=1e-3, at_least=1e-9, at_most=0.5)
    max_steps: int = option(default=2000, at_least=0)
    penalty: float = option(default=0.0, at_least=0, below=math.inf)
    keep_multipliers: bool = False
    chains: int | None = option(default=None, static=True, at_least=1)

    def init(self, task: Task, key: jax.Array) -> State:
        space, count = task.space, self.chains or task.width(1, 32)
        count = count if space.starts is None else max(count, len(space.starts))
        key, draw = random.split(key)
        x = space.from_unit(random.uniform(draw, (count, space.size), space.dtype))
        x = space.with_starts(x, jnp.arange(count, dtype=jnp.int32))
        x = x if space.x0 is None else jnp.where((jnp.arange(count) == 0)[:, None], space.x0[None], x)
        zeros, counts = jnp.zeros(count, space.dtype), jnp.zeros(count, jnp.int32)
        chains = Chains(x, zeros + jnp.inf, zeros + jnp.inf, counts, counts == 0, zeros, counts, zeros)
        if self.local is None:
            return State(WALK, key, chains, 0, 0, None, Archive.empty(space))
        descends = jnp.logical_and(self.hybrid, self.max_steps > 0)
        lanes = abandon(Lanes.of(task, self.local).start(x), ~descends)
        return State(jnp.where(descends, DESCEND, WALK), key, chains, 0, 0, lanes, Archive.empty(space))

    def stages(self, task: Task) -> Sequence[Stage]:
        annealing = Evaluate(self.propose, self.accept), Decide(self.turn)
        if self.local is None:
            return annealing
        return *annealing, Evaluate(self.ask_trials, self.descend, gradient=True)

    def propose(self, task: Task, state: State) -> tuple[State, Query]:
        key, draw = random.split(state.key)
        operands = task.space, draw, state.chains.x, self.grid_step
        proposals = jax.lax.cond(
            task.space.generous.any(), lambda: generous_neighbours(*operands), lambda: neighbours(*operands)
        )
        return state._replace(key=key), Query(proposals, state.chains.running)

    def accept(self, task: Task, state: State, reply: Reply) -> State:
        key, draw = random.split(state.key)
        chains, energy = state.chains, self._energy(task, reply)
        rise = jnp.where(energy > chains.energy, energy - chains.energy, 0)
        allowed_rise = -chains.temperature * jnp.log(random.uniform(draw, rise.shape, rise.dtype))
        accepted = reply.live & ((rise == 0) | (rise < allowed_rise))
        moved = chains._replace(
            x=reply.x,
            energy=energy,
            idle=jnp.where((reply.x != chains.x).any(axis=1), 0, chains.idle),
            climb=chains.climb + rise,
            climbs=chains.climbs + (rise > 0).astype(jnp.int32),
        )
        moves = state.moves + 1
        stage = jnp.where(moves < self.moves, WALK, TURN)
        return state._replace(stage=stage, key=key, chains=select(accepted, moved, chains), moves=moves)

    def turn(self, task: Task, state: State) -> State:
        """After a walk, cool and begin the local searches. After those, record their minima."""
        walked = state.moves > 0
        cooled = self._cooled(task, state)
        chains = select(jnp.asarray(walked), cooled, state.chains)
        turned = state._replace(
            stage=jnp.where(chains.running.any(), WALK, FINISHED),
            chains=chains,
            level=state.level + jnp.asarray(walked, jnp.int32),
            moves=0,
        )
        if self.local is None:
            return turned
        minima = state.minima.add_all(
            task.space, state.lanes.x, jnp.where(walked, jnp.inf, minimum_values(state.lanes))
        )
        wanted = (self.hybrid | ~cooled.running) & (self.max_steps > 0) & (state.level > 0)
        fresh = Lanes.of(task, self.local).start(chains.x)
        if task.constrained:
            fresh = select(jnp.asarray(self.keep_multipliers), with_multipliers(fresh, state.lanes), fresh)
        lanes = select(walked & wanted & state.chains.running, fresh, state.lanes)
        return turned._replace(
            stage=jnp.where(searching(lanes).any(), DESCEND, turned.stage), lanes=lanes, minima=minima
        )

    def ask_trials(self, task: Task, state: State) -> tuple[State, Query]:
        return state, trials(state.lanes)

    def descend(self, task: Task, state: State, reply: Reply) -> State:
        assert self.local is not None
        lanes = Lanes.of(task, self.local).advance(state.lanes, reply)
        lanes = abandon(lanes, lanes.steps >= self.max_steps)
        chains, energy = state.chains, self._energy(task, reply)
        arrived = (energy < jnp.inf) & (lanes.x == reply.x).all(axis=1)
        fall = jnp.where(arrived & (chains.energy < jnp.inf), chains.energy - energy, 0)
        chains = select(arrived, chains._replace(x=reply.x, energy=energy, drop=chains.drop + fall), chains)
        return state._replace(
            stage=jnp.where(searching(lanes).any(), DESCEND, TURN), chains=chains, lanes=lanes
        )

    def searches_starts(self) -> bool:
        return True

    def report(self, task: Task, state: State) -> Report:
        return Report(jnp.maximum(state.level - 1, 0), state.minima)

    def _cooled(self, task: Task, state: State) -> Chains:
        chains = state.chains
        mean_climb = chains.climb / jnp.maximum(chains.climbs, 1).astype(chains.climb.dtype)
        # A walk seldom meets a narrow well, so the first temperature is also at least the depth of one.
        first = jnp.maximum(mean_climb / -math.log(FIRST_ACCEPTANCE), chains.drop)
        first = jnp.minimum(first, jnp.finfo(first.dtype).max)
        frozen = (chains.idle >= self.patience) | (state.level >= self.temperatures)
        return chains._replace(
            temperature=jnp.where(state.level == 0, first, self.cooling * chains.temperature),
            idle=chains.idle + 1,
            running=chains.running & ~frozen,
        )

    def _energy(self, task: Task, reply: Reply) -> jax.Array:
        violations = jnp.where(task.equality[None], reply.constraints, jnp.maximum(reply.constraints, 0))
        penalty = jnp.sum((jnp.sqrt(self.penalty) * violations) ** 2, axis=1)
        return jnp.where(reply.violation < jnp.inf, reply.value + penalty, jnp.inf)


def neighbours(space: Space, key: jax.Array, x: jax.Array, grid_step: float) -> jax.Array:
    """For each row, a point in which about half the coordinates have moved by a whole number of grid steps.

    A move is up to half the width of the start region, and turns round if it would cross a bound.
    """
    step = grid_step * space.scale
    if space.integer is not None:
        step = jnp.where(space.integer, jnp.maximum(jnp.round(step), 1), step)
    # Rounding must not turn 500 steps into 499.
    most_steps = jnp.maximum(jnp.floor(space.scale / (2 * step) + 1e-3), 1)
    length, coin = random.uniform(key, (2, *x.shape), x.dtype)
    distance = step[None] * jnp.floor(length * (most_steps[None] + 1))
    down = (x + distance > space.upper[None]) | ((x - distance >= space.lower[None]) & (coin < 0.25))
    return jnp.where(coin < 0.5, x + jnp.where(down, -distance, distance), x)


def generous_neighbours(space: Space, key: jax.Array, x: jax.Array, grid_step: float) -> jax.Array:
    """Moves in proportion to the point, of which some leap to another magnitude."""
    move_key, leap_key, turn_key = random.split(key, 3)

    def near(key: jax.Array, point: jax.Array) -> jax.Array:
        length = jnp.where(space.generous, space.length(point), space.scale)
        return neighbours(space.measured_by(length), key, point[None], grid_step)[0]

    unit, coin = random.uniform(leap_key, (2, *x.shape), x.dtype)
    leaps = space.spread(unit, random.integers(turn_key, (len(x),), 4096))
    is_leap = space.generous[None] & (coin < LEAP_CHANCE)
    return jnp.where(is_leap, leaps, jax.vmap(near)(random.split(move_key, len(x)), x))
