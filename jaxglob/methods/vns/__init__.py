"""Variable neighbourhood search, guided by curvature."""

from jaxglob.methods.vns.search import VNS

__all__ = ["VNS"]
