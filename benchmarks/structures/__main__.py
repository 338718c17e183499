"""The default method beside the recipes of each field: `python -m benchmarks.structures [--publish]`."""

import argparse
import csv
import math
import statistics
from pathlib import Path
from typing import Any

from benchmarks.common import machine
from benchmarks.fresh import in_fresh_process
from benchmarks.publish import publish
from benchmarks.structures.problems import HELD_OUT, PROBLEMS, TUNED
from benchmarks.structures.runs import FIELDS, SOLVERS, run
from jaxglob.analysis import table

RECORDS = Path(__file__).with_name("runs.csv")


def summary(names: list[str], records: list[dict[str, Any]]) -> str:
    def cell(name: str, solver: str) -> str:
        times = [
            float(each["seconds"]) for each in records if (each["problem"], each["solver"]) == (name, solver)
        ]
        solved = [seconds for seconds in times if seconds < math.inf]
        median = f": {statistics.median(solved):.1f} s" if solved else ""
        return f"{len(solved)} of {len(times)}{median}" if times else "-"

    return table(
        {"problem": name, "variables": PROBLEMS[name]().upper.size}
        | {each: cell(name, each) for each in SOLVERS}
        for name in names
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument(
        "--publish", action="store_true", help="replace the stored runs of these, and the tables"
    )
    options = parser.parse_args()
    stored = list(csv.DictReader(RECORDS.read_text().splitlines())) if RECORDS.exists() else []
    records = [
        each
        for each in stored
        if each["problem"] not in options.problems or each["solver"] not in options.solvers
    ]
    for name in options.problems:
        for solver in options.solvers:
            if solver != "Adam" or PROBLEMS[name]().overlaps is None:
                for seed in range(options.runs):
                    records.append(in_fresh_process(run, name, solver, seed, jax_enable_x64=True))
                    print(*records[-1].values(), sep=", ", flush=True)
    tables = {"tuned": summary(list(TUNED), records), "held out": summary(list(HELD_OUT), records)}
    print(*tables.values(), sep="\n\n")
    if options.publish:
        with RECORDS.open("w", newline="") as file:
            writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
            writer.writeheader()
            writer.writerows(records)
        for name, text in (tables | {"machine": f"Measured on {machine('scipy', 'optax')}."}).items():
            publish("docs/results/structures.md", name, text)


if __name__ == "__main__":
    main()
