"""The first calls of a process, and what they compile."""

import subprocess
import sys
from pathlib import Path


def run(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=500)


FIRST_CALLS = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np, jaxglob

sys.setswitchinterval(1e-5)
t, together = np.linspace(0, 4, 40), threading.Barrier(4)

def fit(height):
    y = height * np.exp(-1.5 * t)
    together.wait()
    return jaxglob.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, bounds=[(0, 10)] * 2).x[0]

with ThreadPoolExecutor(4) as pool:
    found = list(pool.map(fit, [1, 2, 3, 4]))
np.testing.assert_allclose(found, [1, 2, 3, 4], rtol=1e-6)
assert {x.dtype.name for x in found} == {"float64"}
"""


def test_threads_may_make_the_first_calls_together():
    done = run(FIRST_CALLS)
    assert done.returncode == 0, done.stderr


ON_THE_HOST = """
import sys
sys.modules["filelock"] = None  # Only a checkpoint needs it.
import jax, numpy as np, jaxglob
from jaxglob.methods import METHODS

def listener(event, *_, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        print(details.get("fun_name"))

jax.monitoring.register_event_duration_secs_listener(listener)
box, t = jaxglob.blackbox(lambda x: np.sum(x**2 + np.sin(4 * x))), np.linspace(0, 4, 9)
problem = {"bounds": [(0.1, 3), (-3, 3)], "max_evals": 200}
for method in METHODS:
    repr(jaxglob.minimize(box, method=method, **problem))
jaxglob.minimize(box, constraints=jaxglob.Inequality(lambda x: 1 - x[1]), log_scale=[True, False], **problem)
jaxglob.minimize(box, integrality=[False, True], starts=[[1, 2]], **problem)
repr(jaxglob.least_squares(jaxglob.blackbox(lambda x: x[0] * np.exp(-x[1] * t) - np.cos(t)), **problem))

del sys.modules["filelock"]
for budget in (100, 200):
    problem["max_evals"] = budget
    jaxglob.minimize(box, checkpoint=f"{sys.argv[1]}/box.npz", **problem)
    search = jaxglob.Search(checkpoint=f"{sys.argv[1]}/search.npz", **problem)
    while points := search.ask():
        search.tell([box.fun(x) for x in points])
    repr(search.result())
"""


def test_black_boxes_and_a_search_compile_nothing(tmp_path):
    done = run(ON_THE_HOST, tmp_path)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
