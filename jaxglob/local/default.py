"""The local solver that methods use unless they are given another."""

from typing import Any

import jax

from jaxglob.engine.protocol import Task
from jaxglob.local.levenberg_marquardt import LevenbergMarquardt
from jaxglob.local.quasi_newton import QuasiNewton
from jaxglob.local.solver import LocalSolver
from jaxglob.local.sqp import SequentialQuadratic

SMALL, MEDIUM = 100, 300
"""Empirical numbers of variables."""

_QUASI_NEWTON = QuasiNewton()
_LEVENBERG_MARQUARDT = LevenbergMarquardt()
_SEQUENTIAL_QUADRATIC = SequentialQuadratic()


def default_solver(task: Task, first_step: Any = None) -> LocalSolver:
    """The solver that suits the task. `first_step` may be traced."""
    usual: LocalSolver = _QUASI_NEWTON
    if task.least_squares:
        usual = _LEVENBERG_MARQUARDT
    elif task.constrained and _do_matrices_pay(task):
        usual = _SEQUENTIAL_QUADRATIC
    # Rebuilding the pytree skips the checks of the options, which would cost as much as a step.
    return usual if first_step is None else jax.tree.map(lambda _: first_step, usual)


def suited(task: Task, solver: LocalSolver) -> LocalSolver:
    """`QuasiNewton` stands for the default solver. Outside a fit, one whose `memory` is set stays as it is."""
    if type(solver) is QuasiNewton and (task.least_squares or solver.memory is None):
        return default_solver(task, solver.first_step)
    return solver


def _do_matrices_pay(task: Task) -> bool:
    """A step of sequential quadratic programming costs size^3. It saves the most steps where constraints are many."""
    size = task.space.size
    saves_much = 4 * len(task.equality) >= size or task.gradient_cost > 1 or task.is_dear
    return size <= (MEDIUM if saves_much else SMALL)
