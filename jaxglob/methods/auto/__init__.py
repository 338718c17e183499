"""The default method: local searches from several kinds of start, with effort going to what pays."""

from jaxglob.methods.auto.method import Auto

__all__ = ["Auto"]
