"""What an accelerator's widths buy and cost, counted on a CPU: `python -m benchmarks.gpu.rounds [--publish]`."""

import argparse
import functools
import statistics
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxglob
from benchmarks.common import machine
from benchmarks.fresh import timed
from benchmarks.gpu.h100 import as_on_a_gpu
from benchmarks.publish import publish
from benchmarks.structures.problems import PROBLEMS
from jaxglob.analysis import table
from jaxglob.api.minimize import OF_MINIMIZE
from jaxglob.api.preparing import Call, prepare, traced
from jaxglob.engine.driver import Driver
from jaxglob.engine.protocol import ROUND
from jaxglob.engine.result import Status
from jaxglob.methods.auto.scheduler import SCHEDULE
from jaxglob.run.traced import advance

PROBLEM, MOST_EVALUATIONS = "38 atoms", 10**7
KEYS_BY_LANES = {32: 20, 1024: 10, 4096: 3}


class Tally(NamedTuple):
    is_solved: bool
    rounds: float
    evaluations: int
    strategy_seconds: float


def call_with(lanes: int, key: int, budget: int) -> Call:
    problem = PROBLEMS[PROBLEM]()
    options = {
        "start_region": jaxglob.Bounds(problem.lower, problem.upper),
        "method": jaxglob.Auto(lanes=lanes),
        "target": problem.target + 1e-3,  # For the rounding of float32. The next minimum is 0.7 higher.
        "max_evals": budget,
        "key": key,
    }
    return traced(prepare(problem.fun, None, **OF_MINIMIZE | options))


def searches(lanes: int, keys: int, budget: int) -> list[Tally]:
    """The strategy is one program and the other stages are another, so that each can be timed."""
    call = call_with(lanes, 0, budget)
    model, setup = call.model, call.setup
    assert model is not None

    @functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
    def take(stages: tuple[int, ...], run: Any, settings: Any) -> Any:
        run = advance(model, setup, settings, call.inputs, run, stages)[0]
        return run, Driver(setup.plan, settings).status(run)

    tallies = []
    for key in range(keys):
        driver = Driver(setup.plan, call_with(lanes, key, budget).settings)
        others = tuple(number for number in range(len(driver.stages)) if number != SCHEDULE)
        if key == 0:
            take((SCHEDULE,), driver.start(None), call.settings)
        run, status, seconds = jax.device_put(driver.start(None)), Status.RUNNING, 0.0
        while status == Status.RUNNING:
            (run, _), spent = timed(take, (SCHEDULE,), run, call.settings)
            (run, status), seconds = jax.block_until_ready(take(others, run, call.settings)), seconds + spent
        rounds = int(run.ledger.steps) / ROUND
        tallies.append(Tally(status == Status.TARGET_REACHED, rounds, int(run.ledger.nfev), seconds))
    return tallies


def row(lanes: int, tallies: list[Tally]) -> dict[str, Any]:
    solved, rounds, evaluations, seconds = zip(*tallies, strict=True)
    return {
        "lanes": lanes,
        "solved": f"{np.sum(solved)} of {len(solved)}",
        "rounds": round(statistics.mean(rounds)),
        "evaluations": f"{statistics.mean(evaluations):,.0f}",
        "the strategy, µs a round and lane": round(1e6 * sum(seconds) / sum(rounds) / lanes, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.rounds", description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--publish", action="store_true", help="write the table into the manual")
    mode.add_argument("--quick", action="store_true", help="one short search")
    options = parser.parse_args()
    counts, budget = ({32: 1}, 10_000) if options.quick else (KEYS_BY_LANES, MOST_EVALUATIONS)
    with as_on_a_gpu():
        rows = [row(lanes, searches(lanes, keys, budget)) for lanes, keys in counts.items()]
    print(text := f"{table(rows)}\nMeasured on {machine()}.")
    if options.publish:
        publish("docs/results/gpu.md", "rounds", text)


if __name__ == "__main__":
    main()
