"""Each example runs as a script, draws its figure, and succeeds where its local solver fails."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.crossing
EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_example(name):
        matplotlib.use("agg")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name])
        # Users run with JAX's default promotion.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))
        example.plt.close(example.figure)
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return example

    return run_example


def test_mixture(run):
    example = run("mixture")
    assert_allclose(np.sort(np.asarray(example.result.x)[:4]), [-3, 2, 5, 8], atol=0.3)
    assert example.local.success and example.local.fun > float(example.result.fun) + 10


def test_components(run):
    example = run("components")
    assert_allclose(np.sort(example.best.x[2::2]), example.truth[2::2], atol=0.5)
    assert example.local_bics[3] > float(example.best.bic) + 10


def test_ode_fit(run):
    pytest.importorskip("diffrax")
    example = run("ode_fit")
    assert_allclose(example.result.x, example.truth, rtol=0.1)
    assert (np.abs(example.result.x - example.truth) < 3 * example.result.stderr).all()
    assert example.local.success and 2 * example.local.cost > 10 * float(example.result.fun)


def test_cluster(run):
    example = run("cluster")
    assert_allclose(example.result.fun, -44.326801, atol=1e-4)
    assert example.local.fun > -43


def test_many_fits(run):
    example = run("many_fits")
    assert example.right.size == 1000 and example.right.mean() >= 0.98
    assert example.local_right.mean() < 0.3


def test_coating(run):
    example = run("coating")
    assert example.result.success and np.min(np.asarray(example.margins(example.result.x))) >= -1e-6
    assert example.local.success and example.local.fun > 2 * float(example.result.fun)


def test_bilevel(run):
    example = run("bilevel")
    assert example.speed == pytest.approx(346, abs=1)
    assert_allclose(example.located, example.surveyed, atol=0.03)
    assert (np.abs(example.located_locally - example.surveyed).max(axis=1) > 0.3).mean() >= 0.5
