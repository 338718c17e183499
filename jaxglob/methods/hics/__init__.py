"""The hill-climbing method with a stick."""

from jaxglob.methods.hics.search import HiCS

__all__ = ["HiCS"]
