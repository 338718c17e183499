"""Steps in sequence for 1, 64 and 1024 lanes: `python -m benchmarks.unseen.wide [--lanes ...]`.

On an accelerator, time goes with the steps and not with their rows. They can be counted on a CPU.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jaxglob
from benchmarks.common import geometric_mean, use_float64
from benchmarks.peers.cases import FIRST_REPORTED, cases
from benchmarks.publish import publish
from jaxglob import analysis
from jaxglob.engine.protocol import Decide, Stage, Task
from jaxglob.suites import Problem

HARD = ("f03", "f07", "f15", "f16", "f17", "f18", "f20", "f21")
RUNS, BUDGET = 5, 1_000_000


def solve(problem: Problem, lanes: int, key: int) -> tuple[jaxglob.Result, int]:
    """The result and its steps. Python counts them, so the search must stay in Python."""
    steps = 0

    def counted(step: Callable[..., Any], *arguments: Any) -> Any:
        nonlocal steps
        steps += 1
        return step(*arguments)

    class Counted(jaxglob.Auto):
        def stages(self, task: Task) -> list[Stage]:
            return [
                Decide(functools.partial(counted, stage.update))
                if isinstance(stage, Decide)
                else stage._replace(ask=functools.partial(counted, stage.ask))
                for stage in super().stages(task)
            ]

    method = Counted(lanes=lanes)
    result = problem.minimize(method=method, max_evals=BUDGET, target=problem.target, key=key, loop="python")
    return result, steps


def row(problems: list[Problem], lanes: int) -> dict[str, Any]:
    runs = [solve(problem, lanes, key) for problem in problems for key in range(RUNS)]
    return {
        "lanes": lanes,
        "solved": f"{sum(bool(result.success) for result, _ in runs)} of {len(runs)}",
        "steps": f"{geometric_mean(steps for _, steps in runs):,.0f}",
        "evaluations": f"{geometric_mean(int(result.nfev) for result, _ in runs):,.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", nargs="+", type=int, default=[1, 64, 1024])
    widths = parser.parse_args().lanes
    use_float64()
    problems = [case for case in cases("bbob5", FIRST_REPORTED) if case.name.startswith(HARD)]
    rows = []
    for lanes in widths:
        rows.append(row(problems, lanes))
        print(rows[-1], flush=True)
    publish("docs/methods/auto.md", "wide", analysis.table(rows))


if __name__ == "__main__":
    main()
