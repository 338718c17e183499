"""Clusters and many variables: what width buys, and the time to the known minimum."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxglob
from benchmarks.fresh import peak_mib, timed
from benchmarks.gpu.answers import true_value
from benchmarks.gpu.platforms import Case, Outcome, Stopwatch
from benchmarks.structures.problems import Structure, lennard_jones
from jaxglob import suites

LEAST_ENERGIES = {13: -44.326801, 38: -173.928427, 55: -279.248470, 75: -397.492331}
"""The putative minima of the Cambridge Cluster Database."""
KEYS = 3
ACKLEY_GAP = 1e-3
BARE_STEPS = 50
# The seconds that a search may take, chosen so that a part also has time to compile.
FOR_A_WIDTH, FOR_A_CLUSTER, FOR_ACKLEY = 10.0, 25.0, 120.0


def widths(quick: bool) -> list[Case]:
    atoms, counts, seconds = (13, (32,), 0.5) if quick else (38, (32, 1024, 16_384), FOR_A_WIDTH)
    return [
        Case(f"{atoms} atoms, {lanes:,} lanes", functools.partial(_width, atoms, lanes, seconds), False)
        for lanes in counts
    ]


def clusters(quick: bool) -> list[Case]:
    return [
        Case(f"{atoms} atoms", functools.partial(_cluster, atoms))
        for atoms in ((13,) if quick else (38, 55, 75))
    ]


def ackleys(size: int, quick: bool) -> list[Case]:
    size = min(size, 100) if quick else size
    return [
        Case(f"{method}, {size:,} variables", functools.partial(_ackley, method, size))
        for method in ("hics", "auto")
    ]


def _width(atoms: int, lanes: int, seconds: float) -> Outcome:
    cluster = lennard_jones(atoms, LEAST_ENERGIES[atoms])
    with Stopwatch() as watch:
        result = _searched(cluster, method=jaxglob.Auto(lanes=lanes), max_time=seconds)
    ours, bare = int(result.njev) / watch.seconds, _bare_gradients_a_second(cluster, lanes)
    figures = {"gradients a second": f"{ours:,.0f}", "bare": f"{bare:,.0f}", "share": f"{ours / bare:.2f}"}
    return Outcome(_are_right(atoms, [result]), watch.seconds, watch.compile_seconds, figures)


def _bare_gradients_a_second(cluster: Structure, lanes: int) -> float:
    @jax.jit
    def descend(points: jax.Array) -> jax.Array:
        slopes = jax.vmap(jax.grad(cluster.fun))
        return jax.lax.fori_loop(0, BARE_STEPS, lambda _, x: x - 1e-3 * slopes(x).clip(-1, 1), points)

    points = np.random.default_rng(0).uniform(cluster.lower, cluster.upper, (lanes, *cluster.upper.shape))
    return lanes * BARE_STEPS / timed(descend, jax.device_put(points), repeats=3)[1]


def _cluster(atoms: int) -> Outcome:
    """The time is that of all searches, over those that solved it."""
    cluster = lennard_jones(atoms, LEAST_ENERGIES[atoms])
    with Stopwatch() as watch:
        limits = {"target": cluster.target, "max_time": FOR_A_CLUSTER}
        results = [_searched(cluster, key=key, **limits) for key in range(KEYS)]
    solved = sum(int(result.fun <= cluster.target) for result in results)
    seconds, figures = watch.seconds / max(solved, 1), {"solved": f"{solved} of {KEYS}"}
    return Outcome(_are_right(atoms, results), seconds, watch.compile_seconds, figures, solved > 0)


def _searched(cluster: Structure, **options: Any) -> jaxglob.Result:
    region = jaxglob.Bounds(cluster.lower, cluster.upper)
    return jax.device_get(jaxglob.minimize(cluster.fun, start_region=region, **options))


def _are_right(atoms: int, results: Sequence[jaxglob.Result]) -> bool:
    """Whether each value is the energy of its point on the CPU, and no lower than the known minimum."""
    least = LEAST_ENERGIES[atoms]
    with jax.default_device(jax.devices("cpu")[0]):
        energies = np.array([lennard_jones(atoms, least).fun(result.x) for result in results])
    return np.allclose([result.fun for result in results], energies) and bool(energies.min() > least - 1e-4)


def _ackley(method: str, size: int) -> Outcome:
    problem = suites.get("ackley", size).shifted(0)
    with jax.default_device(jax.devices()[0]), Stopwatch() as watch:
        result = problem.minimize(method=method, target=problem.f_star + ACKLEY_GAP, max_time=FOR_ACKLEY)
        x, value, nfev = jax.device_get((result.x, result.fun, result.nfev))
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    gap, peak = value - problem.f_star, peak_mib() if on_device is None else round(on_device / 2**20)
    is_right = np.isclose(value, true_value(problem, x))
    figures = {"f - f*": f"{gap:.2g}", "evaluations": f"{nfev:,}", "peak, MiB": f"{peak:,}"}
    return Outcome(bool(is_right), watch.seconds, watch.compile_seconds, figures, bool(gap <= ACKLEY_GAP))
