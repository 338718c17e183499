"""The default search: a scheduler that shares local searches among proposers of starts."""

from jaxglob.methods.auto.fit import AutoFit
from jaxglob.methods.auto.method import Auto

__all__ = ["Auto", "AutoFit"]
