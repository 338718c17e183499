"""Global optimisation for JAX."""

from jaxglob.api.minimize import minimize
from jaxglob.engine.result import Result, Status
from jaxglob.local.quasi_newton import QuasiNewton
from jaxglob.methods.multistart import Multistart
from jaxglob.problem.blackbox import blackbox
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.constraints import Equality, Inequality

__all__ = [
    "Bounds",
    "Equality",
    "Inequality",
    "Multistart",
    "QuasiNewton",
    "Result",
    "Status",
    "blackbox",
    "minimize",
]
