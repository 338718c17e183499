"""Ending the process while XLA is still compiling in another thread."""

import ctypes
import sys


def skip_destructors() -> bool:
    """Whether the process can now end without waiting for XLA. Python still ends as usual, and keeps its exit code.

    After Python, C destroys the global objects of each library, and a compiler that still uses them would crash.
    """
    try:
        # Only glibc has on_exit. It passes the exit code to its handlers, and calls the newest first.
        library = ctypes.CDLL(None)
        return (
            library.on_exit(library._exit, None) == 0
            and library["__cxa_atexit"](library.fflush, None, None) == 0
        )
    except (OSError, AttributeError, TypeError):
        # After a KeyboardInterrupt that nobody caught, Python ends by the signal itself, and C does nothing.
        is_uncaught = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(
            sys, "ps1"
        )
        return is_uncaught and sys.platform != "win32"
