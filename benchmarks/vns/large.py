"""The limited-memory form in thousands of dimensions."""

import time
from typing import Any

import jax
from tqdm import tqdm

from benchmarks.vns.runs import FIRST_KEY
from jaxglob import suites
from jaxglob.analysis import table


def limited_memory(quick: bool) -> str:
    return table(_row(dim) for dim in tqdm((300,) if quick else (1000, 3000, 10_000), desc="dimensions"))


def _row(dim: int) -> dict[str, Any]:
    problem = suites.get("arwhead", dim).shifted(0)
    start = time.process_time()
    solve = jax.jit(lambda key: problem.minimize(method="vns", key=key)).lower(FIRST_KEY).compile()
    compiled = time.process_time()
    result = jax.device_get(solve(FIRST_KEY))
    seconds = time.process_time() - compiled
    memory = solve.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return {
        "n": dim,
        "f - f*": float(f"{result.fun - problem.f_star:.1e}"),
        "nfev": int(result.nfev),
        "compile, s": round(compiled - start, 1),
        "run, s": round(seconds, 2),
        "memory, MiB": round(size / 2**20, 1),
        "bytes a variable": round(size / dim),
        "one n x n matrix, MiB": round(8 * dim**2 / 2**20),
    }
