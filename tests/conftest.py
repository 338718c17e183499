import contextlib
import gc
import itertools
import os
import re

import jax
import pytest

# Otherwise the first worker would claim most of a GPU's memory. JAX reads this when it starts a backend.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes millions of objects that stay in JAX's caches, and each full collection walks them all.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the crossings of methods, dtypes and loops")


def pytest_configure(config):
    """The default run has the compiler as users get it. The crossings are mostly compilation, so `--all` makes it
    quicker, unless XLA_FLAGS is set. Subprocesses read the flags from the environment."""
    if config.getoption("--all"):
        flags = "--xla_backend_optimization_level=0"
        if jax.__version__.startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=list(filter(is_crossing, items)))
        items[:] = itertools.filterfalse(is_crossing, items)


def is_crossing(item):
    """`crossing(but=PATTERN)` spares the cases whose parameters, as they stand in the test's name, match."""
    if (marker := item.get_closest_marker("crossing")) is None:
        return False
    return "but" not in marker.kwargs or not re.search(marker.kwargs["but"], item.callspec.id)


@pytest.fixture
def accelerator(monkeypatch):
    """Makes jaxglob choose what it would on a GPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture(autouse=True)
def small_calls_stay(monkeypatch):
    """Nearly every test is small, and would otherwise leave an accelerator for the CPU."""
    monkeypatch.setattr("jaxglob.api.placing.FEW_VARIABLES", 0)


@pytest.fixture
def compilations():
    """A context manager that yields a list, which gains an entry for each program that XLA is asked for."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listener(event, *_, **details):
            if event == "/jax/core/compile/backend_compile_duration":
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listener)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listener)

    return watch
