"""Every solver on every problem, with the same budget, target and seeds, and the tables that follow.

Each run is appended to a CSV file as it ends, and is not repeated while its solver's version stays the same.
"""

import argparse
import csv
import functools
import hashlib
import zlib
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
from scipy.stats import binomtest
from tqdm import tqdm

import jaxglob
from benchmarks.common import geometric_mean, use_float64
from benchmarks.tally import Outcome, solves
from jaxglob.suites import Problem

OURS = "jaxglob"


class Solver(NamedTuple):
    package: str
    solve: Callable[[str, Problem, int, int], Outcome]
    """Of the group's name, the problem, the budget and a seed."""


class Group(NamedTuple):
    problems: Callable[[], list[Problem]]
    budget: Callable[[Problem], int]
    runs: int


class Record(NamedTuple):
    group: str
    problem: str
    solver: str
    run: int
    budget: int
    solved: int
    points: int
    gradients: int
    version: str


def seed_of(problem: Problem, run: int) -> int:
    return zlib.crc32(f"{problem.name} {run}".encode()) // 2


def ours(_: str, problem: Problem, budget: int, seed: int) -> Outcome:
    result = problem.minimize(max_evals=budget, target=problem.target, key=seed)
    return Outcome(solves(problem, result.x), int(result.nfev), int(result.njev))


def prepare() -> None:
    use_float64()
    # Handing each call to another thread can cost a peer several times the call itself.
    jax.config.update("jax_cpu_enable_async_dispatch", False)


@functools.cache
def version_of(package: str) -> str:
    if package != OURS:
        return f"{package} {metadata.version(package)}"
    sources = sorted(Path(jaxglob.__file__).parent.rglob("*.py"))
    return f"source {hashlib.sha256(b''.join(map(Path.read_bytes, sources))).hexdigest()[:8]} on jax {jax.__version__}"


class Contest(NamedTuple):
    file: Path
    groups: dict[str, Group]
    solvers: dict[str, Solver]

    def parser(self, description: str | None) -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--solvers", nargs="*", choices=self.solvers, default=self.solvers, help="default: all"
        )
        parser.add_argument(
            "--groups", nargs="+", choices=self.groups, default=self.groups, help="default: all"
        )
        return parser

    def run(self, solvers: list[str], groups: list[str]) -> None:
        """First the first run of every problem, then the second, so that stopping early loses least."""
        versions = {name: version_of(self.solvers[name].package) for name in solvers}
        kept = [
            record
            for record in self.records()
            if versions.get(record.solver, record.version) == record.version
        ]
        done = {record[:4] for record in kept}
        waiting = [
            (group, problem, solver, run)
            for group in groups
            for problem in self.groups[group].problems()
            for solver in solvers
            for run in range(self.groups[group].runs)
            if (group, problem.name, solver, run) not in done
        ]
        with self.file.open("w", newline="", buffering=1, encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerows([Record._fields, *sorted(kept)])
            for group, problem, solver, run in tqdm(sorted(waiting, key=lambda entry: entry[3])):
                budget = self.groups[group].budget(problem)
                outcome = self.solvers[solver].solve(group, problem, budget, seed_of(problem, run))
                writer.writerow(
                    [group, problem.name, solver, run, budget, *map(int, outcome), versions[solver]]
                )

    def records(self) -> list[Record]:
        lines = self.file.read_text("utf-8").splitlines()[1:] if self.file.exists() else []
        return [Record(*row[:3], *map(int, row[3:8]), row[8]) for row in csv.reader(lines)]

    def provenance(self) -> str:
        """From the records, since the solvers may have run at different times."""
        peers = sorted(
            {each.version for each in self.records() if each.solver in self.solvers and each.solver != OURS}
        )
        own = sorted({each.version for each in self.records() if each.solver == OURS})
        return f"Counted in float64 on a CPU, with jaxglob ({', '.join(own)}), {', '.join(peers)}."

    def results(self) -> dict[str, dict[str, list[Record]]]:
        """By group and solver. Only those rounds count in which every solver ran every problem."""
        records, results = [each for each in self.records() if each.solver in self.solvers], {}
        for name, group in self.groups.items():
            problems = {problem.name for problem in group.problems()}
            own = [each for each in records if each.group == name and each.problem in problems]
            whole = len(problems) * len(self.solvers)
            rounds = [run for run in range(group.runs) if sum(each.run == run for each in own) == whole]
            if not rounds:
                continue
            results[name] = {
                solver: [each for each in own if each.solver == solver and each.run in rounds]
                for solver in self.solvers
            }
        if not results:
            raise SystemExit("Nothing is published, because there is no group that every solver has run.")
        return results


def success(records: list[Record], gradient_price: int = 1) -> str:
    """The percentage of runs solved, with Wilson's 95% interval."""
    hits = sum(
        each.solved and each.points + (gradient_price - 1) * each.gradients <= each.budget for each in records
    )
    low, high = binomtest(hits, len(records)).proportion_ci(method="wilson")
    return f"{100 * hits / len(records):.0f} ({100 * low:.0f}-{100 * high:.0f})"


def by_problem(records: list[Record]) -> Iterator[tuple[str, list[Record]]]:
    for name in dict.fromkeys(each.problem for each in records):
        yield name, [each for each in records if each.problem == name]


def costs(records: list[Record]) -> dict[str, float]:
    """For each problem that was solved, the points spent for a success, failed runs included."""
    hits = {name: (sum(each.solved for each in runs), runs) for name, runs in by_problem(records)}
    return {name: sum(each.points for each in runs) / count for name, (count, runs) in hits.items() if count}


def ratio(theirs: dict[str, Any], own: dict[str, Any]) -> str:
    """The geometric mean of theirs over ours, with the number of problems that it covers."""
    shared = theirs.keys() & own.keys()
    mean = geometric_mean(theirs[name] / own[name] for name in shared)
    return (
        f"{mean:.{0 if mean >= 10 else 1 if mean >= 1 else 2}f} (on {len(shared)})"
        if shared
        else "none shared"
    )
