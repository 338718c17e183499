"""Check the answers on a GPU, and time it against one CPU core: `python -m benchmarks.gpu [PART ...]`.

Each part ends within eight minutes. Without a GPU, only the CPU is measured and nothing is published.
"""

import argparse
import functools
import re
import sys
from collections.abc import Callable
from pathlib import Path
from time import monotonic

from benchmarks.common import machine
from benchmarks.gpu import answers, large, platforms
from benchmarks.gpu.float32 import solve_suites
from benchmarks.publish import publish, published
from jaxglob.analysis import table

PAGE = "docs/results/gpu.md"
PART_SECONDS = 460
"""After these, a part's remaining cases are cut off and count as failed."""

PARTS: dict[str, Callable[[bool], list[platforms.Case]]] = {
    "searches": answers.searches,
    "fits": answers.fits,
    "widths": large.widths,
    "clusters": large.clusters,
    "vmap": answers.batched_fits,
    "ackley-2500": functools.partial(large.ackleys, 2500),
    "ackley-1e6": functools.partial(large.ackleys, 10**6),
    "ackley-1e7": functools.partial(large.ackleys, 10**7),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write PART.md there after each row")
    parser.add_argument("--float32", action="store_true", help="solve the suites in float32 instead")
    parser.add_argument("--quick", action="store_true", help="a few small cases; publish nothing")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}. Choose from {', '.join(PARTS)}.")
    if options.float32:
        print(text := solve_suites(options.quick))
        if not options.quick:
            publish(PAGE, "float32", text)
        return
    card = platforms.card()
    faulty = [part for part in options.parts or PARTS if not run(part, card, options.quick, options.save)]
    if faulty:
        sys.exit(f"Not all answers are right in: {', '.join(faulty)}.")


def run(part: str, card: str | None, quick: bool, folder: Path | None) -> bool:
    """Whether all its answers are right. Only then is it published."""
    deadline, rows = monotonic() + PART_SECONDS, []
    where = f"Measured on {card or 'no GPU'}, with {machine()}. The CPU's figures are of one core."
    for case in PARTS[part](quick):
        rows.append(platforms.run(case, card is not None, deadline))
        print(f"{part}: " + "; ".join(f"{name}: {figure}" for name, figure in rows[-1].items()), flush=True)
        section = f"### {part}\n\n{table(rows)}\n{where}\n"
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{part}.md").write_text(section, "utf-8")
    print(f"\n{section}", flush=True)
    is_right = all(row["answers"] == platforms.RIGHT for row in rows)
    if card and is_right and not quick:
        publish(PAGE, "gpu", with_section(published(PAGE, "gpu"), section))
    return is_right


def with_section(block: str, section: str) -> str:
    """The parts are run one at a time, so those that were published before must stay."""
    sections = re.findall(r"^(### (\S+)\n.*?)(?=^### |\Z)", block + "\n" + section, re.DOTALL | re.MULTILINE)
    latest = {part: text.strip() for text, part in sections}
    return "\n\n".join(latest[part] for part in PARTS if part in latest)


if __name__ == "__main__":
    main()
