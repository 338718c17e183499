"""Measure one part of docs/results/real.md, and publish the page from the saved runs of all parts."""

import argparse
import json
from pathlib import Path

from benchmarks.common import machine
from benchmarks.contest import prepare
from benchmarks.real import report, runs, simulated

SAVED = Path(__file__).with_name("runs")
RACES = {
    "published": runs.on_published,
    "ode-fit": runs.on_ode_fit,
    "ode-likelihood": runs.on_ode_likelihood,
}
ON_DATA = RACES | {"compiling": runs.waits}
UNTUNED = {"classic": runs.on_classic, "simulated": lambda: runs.on_simulated(simulated.HELD_OUT, 10)}
PARTS = (*ON_DATA, *UNTUNED)
PRINTED = {"tuning": simulated.TUNING, "terms": simulated.MANY_TERMS}


def _save(part: str, records: list[runs.Record]) -> None:
    """One line a run, after one for the machine."""
    lines = (json.dumps(entry) for entry in (machine("scipy"), *records))
    rounded = (json.loads(line, parse_float=lambda text: float(f"{float(text):.3g}")) for line in lines)
    SAVED.mkdir(exist_ok=True)
    (SAVED / f"{part}.jsonl").write_text("".join(f"{json.dumps(entry)}\n" for entry in rounded))


def _saved(part: str) -> report.Part:
    hardware, *records = map(json.loads, (SAVED / f"{part}.jsonl").read_text().splitlines())
    return report.Part(hardware, records)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real", description=__doc__)
    parser.add_argument(
        "part",
        choices=[*PARTS, *PRINTED, "page"],
        help="tuning and terms are only printed, and page measures nothing",
    )
    parser.add_argument(
        "folder", nargs="?", type=Path, help="the folder of the published fits and their data"
    )
    options = parser.parse_args()
    part, folder = options.part, options.folder
    if part in ON_DATA and (folder is None or not (folder / "data").is_dir()):
        parser.error(f"{part} needs the folder that holds rv_hd164922.py, the other four models and data/")
    prepare()
    if part in PRINTED:
        print(report.whole_runs(runs.on_simulated(PRINTED[part], 0)))
        return
    if part != "page":
        _save(part, ON_DATA[part](folder) if part in ON_DATA else UNTUNED[part]())
    report.publish_all([_saved(each) for each in RACES], *map(_saved, ("compiling", *UNTUNED)))


if __name__ == "__main__":
    main()
