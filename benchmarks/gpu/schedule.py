"""Reading the text of a compiled program: its instructions, and the bytes that each moves."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{$(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)$", re.MULTILINE)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.\-]+)")
_CALLED = re.compile(r"(?:calls|to_apply|body|condition|\w+_computations?)=(\{.*?\}|%[\w.\-]+)")
_SLICES = ("slice", "dynamic-slice", "gather")
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}
"""Which operand each of these writes into its first."""


class Instruction(NamedTuple):
    name: str
    size: int
    """Of its result, in bytes."""
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def called(self) -> list[str]:
        """The computations that it calls: for a loop the test and the body, and for a choice its branches."""
        called = [name for names in _CALLED.findall(self.attributes) for name in _NAME.findall(names)]
        # JAX numbers the false branch 0, and XLA prints it last.
        return called[::-1] if "true_computation=" in self.attributes else called

    @property
    def known_rounds(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None

    @property
    def origin(self) -> str:
        """JAX's name for the operation, with its scopes."""
        found = re.search(r'op_name="(.*?)"', self.attributes)
        return found[1] if found else ""


Computation = dict[str, Instruction]


class Schedule:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, Computation] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            self.computations[name] = {
                own: Instruction(own, _size(shape), opcode, _NAME.findall(operands), attributes)
                for own, shape, opcode, operands, attributes in _INSTRUCTION.findall(body)
            }
            if is_entry:
                self.entry = name

    def loops(self, name: str) -> list[Instruction]:
        """Those directly in a computation, in the order in which they run."""
        return [each for each in self.computations[name].values() if each.opcode == "while"]

    def within(self, instruction: Instruction) -> Iterator[Instruction]:
        for name in instruction.called:
            for inner in self.computations[name].values():
                yield inner
                yield from self.within(inner)

    def bytes_updated(self, loop: Instruction) -> int:
        """A loop's state: what it carries, less what its body only hands on."""
        body = self.computations[loop.called[1]]
        results = [body[name] for name in list(body.values())[-1].operands]
        return sum(
            each.size
            for each in results
            if each.opcode != "get-tuple-element" or body[each.operands[0]].opcode != "parameter"
        )

    def is_copy(self, name: str, instruction: Instruction) -> bool:
        """XLA wraps some copies in a kernel. It also clears several arrays by copying zeros, which does not count."""
        if all(self._is_fill(self.computations[name][operand]) for operand in instruction.operands):
            return False
        inner = {each.opcode for each in self.within(instruction)} - {"parameter", "tuple", "bitcast"}
        return instruction.opcode == "copy" or (instruction.opcode == "fusion" and inner == {"copy"})

    def _is_fill(self, instruction: Instruction) -> bool:
        return instruction.opcode == "fusion" and not instruction.operands

    def bytes_moved(self, name: str, instruction: Instruction) -> int:
        """Each operand is read once and the result written once, except for slices and updates in place."""
        if instruction.opcode != "fusion":
            operands = [self.computations[name][operand] for operand in instruction.operands]
            return instruction.size + sum(operand.size for operand in operands)
        kernel = self.computations[instruction.called[0]]
        root = list(kernel.values())[-1]
        results = [kernel[operand] for operand in root.operands] if root.opcode == "tuple" else [root]
        read = sum(_read(kernel, each) for each in kernel.values() if each.opcode == "parameter")
        return read + sum(_written(kernel, result) for result in results)


def _read(kernel: Computation, array: Instruction) -> int:
    def by(user: Instruction) -> int:
        if user.opcode == "bitcast":
            return _read(kernel, user)
        if user.operands[0] == array.name and user.opcode in (*_SLICES, *_UPDATES):
            return user.size if user.opcode in _SLICES else 0
        return array.size

    return min(array.size, sum(by(user) for user in kernel.values() if array.name in user.operands))


def _written(kernel: Computation, result: Instruction) -> int:
    if result.opcode == "bitcast":
        return _written(kernel, kernel[result.operands[0]])
    return kernel[result.operands[_UPDATES[result.opcode]]].size if result.opcode in _UPDATES else result.size


def _size(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(side) for side in sides.split(",") if side)
        for bits, sides in _ARRAY.findall(shape)
    )
