"""Running one case on a GPU and on one CPU core, each in a new process, and comparing what they found."""

import contextlib
import math
import os
import signal
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from time import monotonic, perf_counter
from typing import Any, NamedTuple

import jax

from benchmarks.fresh import in_fresh_process

CPU, GPU = "CPU", "GPU"
RIGHT = "right"
FEWER_CONFIRMED = 0.05
"""The share of its searches that a GPU may leave unconfirmed beyond those of the CPU."""

Row = dict[str, Any]


class Outcome(NamedTuple):
    is_right: bool
    """Whether the answers pass their checks. A search that ran out of time is not wrong."""
    seconds: float
    """To an answer, without compilation. If none was reached, the time that was spent."""
    compile_seconds: float
    figures: Row
    is_reached: bool = True
    confirmed: float | None = None
    """The share of confirmed searches, if the platforms should agree on it."""


class Case(NamedTuple):
    name: str
    measure: Callable[[], Outcome]
    """It must survive pickling."""
    is_compared: bool = True
    """If not, it runs on the CPU only where there is no GPU."""


class Stopwatch:
    """A context that times its block, with JAX's tracing and compilation apart."""

    def __enter__(self) -> "Stopwatch":
        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)
        self._start = perf_counter()
        return self

    def __exit__(self, *_: Any) -> None:
        whole = perf_counter() - self._start
        jax.monitoring.unregister_event_time_span_listener(self._note)
        # Traces nest, so their spans overlap.
        self.compile_seconds, covered = 0.0, -math.inf
        for start, end in sorted(self._spans):
            self.compile_seconds += max(0, end - max(start, covered))
            covered = max(covered, end)
        self.seconds = whole - self.compile_seconds

    def _note(self, event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start, end))


def card() -> str | None:
    """The name of the default device, unless that is a CPU. This process must not claim it."""
    return in_fresh_process(_card)


def _card() -> str | None:
    return None if jax.default_backend() == "cpu" else jax.devices()[0].device_kind


def run(case: Case, has_gpu: bool, deadline: float) -> Row:
    """The two platforms work side by side, since a GPU is paid for while it waits."""
    platforms = [CPU] if not has_gpu else [CPU, GPU] if case.is_compared else [GPU]
    with ThreadPoolExecutor() as pool:
        outcomes = pool.map(lambda platform: _on(platform, case, deadline), platforms)
        return compared(case.name, dict(zip(platforms, outcomes, strict=True)))


def compared(name: str, outcomes: dict[str, Outcome | None]) -> Row:
    """An outcome is None if its process failed or was cut off."""
    row: Row = {"case": name, "answers": _verdict(outcomes)}
    for platform, outcome in outcomes.items():
        if outcome is None:
            continue
        figures = {
            "s": f"{'' if outcome.is_reached else '> '}{outcome.seconds:.2f}",
            "compile, s": f"{outcome.compile_seconds:.1f}",
            **({} if outcome.confirmed is None else {"confirmed": f"{outcome.confirmed:.0%}"}),
            **outcome.figures,
        }
        row |= {f"{platform} {column}": figure for column, figure in figures.items()}
    cpu, gpu = outcomes.get(CPU), outcomes.get(GPU)
    if cpu and gpu and (cpu.is_reached or gpu.is_reached):
        sign = "> " if not cpu.is_reached else "< " if not gpu.is_reached else ""
        row["times sooner"] = f"{sign}{cpu.seconds / gpu.seconds:.3g}"
    return row


def _verdict(outcomes: dict[str, Outcome | None]) -> str:
    for platform, outcome in outcomes.items():
        if outcome is None or not outcome.is_right:
            return f"{'FAILED' if outcome is None else 'WRONG'} on the {platform}"
    cpu, gpu = (getattr(outcomes.get(platform), "confirmed", None) for platform in (CPU, GPU))
    is_less_sure = cpu is not None and gpu is not None and gpu < cpu - FEWER_CONFIRMED
    return "UNCONFIRMED on the GPU" if is_less_sure else RIGHT


def _on(platform: str, case: Case, deadline: float) -> Outcome | None:
    if (seconds := int(deadline - monotonic())) < 1:
        return None
    config = {"jax_platforms": "cpu"} if platform == CPU else {}
    try:
        with _cores_of(platform):
            return in_fresh_process(_measured, case.measure, seconds, jax_enable_x64=True, **config)
    except Exception:
        traceback.print_exc()  # The other cases are still worth their time.
        return None


@contextlib.contextmanager
def _cores_of(platform: str) -> Iterator[None]:
    """A process inherits the cores of the thread that starts it. The CPU gets the last, and the GPU's host the rest."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    *others, last = cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others if platform == GPU and others else [last])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _measured(measure: Callable[[], Outcome], seconds: int) -> Outcome:
    if hasattr(signal, "alarm"):
        signal.alarm(seconds)  # Nothing else stops a compiled program.
    jax.block_until_ready(jax.numpy.zeros(1))  # The start of the backend is not the search's.
    return measure()
