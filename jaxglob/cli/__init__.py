"""The `jaxglob` command: list, solve and compare."""

import atexit
import os
import sys
from collections.abc import Sequence

import jax

from jaxglob.cli.output import divert_for_good
from jaxglob.cli.parser import parse
from jaxglob.cli.user_files import explain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 1 for a search without success, 2 for a mistake, 130 for Ctrl-C."""
    words = sys.argv[1:] if argv is None else argv
    try:
        arguments = parse(words)
        with jax.enable_x64(not getattr(arguments, "float32", False)):
            status: int = arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxglob: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would report that again in its flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if "--traceback" in words:
            raise
        print(f"jaxglob: error: {explain(error)}", file=sys.stderr)
        return 2
    finally:
        if argv is None:
            # Registered last, it runs before the model's own handlers and before its libraries flush.
            atexit.register(divert_for_good)
    return status
