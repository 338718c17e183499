"""Run jaxglob's default method beside other global optimisers, and write the report.

Each run is appended to peers.jsonl as it ends, where it replaces any earlier record of the same run. The
report covers the whole file, so parts can be run separately. Delete the file to start afresh.
"""

import argparse
import collections
import itertools
import json
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from tqdm import tqdm

from benchmarks.common import FIGURES, RESULTS, ROOT, use_float64
from benchmarks.peers.cases import FIRST_REPORTED, GROUPS, cases
from benchmarks.peers.fits import measure_fits
from benchmarks.peers.measure import Record, Run, Task, measure, start_worker
from benchmarks.peers.report import write_report
from benchmarks.peers.solvers import EVOSAX, PEERS, RUNS, SOLVERS
from benchmarks.peers.startup import FIRST_CALLS, measure_first_call
from benchmarks.peers.summary import Records
from jaxglob.analysis.tables import json_ready

_PARTS = (*GROUPS, "fits", "startup")
_QUICK_PROBLEMS = ("rc", "sh", "f08_rosenbrock", "13 atoms")


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    add = parser.add_argument
    add("--groups", nargs="+", choices=_PARTS, default=_PARTS, help="fits and startup ignore --solvers")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add(
        "--runs", type=_positive, help="runs of every solver on every problem (default: fewer for slow peers)"
    )
    add("--jobs", type=_positive, default=2, help="worker processes, each on one core (default: 2)")
    add("--method", default="auto", help="jaxglob's method (default: auto)")
    add("--instance", type=int, default=FIRST_REPORTED, help="the first instance; lower ones are for tuning")
    add("--quick", action="store_true", help="one run on a few problems, written to build/peers")
    add("--keep-failures", action="store_true", help="do not repeat peers' runs that are saved as failed")
    add("--report", action="store_true", help="run nothing; rebuild the report from the saved records")
    add("--out", type=Path, help="folder for all output (default: benchmarks/results and the manual)")
    options = parser.parse_args()
    if options.quick:
        options.runs, options.out = options.runs or 1, options.out or ROOT / "build" / "peers"
    return options


def _failures(saved: Path, group: str) -> frozenset[Run]:
    """Failed runs take most of the time, yet their seeds fix their outcome and no figure uses their time."""
    if not saved.exists():
        return frozenset()
    records = Records(saved)
    runs = (run for peer in PEERS if peer != "shgo" for run in records.runs(group, peer))  # shgo's is timed
    return frozenset(Run(run["solver"], run["problem"], run["instance"]) for run in runs if not run["solved"])


def _tasks(options: argparse.Namespace, saved: Path) -> Iterator[Task]:
    """The slowest groups first, so that the workers end together."""
    for group in reversed([group for group in GROUPS if group in options.groups]):
        skipped = _failures(saved, group) if options.keep_failures else frozenset()
        programs: dict[Any, list[Run]] = collections.defaultdict(list)
        for name in [name for name in RUNS[group] if name in options.solvers]:
            for problem, count in zip(cases(group, 0), itertools.cycle(RUNS[group][name])):
                if not options.quick or problem.name in _QUICK_PROBLEMS:
                    instances = range(options.instance, options.instance + (options.runs or count))
                    runs = [Run(name, problem.name, instance) for instance in instances]
                    program = (name, problem.dim) if name in EVOSAX else problem.name
                    programs[program] += [run for run in runs if run not in skipped]
        yield from (Task(group, runs, options.method) for runs in programs.values() if runs)


def _measurements(options: argparse.Namespace, saved: Path) -> Iterator[list[Record]]:
    context = multiprocessing.get_context("spawn")
    available = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None]
    cores: Any = context.SimpleQueue()
    for worker in range(options.jobs):
        cores.put(available[worker % len(available)] if options.jobs > 1 else None)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # threads only slow the peers' small matrices

    errors: list[BaseException] = []
    pool = ProcessPoolExecutor(options.jobs, context, start_worker, (cores,))
    try:
        sizes = (20, 3) if options.quick else (1000, 40)
        futures = [pool.submit(measure_fits, *sizes, options.method)] if "fits" in options.groups else []
        futures += [pool.submit(measure, task) for task in _tasks(options, saved)]
        for future in tqdm(as_completed(futures), "problems", len(futures), smoothing=0):
            if (error := future.exception()) is None:
                yield future.result()
            else:
                errors.append(error)
                tqdm.write(f"A task failed, and the others go on: {error!r}")
    finally:
        pool.shutdown(cancel_futures=True)
    if errors:
        errors[0].add_note(f"{len(errors)} tasks failed, so no report was written. The rest are in {saved}.")
        raise errors[0]

    if "startup" in options.groups:
        calls = [(*call, repeat) for repeat in range(options.runs or 3) for call in FIRST_CALLS]
        for call in tqdm(calls, "first calls"):
            yield [measure_first_call(*call, options.method)]


def main() -> None:
    options = _options()
    use_float64()
    folder = options.out or RESULTS
    saved = folder / "peers.jsonl"
    if not options.report:
        folder.mkdir(parents=True, exist_ok=True)
        for records in _measurements(options, saved):
            with saved.open("a", encoding="utf-8") as file:
                file.writelines(json.dumps(json_ready(record)) + "\n" for record in records)
    if not saved.exists():
        raise SystemExit(f"There are no records in {saved}. Run the benchmark first, or pass --out.")
    print(write_report(saved, (options.out or FIGURES) / "peers.png", in_manual=options.out is None))


if __name__ == "__main__":
    main()
