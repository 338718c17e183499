"""Run the VNS benchmarks and write their tables and figures into the manual."""

import argparse

from benchmarks.common import machine, use_float64
from benchmarks.publish import publish
from benchmarks.vns import figures, large, runs, tables

PAGE = "docs/results/vns.md"
PARTS = ("paper", "large")


def paper_tables(measured: runs.Measured) -> dict[str, str]:
    return {
        "summary": tables.summary(measured),
        "success": tables.success(measured),
        "evaluations": tables.evaluations(measured),
        "hits": tables.first_hits(measured),
        "gradients": f"{tables.gradients(measured)}\nMeasured on {machine()}.\n",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.vns", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small runs, which are only printed")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    options = parser.parse_args()
    use_float64()

    def show(name: str, text: str) -> None:
        print(f"\n## {name}\n\n{text}", flush=True)
        if not options.quick:
            publish(PAGE, name, text)

    if "paper" in options.only:
        measured = runs.measure(options.quick)
        for name, text in paper_tables(measured).items():
            show(name, text)
        if not options.quick:
            figures.draw_profiles(measured)
            figures.draw_gradients(measured)
    if "large" in options.only:
        show("large", large.limited_memory(options.quick))


if __name__ == "__main__":
    main()
