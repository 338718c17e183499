"""The first calls of a process, and its end."""

import platform
import subprocess
import sys
from pathlib import Path

import pytest


def run(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=500)


FIRST_CALLS = """
import threading
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np, jaxglob

t, together = np.linspace(0, 4, 40), threading.Barrier(4)

def fit(height):
    y = height * np.exp(-1.5 * t)
    together.wait()
    return jaxglob.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, bounds=[(0, 10)] * 2).x[0]

with ThreadPoolExecutor(4) as pool:
    np.testing.assert_allclose(list(pool.map(fit, [1, 2, 3, 4])), [1, 2, 3, 4], rtol=1e-6)
"""


def test_threads_may_make_the_first_calls_together():
    # The second process finds the solver on disk, so its threads reach the search together too.
    for _ in range(2):
        done = run(FIRST_CALLS)
        assert done.returncode == 0, done.stderr


INTERRUPTED_COMPILATION = """
import ctypes, os, signal, sys, threading
import jax, jaxglob
from tests.guesses import Guesses

def until_the_script_ends(lowered):
    if sys.argv[2] in lowered.as_text()[:100]:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        has_ended.wait()
        compiled = compile_now(lowered)
        os.write(1, b"compiled\\n")
        return compiled
    return compile_now(lowered)

library, line = ctypes.CDLL(None), ctypes.c_char_p(b"handler")
library["__cxa_atexit"](library.puts, line, None)
ctypes.pythonapi.Py_IncRef(ctypes.py_object(line))
signal.signal(signal.SIGINT, signal.default_int_handler)
has_ended = threading.Event()
compile_now, jax.stages.Lowered.compile = jax.stages.Lowered.compile, until_the_script_ends
try:
    jaxglob.minimize(lambda x: x @ x, bounds=[(0, 1)], method=Guesses(), max_evals=5, loop=sys.argv[1])
except KeyboardInterrupt:
    os.write(1, b"interrupted\\n")
    has_ended.set()
    sys.exit(7)
"""


@pytest.mark.crossing(but="compiled")
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It calls the C library")
@pytest.mark.parametrize(
    ("loop", "program"), [("python", "jaxglob_objective"), ("compiled", "jaxglob_search")]
)
def test_ctrl_c_waits_for_no_compilation_but_the_exit_does_and_runs_all_handlers(loop, program):
    done = run(INTERRUPTED_COMPILATION, loop, program)
    assert (done.returncode, done.stdout) == (7, "interrupted\ncompiled\nhandler\n"), done.stderr
