"""What a variable neighbourhood search carries from one step to the next."""

from typing import NamedTuple

from jaxglob.backend import Array
from jaxglob.engine.archive import Archive
from jaxglob.local.solver import Lane, Zoom
from jaxglob.local.sr1 import SR1

DESCEND, REVIEW, LAUNCH, SCREEN = range(4)
"""The stages. A round is LAUNCH, DESCEND until every search has ended, and REVIEW."""

STARTS, NEIGHBOURS, FOLLOW_UP = range(3)
"""The paper's three calls of the local search, of which a round makes one:

    STARTS      LS(y_j, l_small, {})   from m random points    (equation 4)
    NEIGHBOURS  LS(z_j, l_large, L)    from p neighbours       (equation 8)
    FOLLOW_UP   LS(z*, l_large, {})    from the lowest point of the round before (equations 5 and 9)
"""


class Best(NamedTuple):
    """The paper's x_best, the centre of the neighbourhoods. Its value is infinite until there is one."""

    x: Array
    value: Array
    hessian: SR1
    zoom: Zoom
    """The lengths by which its search measured the variables, and so the coordinates of `hessian`."""


class State(NamedTuple):
    stage: Array
    key: Array
    role: Array
    """Which of the three calls the lanes are making."""
    lanes: Lane
    minima: Archive
    """The paper's list L."""
    best: Best
    k: Array
    """The number of the neighbourhood, from 1."""
    improved: Array
    """Whether this phase has found a better minimum. The initialisation counts as one that has."""
    failed_starts: Array
    nit: Array
    screened: Array
    """The value at each lane's trial, where screening has taken it."""
    settled: Array
    """The lanes whose trial needs no gradient."""
