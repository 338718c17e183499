"""Check the answers on a GPU, and time it against the CPU: `python -m benchmarks.gpu`."""

import argparse
import sys

import jax
from tqdm import tqdm

from benchmarks.gpu.counts import TABLES
from benchmarks.gpu.float32 import solve_suites
from benchmarks.gpu.platforms import compare_platforms
from benchmarks.publish import publish
from jaxglob.analysis import table

PAGE = "docs/results/gpu.md"


def count_programs(only: list[str], quick: bool) -> None:
    jax.config.update("jax_platforms", "cpu")
    for name, cases in TABLES.items():
        chosen = [case for case in cases if not only or any(case.startswith(start) for start in only)]
        rows = []
        for case in tqdm(chosen[:1] if quick else chosen, desc=name):
            rows.append({"program": case} | cases[case]())
            tqdm.write(str(rows[-1]), sys.stderr)
            jax.clear_caches()
        if rows:
            text = f"{table(rows)}\nCompiled for an H100 by JAX {jax.__version__}."
            print(text, end="\n\n", flush=True)
            if len(rows) == len(cases):
                publish(PAGE, name, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true", help="solve the suites in float32 instead")
    parser.add_argument(
        "--compiled",
        nargs="*",
        metavar="PROGRAM",
        help="count the launches, waits and bytes of all or some programs instead; it needs no GPU",
    )
    parser.add_argument("--quick", action="store_true", help="a few cases; print and publish nothing")
    options = parser.parse_args()
    if options.compiled is not None:
        count_programs(options.compiled, options.quick)
        return
    if options.float32:
        name, text, complete, is_right = "float32", solve_suites(options.quick), True, True
    else:
        name, (text, complete, is_right) = "gpu", compare_platforms(options.quick)
    print(text)
    if not is_right:
        sys.exit("Some answers are wrong.")
    if complete and not options.quick:
        publish(PAGE, name, text)


if __name__ == "__main__":
    main()
