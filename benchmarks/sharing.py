"""One objective for all problems of a shape, so that a benchmark which compiles a whole search does so once."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxglob.suites import Problem


def sharing_programs(problems: Sequence[Problem]) -> list[Problem]:
    """The same problems, but those of one shape have one `fun`, whose argument picks the objective."""
    groups: dict[Any, list[Problem]] = {}
    for problem in problems:
        rows = tuple((type(each), each.fun, tuple(map(np.shape, each.args))) for each in problem.constraints)
        groups.setdefault((problem.dim, rows), []).append(problem)
    shared = {}
    for group in groups.values():
        fun = jax.jit(_switch(group))  # So that each call does not trace every branch again.
        for index, problem in enumerate(group):
            shared[problem.name] = dataclasses.replace(problem, fun=fun, args=(np.int32(index),))
    return [shared[problem.name] for problem in problems]


def _switch(group: list[Problem]) -> Callable[[jax.Array, jax.Array], jax.Array]:
    objectives = [lambda x, each=each: each.fun(x, *each.args) for each in group]

    # Differentiating inside each branch keeps the residuals of the others out of the loop.
    @jax.custom_jvp
    def chosen(x: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.switch(index, objectives, x)

    @chosen.defjvp
    def with_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        x, index = primals
        value, gradient = jax.lax.switch(index, list(map(jax.value_and_grad, objectives)), x)
        return value, (gradient * tangents[0]).sum()

    return chosen
