"""The local solver that methods use unless they are given another."""

from typing import Any

import jax

from jaxglob.engine.protocol import Task
from jaxglob.local.levenberg_marquardt import LevenbergMarquardt
from jaxglob.local.quasi_newton import QuasiNewton
from jaxglob.local.solver import LocalSolver

_USUAL = QuasiNewton(), LevenbergMarquardt()


def default_solver(task: Task, first_step: Any = None) -> LocalSolver:
    """Levenberg-Marquardt for a sum of squares, and quasi-Newton otherwise. `first_step` may be traced."""
    usual = _USUAL[task.least_squares]
    # Rebuilding the pytree skips the checks of the options, which would cost as much as a step.
    return usual if first_step is None else jax.tree.map(lambda _: first_step, usual)
