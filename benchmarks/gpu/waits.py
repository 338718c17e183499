"""How often the host waits for the device, read from the text of a compiled search.

It waits at each choice, and at each test of a loop whose length is unknown.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{$(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%[\w.\-]+ = .*? ([a-z][\w\-]*)\(.*?\)(.*)$", re.MULTILINE)
_CALLED = re.compile(r"(?:calls|to_apply|body|condition|\w+_computations?)=(\{.*?\}|%[\w.\-]+)")


class Instruction(NamedTuple):
    opcode: str
    attributes: str

    @property
    def called(self) -> list[str]:
        """The computations that it calls: for a loop the test and the body, and for a choice its branches."""
        return re.findall(r"%([\w.\-]+)", " ".join(_CALLED.findall(self.attributes)))

    @property
    def known_rounds(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None


class Listing:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            self.computations[name] = [Instruction(*parts) for parts in _INSTRUCTION.findall(body)]
            if is_entry:
                self.entry = name

    def waits_by_stage(self) -> list[int]:
        """The fewest in one step of each stage. The stages are the loops directly inside the largest loop."""
        main = max(self._loops(self.entry), key=lambda loop: sum(1 for _ in self._within(loop)))
        return [1 + self._fewest(stage.called[1]) for stage in self._loops(main.called[1])]

    def _fewest(self, name: str) -> int:
        """Choices take the branch that waits least, and loops of unknown length end at their first test."""
        waits = 0
        for each in self.computations[name]:
            if each.opcode == "while":
                waits += each.known_rounds * self._fewest(each.called[1]) if each.known_rounds else 1
            elif each.opcode == "conditional":
                waits += 1 + min(map(self._fewest, each.called))
            elif each.opcode == "call":
                waits += self._fewest(each.called[0])
        return waits

    def _loops(self, name: str) -> list[Instruction]:
        return [each for each in self.computations[name] if each.opcode == "while"]

    def _within(self, instruction: Instruction) -> Iterator[Instruction]:
        for name in instruction.called:
            for inner in self.computations[name]:
                yield inner
                yield from self._within(inner)
