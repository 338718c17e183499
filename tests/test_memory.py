"""What cannot fit is refused from its shapes. The arrays here are views of one number, which take no memory."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxglob
from jaxglob.engine import memory

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows does not tell its limits")
HUGE = np.broadcast_to(0.0, (10**8,))


@pytest.fixture(params=["0::/jobs/7", "5:cpu:/\n4:memory:/jobs/7"], ids=["v2", "v1"])
def cgroup(request, tmp_path, monkeypatch):
    """A job without a limit, in a group that has one of 1 GiB."""
    folder, name = (
        (tmp_path, "memory.max") if "::" in request.param else (tmp_path / "memory", "memory.limit_in_bytes")
    )
    (folder / "jobs/7").mkdir(parents=True)
    (folder / "jobs/7" / name).write_text("max\n")
    (folder / "jobs" / name).write_text(f"{2**30}\n")
    (tmp_path / "own").write_text(request.param)
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")


@pytest.mark.parametrize(
    "given",
    [
        {"x0": HUGE},
        {"x0": {"weights": HUGE.reshape(10**4, -1), "bias": 0.0}},
        {"bounds": jaxglob.Bounds(HUGE, 1)},
        {"start_region": np.broadcast_to([0.0, 1.0], (10**8, 2))},
    ],
    ids=["x0", "pytree", "bounds", "pairs"],
)
def test_too_many_variables(given, cgroup):
    for call in (lambda: jaxglob.minimize(jnp.sum, **given), lambda: jaxglob.Search(**given)):
        with pytest.raises(
            MemoryError, match=r"100,000,000 variables.*cgroup\) is limited to 1\.0 GiB.*fewer"
        ):
            call()


def test_too_many_lanes(cgroup):
    with pytest.raises(MemoryError, match="Lower lanes=10,000,000"):
        jaxglob.minimize(jnp.sum, bounds=[(0, 1)] * 10, method=jaxglob.Multistart(lanes=10**7))


def test_ulimit_counts(monkeypatch):
    import resource

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**28 if kind == resource.RLIMIT_AS else -1, -1))
    with pytest.raises(MemoryError, match=r"`ulimit -v` leaves.*method='auto'"):
        jaxglob.minimize(jnp.sum, np.zeros(5000), method="cmaes")


def test_too_many_residuals(cgroup):
    with pytest.raises(
        MemoryError, match=r"100,000,000 residuals and their Jacobian in 2 variables.*a sample"
    ):
        jaxglob.least_squares(lambda x, t: x[0] * jnp.sin(x[1] * t), bounds=[(0, 5)] * 2, args=(HUGE,))


@pytest.mark.parametrize("fun", [lambda x: x, lambda x: x[:3]], ids=["jacobian", "curvature"])
def test_a_fit_of_too_many_variables_is_sent_to_minimize(fun, cgroup):
    with pytest.raises(MemoryError, match=r"100,000 variables.*sum of squares to jaxglob\.minimize"):
        jaxglob.least_squares(fun, np.zeros(10**5))


@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["plain", "jit"])
def test_too_large_a_hessian(transform, cgroup):
    with pytest.raises(MemoryError, match=r"Hessian of 60,000 variables.*limited to 1\.0 GiB"):
        transform(lambda x: jaxglob.uncertainty(lambda x: jnp.sum(x**2), x))(np.zeros(60_000))


def test_too_many_residuals_of_a_black_box(monkeypatch):
    """Its first call tells their number."""
    monkeypatch.setattr(memory, "_device_limit", lambda _: memory.Limit(2**25, "the machine has"))
    residuals = jaxglob.blackbox(lambda x: np.broadcast_to(x[0], 10**6))
    with pytest.raises(MemoryError, match="1,000,000 residuals"):
        jaxglob.least_squares(residuals, bounds=[(0, 5)] * 2, method="multistart")
