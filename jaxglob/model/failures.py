"""Runtime errors of a JAX function, such as those of Equinox, Diffrax and Lineax, which come through a callback."""

import contextlib
import logging
import re

import jax

CAUGHT = (jax.errors.JaxRuntimeError, ValueError)
"""JAX raises either, by the path that the call took."""

ADVICE = (
    "Under jax.jit, jax.vmap or devices= such an error ends the search. To make it a bad point there, pass "
    "throw=False and return NaN, or set the environment variable EQX_ON_ERROR=nan."
)

_LOGGERS = (jax.pure_callback.__module__, jax.debug.callback.__module__)


def is_from_callback(error: Exception) -> bool:
    """Whether `error` is about one point, and not about the machine. Ctrl-C in a callback is raised again."""
    if "KeyboardInterrupt" in str(error):
        raise KeyboardInterrupt from None
    return "callback" in str(error).lower()


def summary(error: Exception) -> str:
    """The last exception's own line, out of the traceback that JAX puts in the message."""
    lines = re.findall(r"^\w[\w.]*: .*", str(error), re.MULTILINE)
    return (lines[-1] if lines else str(error))[:300]


def quietly(may_fail: bool = True) -> contextlib.ExitStack:
    """A context without the traceback that JAX logs for each failed callback."""

    def is_no_failure(record: logging.LogRecord) -> bool:
        return record.exc_info is None

    stack = contextlib.ExitStack()
    for logger in map(logging.getLogger, _LOGGERS * may_fail):
        logger.addFilter(is_no_failure)
        stack.callback(logger.removeFilter, is_no_failure)
    return stack
