"""The covariance matrix adaptation evolution strategy."""

from jaxglob.methods.cmaes.method import CMAES

__all__ = ["CMAES"]
