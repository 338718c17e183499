"""Check the answers on a GPU, and time it against the CPU: `python -m benchmarks.gpu`."""

import argparse
import sys

from benchmarks.gpu.float32 import solve_suites
from benchmarks.gpu.platforms import compare_platforms
from benchmarks.publish import publish

PAGE = "docs/results/gpu.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true", help="solve the suites in float32 instead")
    parser.add_argument("--quick", action="store_true", help="a few cases; print and publish nothing")
    options = parser.parse_args()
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
