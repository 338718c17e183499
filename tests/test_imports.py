import ast
import itertools
import re
import subprocess
import sys
from pathlib import Path

import jaxglob

ROOT = Path(jaxglob.__file__).parent
LAYERS = [
    "backend",
    "problem",
    "model",
    "engine",
    "checkpoint",
    "run",
    "blackboxes",
    "local",
    "methods",
    "api",
    "fitting",
    "proof",
    "suites",
    "analysis",
    "cli",
]


def imports(path):
    """Each as the parts of its dotted name."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_point_one_way():
    upward = []
    for height, layer in enumerate(LAYERS):
        paths, allowed = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")], LAYERS[: height + 1]
        assert paths
        for path in paths:
            ours = (name for name in imports(path) if name[0] == "jaxglob")
            upward += [(path, name) for name in ours if name[1:2] not in [[lower] for lower in allowed]]
    assert upward == []


def test_no_private_module_of_jax_is_named():
    private = re.compile(r"\bjax\.(\w+\.)*_[a-z]|(import|from) jaxlib")
    assert [path for path in ROOT.rglob("*.py") if private.search(path.read_text("utf-8"))] == []


def test_no_two_modules_differ_by_one_letter():
    def shortened(name):
        return [name[:i] + name[i + 1 :] for i in range(len(name))]

    names = {path.stem for path in ROOT.rglob("*.py")}
    pairs = [
        (first, second)
        for first, second in itertools.permutations(names, 2)
        if first in shortened(second) or any(map(str.__eq__, shortened(first), shortened(second)))
    ]
    assert pairs == []


def test_importing_loads_nothing_slow_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxglob
assert jaxglob.suites.names() and jaxglob.analysis.repeat
assert not {"optax", "matplotlib", "scipy.optimize", "loky"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])
