"""Fail if a large search needs too much of a GPU's memory, or copies its state: `python -m benchmarks.gpu.limits`."""

import sys

from benchmarks.gpu import plain, programs
from benchmarks.gpu.counts import GIB, HUGE, LARGE, footprint

MOST_COPIED = 0.1
"""The share of its state that a step may copy."""


def main() -> None:
    # Each with the most GiB that it may need.
    checks = (
        ("auto in a plain call, 1e7 variables", plain.search("auto", "wells", HUGE), 7.5),
        ("vns under jit, 1e7 variables", programs.search("vns", "wells", HUGE), 11.5),
        ("hics under jit, 1e7 variables", programs.search("hics", "wells", HUGE), 3),
        ("a fit under jit, 1e6 residuals", programs.long_fit(LARGE), 1.1),
    )
    has_failed = False
    for name, program, most_gib in checks:
        memory, copied, _ = footprint(program)
        report = f"{memory / GIB:.2f} of {most_gib} GiB"
        report += f"; a step copies {copied:.1%} of the state, and may copy {MOST_COPIED:.0%}"
        fails = memory > most_gib * GIB or copied > MOST_COPIED
        print(f"{'FAILED' if fails else 'ok'}: {name}: {report}", flush=True)
        has_failed |= fails
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
