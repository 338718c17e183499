"""What every benchmark shares: precision, the machine's description and where results go."""

import contextlib
import gc
import json
import math
import os
import platform
import signal
import statistics
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
FIGURES = ROOT / "docs" / "figures"


def use_float64() -> None:
    """Compute in double precision, as the peers do. Call it before making any array."""
    jax.config.update("jax_enable_x64", True)


def machine(*packages: str) -> str:
    """The processor, and the versions of Python, JAX and `packages`, on one line."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(models, platform.processor() or platform.machine())
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    return f"{os.cpu_count()} cores of {processor}; Python {platform.python_version()}, {versions}"


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean, or NaN when there are no values."""
    values = list(values)
    return statistics.geometric_mean(values) if values else math.nan


@contextlib.contextmanager
def time_limit(seconds: float, error: type[BaseException]) -> Iterator[None]:
    """Raise `error` after `seconds`. shgo can go for minutes without a call, so only a signal reaches it."""

    def stop(*_: object) -> None:
        raise error

    previous = signal.signal(signal.SIGALRM, stop)
    # An exception raised during garbage collection is dropped, so collection pauses and the alarm repeats.
    gc.disable()
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        gc.enable()


def save_results(name: str, markdown: str, data: Any, folder: Path = RESULTS) -> Path:
    """Write NAME.md and NAME.json into `folder`, and return the path of the first."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")
    page = folder / f"{name}.md"
    page.write_text(markdown.rstrip() + "\n", encoding="utf-8")
    return page
