"""Measure one part of docs/results/real.md, and publish it there with the saved runs of the other parts."""

import argparse
import json
from pathlib import Path

import numpy as np

from benchmarks.common import RESULTS, machine, use_float64
from benchmarks.publish import publish
from benchmarks.real import runs, simulated
from benchmarks.real.peers import EVOLUTION, LOCAL
from benchmarks.real.runs import Record
from jaxglob.analysis import table

PAGE = "docs/results/real.md"
PARTS = ("published", "simulated", "ode-fit", "ode-likelihood")


def _count(records: list[Record], field: str) -> str | None:
    answers = [record[field] for record in records if field in record]
    return f"{sum(answers)} of {len(answers)}" if answers else None


def _row(name: str, records: list[Record]) -> Record:
    seconds = [record["seconds"] for record in records]
    return {
        "problem": name,
        "right": _count(records, "right"),
        "confirmed": sum(record["confirmed"] for record in records),
        "seconds: median": round(float(np.median(seconds)), 1),
        "most": round(max(seconds), 1),
        "to compile": round(max(record["compiling"] for record in records)),
    } | {solver: _count(records, solver) for solver in (LOCAL, EVOLUTION)}


def report(records: list[Record]) -> str:
    names = dict.fromkeys(record["problem"] for record in records)
    rows = [_row(name, [record for record in records if record["problem"] == name]) for name in names]
    text = table(rows + [_row("all", records)] * (len(rows) > 1))
    if lenses := [record for record in records if record["problem"] == "microlensing"]:
        text += f"\n\nBoth microlensing solutions are listed in {_count(lenses, 'lists rival')} runs."
    return text


def sureness(records: list[Record]) -> str:
    confirmed, right = ([record for record in records if record[field]] for field in ("confirmed", "right"))
    return (
        f"Over all the runs on this page, {_count(confirmed, 'right')} that were confirmed were right, and "
        f"{_count(right, 'confirmed')} that were right were confirmed."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real", description=__doc__)
    parser.add_argument("part", choices=[*PARTS, "tuning"], help="tuning is printed, and not published")
    parser.add_argument(
        "folder", nargs="?", type=Path, help="the folder of the published fits and their data"
    )
    options = parser.parse_args()
    part, folder = options.part, options.folder
    if part not in ("simulated", "tuning") and (folder is None or not (folder / "data").is_dir()):
        parser.error(f"{part} needs the folder that holds rv_hd164922.py, the other four models and data/")
    use_float64()
    records = {
        "published": lambda: runs.on_published(folder, 20, 5),
        "simulated": lambda: runs.on_simulated(simulated.HELD_OUT, 10, 10),
        "tuning": lambda: runs.on_simulated(simulated.TUNING, 10, 0),
        "ode-fit": lambda: runs.on_ode_fit(folder, 5),
        "ode-likelihood": lambda: runs.on_ode_likelihood(folder, 3),
    }[part]()
    print(text := f"{report(records)}\n\nMeasured on {machine('scipy')}.")
    if part in PARTS:
        RESULTS.mkdir(exist_ok=True)
        (RESULTS / f"real-{part}.json").write_text(json.dumps(records))
        publish(PAGE, part, text)
        paths = [RESULTS / f"real-{each}.json" for each in PARTS]
        if all(path.exists() for path in paths):
            publish(
                PAGE, "sureness", sureness([run for path in paths for run in json.loads(path.read_text())])
            )


if __name__ == "__main__":
    main()
