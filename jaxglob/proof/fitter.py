"""The variables of a call, and the searches that give a proof its best point."""

import functools
from typing import Any

import jax
import numpy as np

from jaxglob.api.preparing import Call
from jaxglob.engine.result import Status
from jaxglob.fitting.least_squares import least_squares
from jaxglob.methods import Multistart
from jaxglob.model.conversions import with_new_views
from jaxglob.model.model import inputs_of
from jaxglob.model.programs import Trace
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.variables import Box

LARGEST_BOUND = 1e100
MOST_EVALS = 3000
"""Of one search. It may be short, since the proof finds what it misses."""


class Domain:
    """The flat variables of a call that can be proven."""

    def __init__(self, call: Call) -> None:
        if call.on_host:
            raise TypeError("prove cannot see inside a black box. Write the residuals with jax.numpy.")
        if call.functions.dtype != np.float64:
            raise ValueError(
                "A proof needs float64, and JAX would compute these residuals in float32. Start your program with "
                'jax.config.update("jax_enable_x64", True), and give no float32 arrays in x0 or the bounds.'
            )
        variables, given = call.setup.plan.variables, Box.of(np.asarray(call.settings.box))
        places = np.arange(variables.layout.size)
        self.is_integer, self.is_logarithmic = (
            np.isin(places, variables.integers),
            np.isin(places, variables.logarithmic),
        )
        lower = np.where(self.is_logarithmic, np.maximum(given.lower, np.finfo(float).tiny), given.lower)
        self.lower = np.where(self.is_integer, np.ceil(lower), lower)
        self.upper = np.where(self.is_integer, np.floor(given.upper), given.upper)
        self.x0 = given.x0 if variables.has_x0 else None
        for i in np.flatnonzero(np.maximum(-self.lower, self.upper) > LARGEST_BOUND).tolist():
            raise ValueError(
                f"A proof needs finite bounds, but {variables.layout.name(i)} has ({given.lower[i]}, "
                f"{given.upper[i]}). Give the widest range that makes sense, within {LARGEST_BOUND:g} of zero."
            )


class Fitter:
    """Runs `least_squares` on the very program that is proven."""

    def __init__(self, program: Trace, box: Domain, key: Any) -> None:
        jaxpr, count = program.objective.closed.jaxpr, len(program.numbers)
        inputs = with_new_views(inputs_of(program))
        self._fit = functools.partial(
            least_squares,
            lambda x: jax.core.eval_jaxpr(jaxpr, inputs[count:], x, *inputs[:count])[0],
            bounds=Bounds(box.lower, box.upper),
            integrality=box.is_integer if box.is_integer.any() else None,
            log_scale=box.is_logarithmic if box.is_logarithmic.any() else None,
            key=key,
            max_evals=MOST_EVALS,
        )
        self.message, self.was_interrupted = "", False

    def __call__(self, start: np.ndarray | None) -> tuple[np.ndarray, float]:
        fit = self._fit() if start is None else self._fit(start, method=Multistart(starts=1))
        self.message = fit.message
        self.was_interrupted |= int(fit.status) == Status.INTERRUPTED
        return np.array(fit.x), float(fit.fun)
