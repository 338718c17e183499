"""`jaxglob warm`: filling the solver cache with the shortest call of each kind."""

import itertools
from argparse import Namespace
from time import monotonic
from typing import Any

import jax
import numpy as np

from jaxglob.api.minimize import minimize
from jaxglob.cli import values
from jaxglob.fitting.least_squares import least_squares
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.constraints import Inequality
from jaxglob.solvers import cache


def warm(arguments: Namespace) -> int:
    if (folder := cache.writable_folder()) is None:
        raise ValueError(
            "The solver cache cannot be written. Set JAXGLOB_CACHE_DIR to a folder that only you can write to."
        )
    methods = [(text, values.method(text)) for text in arguments.methods or ["auto"]]
    dtypes, calls = arguments.dtypes or ["float64"], arguments.calls or ["minimize", "least_squares"]
    for dtype, call, size, (name, method) in itertools.product(dtypes, calls, arguments.dim or [8], methods):
        start = monotonic()
        with jax.enable_x64(dtype == "float64"):
            _call_once(call, np.ones(size, dtype), arguments.constraints, method=method, jac=arguments.jac)
        print(f"{call}, {name}, {size} variables, {dtype}: {monotonic() - start:.1f} s", flush=True)
    print(f"The solvers are in {folder}.")
    return 0


def _call_once(call: str, upper: np.ndarray, constraints: int, **options: Any) -> None:
    fun = (lambda x: x.sum()) if call == "minimize" else (lambda x: x)
    if constraints:
        options["constraints"] = Inequality(lambda x: x.sum() - np.arange(constraints, dtype=x.dtype))
    solve: Any = minimize if call == "minimize" else least_squares
    # Several starts need one more part, or for some methods a solver of their own.
    for starts in (None, [upper / 4, upper / 2]):
        solve(fun, bounds=Bounds(0, upper), starts=starts, max_evals=1, loop="python", **options)
