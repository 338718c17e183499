"""What a compiled program asks of a GPU: launches, waits and bytes."""

import dataclasses

from benchmarks.gpu.rounds import Rounds, site_of
from benchmarks.gpu.schedule import Instruction, Schedule

_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all")


@dataclasses.dataclass(frozen=True)
class Cost:
    launches: float = 0
    waits: float = 0
    """The host waits for the device at each choice, and at each test of a loop whose length is unknown."""
    moved: float = 0
    copied: float = 0
    """In bytes."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            *(mine + its for mine, its in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __mul__(self, times: float) -> "Cost":
        return Cost(*(times * figure for figure in vars(self).values()))


def of_run(schedule: Schedule, rounds: Rounds) -> Cost:
    """The whole program, with its loops and branches taken as often as in `rounds`."""

    def of(name: str, times: float) -> Cost:
        total = _kernels(schedule, name) * times
        for each in schedule.computations[name].values():
            site = site_of(each.origin)
            if each.opcode == "while":
                count = _rounds_of(each, times, rounds)
                tests = 0 if each.known_rounds else count + times
                total += Cost(waits=tests) + of(each.called[0], tests) + of(each.called[1], count)
            elif each.opcode == "conditional":
                assert site is not None, each
                taken = (of(branch, rounds[site, number]) for number, branch in enumerate(each.called))
                total += sum(taken, Cost(waits=times))
            elif each.opcode == "call":
                total += of(each.called[0], times)
        return total

    return of(schedule.entry, 1)


def of_round(schedule: Schedule, loop: Instruction, inner_rounds: int) -> Cost:
    """One round of a loop. Inner loops of unknown length take `inner_rounds`. With none, choices take their
    cheapest branch, and otherwise the one that copies most."""

    def of(name: str) -> Cost:
        total = _kernels(schedule, name)
        for each in schedule.computations[name].values():
            if each.opcode == "while" and each.known_rounds:
                total += of(each.called[1]) * each.known_rounds
            elif each.opcode == "while":
                total += (Cost(waits=1) + of(each.called[0])) * (1 + inner_rounds)
                total += of(each.called[1]) * inner_rounds
            elif each.opcode == "conditional":
                branches = sorted(map(of, each.called), key=lambda cost: cost.moved)
                total += Cost(waits=1)
                total += max(branches, key=lambda cost: cost.copied) if inner_rounds else branches[0]
            elif each.opcode == "call":
                total += of(each.called[0])
        return total

    return of(loop.called[1]) + (Cost() if loop.known_rounds else Cost(waits=1) + of(loop.called[0]))


def main_loop(schedule: Schedule) -> Instruction:
    """The one with the most code. In a search, each loop directly inside it is a stage."""
    return max(schedule.loops(schedule.entry), key=lambda loop: sum(1 for _ in schedule.within(loop)))


def stages(schedule: Schedule) -> list[Instruction]:
    return schedule.loops(main_loop(schedule).called[1])


def most_copied(schedule: Schedule) -> float:
    """The most bytes that a step of any stage copies, with the copies between the stages."""
    between = _kernels(schedule, main_loop(schedule).called[1]).copied
    return between + max(of_round(schedule, stage, 1).copied for stage in stages(schedule))


def steps_in(loops: list[Instruction], rounds: Rounds) -> float:
    return sum(_rounds_of(loop, 1, rounds) for loop in loops)


def _rounds_of(loop: Instruction, entries: float, rounds: Rounds) -> float:
    if loop.known_rounds:
        return entries * loop.known_rounds
    site = site_of(loop.origin)
    assert site is not None, loop
    return rounds[site, 0]


def _kernels(schedule: Schedule, name: str) -> Cost:
    """A computation without its loops and choices."""
    return sum(
        (
            Cost(1, 0, schedule.bytes_moved(name, each), each.size * schedule.is_copy(name, each))
            for each in schedule.computations[name].values()
            if each.opcode not in (*_FREE, "while", "conditional", "call")
            and not each.opcode.endswith("-done")
        ),
        Cost(),
    )
