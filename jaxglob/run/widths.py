"""How wide a search is, and when it compiles. Both are read from the program, with no clock."""

import math

from jaxglob.engine.settings import Plan
from jaxglob.model.allowance import elements_of_gradient, seconds_of_gradient
from jaxglob.model.model import Model

# Empirical, in seconds on a CPU.
FOR_A_STEP, FOR_AN_ELEMENT = 7e-4, 6e-8
"""In NumPy. The second is for each variable of each lane."""
TO_COMPILE_A_STAGE, TO_COMPILE_AN_OPERATION = 2.0, 1.2e-3
STEPS, STEPS_OF_A_FIT = 16, 4
"""All lanes together may take as long as so many steps, by an estimate that is high for scalar functions."""

MOST_ON_CPU, MOST_ON_ACCELERATOR = 32, 4096
FEWEST_IN_A_BATCH = 4
VARIABLES_ON_CPU = 5000
"""In all lanes. More would make a step no cheaper for each, and would only delay the first minima."""
FULL = 2**22
"""About so many elements keep a GPU busy. More lanes would only take more memory."""
HELD_BY_LANES, LARGEST_MATRIX = 2**28, 300
"""The elements that all lanes may hold in the model and in a matrix of their solver, whose order is at most this."""
LONGEST_STEP = 2.0
"""What one core would need for a step of all lanes on an accelerator, which is hundreds of times quicker."""
LARGE = 2**15
"""With so many variables, NumPy's temporary arrays cost more than compiling does."""


def lanes_for(model: Model, size: int, on_accelerator: bool, is_stepped: bool) -> int:
    """A step in NumPy costs about the same for one lane as for many, so a cheap model gets many."""
    if on_accelerator:
        held = elements_of_gradient(model, size) + min(size, LARGEST_MATRIX) ** 2
        timely = LONGEST_STEP / max(seconds_of_gradient(model, size), 1e-9)
        lanes = min(FULL / (size * model.rows), HELD_BY_LANES / held, timely, MOST_ON_ACCELERATOR)
    elif is_stepped and not model.traits.calls_users_python:
        steps = STEPS_OF_A_FIT if model.least_squares else STEPS
        lanes = steps * FOR_A_STEP / (seconds_of_gradient(model, size) + FOR_AN_ELEMENT * size)
        lanes = min(lanes, VARIABLES_ON_CPU / size, MOST_ON_CPU)
    else:
        lanes = 1
    return 2 ** int(math.log2(max(lanes, 1)))


def lanes_of_a_member(lanes: int, members: int) -> int:
    """Of a batch on an accelerator. A few lanes save so many rounds that each keeps those."""
    return max(2 ** int(math.log2(max(lanes / members, 1))), min(lanes, FEWEST_IN_A_BATCH))


def steps_before_compiling(model: Model, plan: Plan, stages: int) -> float:
    """Those after which NumPy has cost as much as compiling so many stages would."""
    size = plan.variables.layout.size
    # Python goes on after an error, and shares slow rows among the cores.
    if model.traits.calls_python or (size < LARGE and seconds_of_gradient(model, size) > FOR_A_STEP):
        return math.inf
    if size >= LARGE:
        return 0
    to_compile = TO_COMPILE_A_STAGE * stages + TO_COMPILE_AN_OPERATION * model.traits.operations
    return to_compile / (FOR_A_STEP + FOR_AN_ELEMENT * size * plan.lanes)
