from typing import Any

from jaxglob.engine.compiled import Program, solver
from jaxglob.engine.driver import Settings
from jaxglob.engine.result import Result


def solve_differentiably(program: Program, settings: Settings, numbers: list[Any]) -> Result:
    return solver(program)(settings, numbers)
