"""SciPy's solvers, restarted until they hit the target or spend the budget, with exact derivatives."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks.common import time_limit
from jaxglob import Equality
from jaxglob.suites import Problem

TOLERANCE = 1e-6
EVOLUTION_POINTS = 10_000
"""The most points of one differential evolution, so that one which does not converge is still polished."""
SHGO_SECONDS = 10
SHGO_SIZE = 7
"""The most variables for shgo, whose triangulation grows exponentially with them."""


class Stop(BaseException):
    """The run is over. It is no `Exception`, which a solver might swallow."""


class Functions:
    """A problem compiled as one vector: the objective, then the inequalities, then the equalities."""

    def __init__(self, problem: Problem) -> None:
        def parts(x: jax.Array, equal: bool) -> list[jax.Array]:
            chosen = [each for each in problem.constraints if isinstance(each, Equality) == equal]
            return [each.fun(x, *each.args) for each in chosen]

        def vector(x: jax.Array) -> jax.Array:
            return jnp.hstack([problem.fun(x, *problem.args), *parts(x, False), *parts(x, True)])

        split = 1 + sum(part.size for part in jax.eval_shape(lambda x: parts(x, False), problem.lower))
        self.problem, self.bounds = problem, optimize.Bounds(problem.lower, problem.upper)
        self.size = jax.eval_shape(vector, problem.lower).size
        self.inequalities, self.equalities = slice(1, split), slice(split, self.size)
        self.batch, self.jacobian = jax.jit(jax.vmap(vector)), jax.jit(jax.jacfwd(vector))


class Tally:
    """Counts each distinct point once, whichever of its values and derivatives are asked for."""

    def __init__(self, functions: Functions, budget: int) -> None:
        self.functions, self.budget, self.hit = functions, budget, False
        self.seen: dict[bytes, np.ndarray] = {}
        self._slopes: tuple[bytes, Any] = b"", None

    def rows(self, points: np.ndarray) -> np.ndarray:
        functions, problem = self.functions, self.functions.problem
        points = np.clip(points, problem.lower, problem.upper)
        names = [point.tobytes() for point in points]
        if not all(name in self.seen for name in names):
            rows = np.asarray(functions.batch(points))
            hits = (
                (rows[:, 0] <= problem.target)
                & (rows[:, functions.inequalities] <= TOLERANCE).all(axis=1)
                & (np.abs(rows[:, functions.equalities]) <= TOLERANCE).all(axis=1)
            )
            for name, row, hit in zip(names, rows, hits.tolist(), strict=True):
                self.seen[name], self.hit = row, hit
                if self.hit or len(self.seen) >= self.budget:
                    raise Stop
        return np.array([self.seen[name] for name in names]).reshape(len(names), functions.size)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.rows(x[None])[0]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() != self._slopes[0]:
            self.values(x)
            self._slopes = x.tobytes(), np.asarray(self.functions.jacobian(x))
        return self._slopes[1].copy()

    def for_slsqp(self) -> dict[str, Any]:
        def constraint(kind: str, rows: slice) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda x: -self.values(x)[rows],
                "jac": lambda x: -self.slopes(x)[rows],
            }

        kinds = {"ineq": self.functions.inequalities, "eq": self.functions.equalities}
        return {
            "method": "SLSQP",
            "jac": lambda x: self.slopes(x)[0],
            "bounds": self.functions.bounds,
            "constraints": [constraint(kind, rows) for kind, rows in kinds.items() if rows.stop > rows.start],
            "options": {"maxiter": 500, "ftol": 1e-9},
        }

    def polish(self, x: np.ndarray) -> None:
        optimize.minimize(lambda x: self.values(x)[0], x, **self.for_slsqp())


def slsqp(tally: Tally, rng: np.random.Generator, attempt: int) -> None:
    tally.polish(rng.uniform(tally.functions.bounds.lb, tally.functions.bounds.ub))


def differential_evolution(tally: Tally, rng: np.random.Generator, attempt: int) -> None:
    functions = tally.functions
    lower = np.full(functions.size, -np.inf)
    lower[functions.equalities] = -TOLERANCE

    def columns(x: np.ndarray) -> np.ndarray:
        return tally.values(x) if x.ndim == 1 else tally.rows(x.T).T

    result = optimize.differential_evolution(
        lambda x: columns(x)[0],
        functions.bounds,
        constraints=optimize.NonlinearConstraint(lambda x: columns(x)[1:], lower[1:], TOLERANCE),
        maxiter=EVOLUTION_POINTS // (15 * functions.problem.dim),
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    tally.polish(result.x)


def shgo(tally: Tally, rng: np.random.Generator, attempt: int) -> None:
    if attempt >= 5:
        raise Stop
    local = tally.for_slsqp()
    optimize.shgo(
        lambda x: tally.values(x)[0],
        tally.functions.bounds,
        constraints=local["constraints"],
        n=32 * 2**attempt,
        sampling_method="sobol",
        minimizer_kwargs=local,
    )


Peer = Callable[[Tally, np.random.Generator, int], None]
PEERS: dict[str, Peer] = {"SLSQP": slsqp, "differential_evolution": differential_evolution, "shgo": shgo}


def run_peer(label: str, functions: Functions, runs: int, budget: int) -> list[tuple[bool, int]]:
    """Whether each run hit the target, and its points. shgo draws nothing, so it runs at most once."""
    if label == "shgo":
        runs = int(functions.problem.dim <= SHGO_SIZE)
    outcomes = []
    for seed in range(runs):
        tally, rng = Tally(functions, budget), np.random.default_rng(seed)
        limit = time_limit(SHGO_SECONDS, Stop) if label == "shgo" else contextlib.nullcontext()
        with contextlib.suppress(Stop), limit, warnings.catch_warnings(action="ignore"):
            for attempt in itertools.count():
                PEERS[label](tally, rng, attempt)
        outcomes.append((tally.hit, len(tally.seen)))
    return outcomes
