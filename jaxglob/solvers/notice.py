"""One line that explains a long wait to someone who is watching. Logs and pipes get nothing."""

import contextlib
import sys
import threading
from collections.abc import Callable

TEXT = "jaxglob: compiling the solver for this kind of call ..."

_shown = threading.Lock()


def compiling(is_long: bool = True) -> contextlib.ExitStack:
    """A context during which the line is shown, unless an outer one shows it already."""
    # Not a generator's context, which writes to the user's exception, and a frozen dataclass refuses that.
    stack = contextlib.ExitStack()
    if is_long and _shown.acquire(blocking=False):
        stack.callback(_shown.release)
        # A closed or strange stream must not end a search.
        with contextlib.suppress(Exception):
            stack.callback(_in_notebook() or _on_terminal())
    return stack


def _in_notebook() -> Callable[[], object] | None:
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return None
    handle = ipython.display.display({"text/plain": TEXT}, raw=True, display_id=True)
    return lambda: handle.update({"text/plain": ""}, raw=True)


def _on_terminal() -> Callable[[], object]:
    stream = sys.stderr
    if not stream.isatty():
        return lambda: None

    def write(text: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            print(text, end="", file=stream, flush=True)

    write(TEXT)
    return lambda: write(f"\r{' ' * len(TEXT)}\r")
