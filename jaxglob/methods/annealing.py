"""Simulated annealing, with a local search after every temperature."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglob.backend import Array, put, select, when
from jaxglob.engine import random
from jaxglob.engine.archive import Archive
from jaxglob.engine.options import option
from jaxglob.engine.protocol import FINISHED, Decide, Evaluate, Method, Query, Reply, Report, Stage, Task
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

    x: Array
    energy: Array
    """The value at `x`, plus the penalty for violated constraints."""
    temperature: Array
    idle: Array
    """Temperatures in a row without an accepted move, the current one included."""
    running: Array
    climb: Array
    climbs: Array
    drop: Array
    """The sum and number of uphill moves, and the fall in local searches, which set the first temperature."""


class State(NamedTuple):
    stage: Array
    key: Array
    chains: Chains
    level: Array
    """The number of the temperature. Level 0 is the set-up walk, which accepts every move."""
    moves: Array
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

    def init(self, task: Task, key: Array) -> State:
        xp, space = task.xp, task.space
        count = self.chains or task.width(1, 32)
        count = max(count, space.opening_rows)
        key, draw = random.split(key)
        x = space.from_unit(random.uniform(draw, (count, space.size), space.dtype))
        x = space.with_starts(x, xp.arange(count, dtype=np.int32))
        x = x if space.x0 is None else put(x, 0, space.x0)
        zeros, counts = xp.zeros(count, space.dtype), xp.zeros(count, np.int32)
        chains = Chains(x, zeros + xp.inf, zeros + xp.inf, counts, counts == 0, zeros, counts, zeros)
        if self.local is None:
            return State(WALK, key, chains, 0, 0, None, Archive.empty(space))
        descends = xp.logical_and(self.hybrid, self.max_steps > 0)
        lanes = abandon(Lanes.of(task, self.local).start(x), ~descends)
        return State(xp.where(descends, DESCEND, WALK), key, chains, 0, 0, lanes, Archive.empty(space))

    def stages(self, task: Task) -> Sequence[Stage]:
        annealing = Evaluate(self.propose, self.accept), Decide(self.turn)
        if self.local is None:
            return annealing
        return *annealing, Evaluate(self.ask_trials, self.descend, gradient=True)

    def hot_stages(self, task: Task) -> Sequence[int]:
        return (WALK,) if self.local is None else (WALK, DESCEND)

    def propose(self, task: Task, state: State) -> tuple[State, Query]:
        key, draw = random.split(state.key)
        operands = task.space, draw, state.chains.x, self.grid_step
        proposals = when(
            task.space.generous.any(), lambda: generous_neighbours(*operands), neighbours(*operands)
        )
        return state._replace(key=key), Query(proposals, state.chains.running)

    def accept(self, task: Task, state: State, reply: Reply) -> State:
        key, draw = random.split(state.key)
        xp, chains = task.xp, state.chains
        energy = self._energy(task, reply)
        rise = xp.where(energy > chains.energy, energy - chains.energy, 0)
        allowed_rise = -chains.temperature * xp.log(random.uniform(draw, rise.shape, rise.dtype))
        accepted = reply.live & ((rise == 0) | (rise < allowed_rise))
        moved = chains._replace(
            x=reply.x,
            energy=energy,
            idle=xp.where((reply.x != chains.x).any(axis=1), 0, chains.idle),
            climb=chains.climb + rise,
            climbs=chains.climbs + (rise > 0),
        )
        moves = state.moves + 1
        stage = xp.where(moves < self.moves, WALK, TURN)
        return state._replace(stage=stage, key=key, chains=select(accepted, moved, chains), moves=moves)

    def turn(self, task: Task, state: State) -> State:
        """After a walk, cool and begin the local searches. After those, record their minima."""
        xp = task.xp
        walked = state.moves > 0
        cooled = self._cooled(task, state)
        chains = select(walked, cooled, state.chains)
        turned = state._replace(
            stage=xp.where(chains.running.any(), WALK, FINISHED),
            chains=chains,
            level=state.level + walked,
            moves=0,
        )
        if self.local is None:
            return turned
        minima = state.minima.add_all(
            task.space, state.lanes.x, xp.where(walked, xp.inf, minimum_values(state.lanes))
        )
        wanted = (self.hybrid | ~cooled.running) & (self.max_steps > 0) & (state.level > 0)
        fresh = Lanes.of(task, self.local).start(chains.x)
        if task.constrained:
            fresh = select(self.keep_multipliers, with_multipliers(fresh, state.lanes), fresh)
        lanes = select(walked & wanted & state.chains.running, fresh, state.lanes)
        return turned._replace(
            stage=xp.where(searching(lanes).any(), DESCEND, turned.stage), lanes=lanes, minima=minima
        )

    def ask_trials(self, task: Task, state: State) -> tuple[State, Query]:
        return state, trials(state.lanes)

    def descend(self, task: Task, state: State, reply: Reply) -> State:
        assert self.local is not None
        lanes = Lanes.of(task, self.local).advance(state.lanes, reply)
        lanes = abandon(lanes, lanes.steps >= self.max_steps)
        xp, chains = task.xp, state.chains
        energy = self._energy(task, reply)
        arrived = (energy < xp.inf) & (lanes.x == reply.x).all(axis=1)
        fall = xp.where(arrived & (chains.energy < xp.inf), chains.energy - energy, 0)
        chains = select(arrived, chains._replace(x=reply.x, energy=energy, drop=chains.drop + fall), chains)
        return state._replace(
            stage=xp.where(searching(lanes).any(), DESCEND, TURN), chains=chains, lanes=lanes
        )

    def searches_starts(self) -> bool:
        return True

    def report(self, task: Task, state: State) -> Report:
        return Report(task.xp.maximum(state.level - 1, 0), state.minima)

    def _cooled(self, task: Task, state: State) -> Chains:
        xp, chains = task.xp, state.chains
        mean_climb = chains.climb / xp.maximum(chains.climbs, 1).astype(chains.climb.dtype)
        # A walk seldom meets a narrow well, so the first temperature is also at least the depth of one.
        first = xp.maximum(mean_climb / -math.log(FIRST_ACCEPTANCE), chains.drop)
        first = xp.minimum(first, np.finfo(first.dtype).max)
        frozen = (chains.idle >= self.patience) | (state.level >= self.temperatures)
        return chains._replace(
            temperature=xp.where(state.level == 0, first, self.cooling * chains.temperature),
            idle=chains.idle + 1,
            running=chains.running & ~frozen,
        )

    def _energy(self, task: Task, reply: Reply) -> Array:
        xp = task.xp
        violations = xp.where(task.equality, reply.constraints, xp.maximum(reply.constraints, 0))
        penalty = ((xp.sqrt(self.penalty) * violations) ** 2).sum(axis=1)
        return xp.where(reply.violation < xp.inf, reply.value + penalty, xp.inf)


def neighbours(space: Space, key: Array, x: Array, grid_step: float) -> Array:
    """For each row, a point in which about half the coordinates have moved by a whole number of grid steps.

    A move is up to half the width of the start region, and turns round if it would cross a bound.
    """
    return _moved(space, x, grid_step, *random.uniform(key, (2, *x.shape), x.dtype))


def generous_neighbours(space: Space, key: Array, x: Array, grid_step: float) -> Array:
    """Moves in proportion to the point, of which some leap to another magnitude."""
    xp = space.xp
    move_key, leap_key, turn_key = random.split(key, 3)
    lengths = xp.where(space.generous, space.length(x), space.scale)
    draws = random.uniform(random.split(move_key, len(x)), (2, space.size), x.dtype)
    near = _moved(space.measured_by(lengths), x, grid_step, draws[:, 0], draws[:, 1])
    unit, coin = random.uniform(leap_key, (2, *x.shape), x.dtype)
    leaps = space.spread(unit, random.integers(turn_key, (len(x),), 4096))
    return xp.where(space.generous & (coin < LEAP_CHANCE), leaps, near)


def _moved(space: Space, x: Array, grid_step: float, length: Array, coin: Array) -> Array:
    """With two uniform draws for each coordinate: how far it moves, and whether and which way."""
    xp = space.xp
    step = grid_step * space.scale
    if space.integer is not None:
        step = xp.where(space.integer, xp.maximum(xp.round(step), 1), step)
    # Rounding must not turn 500 steps into 499.
    most_steps = xp.maximum(xp.floor(space.scale / (2 * step) + 1e-3), 1)
    distance = step * xp.floor(length * (most_steps + 1))
    down = (x + distance > space.upper) | ((x - distance >= space.lower) & (coin < 0.25))
    return xp.where(coin < 0.5, x + xp.where(down, -distance, distance), x)
