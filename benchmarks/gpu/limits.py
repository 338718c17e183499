"""Fail if a search needs more of a GPU's memory than it did, or makes the host wait more often."""

import argparse
import sys
from typing import NamedTuple

import jax

from benchmarks.gpu import h100
from benchmarks.gpu.programs import Program, cluster, peaks, search
from benchmarks.gpu.waits import Listing
from benchmarks.publish import publish
from jaxglob.analysis import table
from jaxglob.engine.protocol import ROUND
from jaxglob.methods.auto import scheduler
from jaxglob.methods.hics import state as hics
from jaxglob.methods.vns import state as vns


class Check(NamedTuple):
    """The limits record what the programs need now, with a tenth to spare for memory. They are not targets."""

    name: str
    program: Program
    stage: int
    """That of the commonest step."""
    most_mib: float
    most_waits: float
    steps: int = 1
    """Of a round of that stage."""


def checks() -> list[Check]:
    return [
        Check("auto, 10 variables", search("auto", 10), scheduler.DESCEND, 11.5, 0.07, ROUND),
        Check("auto, 38 atoms", cluster(), scheduler.DESCEND, 230, 0.13, ROUND),
        Check("a fit, 100 residuals", peaks(100), scheduler.DESCEND, 35, 0.13, ROUND),
        Check("10,000 such fits", peaks(10_000, 100), scheduler.DESCEND, 6000, 2),
        Check("auto, 1e7 variables", search("auto", 10**7), scheduler.DESCEND, 7400, 11),
        Check("vns, 1e7 variables", search("vns", 10**7), vns.DESCEND, 13_200, 7),
        Check("hics, 1e7 variables", search("hics", 10**7), hics.SAMPLE, 2900, 4),
        Check("a fit, 1e6 residuals", peaks(10**6), scheduler.DESCEND, 560, 3),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.limits", description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table into the manual")
    options = parser.parse_args()
    rows, failures = [], []
    for check in checks():
        with h100.as_on_a_gpu():
            compiled = h100.compiled(*check.program)
        mib = h100.bytes_needed(compiled) / 2**20
        waits = Listing(compiled.as_text()).waits_by_stage()[check.stage] / check.steps
        rows.append(
            {
                "program": check.name,
                "memory, MiB": f"{mib:,.{2 if mib < 10 else 0}f}",
                "its limit": f"{check.most_mib:,}",
                "waits a step": f"{waits:.2g}",
                "their limit": check.most_waits,
            }
        )
        if mib > check.most_mib or waits > check.most_waits:
            failures.append(check.name)
    print(text := f"{table(rows)}\nCompiled for an H100 by JAX {jax.__version__}.")
    if failures:
        sys.exit(f"Over a limit: {'; '.join(failures)}.")
    if options.publish:
        publish("docs/results/gpu.md", "limits", text)


if __name__ == "__main__":
    main()
