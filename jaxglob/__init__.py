"""Global optimisation for JAX."""

import importlib
from types import ModuleType

from jaxglob.api.minimize import minimize
from jaxglob.api.scipy_adapter import scipy_method
from jaxglob.api.search import Search
from jaxglob.engine.result import Result, Status
from jaxglob.fitting.counts import poisson_residuals
from jaxglob.fitting.curve_fit import curve_fit
from jaxglob.fitting.least_squares import least_squares
from jaxglob.fitting.maximum_likelihood import maximum_likelihood
from jaxglob.fitting.uncertainty import uncertainty
from jaxglob.local.optax_solver import Optax
from jaxglob.local.quasi_newton import QuasiNewton
from jaxglob.local.trust_region import TrustRegion
from jaxglob.methods import CMAES, DE, VNS, Annealing, Auto, Evolution, Genetic, HiCS, Multistart
from jaxglob.problem.blackbox import blackbox
from jaxglob.problem.bounds import Bounds
from jaxglob.problem.constraints import Equality, Inequality
from jaxglob.proof.outcome import Proof
from jaxglob.proof.proving import prove

__all__ = [
    "CMAES",
    "DE",
    "VNS",
    "Annealing",
    "Auto",
    "Bounds",
    "Equality",
    "Evolution",
    "Genetic",
    "HiCS",
    "Inequality",
    "Multistart",
    "Optax",
    "Proof",
    "QuasiNewton",
    "Result",
    "Search",
    "Status",
    "TrustRegion",
    "blackbox",
    "curve_fit",
    "least_squares",
    "maximum_likelihood",
    "minimize",
    "poisson_residuals",
    "prove",
    "scipy_method",
    "uncertainty",
]


def __getattr__(name: str) -> ModuleType:
    """`jaxglob.suites` and `jaxglob.analysis` load on first use."""
    if name in ("suites", "analysis"):
        return importlib.import_module(f"jaxglob.{name}")
    raise AttributeError(f"module 'jaxglob' has no attribute {name!r}")
